"""Growing a sparse support in cycles: pick columns, describe them, and let them enter.

Rounds are scarce, so each of them also takes a Newton step on the columns that have entered.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from dpqr_torch.privacy.asks import Largest
from dpqr_torch.protocol import schedule
from dpqr_torch.protocol.describe.columns import LEAST_RESOLUTION, closer_look, first_look
from dpqr_torch.protocol.describe.scales import Scales
from dpqr_torch.protocol.fit.estimate import Estimate
from dpqr_torch.protocol.fit.newton import Step, clipping_radius, newton_step
from dpqr_torch.protocol.fit.selection import ONE_CELL, Picks, Search, select, split_counts
from dpqr_torch.protocol.fit.thresholding import Sparsity, threshold
from dpqr_torch.protocol.study import Budget, Rounds, Study, ask, nothing, together
from dpqr_torch.statistics import FullestCells, SplitCounts
from dpqr_torch.statistics.predictor import score_bound
from dpqr_torch.statistics.rows import Indices

_RESOLUTION_OF_A_PICK = 28  # at the median. A cycle makes as many picks as it can give this.
_SPARE_PICKS = 6  # beyond a cycle's part of max_nonzero, since some picks are neighbours or noise
_STRICTNESS = 0.4  # a column that is dropped by mistake costs a pick, so few are
_SCREENED = 4  # columns at first. As many may enter in a cycle, since no pick can show their effects.
_MORE_SCREENED = 4  # times as many, after each look that finds only full ones


@dataclass
class Growth:
    """A pick that needs a closer look gets it beside the steps, and enters once it has a scale.

    Attributes:
        waiting: The picks that have not entered yet.
        screened: How many columns the next cycle screens, for those that no split can see.
    """

    study: Study
    scales: Scales
    sparsity: Sparsity
    waiting: Indices = field(default_factory=lambda: np.zeros(0, np.intp))
    screened: int = _SCREENED

    def run(self, fit: Estimate, quantile: float, budget: Budget, last_round: int) -> Rounds[Estimate]:
        """Run cycles until two in a row find nothing, or the rounds run out."""
        misses, most_picks = 0, self.study.columns
        while misses < 2 and len(np.union1d(fit.columns, self.waiting)) < self.study.columns:
            rounds_each = 3 if len(self.scales.undescribed(np.arange(self.study.columns))) else 2
            cycles, spare_rounds = divmod(last_round - self.study.gate.round, rounds_each)
            if cycles < 1:
                break
            most = min(self.sparsity.most // cycles + _SPARE_PICKS, most_picks)
            count, first = self._affordable_picks(fit, quantile, budget, most), fit.size == fit.intercepts
            fit, clear_picks = yield from self._cycle(fit, quantile, budget, count)
            if cycles == 1:
                break
            if first and clear_picks and spare_rounds:  # the first columns have the longest way to go
                fit = yield from self._step(fit, quantile, budget, fresh=True)
            misses = 0 if clear_picks else misses + 1
            if clear_picks < count:  # the strong columns are in. A faint one shows only if few picks share the budget.
                most_picks = clear_picks + 1
        return self._admit(fit)

    def _affordable_picks(self, fit: Estimate, quantile: float, budget: Budget, most: int) -> int:
        """Return how many columns the cycle can both pick and describe."""
        study = replace(self.study, mass=fit.mass)
        picking = study.resolution(schedule.PICKING * budget.left) / (2 * score_bound(quantile))
        describing = study.resolution(
            schedule.FIRST_LOOK * schedule.DESCRIBING_PICKS * (1 - schedule.PICKING) * budget.left
        )
        return max(int(min(most, picking / _RESOLUTION_OF_A_PICK, (describing / LEAST_RESOLUTION) ** 2)), 1)

    def _cycle(self, fit: Estimate, quantile: float, budget: Budget, count: int) -> Rounds[tuple[Estimate, int]]:
        """Return the fit with the new picks, and how many of them had a clear score."""
        study = replace(self.study, mass=fit.mass)
        (picks, full), fit = yield from together(
            self._pick(fit, quantile, count, budget), self._step(fit, quantile, budget)
        )
        columns = self.sparsity.with_curves(picks.columns)
        if len(new := self.scales.undescribed(np.union1d(columns, full))):
            describing = first_look(study, self.scales, new, budget.at_most(schedule.DESCRIBING_PICKS))
            _, fit = yield from together(describing, self._step(fit, quantile, budget))

        fit = threshold(fit, quantile, self.sparsity, _STRICTNESS)
        self.waiting = np.union1d(self.waiting, np.r_[columns, full[:_SCREENED]])
        if len(columns):
            fit = yield from self._step(fit, quantile, budget)
        return fit, int(np.count_nonzero(picks.clear))

    def _step(self, fit: Estimate, quantile: float, budget: Budget, fresh: bool = False) -> Rounds[Estimate]:
        """Let in the columns that are ready, and take a Newton step. Look closer at those that are not."""
        wider = self._admit(fit)
        looking = closer_look(self.study, self.scales, self.scales.counted, budget.at_most(schedule.CLOSER_LOOK))
        stepping = nothing(wider)
        if wider.size > wider.intercepts:
            fresh = fresh or wider.size > fit.size
            share = budget.part(schedule.FRESH_STEP if fresh else schedule.OTHER_STEP)
            for_gram = share * (schedule.NEW_GRAM if fresh else schedule.KNOWN_GRAM)
            radius = clipping_radius(replace(self.study, mass=wider.mass), wider.size, quantile, share)
            stepping = newton_step(self.study, wider, quantile, Step(radius, share - for_gram, for_gram))
        _, fit = yield from together(looking, stepping)
        return fit

    def _admit(self, fit: Estimate) -> Estimate:
        """Add the waiting columns whose scale is now known."""
        ready = self.scales.usable(np.setdiff1d(self.waiting, fit.columns))
        ready = ready[self.scales.of(ready, "settled") > 0]
        self.waiting = np.setdiff1d(self.waiting, ready)
        return fit.widened(self.scales, ready)

    def _pick(self, fit: Estimate, quantile: float, count: int, budget: Budget) -> Rounds[tuple[Picks, Indices]]:
        """Return the picks, and the columns that screening found too full to be picked yet."""
        study, scales = replace(self.study, mass=fit.mass), self.scales
        among = np.setdiff1d(np.arange(study.columns), np.r_[fit.columns, self.waiting])
        counts = split_counts(study, scales, fit.predictor)
        unknown = scales.undescribed(among)
        screened = min(self.screened, len(unknown))
        search = Search(fit.predictor, among, quantile, fit.imbalance, f"select columns at quantile {quantile:g}")
        picks, full = yield from together(
            select(study, scales, search, count, budget.part(schedule.PICKING), counts),
            _full_columns(study, counts, unknown, screened, budget) if screened else nothing(among[:0]),
        )
        self.screened = _MORE_SCREENED * screened if len(full) == screened else 0
        return picks, full


def _full_columns(study: Study, counts: SplitCounts, among: Indices, count: int, budget: Budget) -> Rounds[Indices]:
    """Pick the columns that folded cells cannot split, such as years, and those that are mostly missing."""
    wanted = 4 * (math.log(len(among)) + 2)  # so that nearly all rows outweigh the luck of the others
    share = study.share_for(wanted, count, most=schedule.SCREENING * budget.left)
    if study.resolution(share, count) < wanted / 2:
        return among[:0]
    fullest = FullestCells(counts, among)
    picked = yield from ask(Largest(fullest, count, budget.take(share), "columns that need a closer look"))
    return among[picked.at[picked.value > ONE_CELL * study.mass]]
