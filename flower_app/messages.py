"""The content of the messages, and the checks on it. Neither side trusts what the other sends."""

from __future__ import annotations

import json
import math
import re
import secrets
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, astuple, dataclass

import numpy as np
from flwr.app import ConfigRecord, RecordDict
from pydantic import TypeAdapter

from dpqr_torch.errors import InputError
from dpqr_torch.privacy.consent import Terms
from dpqr_torch.sites import Roster, SiteInfo
from dpqr_torch.statistics import Statistic, wire
from dpqr_torch.statistics.grids import grid_named
from dpqr_torch.statistics.rows import Floats
from flower_app.masks import MOST_VALUES, Party, Ring, Words

PROTOCOL = 3
"""Changes whenever a message or a statistic changes its meaning."""

REFUSED, FAILED = 1001, 1002  # a client's error codes, clear of Flower's own; only a failure is worth a retry
WITHDRAW, CLOSE = "withdraw", "close"
MOST_BYTES = 8 * MOST_VALUES
"""In one field of a message."""

_TERMS, _RING, _NAMES = TypeAdapter(Terms), TypeAdapter(Ring), TypeAdapter(list[str])
_KEY = re.compile("[0-9a-f]{64}")
_MOST_ROUNDS, _MOST_PARTS = 2**31, 2**12


class BadReply(Exception):
    """Its text completes the sentence "site A ...", and quotes nothing from the reply."""


@dataclass(frozen=True)
class Introduction:
    """A site's answer to the greeting. `rho_left` is the most that the run may cost it."""

    info: SiteInfo
    rho_left: float
    party: Party


@dataclass(frozen=True)
class Request:
    """One part of a round's questions. `text` is what a resumed run must ask again, and `whole` all that was sent."""

    columns: list[str]
    queries: list[Statistic]
    ring: Ring | None
    text: str
    whole: bytes


def greeting(terms: Terms) -> RecordDict:
    return RecordDict({"dpqr": ConfigRecord({"protocol": PROTOCOL, "terms": json.dumps(asdict(terms))})})


def read_terms(content: RecordDict) -> Terms:
    if "dpqr" not in content.config_records:
        raise InputError("the message is not from dpqr-torch, and this site runs nothing else")
    if (version := content.config_records["dpqr"].get("protocol")) != PROTOCOL:
        raise InputError(
            f"the server speaks protocol version {version!r:.20}, and this site speaks version {PROTOCOL}. "
            "Install the same release of dpqr-torch everywhere"
        )
    with _refusing("the terms of the run are malformed"):
        terms = _TERMS.validate_json(_field(content, "terms"), strict=True)
    if not re.fullmatch(r"[\w-]{1,64}", terms.run, re.ASCII):
        raise InputError("the run's id is malformed")
    if not (0 < terms.round < _MOST_ROUNDS and 0 <= terms.part < _MOST_PARTS):
        raise InputError("the round's number is malformed")
    cost = terms.cost
    if cost and terms.private and not (0 < cost.epsilon < math.inf and 0 < cost.rho < math.inf and 0 < cost.delta < 1):
        raise InputError("the run's cost is malformed")
    return terms


def introduction(terms: Terms, info: SiteInfo, rho_left: float, party: Party) -> RecordDict:
    return _reply(terms, site=json.dumps({**vars(info), "rho_left": rho_left, "party": astuple(party)}))


def read_introduction(content: RecordDict, terms: Terms) -> Introduction:
    try:
        fields = json.loads(str(_read_reply(content, terms)["site"]))
        columns = tuple(map(str, fields["columns"]))
        info = SiteInfo(str(fields["name"]), int(fields["rows"]), columns, fields["unit"], fields["weighted"] is True)
        if not (rho_left := float(fields["rho_left"])) >= 0 or info.unit not in ("row", "person"):
            raise ValueError
        if (party := _checked(Party(*map(str, fields["party"])))).name != info.name:  # the others log this name
            raise ValueError
        return Introduction(info, rho_left, party)
    except (KeyError, TypeError, ValueError, OverflowError):
        raise BadReply("sent a malformed reply") from None


def in_parts(queries: Sequence[Statistic]) -> list[list[Statistic]]:
    """Divide a round's queries among as few requests as keep each, and its answer, within the limits."""
    parts: list[list[Statistic]] = []
    load = math.inf
    for query in queries:
        more = max(wire.answer_size([query]) / MOST_VALUES, len(wire.encode([query])) / MOST_BYTES)
        if (load := load + more) > 1:
            parts.append([])
            load = more
        parts[-1].append(query)
    return parts


