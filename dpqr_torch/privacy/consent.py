"""What a site checks before any sum leaves it: its rules, and that a run keeps to what it has paid for."""

from __future__ import annotations

import hashlib
import json
import math
import secrets
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from dpqr_torch.errors import InputError
from dpqr_torch.privacy.accounting import rho_for
from dpqr_torch.privacy.lasting import DEFAULT_DELTA, LastingLedger, person_column
from dpqr_torch.privacy.progress import OLD_COPY, Progress, alone_in, progress_path, runs_in, words_path
from dpqr_torch.privacy.terms import HANDSHAKE_ROUND, Terms
from dpqr_torch.sites import Table, folded, listing
from dpqr_torch.statistics.rows import to_numpy
from dpqr_torch.storage import replacing

_SAME_RHO = 1e-6  # the relative difference that two machines' arithmetic may leave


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
class Consent:
    """A site's own rules, named as in docs/deployment.md. It remembers each run in `folder`.

    `trusted_keys` includes the site's own. A `simulated` site has one owner with all the others, so it needs no cards.
    """

    site: str
    folder: Path
    schema: str | None = None
    ledger: LastingLedger | None = None
    allow_seeded: bool = False
    allow_non_private: bool = False
    require_masks: bool = False
    allow_site_sums: bool = False
    person_column: str | None = None
    trust_coordinator: bool = True
    trusted_keys: Collection[str] | None = None
    max_epsilon: float | None = None
    approve_runs: bool = False
    simulated: bool = False

    @property
    def hides_sums(self) -> bool:
        """Whether its exact sums may leave under masks alone."""
        return self.require_masks or self.trusted_keys is not None

    @property
    def gives_site_sums(self) -> bool:
        return self.allow_site_sums or not self.hides_sums

    def check(self, terms: Terms) -> None:
        """Refuse what can be refused without reading a row."""
        if not terms.private and not self.allow_non_private:
            raise InputError("a run without noise is refused, because the node config lacks allow-non-private=true")
        if not terms.private and self.ledger is not None:
            raise InputError("a run without noise is refused, because no total can pay for it")
        if terms.private and terms.seeded and not self.allow_seeded:
            raise InputError("a seeded run is refused, because the node config lacks allow-seeded=true")
        if not terms.site_noise:
            self._check_exact(terms)
        elif self.require_masks and not terms.masked:
            raise InputError("a run without masks is refused by this site's rules. Masks need three sites or more")
        self._check_cost(terms)
        if self.person_column is not None and folded(person_column(terms.schema) or "") != folded(self.person_column):
            raise InputError(
                f"this site protects persons, so a run must name {self.person_column!r} as the person column"
            )
        if self.schema is not None:
            from dpqr_torch.schema import fingerprint

            if terms.schema is None or fingerprint(terms.schema) != fingerprint(self.schema):
                raise InputError("the run's schema is not the one that the node config pins")

    def _check_exact(self, terms: Terms) -> None:
        """The rules for a run in which exact sums leave the site."""
        if not self.trust_coordinator:
            raise InputError('this site sends no exact sum, so a run needs --noise sites, or noise="sites"')
        if self.hides_sums and not terms.masked:
            raise InputError("a run without masks is refused by this site's rules. Masks need three sites or more")
        if terms.by_site and not self.gives_site_sums:
            raise InputError(
                "the run may show the coordinator some of this site's own sums, and the site requires masks and lacks "
                "allow-site-sums=true. Use --noise sites. Or leave out site effects, and for intervals use method "
                "pursuit, bootstrap m-grad"
            )
        if self.trusted_keys is not None and (strangers := self._strangers(terms)):
            raise InputError(f"the key given for site {listing(strangers)} is not one that this site trusts")

    def _check_cost(self, terms: Terms) -> None:
        epsilon, delta = terms.epsilon, terms.delta
        if terms.private and (cost := terms.cost) is not None:
            epsilon, delta = cost.epsilon, cost.delta
            if not math.isclose(cost.rho, rho_for(epsilon, delta), rel_tol=_SAME_RHO):
                raise InputError("the run's rho is not what its epsilon and delta mean")
        if (most := self.max_epsilon) is not None and (
            epsilon > most or rho_for(epsilon, delta) > rho_for(most, DEFAULT_DELTA)
        ):
            raise InputError(
                f"a run with epsilon = {epsilon:g} at delta = {delta:.3g} passes this site's max-epsilon, "
                f"which is {most:g} at delta = {DEFAULT_DELTA:g}"
            )

    def may_share(self, terms: Terms) -> bool:
        """Say whether the site can count on the others' noise: it masks with all of them, and holds all their cards."""
        if not (terms.site_noise and terms.masked):
            return False
        return self.simulated or (len(terms.partners) == terms.sites and not self._strangers(terms))

    def join(self, terms: Terms, digest: str, unit: str) -> float:
        """Take part in an attempt at a run, and return the rho that it may cost each `unit`. Nothing is charged yet."""
        with alone_in(self.folder):
            progress, paid = self._recall(terms), False
            if self.ledger is not None:
                (account := self.ledger.open()).check_unit(unit)
                paid = terms.run in account.runs
            if not (terms.resumed or paid or (progress is not None and progress.begun)):
                progress = progress or Progress(digest, HANDSHAKE_ROUND, terms.run, payer=secrets.token_hex(8))
                progress = replace(progress, digest=digest, fixed=terms.fixed, shares=self.may_share(terms))
            progress = self._open(progress, terms)
            _check_rows(progress, digest)
            if not progress.secret or progress.attempt != terms.attempt:
                progress = replace(progress, attempt=terms.attempt, secret=secrets.token_hex(32), sent={})
            progress.save(self._path(terms))
        return math.inf if self.ledger is None else self.ledger.read().rho_left(without=terms.run)

    def current(self, terms: Terms) -> Progress:
        """Return the run that these terms belong to, or refuse them. It reads no row."""
        progress = self._open(self._recall(terms), terms)
        if terms.attempt != progress.attempt:
            raise InputError("another server has taken this run over")
        return progress

    def pay(self, terms: Terms) -> None:
        """Charge the whole run, before anything is asked."""
        with alone_in(self.folder):
            self._charged(self.current(terms), terms).save(self._path(terms))

    def admit(self, terms: Terms, digest: str, request: str = "", rho: float = 0.0) -> None:
        """Allow the answer to a request, which with the site's noise costs `rho`. An unpaid run is charged first."""
        with alone_in(self.folder):
            progress = self.current(terms)
            _check_rows(progress, digest)
            progress = progress.advanced(terms, request, rho)
            if terms.cost is not None and not progress.spent <= terms.cost.rho:
                raise InputError(
                    f"the request has too little noise. It would bring the run to rho = {progress.spent:.4g}, "
                    f"which passes its charge of {terms.cost.rho:.4g}"
                )
            self._charged(progress, terms).save(self._path(terms))

    def once(self, terms: Terms, draw: Callable[[], bytes]) -> bytes:
        """Return an admitted request's noisy words. The first that `draw` gave are on the disk, and no others leave."""
        path, part = words_path(self._path(terms), terms.part), str(terms.part)
        fresh = None if part in self._still_in(terms).drawn else draw()  # it is slow, so it holds no lock
        with alone_in(self.folder):
            progress = self._still_in(terms)
            if fresh is not None and part not in progress.drawn:
                with replacing(path) as file:
                    file.write(fresh)
                replace(progress, drawn={**progress.drawn, part: _digest(fresh)}).save(self._path(terms))
                return fresh
            if not path.exists() or _digest(kept := path.read_bytes()) != progress.drawn[part]:
                raise InputError(
                    f"the noise of round {terms.round} is lost from the state folder, and is drawn only once"
                )
            return kept

    def seal(self, terms: Terms, reply: bytes) -> None:
        """Let a masked reply leave, unless its mask has covered another. Their difference would show."""
        with alone_in(self.folder):
            progress, part, sent = self._still_in(terms), str(terms.part), _digest(reply)
            if progress.sent.get(part, sent) != sent:
                raise InputError(f"round {terms.round} was answered differently before. Resume the run for new masks")
            replace(progress, sent={**progress.sent, part: sent}).save(self._path(terms))

    def close(self, terms: Terms) -> None:
        """Answer no more rounds of this run. Only the same history may close it again."""
        with alone_in(self.folder):
            progress = self._recall(terms) or Progress("", HANDSHAKE_ROUND)
            if progress.closed and terms.round != progress.round:
                raise InputError(f"this run was closed with another result. {OLD_COPY}")
            asked = progress.advanced(terms, "close").asked
            Progress("", terms.round, terms.run, asked=asked, closed=True).save(self._path(terms))

    def withdraw(self, terms: Terms) -> bool:
        """Take back the charge of a run that another site refused. Say if there was one.

        With the site's noise, the run must have got nothing. A coordinator that is trusted with exact
        sums is also believed when it says that it has released nothing from its first round.
        """
        last_round = HANDSHAKE_ROUND if terms.site_noise else HANDSHAKE_ROUND + 1
        with alone_in(self.folder):
            progress = self._recall(terms)
            if self.ledger is None or progress is None or progress.closed or progress.round > last_round:
                return False
            if (progress.attempt, progress.fixed) != (terms.attempt, terms.fixed):  # or another server took over
                return False
            replace(progress, rho=0.0).save(self._path(terms))
            return self.ledger.refund(terms.run, progress.payer)

    def unfinished(self) -> list[Progress]:
        """Return the runs that have begun, and are not closed."""
        return [progress for progress in runs_in(self.folder).values() if progress.begun and not progress.closed]

    def _strangers(self, terms: Terms) -> list[str]:
        return [name for name, key in terms.partners.items() if not key or key not in (self.trusted_keys or ())]

    def _charged(self, progress: Progress, terms: Terms) -> Progress:
        if terms.cost is None:
            raise InputError("the run has not stated its cost")
        if not terms.private:
            return progress
        if progress.rho not in (0, terms.cost.rho):
            raise InputError("a run cannot change its cost once it has begun")
        if self.ledger is not None:
            self.ledger.charge(terms.run, terms.cost, progress.payer)
        return replace(progress, rho=terms.cost.rho)

    def _open(self, progress: Progress | None, terms: Terms) -> Progress:
        if progress is None:
            raise InputError("this run is unknown here, so its data cannot be checked. Was the state folder lost?")
        if progress.closed:
            raise InputError(f"this run is finished and closed. {OLD_COPY}")
        if not progress.fixed:
            raise InputError("this run began under dpqr-torch 0.2.0 or earlier, and only that version can resume it")
        terms.check_fixed(progress.fixed, "it has begun")
        if progress.shares and not self.may_share(terms):
            raise InputError("this site no longer holds the cards of all the sites with which it shares the noise")
        return progress

    def _still_in(self, terms: Terms) -> Progress:
        progress = Progress.load(self._path(terms))
        if (progress.round, progress.attempt) != (terms.round, terms.attempt) or progress.closed:
            raise InputError(f"the run has moved on since round {terms.round} was asked")
        return progress

    def _recall(self, terms: Terms) -> Progress | None:
        path = self._path(terms)
        return Progress.load(path) if path.exists() else None

    def _path(self, terms: Terms) -> Path:
        return progress_path(self.folder, terms.run, self.site)


def _check_rows(progress: Progress, digest: str) -> None:
    if progress.digest != digest:
        raise InputError("the data has changed since the run began")


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
