"""The content of the messages, and the checks on it. Neither side trusts what the other sends."""

from __future__ import annotations

import itertools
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
from dpqr_torch.privacy.fixed_point import MOST_VALUES, FixedPoint, Words
from dpqr_torch.privacy.terms import Terms
from dpqr_torch.sites import Roster, SiteInfo
from dpqr_torch.statistics import Statistic, wire
from dpqr_torch.statistics.fields import MOST_SITES
from dpqr_torch.statistics.rows import Floats
from flower_app.masks import Party, Ring

PROTOCOL = 4
"""Changes whenever a message or a statistic changes its meaning."""

REFUSED, FAILED = 1001, 1002  # a client's error codes, clear of Flower's own; only a failure is worth a retry
CALL, PAY, WITHDRAW, CLOSE = ACTIONS = "call", "pay", "withdraw", "close"
"""The kinds of query beside the greeting."""

MOST_BYTES = 8 * MOST_VALUES
"""In one field of a message."""

_KEY = re.compile("[0-9a-f]{64}")
_MOST_ROUNDS, _MOST_PARTS = 2**31, 2**12


class BadReply(Exception):
    """Its text completes the sentence "site A ...", and quotes nothing from the reply."""


@dataclass(frozen=True)
class Policy:
    """A site's answer to the roll call, which depends on no row. `key` is its lasting mask key, or empty."""

    name: str
    key: str
    trusts_coordinator: bool
    gives_site_sums: bool
    approves_runs: bool


@dataclass(frozen=True)
class Introduction:
    """A site's answer to the greeting. `rho_left` is the most that the run may cost it."""

    info: SiteInfo
    rho_left: float
    party: Party
    shares_noise: bool


@dataclass(frozen=True)
class Part:
    """As many of a round's queries as one message holds.

    Attributes:
        scales: If the sites add the noise, the deviation that it must reach for each query.
        offset: How many of the round's values come before these.
        largest: The number of units at the largest site, which sets the steps.
    """

    queries: list[Statistic]
    scales: list[float] | None = None
    offset: int = 0
    largest: int = 0

    def fixed_point(self, sites: int) -> FixedPoint:
        return FixedPoint(sites, self.largest, self.queries, self.scales)


@dataclass(frozen=True)
class Request:
    """A part as a site reads it. `text` is what a resumed run must ask again, and `whole` all that was sent."""

    columns: list[str]
    part: Part
    ring: Ring | None
    text: str
    whole: bytes


_TERMS, _POLICY, _RING, _NAMES = TypeAdapter(Terms), TypeAdapter(Policy), TypeAdapter(Ring), TypeAdapter(list[str])
_NUMBERS = TypeAdapter(tuple[list[float] | None, int, int])


def in_steps(terms: Terms) -> bool:
    """Say whether a run's answers are whole numbers of steps, and not floats."""
    return terms.masked or terms.site_noise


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
    if not (terms.epsilon > 0 and 0 < terms.delta < 1):
        raise InputError("the run's cost is malformed")
    cost = terms.cost
    if cost and terms.private and not (0 < cost.epsilon < math.inf and 0 < cost.rho < math.inf and 0 < cost.delta < 1):
        raise InputError("the run's cost is malformed")
    if terms.sites < 1 or len(terms.partners) not in (0, terms.sites):
        raise InputError("the run's list of sites is malformed")
    if terms.site_noise and not (terms.private and terms.seeded == (terms.seed is not None) and (terms.seed or 0) >= 0):
        raise InputError("the run's kind of noise is malformed")
    return terms


def policy(terms: Terms, own: Policy) -> RecordDict:
    return _reply(terms, policy=json.dumps(asdict(own)))


def read_policy(content: RecordDict, terms: Terms) -> Policy:
    try:
        return _POLICY.validate_json(str(_read_reply(content, terms)["policy"]), strict=True)
    except (KeyError, ValueError):
        raise BadReply("sent a malformed reply") from None


def introduction(terms: Terms, own: Introduction) -> RecordDict:
    fields = {"rho_left": own.rho_left, "party": astuple(own.party), "shares_noise": own.shares_noise}
    return _reply(terms, site=json.dumps({**vars(own.info), **fields}))


def waiting(terms: Terms) -> RecordDict:
    return _reply(terms, waiting=True)