def check_carried(roster: Roster, site_effects: bool) -> None:
    """Refuse a run of which a single statistic could pass the limits, which a site would find only in mid-run."""
    if len(roster.columns) > (most := MOST_VALUES // (2 * grid_named("coarse").cells)):
        raise InputError(f"a message holds the histograms of {most:,} columns, and the sites have more")
    if site_effects and len(roster.sites) > wire.MOST_SITES:
        raise InputError(f"a message holds the effects of {wire.MOST_SITES:,} sites, and there are more")


def request(terms: Terms, columns: Sequence[str], queries: Sequence[Statistic], ring: Ring | None = None) -> RecordDict:
    content = greeting(terms)
    content.config_records["dpqr"].update(
        columns=json.dumps(columns), queries=wire.encode(queries), ring=json.dumps(ring and asdict(ring))
    )
    return content


def read_request(content: RecordDict, terms: Terms) -> Request:
    with _refusing("the request is malformed, or names a statistic that this site does not know"):
        fields = {name: _field(content, name) for name in ("terms", "columns", "queries", "ring")}
        columns, queries = _NAMES.validate_json(fields["columns"]), wire.decode(fields["queries"])
        if not queries:
            raise ValueError
        wire.check_lengths(queries, len(columns))
        if (size := wire.answer_size(queries)) > MOST_VALUES:
            raise InputError(f"the request is too large: it asks for {size:,} numbers, of at most {MOST_VALUES:,}")
        ring = _RING.validate_json(fields["ring"], strict=True) if terms.masked else None
        if ring is not None and len([_checked(party) for party in ring.parties]) != terms.sites:
            raise ValueError
    return Request(columns, queries, ring, fields["columns"] + fields["queries"], json.dumps(fields).encode())


def answer(terms: Terms, values: Floats | Words, rho_left: float = math.inf) -> RecordDict:
    """Flower logs a hash of each record as its id. The salt keeps that from being a function of the sums."""
    packed = values.astype("<u8" if terms.masked else "<f8").tobytes()
    return _reply(terms, sums=packed, rho_left=rho_left, salt=secrets.token_bytes(32))


def read_part(content: RecordDict, parts: int) -> int:
    """Return which of a round's parts a reply claims to answer."""
    part = content.config_records.get("dpqr", ConfigRecord()).get("part")
    return part if isinstance(part, int) and 0 <= part < parts else 0


def read_sums(content: RecordDict, terms: Terms, size: int) -> Floats:
    sums = np.frombuffer(_packed(content, terms, size), "<f8")
    if not np.isfinite(sums).all():
        raise BadReply("sent a reply that is not finite")
    return sums


def read_words(content: RecordDict, terms: Terms, size: int) -> Words:
    """Read a masked reply, which ends with a check word."""
    return np.frombuffer(_packed(content, terms, size + 1), "<u8")


def read_rho_left(content: RecordDict, terms: Terms) -> float:
    if not isinstance(left := _read_reply(content, terms).get("rho_left"), float) or not left >= 0:
        raise BadReply("sent a malformed reply")
    return left


def receipt(terms: Terms, site: str) -> RecordDict:
    return _reply(terms, name=site)


def read_receipt(content: RecordDict, terms: Terms) -> str:
    if not isinstance(name := _read_reply(content, terms).get("name"), str):
        raise BadReply("sent a malformed reply")
    return name


@contextmanager
def _refusing(reason: str) -> Iterator[None]:
    """Turn whatever a bad message makes the parsers raise into a refusal."""
    try:
        yield
    except InputError:
        raise
    except Exception:
        raise InputError(reason) from None


def _field(content: RecordDict, name: str) -> str:
    if not isinstance(text := content.config_records["dpqr"][name], str):
        raise TypeError
    if len(text) > MOST_BYTES:
        raise InputError(f"the request is too large: it has {len(text):,} characters, of at most {MOST_BYTES:,}")
    return text


def _checked(party: Party) -> Party:
    if not (_KEY.fullmatch(party.key) and _KEY.fullmatch(party.nonce)):
        raise ValueError
    return party


def _packed(content: RecordDict, terms: Terms, size: int) -> bytes:
    packed = _read_reply(content, terms).get("sums")
    if not isinstance(packed, bytes) or len(packed) != 8 * size:
        raise BadReply("sent a malformed reply")
    return packed


def _reply(terms: Terms, **fields: str | bytes | float) -> RecordDict:
    about: dict[str, str | int] = {"protocol": PROTOCOL, "run": terms.run, "round": terms.round, "part": terms.part}
    return RecordDict({"dpqr": ConfigRecord({**about, **fields})})


def _read_reply(content: RecordDict, terms: Terms) -> ConfigRecord:
    record = content.config_records.get("dpqr")
    if record is None:
        raise BadReply("sent a malformed reply")
    if record.get("protocol") != PROTOCOL:
        raise BadReply(f"does not speak protocol version {PROTOCOL}")
    if (record.get("run"), record.get("round"), record.get("part")) != (terms.run, terms.round, terms.part):
        raise BadReply("sent a stale reply, which belongs to another round or run")
    return record
