"""The runs that wait for a site's operator, and what the operator decided. Nothing here reads a row."""

from __future__ import annotations

from dataclasses import asdict, dataclass, replace
from datetime import UTC, datetime
from pathlib import Path

from dpqr_torch.errors import InputError
from dpqr_torch.privacy.progress import alone_in
from dpqr_torch.privacy.terms import Terms, digest_of
from dpqr_torch.sites import listing
from dpqr_torch.storage import parse_stored, write_stored

WAITING, APPROVED, DECLINED, WITHDRAWN = "waiting", "approved", "declined", "withdrawn"
_KIND, _VERSION = "proposal", 1


@dataclass(frozen=True)
class Proposal:
    """A run as it was first put to the operator, who has `seen` it once a command has shown it."""

    terms: Terms
    time: str
    state: str = WAITING
    seen: bool = False


@dataclass(frozen=True)
class Approvals:
    """The proposals in a state folder. A run's id is bound to its first terms, so what was shown is what runs."""

    folder: Path

    def propose(self, terms: Terms) -> bool:
        """Put a run to the operator, and say whether that is news."""
        with alone_in(self.folder):
            known = self._recall(terms)
            if known is not None and known.state != WITHDRAWN:
                return False
            now = datetime.now(UTC).isoformat(timespec="seconds")
            self._save(Proposal(replace(terms, cost=None), now) if known is None else replace(known, state=WAITING))
            return True

    def is_approved(self, terms: Terms) -> bool:
        """Say whether exactly this run is approved. One that was declined or changed is refused."""
        if (known := self._recall(terms)) is None:
            return False
        if known.state == DECLINED:
            raise InputError("its operator has declined this run")
        if terms.cost is not None and (terms.cost.epsilon != terms.epsilon or terms.cost.delta > terms.delta):
            raise InputError("the run's cost is not the one that was put to the site's operator")
        return known.state == APPROVED

    def withdraw(self, terms: Terms) -> bool:
        """Stop showing a run that waits. Say if there was one."""
        with alone_in(self.folder):
            if (known := self._recall(terms)) is None or known.state != WAITING:
                return False
            self._save(replace(known, state=WITHDRAWN))
            return True

    def show_waiting(self) -> list[Proposal]:
        """Return the runs that wait, oldest first, and note that the operator has seen them."""
        with alone_in(self.folder):
            waiting = [proposal for proposal in self._all() if proposal.state == WAITING]
            for proposal in waiting:
                self._save(replace(proposal, seen=True))
        return waiting

    def decide(self, run: str | None, state: str) -> Proposal:
        """Approve or decline the run whose id starts with `run`, or else the only one that waits."""
        with alone_in(self.folder):
            proposals = self._all()
            if run is None:
                found = [proposal for proposal in proposals if proposal.state == WAITING]
            else:
                found = [proposal for proposal in proposals if run and proposal.terms.run.startswith(run)]
            if not found:
                raise InputError("no run waits for approval" if run is None else f"no run {run!r} has been proposed")
            if len(found) > 1:
                raise InputError(f"name one of the runs {listing([proposal.terms.run for proposal in found])}")
            swapped = not found[0].seen and any(other.seen and other.state == WITHDRAWN for other in proposals)
            if run is None and swapped:
                raise InputError("a run that you were shown is withdrawn, and another waits. See `dpqr site status`")
            self._save(decided := replace(found[0], state=state))
            return decided

    def _all(self) -> list[Proposal]:
        return sorted(map(_load, self.folder.glob("proposal-*.json")), key=lambda proposal: proposal.time)

    def _recall(self, terms: Terms) -> Proposal | None:
        if not (path := self._path(terms)).exists():
            return None
        known = _load(path)
        terms.check_fixed(known.terms.fixed, "it has been put to the site's operator")
        return known

    def _save(self, proposal: Proposal) -> None:
        terms = {**asdict(proposal.terms), "epsilon": repr(proposal.terms.epsilon)}  # JSON has no infinity
        write_stored(self._path(proposal.terms), _KIND, _VERSION, {**vars(proposal), "terms": terms})

    def _path(self, terms: Terms) -> Path:
        return self.folder / f"proposal-{digest_of(terms.run)[:32]}.json"


def _load(path: Path) -> Proposal:
    fields = parse_stored(path.read_bytes(), path, _KIND, _VERSION)
    try:
        terms = Terms(**{**fields["terms"], "epsilon": float(fields["terms"]["epsilon"])})
        return Proposal(**{**fields, "terms": terms})
    except (KeyError, TypeError, ValueError):
        raise InputError(f"{path} is damaged") from None
