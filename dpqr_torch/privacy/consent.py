"""What a site checks before any sum leaves it, and what it remembers of each run."""

from __future__ import annotations

import hashlib
import json
import math
import secrets
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path

import numpy as np

from dpqr_torch.errors import InputError
from dpqr_torch.privacy.lasting import Cost, LastingLedger, person_column
from dpqr_torch.sites import Table, folded
from dpqr_torch.statistics.rows import to_numpy
from dpqr_torch.storage import parse_stored, write_stored

HANDSHAKE_ROUND = 1
_KIND, _VERSION = "site-state", 1
_LOCK_SECONDS = 120  # longer than its holder may wait for the ledger
_COPY = "An old copy of the run's record would draw noise twice"


@dataclass(frozen=True)
class Terms:
    """What the server says of a run in every message.

    Attributes:
        run: An id that a resumed run keeps.
        resumed: Whether the run has released something before this attempt.
        part: A round that is too large for one message is asked in parts, numbered from 0.
        cost: It depends on the sites' sizes, so it is None during the handshake.
        attempt: An id that is new each time the server starts or resumes the run.
        history: A digest of the releases before this round, in which two copies of a record would differ.
        masked: Whether the sites hide their sums under masks.
        by_site: Whether some statistics may be about single sites, which masks cannot hide.
        asker, question: Who runs it and with what settings, in words for the site's log.
    """

    run: str
    sites: int
    schema: str | None
    seeded: bool
    private: bool
    resumed: bool = False
    round: int = HANDSHAKE_ROUND
    cost: Cost | None = None
    attempt: str = ""
    history: str = ""
    masked: bool = False
    asker: str = ""
    question: str = ""
    part: int = 0
    by_site: bool = False


def rows_digest(table: Table) -> str:
    """Return a digest of the rows. It is a function of the data, so it must never leave the site."""
    columns = table.info.columns
    digest = hashlib.sha256(json.dumps(columns).encode())
    with np.errstate(all="ignore"):  # a warning would tell of a signalling NaN
        for block in table.rows(columns).blocks:
            for piece in block.pieces(len(columns) + 1):
                x = piece.missing_as_nan(piece.raw())
                others = [values for values in (piece.person_of_row, piece.weights) if values is not None]
                digest.update(np.column_stack([to_numpy(x), to_numpy(piece.y), *others]).tobytes())
    return digest.hexdigest()


@dataclass(frozen=True)
class Progress:
    """How far a run has come at a site.

    Attributes:
        digest: Of the rows with which the site joined.
        round: The last round that it was asked.
        asked: For each part of that round, a digest of the request and the history that led to it.
        attempt, secret: The latest attempt, and the randomness that the site drew for its masks.
        sent: For each part of that round, a digest of the masked reply in that attempt.
        company: A digest of the sites that took part in its first round.
    """

    digest: str
    round: int
    run: str = ""
    asked: dict[str, str] = field(default_factory=dict)
    attempt: str = ""
    secret: str = ""
    sent: dict[str, str] = field(default_factory=dict)
    company: str = ""
    masked: bool = False
    closed: bool = False


