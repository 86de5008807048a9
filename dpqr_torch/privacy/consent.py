"""What a site checks before any sum leaves it."""

from __future__ import annotations

import hashlib
import json
import math
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np

from dpqr_torch.errors import InputError
from dpqr_torch.privacy.lasting import Cost, LastingLedger
from dpqr_torch.sites import Table
from dpqr_torch.statistics.rows import to_numpy
from dpqr_torch.storage import parse_stored, write_stored

HANDSHAKE_ROUND = 1
_KIND, _VERSION = "site-state", 1


@dataclass(frozen=True)
class Terms:
    """What the server says of a run in every message.

    `run` is an id that a resumed run keeps. `resumed` says that it has released something before.
    `cost` depends on the sites' sizes, so it is None during the handshake.
    """

    run: str
    sites: int
    schema: str | None
    seeded: bool
    private: bool
    resumed: bool = False
    round: int = HANDSHAKE_ROUND
    cost: Cost | None = None


def rows_digest(table: Table) -> str:
    """Return a digest of the rows. It is a function of the data, so it must never leave the site."""
    columns = table.info.columns
    digest = hashlib.sha256(json.dumps(columns).encode())
    for block in table.rows(columns).blocks:
        for piece in block.pieces(len(columns) + 1):
            digest.update(np.c_[to_numpy(piece.columns()), to_numpy(piece.y)].tobytes())
    return digest.hexdigest()


@dataclass(frozen=True)
class _Progress:
    """The rows with which a site joined a run, and the last round that it answered."""

    digest: str
    round: int


@dataclass(frozen=True)
class Consent:
    """A site's own rules. It remembers each run in `folder`, so a restart forgets nothing."""

    site: str
    folder: Path
    schema: str | None = None
    ledger: LastingLedger | None = None
    allow_seeded: bool = False
    allow_non_private: bool = False

    def check(self, terms: Terms) -> None:
        """Refuse what can be refused without reading a row."""
        if not terms.private and not self.allow_non_private:
            raise InputError("a run without noise is refused, because the node config lacks allow-non-private=true")
        if terms.private and terms.seeded and not self.allow_seeded:
            raise InputError("a seeded run is refused, because the node config lacks allow-seeded=true")
        if self.schema is not None:
            from dpqr_torch.schema import fingerprint

            if terms.schema is None or fingerprint(terms.schema) != fingerprint(self.schema):
                raise InputError("the run's schema is not the one that the node config pins")

    def join(self, terms: Terms, digest: str) -> float:
        """Answer the handshake with the rho that the run may cost. Nothing is charged yet."""
        progress = self._recall(terms)
        if terms.resumed or (progress is not None and progress.round > HANDSHAKE_ROUND):
            self._same_rows(progress, digest)
        else:
            self._remember(terms, digest)
        return math.inf if self.ledger is None else self.ledger.open().rho_left(without=terms.run)

    def admit(self, terms: Terms, digest: str) -> None:
        """Allow one round's sums to leave. The first round charges the whole run."""
        progress = self._same_rows(self._recall(terms), digest)
        if terms.cost is None:
            raise InputError("the run has not stated its cost")
        if terms.round < progress.round:
            raise InputError(
                f"round {terms.round} is asked for after round {progress.round}. "
                "An old copy of the run's record would draw noise twice"
            )
        if self.ledger is not None:
            self.ledger.charge(terms.run, terms.cost)
        self._remember(terms, digest)

    def withdraw(self, terms: Terms) -> None:
        """Take back the charge of a run that another site refused before its first release."""
        progress = self._recall(terms)
        if self.ledger is not None and progress is not None and progress.round <= HANDSHAKE_ROUND + 1:
            self.ledger.refund(terms.run)

    def _same_rows(self, progress: _Progress | None, digest: str) -> _Progress:
        if progress is None:
            raise InputError("this run is unknown here, so its data cannot be checked. Was the state folder lost?")
        if progress.digest != digest:
            raise InputError("the data, or the choice of response, has changed since the run began")
        return progress

    def _recall(self, terms: Terms) -> _Progress | None:
        path = self._path(terms)
        return _Progress(**parse_stored(path.read_bytes(), path, _KIND, _VERSION)) if path.exists() else None

    def _remember(self, terms: Terms, digest: str) -> None:
        write_stored(self._path(terms), _KIND, _VERSION, asdict(_Progress(digest, terms.round)))

    def _path(self, terms: Terms) -> Path:
        """The id comes from the server, so only its hash is part of a path."""
        return self.folder / f"run-{hashlib.sha256(json.dumps([terms.run, self.site]).encode()).hexdigest()[:32]}.json"
