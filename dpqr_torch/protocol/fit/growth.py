"""Growing a sparse support in stages: select columns, describe them, take Newton steps, and threshold."""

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
from dpqr_torch.protocol.fit.selection import Picks, Search, select, split_counts
from dpqr_torch.protocol.fit.thresholding import Sparsity, strengths, threshold
from dpqr_torch.protocol.study import Budget, Rounds, Study, ask, nothing, together
from dpqr_torch.statistics import FullestCells, SplitCounts
from dpqr_torch.statistics.predictor import score_bound
from dpqr_torch.statistics.rows import Indices

_STAGE_ROUNDS = 3  # pick, describe and step. A second step follows if there is time.
_RESOLUTION_OF_A_PICK = 26  # at the median. A stage makes as many picks as it can give this.
_SPARE_PICKS = 3  # beyond a stage's part of max_nonzero, since some picks are neighbours or noise
_STRICTNESS = 0.5  # a column that is dropped by mistake costs a pick, so few are
_FULL = 0.5  # a column with this share of its rows in one cell, or missing, is described before it is picked
_SCREENED = 4  # columns at first, and four times as many after each look that finds only full ones


@dataclass
class Growth:
    """Columns that need a closer look get it beside the stages, and enter a later one.

    Attributes:
        waiting: The picks that have not entered yet.
        screened: How many columns the next stage screens.
    """

    study: Study
    scales: Scales
    sparsity: Sparsity
    waiting: Indices = field(default_factory=lambda: np.zeros(0, np.intp))
    screened: int = _SCREENED

    def run(self, fit: Estimate, quantile: float, budget: Budget, last_round: int) -> Rounds[Estimate]:
        """Run stages until two in a row find nothing, or the rounds run out. What they leave stays in the budget."""
        misses, most_picks = 0, self.study.columns
        while misses < 2 and len(fit.columns) < self.study.columns:
            rounds = last_round - self.study.gate.round
            if rounds < _STAGE_ROUNDS:
                break
            stages = max((rounds - 1) // _STAGE_ROUNDS, 1)
            stage = Budget(budget.part(1 / stages))
            most = min(int(self.sparsity.most / stages) + _SPARE_PICKS, most_picks)
            count = self._affordable_picks(fit, quantile, stage, most)
            fit, clear_picks, found = yield from self._stage(fit, quantile, stage, count, last_round)
            if stages == 1:
                break
            misses = 0 if found else misses + 1
            if 2 * clear_picks < count:  # the strong columns are in. A faint one shows only if few share the budget.
                most_picks = clear_picks + 1
        return self._admit(fit)[0]

    def _affordable_picks(self, fit: Estimate, quantile: float, stage: Budget, most: int) -> int:
        """Return how many columns the stage can both pick and describe."""
        study = replace(self.study, mass=fit.mass)
        picking = study.resolution(schedule.PICKING * stage.left) / (2 * score_bound(quantile))
        describing = study.resolution(
            schedule.FIRST_LOOK * schedule.DESCRIBING_PICKS * (1 - schedule.PICKING) * stage.left
        )
        return max(int(min(most, picking / _RESOLUTION_OF_A_PICK, (describing / LEAST_RESOLUTION) ** 2)), 1)

    def _stage(
        self, fit: Estimate, quantile: float, stage: Budget, count: int, last_round: int
    ) -> Rounds[tuple[Estimate, int, bool]]:
        """Return the fit with the new picks, how many had a clear score, and whether any has a clear coefficient."""
        study, scales = replace(self.study, mass=fit.mass), self.scales
        (picks, full), _ = yield from together(self._pick(fit, quantile, count, stage), self._look_closer(stage))
        columns = self.sparsity.with_curves(picks.columns)
        self.waiting = np.union1d(self.waiting, np.r_[columns, full[:_SCREENED]])

        describing = stage.at_most(schedule.DESCRIBING_PICKS)
        yield from together(first_look(study, scales, np.union1d(columns, full), describing), self._look_closer(stage))

        fit, ready = self._admit(fit)
        steps = 2 if len(ready) and last_round - study.gate.round > 1 else 1
        for left in range(steps, 0, -1):
            _, fit = yield from together(self._look_closer(stage), self._step(fit, quantile, stage, 1 / left))

        fit = threshold(fit, quantile, self.sparsity, _STRICTNESS)
        columns = fit.predictor.columns
        new = [block for block in self.sparsity.blocks(columns) if columns[block[0]] in ready]
        found = bool(new) and strengths(fit, quantile, self.sparsity, new).max() >= 1
        return fit, int(np.count_nonzero(picks.clear)), found

    def _admit(self, fit: Estimate) -> tuple[Estimate, Indices]:
        """Add the waiting columns whose scale is now known, and return them too."""
        ready = self.scales.usable(np.setdiff1d(self.waiting, fit.columns))
        ready = ready[self.scales.of(ready, "settled") > 0]
        self.waiting = np.setdiff1d(self.waiting, ready)
        return fit.widened(self.scales, ready), ready

    def _pick(self, fit: Estimate, quantile: float, count: int, stage: Budget) -> Rounds[tuple[Picks, Indices]]:
        """Return the picks, and the columns that screening found too full to be picked yet."""
        study, scales = replace(self.study, mass=fit.mass), self.scales
        among, counts = np.setdiff1d(np.arange(study.columns), fit.columns), split_counts(study, scales, fit.predictor)
        unknown = scales.undescribed(among)
        screened, self.screened = min(self.screened, len(unknown)), 0
        search = Search(fit.predictor, among, quantile, fit.imbalance, f"select columns at quantile {quantile:g}")
        picks, full = yield from together(
            select(study, scales, search, count, stage.part(schedule.PICKING), counts),
            _full_columns(study, counts, unknown, screened, stage) if screened else nothing(among[:0]),
        )
        if len(full) == screened:
            self.screened = _SCREENED * screened
        return picks, full

    def _look_closer(self, stage: Budget) -> Rounds[None]:
        return closer_look(self.study, self.scales, self.scales.counted, stage.at_most(schedule.CLOSER_LOOK))

    def _step(self, fit: Estimate, quantile: float, stage: Budget, part: float) -> Rounds[Estimate]:
        budget = Budget(stage.part(part))
        radius = clipping_radius(replace(self.study, mass=fit.mass), fit.size, quantile, budget.left)
        for_gram = budget.part(schedule.STAGE_GRAM)
        return (yield from newton_step(self.study, fit, quantile, Step(radius, budget.rest(), for_gram)))


def _full_columns(study: Study, counts: SplitCounts, among: Indices, count: int, stage: Budget) -> Rounds[Indices]:
    """Pick the columns that folded cells cannot split, such as years, and those that are mostly missing."""
    wanted = 4 * (math.log(len(among)) + 2)  # so that half of all rows outweigh the luck of the others
    share = study.share_for(wanted, count, most=schedule.SCREENING * stage.left)
    if study.resolution(share, count) < wanted / 2:
        return among[:0]
    fullest = FullestCells(counts, among)
    picked = yield from ask(Largest(fullest, count, stage.take(share), "columns that need a closer look"))
    return among[picked.at[picked.value > _FULL * study.mass + picked.sd]]