def read_introduction(content: RecordDict, terms: Terms) -> Introduction | None:
    """Return None if the run waits for the site's operator."""
    if _read_reply(content, terms).get("waiting") is True:
        return None
    try:
        fields = json.loads(str(_read_reply(content, terms)["site"]))
        columns = tuple(map(str, fields["columns"]))
        info = SiteInfo(str(fields["name"]), int(fields["rows"]), columns, fields["unit"], fields["weighted"] is True)
        if not (rho_left := float(fields["rho_left"])) >= 0 or info.unit not in ("row", "person"):
            raise ValueError
        if (party := _checked(Party(*map(str, fields["party"])))).name != info.name:  # the others log this name
            raise ValueError
        return Introduction(info, rho_left, party, fields["shares_noise"] is True)
    except (KeyError, TypeError, ValueError, OverflowError):
        raise BadReply("sent a malformed reply") from None


def in_parts(queries: Sequence[Statistic], scales: Sequence[float] | None, largest: int) -> list[Part]:
    """Divide a round's queries among as few requests as keep each, and its answer, within the limits."""
    starts, load = [], math.inf
    for index, query in enumerate(queries):
        more = max(wire.answer_size([query]) / MOST_VALUES, len(wire.encode([query])) / MOST_BYTES)
        load += more
        if load > 1:
            starts.append(index)
            load = more
    parts = []
    for start, end in itertools.pairwise([*starts, len(queries)]):
        own_scales = None if scales is None else [float(scale) for scale in scales[start:end]]
        parts.append(Part(list(queries[start:end]), own_scales, wire.answer_size(queries[:start]), largest))
    return parts


def check_carried(roster: Roster, site_effects: bool) -> None:
    """Refuse a run of which a single statistic could pass the limits, which a site would find only in mid-run."""
    if len(roster.columns) > (most := wire.most_columns(MOST_VALUES)):
        raise InputError(f"a message holds the histograms of {most:,} columns, and the sites have more")
    if site_effects and len(roster.sites) > MOST_SITES:
        raise InputError(f"a message holds the effects of {MOST_SITES:,} sites, and there are more")


def request(terms: Terms, columns: Sequence[str], part: Part, ring: Ring | None = None) -> RecordDict:
    content = greeting(terms)
    content.config_records["dpqr"].update(
        columns=json.dumps(columns),
        queries=wire.encode(part.queries),
        numbers=json.dumps([part.scales, part.offset, part.largest]),
        ring=json.dumps(ring and asdict(ring)),
    )
    return content


def read_request(content: RecordDict, terms: Terms) -> Request:
    with _refusing("the request is malformed, or names a statistic that this site does not know"):
        fields = {name: _field(content, name) for name in ("terms", "columns", "queries", "numbers", "ring")}
        columns = _NAMES.validate_json(fields["columns"])
        part = Part(wire.decode(fields["queries"]), *_NUMBERS.validate_json(fields["numbers"], strict=True))
        _check_part(part, terms, len(columns))
        ring = _RING.validate_json(fields["ring"], strict=True) if terms.masked else None
        if ring is not None:
            for party in ring.parties:
                _checked(party)
            ring.check_partners(terms.partners)
    text = json.dumps([fields["columns"], fields["queries"], fields["numbers"]])
    return Request(columns, part, ring, text, json.dumps(fields).encode())


def _check_part(part: Part, terms: Terms, columns: int) -> None:
    if not part.queries or not 0 <= part.offset <= terms.part * MOST_VALUES:
        raise ValueError
    if terms.site_noise and len(part.scales or ()) != len(part.queries):
        raise InputError("the request lacks a noise scale for each of its statistics")
    if not terms.site_noise and part.scales is not None:
        raise ValueError
    wire.check_lengths(part.queries, columns)
    if (size := wire.answer_size(part.queries)) > MOST_VALUES:
        raise InputError(f"the request is too large: it asks for {size:,} numbers, of at most {MOST_VALUES:,}")


def answer(terms: Terms, values: Floats | Words, rho_left: float = math.inf) -> RecordDict:
    """Flower logs a hash of each record as its id. The salt keeps that from being a function of the sums."""
    packed = values.astype("<u8" if in_steps(terms) else "<f8").tobytes()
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
    """Read a reply in whole steps, which ends with a check word."""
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
