"""The content of the messages: a greeting and its reply, and queries and their sums."""

from __future__ import annotations

import json
import secrets
from collections.abc import Sequence
from dataclasses import asdict

import numpy as np
from flwr.app import ConfigRecord, RecordDict

from dpqr_torch.errors import InputError
from dpqr_torch.privacy.consent import Terms
from dpqr_torch.privacy.lasting import Cost
from dpqr_torch.sites import SiteInfo
from dpqr_torch.statistics import Statistic, wire
from dpqr_torch.statistics.rows import Floats

PROTOCOL = 2
"""Changes whenever a message or a statistic changes its meaning."""

REFUSED, FAILED = 1001, 1002  # a client's error codes, clear of Flower's own; only a failure is worth a retry
WITHDRAW = "withdraw"


class BadReply(Exception):
    """Its text completes the sentence "site A ...", and quotes nothing from the reply."""


def greeting(terms: Terms) -> RecordDict:
    return RecordDict({"dpqr": ConfigRecord({"protocol": PROTOCOL, "terms": json.dumps(asdict(terms))})})


def read_terms(content: RecordDict) -> Terms:
    if (version := content["dpqr"]["protocol"]) != PROTOCOL:
        raise InputError(f"the server speaks protocol version {version!r}, and this site speaks version {PROTOCOL}")
    fields = json.loads(str(content["dpqr"]["terms"]))
    return Terms(**{**fields, "cost": fields["cost"] and Cost(**fields["cost"])})


def introduction(terms: Terms, info: SiteInfo, rho_left: float) -> RecordDict:
    return _reply(terms, site=json.dumps({**vars(info), "rho_left": rho_left}))


def read_introduction(content: RecordDict, terms: Terms) -> tuple[SiteInfo, float]:
    try:
        fields = json.loads(str(_read_reply(content, terms)["site"]))
        info = SiteInfo(str(fields["name"]), int(fields["rows"]), tuple(map(str, fields["columns"])))
        return info, float(fields["rho_left"])
    except (KeyError, TypeError, ValueError, OverflowError):
        raise BadReply("sent a malformed reply") from None


def request(terms: Terms, columns: Sequence[str], queries: Sequence[Statistic]) -> RecordDict:
    content = greeting(terms)
    content.config_records["dpqr"].update(columns=json.dumps(columns), queries=wire.encode(queries))
    return content


def read_request(content: RecordDict) -> tuple[list[str], list[Statistic]]:
    return json.loads(str(content["dpqr"]["columns"])), wire.decode(str(content["dpqr"]["queries"]))


def answer(terms: Terms, sums: Floats) -> RecordDict:
    """Flower logs a hash of each record as its id. The salt keeps that from being a function of the sums."""
    return _reply(terms, sums=sums.astype("<f8").tobytes(), salt=secrets.token_bytes(32))


def read_answer(content: RecordDict, terms: Terms, size: int) -> Floats:
    packed = _read_reply(content, terms).get("sums")
    if not isinstance(packed, bytes) or len(packed) != 8 * size:
        raise BadReply("sent a malformed reply")
    sums = np.frombuffer(packed, "<f8")
    if not np.isfinite(sums).all():
        raise BadReply("sent a reply that is not finite")
    return sums


def _reply(terms: Terms, **fields: str | bytes) -> RecordDict:
    return RecordDict({"dpqr": ConfigRecord({"protocol": PROTOCOL, "run": terms.run, "round": terms.round, **fields})})


def _read_reply(content: RecordDict, terms: Terms) -> ConfigRecord:
    record = content.config_records.get("dpqr")
    if record is None:
        raise BadReply("sent a malformed reply")
    if record.get("protocol") != PROTOCOL:
        raise BadReply(f"does not speak protocol version {PROTOCOL}")
    if (record.get("run"), record.get("round")) != (terms.run, terms.round):
        raise BadReply("sent a stale reply, which belongs to another round or run")
    return record
