"""The server's side of a run, for any transport: sums go in, the next queries come out."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dpqr_torch.engine.preflight import check_needs
from dpqr_torch.errors import RunError
from dpqr_torch.privacy.gate import Gate
from dpqr_torch.protocol.plan import make_plan, public_warnings
from dpqr_torch.protocol.run import run_protocol
from dpqr_torch.protocol.study import Study
from dpqr_torch.results.result import Result
from dpqr_torch.settings import Settings
from dpqr_torch.sites import Roster, absent, listing
from dpqr_torch.statistics import Statistic, wire
from dpqr_torch.statistics.rows import Floats


class Coordinator:
    """Steps the protocol. Ask every site for `queries` and `receive` the answers, until `result` is set.

    `warnings` starts with what the public numbers say, before anything is spent.
    """

    def __init__(self, settings: Settings, roster: Roster, replay: Sequence[NDArray[Any]] = ()) -> None:
        check_needs(settings)
        self.settings, self.roster = settings, roster
        plan = make_plan(settings, roster)
        self.most_rounds = plan.most_rounds
        self.gate = Gate(plan.ledger, settings.random_state, replay)
        study = Study(roster.sites, len(roster.columns), self.gate, roster.rows)
        study.notes += public_warnings(study, plan)
        self.warnings = study.notes
        self.queries: list[Statistic] = []
        self.result: Result | None = None
        self._protocol = run_protocol(study, plan)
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
        self.gate.admit({} if total is None else wire.split(self.queries, total))
        self._advance()

    def _advance(self) -> None:
        try:
            self.queries = next(self._protocol)
        except StopIteration as end:
            self.queries = []
            self.result = Result.of(self.settings, self.roster, end.value, self.gate, self.warnings)