@dataclass(frozen=True)
class Consent:
    """A site's own rules. It remembers each run in `folder`, so a restart forgets nothing."""

    site: str
    folder: Path
    schema: str | None = None
    ledger: LastingLedger | None = None
    allow_seeded: bool = False
    allow_non_private: bool = False
    require_masks: bool = False
    allow_site_sums: bool = False
    person_column: str | None = None

    def check(self, terms: Terms) -> None:
        """Refuse what can be refused without reading a row."""
        if not terms.private and not self.allow_non_private:
            raise InputError("a run without noise is refused, because the node config lacks allow-non-private=true")
        if terms.private and terms.seeded and not self.allow_seeded:
            raise InputError("a seeded run is refused, because the node config lacks allow-seeded=true")
        if self.require_masks and not terms.masked:
            raise InputError("a run without masks is refused by this site's rules. Masks need three sites or more")
        if self.require_masks and terms.by_site and not self.allow_site_sums:
            raise InputError(
                "the run may show the coordinator some of this site's own sums, and the site requires masks and lacks "
                "allow-site-sums=true. Leave out site effects, and for intervals use method pursuit, bootstrap m-grad"
            )
        if self.person_column is not None and folded(person_column(terms.schema) or "") != folded(self.person_column):
            raise InputError(
                f"this site protects persons, so a run must name {self.person_column!r} as the person column"
            )
        if self.schema is not None:
            from dpqr_torch.schema import fingerprint

            if terms.schema is None or fingerprint(terms.schema) != fingerprint(self.schema):
                raise InputError("the run's schema is not the one that the node config pins")

    def join(self, terms: Terms, digest: str, unit: str) -> float:
        """Take part in an attempt at a run, and return the rho that it may cost each `unit`. Nothing is charged yet."""
        with self._alone():
            progress, paid = self._recall(terms), False
            if self.ledger is not None:
                (account := self.ledger.open()).check_unit(unit)
                paid = terms.run in account.runs
            if not (terms.resumed or paid or (progress is not None and progress.round > HANDSHAKE_ROUND)):
                progress = replace(progress or Progress(digest, HANDSHAKE_ROUND), digest=digest, masked=terms.masked)
            progress = self._open(progress, terms, digest)
            if not progress.secret or progress.attempt != terms.attempt:
                progress = replace(progress, attempt=terms.attempt, secret=secrets.token_hex(32), sent={})
            self._remember(terms, progress)
        return math.inf if self.ledger is None else self.ledger.read().rho_left(without=terms.run)

    def secret(self, terms: Terms, digest: str) -> str:
        """Return the randomness that `join` drew for this attempt's masks."""
        return self._current(terms, digest).secret

    def admit(self, terms: Terms, digest: str, request: str = "", partners: Sequence[str] = ()) -> None:
        """Allow sums to leave, masked with these `partners`. The first round charges the whole run."""
        with self._alone():
            progress = self._current(terms, digest)
            if terms.cost is None:
                raise InputError("the run has not stated its cost")
            if self.ledger is not None and not terms.private:
                raise InputError("a run without noise is refused, because no total can pay for it")
            company = _digest(terms.sites, sorted(partners))
            if progress.company not in ("", company):  # the difference of two totals would be the missing site's sums
                raise InputError("a run cannot change its sites once it has begun")
            progress = replace(_advanced(progress, terms, request), company=company)
            if self.ledger is not None:
                self.ledger.charge(terms.run, terms.cost)
            self._remember(terms, progress)

    def seal(self, terms: Terms, reply: bytes) -> None:
        """Let a masked reply leave, unless its mask has covered another. Their difference would show."""
        with self._alone():
            progress, sent = _read(self._path(terms)), hashlib.sha256(reply).hexdigest()
            if (progress.round, progress.attempt) != (terms.round, terms.attempt):
                raise InputError(f"the run has moved on since round {terms.round} was asked")
            if progress.sent.get(str(terms.part), sent) != sent:
                raise InputError(f"round {terms.round} was answered differently before. Resume the run for new masks")
            self._remember(terms, replace(progress, sent={**progress.sent, str(terms.part): sent}))

    def close(self, terms: Terms) -> None:
        """Answer no more rounds of this run. Only the same history may close it again."""
        with self._alone():
            progress = self._recall(terms) or Progress("", HANDSHAKE_ROUND)
            if progress.closed and terms.round != progress.round:
                raise InputError(f"this run was closed with another result. {_COPY}")
            asked = _advanced(progress, terms, "close").asked
            self._remember(terms, Progress("", terms.round, asked=asked, masked=progress.masked, closed=True))

    def withdraw(self, terms: Terms) -> bool:
        """Take back the charge of a run that another site refused before its first release. Say if there was one."""
        with self._alone():
            progress = self._recall(terms)
            if self.ledger is None or progress is None or progress.closed or progress.round != HANDSHAKE_ROUND + 1:
                return False
            if progress.attempt != terms.attempt:  # the server that took over may have released this round
                return False
            self.ledger.refund(terms.run)
            return True

    def unfinished(self) -> list[Progress]:
        """Return the runs that have been answered and not closed."""
        runs = map(_read, sorted(self.folder.glob("run-*.json")))
        return [progress for progress in runs if progress.round > HANDSHAKE_ROUND and not progress.closed]

    @contextmanager
    def _alone(self) -> Iterator[None]:
        """Keep other processes out. A slow one would write back what it read, and undo a round or a seal."""
        from filelock import FileLock, Timeout

        try:
            with FileLock(self.folder / "runs.lock", timeout=_LOCK_SECONDS, mode=0o600):
                yield
        except Timeout:
            raise InputError(f"another process keeps {self.folder} locked") from None

    def _current(self, terms: Terms, digest: str) -> Progress:
        progress = self._open(self._recall(terms), terms, digest)
        if terms.attempt != progress.attempt:
            raise InputError("another server has taken this run over")
        return progress

    def _open(self, progress: Progress | None, terms: Terms, digest: str) -> Progress:
        if progress is None:
            raise InputError("this run is unknown here, so its data cannot be checked. Was the state folder lost?")
        if progress.closed:
            raise InputError(f"this run is finished and closed. {_COPY}")
        if progress.digest != digest:
            raise InputError("the data, or the choice of response, has changed since the run began")
        if progress.masked != terms.masked:
            raise InputError("a run cannot turn its masks on or off once it has begun")
        return progress

    def _recall(self, terms: Terms) -> Progress | None:
        path = self._path(terms)
        return _read(path) if path.exists() else None

    def _remember(self, terms: Terms, progress: Progress) -> None:
        write_stored(self._path(terms), _KIND, _VERSION, asdict(replace(progress, run=terms.run)))

    def _path(self, terms: Terms) -> Path:
        """The id comes from the server, so only its hash is part of a path."""
        return self.folder / f"run-{_digest(terms.run, self.site)[:32]}.json"


def _advanced(progress: Progress, terms: Terms, request: str) -> Progress:
    """Move on to the round of `terms`. Rounds never go back, and a round that is repeated must be the same."""
    part, asked = str(terms.part), _digest(terms.history, request)
    if terms.round > progress.round:
        return replace(progress, round=terms.round, asked={part: asked}, sent={})
    if terms.round < progress.round or terms.round == HANDSHAKE_ROUND:
        raise InputError(f"round {terms.round} is asked for after round {progress.round}. {_COPY}")
    if progress.asked.get(part, asked) != asked:
        raise InputError(f"round {terms.round} was asked in another way before. {_COPY}")
    return replace(progress, asked={**progress.asked, part: asked})


def _digest(*values: object) -> str:
    return hashlib.sha256(json.dumps(values).encode()).hexdigest()


def _read(path: Path) -> Progress:
    try:
        return Progress(**parse_stored(path.read_bytes(), path, _KIND, _VERSION))
    except TypeError:
        raise InputError(f"{path} is damaged") from None
