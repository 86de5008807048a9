"""Growing a sparse support in stages: select columns, describe them, take a Newton step, and threshold."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from dpqr_torch.privacy.asks import Largest
from dpqr_torch.protocol import schedule
from dpqr_torch.protocol.describe.columns import closer_look, first_look
from dpqr_torch.protocol.describe.scales import Scales
from dpqr_torch.protocol.fit.estimate import Estimate
from dpqr_torch.protocol.fit.newton import Step, clipping_radius, newton_step
from dpqr_torch.protocol.fit.selection import Search, select, split_counts
from dpqr_torch.protocol.fit.thresholding import Sparsity, strengths, threshold
from dpqr_torch.protocol.study import Budget, Rounds, Study, nothing, together
from dpqr_torch.statistics import FullestCells, SplitCounts
from dpqr_torch.statistics.predictor import score_bound
from dpqr_torch.statistics.rows import Indices

_STAGE_ROUNDS = 4
_DESCRIBABLE = 40
_RESOLUTION_OF_A_PICK = 26  # a stage makes as many picks as it can give this
_STRICTNESS = 0.5  # a column that is dropped by mistake costs a pick, so few are
_FULL = 0.5  # a column with this share of its rows in one cell, or missing, is described before it is picked
_SCREENED = 4  # columns at first, and four times as many after each look that finds only full ones


@dataclass
class Growth:
    """A stage takes three rounds. Columns that need a closer look get it meanwhile, and enter a later stage.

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
        """Run stages until two in a row find nothing, or the rounds run out. What they do not spend stays in the budget."""
        misses, stages = 0, 2
        while misses < 2 and stages > 1 and len(fit.columns) < self.study.columns:
            rounds = last_round - self.study.gate.round
            if rounds < _STAGE_ROUNDS - 1:
                break
            stages = (rounds + 2) // _STAGE_ROUNDS
            stage = Budget(budget.part(1 / stages))
            fit, found = yield from self._stage(fit, quantile, stage, self.sparsity.most / stages + 3, last_round)
            misses = 0 if found else misses + 1
        return fit

    def _stage(
        self, fit: Estimate, quantile: float, stage: Budget, most_picks: float, last_round: int
    ) -> Rounds[tuple[Estimate, bool]]:
        """Return the fit after a step with the new picks, and whether any of them is clear of noise."""
        study, scales = replace(self.study, mass=fit.mass), self.scales
        (picks, full), _ = yield from together(self._pick(fit, quantile, most_picks, stage), self._look_closer(stage))
        self.waiting = np.r_[self.waiting, np.setdiff1d(np.r_[picks, full[:_SCREENED]], self.waiting)]

        describing = stage.at_most(schedule.DESCRIBING_PICKS)
        yield from together(first_look(study, scales, np.union1d(picks, full), describing), self._look_closer(stage))

        ready = scales.usable(np.setdiff1d(self.waiting, fit.columns))
        ready = ready[
            ((scales.of(ready, "in_one_cell") == 0) | (scales.of(ready, "looks") > 1))
            & (scales.of(ready, "magnitude") == 0)
        ]
        self.waiting = np.setdiff1d(self.waiting, ready)
        fit = fit.widened(scales, ready)
        steps = 2 if len(ready) and last_round - study.gate.round > 1 else 1
        for left in range(steps, 0, -1):
            _, fit = yield from together(self._look_closer(stage), self._step(fit, quantile, stage, 1 / left))
        fit = threshold(fit, quantile, self.sparsity, _STRICTNESS)
        blocks = [
            block for block in self.sparsity.blocks(fit.predictor.columns) if fit.predictor.columns[block[0]] in ready
        ]
        return fit, bool(blocks) and strengths(fit, quantile, self.sparsity, blocks).max() >= 1

    def _pick(self, fit: Estimate, quantile: float, most: float, stage: Budget) -> Rounds[tuple[Indices, Indices]]:
        study, scales = replace(self.study, mass=fit.mass), self.scales
        among, counts = np.setdiff1d(np.arange(study.columns), fit.columns), split_counts(study, scales, fit.predictor)
        unknown = scales.undescribed(among)
        screened, self.screened = min(self.screened, len(unknown)), 0
        screening = _full_columns(study, counts, unknown, screened, stage) if screened else nothing(among[:0])
        share = stage.part(schedule.PICKING)
        count = int(np.clip(study.resolution(share) * 0.5 / score_bound(quantile) / _RESOLUTION_OF_A_PICK, 1, most))
        count = max(
            min(
                count,
                int(
                    (study.resolution(schedule.FIRST_LOOK * schedule.DESCRIBING_PICKS * stage.left) / _DESCRIBABLE) ** 2
                ),
            ),
            1,
        )
        search = Search(fit.predictor, among, quantile, fit.imbalance, f"select columns at quantile {quantile:g}")
        picks, full = yield from together(select(study, scales, search, count, share, counts), screening)
        if screened and len(full) == screened:
            self.screened = 4 * screened
        return self.sparsity.with_curves(picks.columns), full

    def _look_closer(self, stage: Budget) -> Rounds[None]:
        return closer_look(self.study, self.scales, self.scales.described, stage.at_most(schedule.CLOSER_LOOK))

    def _step(self, fit: Estimate, quantile: float, budget: Budget, part: float) -> Rounds[Estimate]:
        stage = Budget(budget.part(part))
        radius = clipping_radius(replace(self.study, mass=fit.mass), fit.size, quantile, stage.left)
        for_gram = stage.part(schedule.STAGE_GRAM)
        return (yield from newton_step(self.study, fit, quantile, Step(radius, stage.rest(), for_gram)))


def _full_columns(study: Study, counts: SplitCounts, among: Indices, count: int, stage: Budget) -> Rounds[Indices]:
    """Pick the columns that folded cells cannot split, such as years, and those that are mostly missing."""
    wanted = 4 * (math.log(len(among)) + 2)  # so that half of all rows outweigh the luck of the others
    share = study.share_for(wanted, count, most=schedule.SCREENING * stage.left)
    if study.resolution(share, count) < wanted / 2:
        return among[:0]
    (picked,) = yield [
        Largest(FullestCells(counts, among), count, stage.take(share), "columns that need a closer look")
    ]
    return among[picked.at[picked.value > _FULL * study.mass + picked.sd]]
