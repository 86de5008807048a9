"""The server's side of a run, for any transport: sums go in, the next queries come out."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dpqr_torch.engine.preflight import check_needs
from dpqr_torch.errors import RunError
from dpqr_torch.privacy.asks import Ask
from dpqr_torch.privacy.gate import CoordinatorGate, Gate, SitesGate
from dpqr_torch.protocol.context import Run
from dpqr_torch.protocol.describe.scales import Scales
from dpqr_torch.protocol.guarantee import make_ledger, public_warnings
from dpqr_torch.protocol.plan import make_plan
from dpqr_torch.protocol.run import run_protocol
from dpqr_torch.protocol.study import Study
from dpqr_torch.results.result import Result
from dpqr_torch.schema import layout_of
from dpqr_torch.settings import Settings
from dpqr_torch.sites import Roster, absent, listing
from dpqr_torch.statistics import Statistic, wire
from dpqr_torch.statistics.rows import Floats


class Coordinator:
    """Steps the protocol. Ask every site for `queries` and `receive` the answers, until `result` is set.

    Attributes:
        scales: If the sites add the noise, the deviation that the guarantee needs on each query's sums.
        warnings: At first, what the public numbers say before anything is spent.
    """

    def __init__(self, settings: Settings, roster: Roster, replay: Sequence[NDArray[Any]] = ()) -> None:
        check_needs(settings)
        self.settings, self.roster = settings, roster
        self.gate = _gate(settings, roster, replay)
        study = Study(roster.sites, len(roster.columns), self.gate, roster.rows)
        scales = Scales(layout_of(settings.schema).terms, study.columns, standardised=settings.scaling == "none")
        self.plan = make_plan(study, settings, roster, scales)
        self.most_rounds = self.plan.last_round
        study.notes.extend(public_warnings(study, self.plan))
        self.warnings = study.notes
        self.queries: list[Statistic] = []
        self.scales: list[float] | None = None
        self.result: Result | None = None
        self._protocol = run_protocol(Run.begin(study, self.plan, scales))
        self._asks: Sequence[Ask | None] = []
        self._answers: Any = None
        self._advance()

    def receive(self, answers: Mapping[str, Floats]) -> None:
        """Add up every site's answer, in order of name, and move on."""
        if silent := absent(list(self.roster.sites), list(answers)):
            raise RunError(f"no answer from site {listing(silent)}")
        total = np.zeros(wire.answer_size(self.queries))
        for name in self.roster.sites:
            if answers[name].shape != total.shape or not np.isfinite(answers[name]).all():
                raise RunError(f"site {name!r} sent a malformed answer")
            total += answers[name]
        self.receive_total(total)

    def receive_total(self, total: Floats | None) -> None:
        """Move on with the sum over all sites, or with None for a round that is being replayed."""
        sums = None if total is None else wire.split(self.queries, total)
        released = iter(self.gate.release([ask for ask in self._asks if ask], sums))
        self._answers = [next(released) if ask else None for ask in self._asks]
        self._advance()

    def _advance(self) -> None:
        try:
            self._asks = self._protocol.send(self._answers)
            self.queries, self.scales = self.gate.queries([ask for ask in self._asks if ask])
        except StopIteration as end:
            self.queries, self.scales = [], None
            self.result = Result.of(self.settings, self.roster, end.value, self.gate, self.warnings)


def noise_multiple(roster: Roster) -> float:
    """Return the variance of the sites' noise together, over that which the guarantee needs."""
    sites = len(roster.sites)
    return roster.noise_multiple or (sites / (sites - 1) if sites >= 3 else sites)


def _gate(settings: Settings, roster: Roster, replay: Sequence[NDArray[Any]]) -> Gate:
    ledger = make_ledger(settings, roster)
    if settings.noise == "sites" and ledger.private:
        return SitesGate(ledger, noise_multiple(roster), replay)
    return CoordinatorGate(ledger, settings.random_state, replay)
