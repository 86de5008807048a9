"""The default method: select, step and threshold until the support settles, then refine."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dpqr_torch.protocol import budget
from dpqr_torch.protocol.fit.curvature import clipping_radius
from dpqr_torch.protocol.fit.descent import Descent
from dpqr_torch.protocol.fit.newton import Step, checked, newton_step
from dpqr_torch.protocol.fit.quantiles import inwards, shift_to, tail_of
from dpqr_torch.protocol.fit.selection import SPLIT_SLOPE, Picks, select
from dpqr_torch.protocol.fit.thresholding import Cut, threshold
from dpqr_torch.protocol.fit.working import NORMAL_PEAK, WorkingFit
from dpqr_torch.protocol.scaling.describing import describe
from dpqr_torch.protocol.scaling.scales import Scales
from dpqr_torch.protocol.study import Purse, Rounds, Study, together
from dpqr_torch.statistics.rows import RESPONSE, Indices
from dpqr_torch.statistics.terms import score_bound

SLOPE_TAIL, SLOPE_ROWS = 45, 25
"""The noise scales, at the whole budget, and the rows that a tail must hold to have slopes of its own."""

_TAIL = 0.35  # levels beyond this start from the median's fit, whose signal is several times stronger
_TAIL_DRIFT = 0.1  # how far a tail's coefficients are expected to be from the median's, in deviations of the residuals
_SHIFT_RESOLUTION = 25  # for the rows of the tail
_POWER_FOR_ONE_PICK = 70  # a stage picks the square root of the power over this
_SCANT_POWER = 440  # below this, an empty stage says little, and one more is allowed
_AMPLE_POWER = 3300  # from here on, the last steps hardly feel what selection spends
_GROWING_STRICTNESS = 0.3  # a column that is dropped by mistake costs a pick, so few are
_BESIDE_STRAYS = 0.8  # the widest radius, in typical row lengths
_LEAP = 0.65  # of the move that a pick's own score suggests, which ignores the other columns
_ALIKE = 0.3  # the expected correlation of two picks, which share that move


@dataclass(frozen=True)
class Pursuit:
    """Fits several quantile levels by round `last_round`.

    If there are `candidates`, stages select among them under `cut`. The `descent` comes last.
    """

    study: Study
    scales: Scales
    cut: Cut
    candidates: Indices
    descent: Descent
    last_round: int

    def fit(self, fit: WorkingFit, levels: Sequence[float], share: float) -> Rounds[list[WorkingFit]]:
        if len(levels) == 1 and tail_of(levels[0]) >= _TAIL:
            return [(yield from self._finish(fit, levels[0], share, 1, warm=False))]
        purse = Purse(share)
        for_median = purse.lend(budget.MEDIAN * share)
        if len(self.candidates):  # the tails need a round to shift, a stage and two steps
            fit = yield from self._grow(fit, 0.5, for_median, (self._rounds_left() - 5) // 2)
        else:
            uncut = replace(self._descent(), cut=None)
            fit = yield from uncut.run(self.study, fit, 0.5, for_median.empty(), self._rounds_left() // 2)
        needs = np.array([1 / math.sqrt(level * (1 - level)) for level in levels])  # more for the tails
        shares = purse.empty() * needs / needs.sum()
        return (
            yield from together(
                *(self._finish(fit, *each, len(levels), warm=True) for each in zip(levels, shares, strict=True))
            )
        )

    def _descent(self) -> Descent:
        """A wide radius would let a cluster of stray values into the Gram matrix, and from there into the slopes."""
        strays = len(self.scales.with_strays) and self.study.gate.ledger.private
        return replace(self.descent, widest=_BESIDE_STRAYS) if strays else self.descent

    def _rounds_left(self) -> int:
        return self.last_round - self.study.gate.round

    def _finish(self, fit: WorkingFit, quantile: float, share: float, levels: int, warm: bool) -> Rounds[WorkingFit]:
        """Fit one level. Its slopes are those of the nearest level that the rows and the budget resolve."""
        purse, level = Purse(share), slope_level(self.study, quantile, levels)
        median, spare = fit.predictor.coefficients[0], level != quantile
        needed = self.study.share_for(_SHIFT_RESOLUTION / tail_of(quantile), most=budget.LAST_SHIFT * share)
        for_last_shift = purse.take(needed * spare)
        if level != 0.5:
            fit = yield from self._shifted(fit, level, purse.lend(budget.SHIFT * share))
        anchor = fit.predictor
        if len(self.candidates):
            part = np.interp(self.study.power, [_SCANT_POWER, 3 * _SCANT_POWER], budget.GROWING)
            for_growing = purse.lend(float(part) * purse.left / (1 + warm))
            fit = yield from self._grow(fit, level, for_growing, (self._rounds_left() - spare - warm - 2) // 2)
        fit = yield from self._descent().run(self.study, fit, level, purse.empty(), self._rounds_left() - spare)
        if warm and level != 0.5 and not self.descent.carrying:
            fit = fit.shrunk_towards(anchor)
        if not spare:
            return fit
        far = max(tail_of(level) / fit.density, self.scales.scale[RESPONSE])
        behind, study = warm * (median - fit.predictor.coefficients[0]), replace(self.study, mass=fit.mass)
        shift = yield from shift_to(study, fit.predictor, quantile, far, far, for_last_shift, behind)
        return replace(fit, density=fit.density * tail_of(quantile) / tail_of(level)).moved(shift)

    def _shifted(self, fit: WorkingFit, quantile: float, purse: Purse) -> Rounds[WorkingFit]:
        """Move the intercept from the median, so that `quantile` of the rows lie below the fit."""
        study, tail, scale = replace(self.study, mass=fit.mass), tail_of(quantile), NORMAL_PEAK / fit.density
        share = purse.take(study.share_for(_SHIFT_RESOLUTION / tail, most=purse.left))
        far = max(scale, self.scales.scale[RESPONSE])
        shift = yield from shift_to(study, fit.predictor, quantile, scale, far, share)
        density = min(fit.density * math.sqrt(2 * tail), 2 * tail / max(abs(shift), 1e-300))  # until it is measured
        smoothing = max(fit.smoothing, self.scales.tied[RESPONSE] * tail / (2 * density))
        unfinished = fit.unfinished + (_TAIL_DRIFT * scale) ** 2 * len(fit.gram)
        fit = replace(fit, density=density, unfinished=unfinished, smoothing=smoothing, hessian=None, trail=())
        return fit.moved(shift)

    def _grow(self, fit: WorkingFit, quantile: float, purse: Purse, stages: int) -> Rounds[WorkingFit]:
        """Add and drop columns, in stages of two rounds, until two stages in a row find nothing."""
        study, end = self.study, self.study.gate.round + 2 * stages
        power = study.resolution(purse.size) * 0.5 / score_bound(quantile)
        enough = 2.5 * self.cut.most / max(stages, 1) + 2  # so that the stages can fill the model twice over
        most_picks = int(np.clip(round(math.sqrt(power / _POWER_FOR_ONE_PICK * 5 / max(stages, 3))), 1, enough))
        misses, picks = 0, most_picks
        while misses < 2 + (power < _SCANT_POWER) and (left := (end - study.gate.round) // 2) > 0:
            if not len(among := np.setdiff1d(self.candidates, fit.predictor.columns)):
                break
            # After a miss only faint effects are left, such as a rare dummy's, and later stages are seldom needed.
            stage = Purse(purse.take(purse.left / max(left - 1.7 * misses * min(power / _AMPLE_POWER, 1) ** 2, 1)))
            picked, fit = yield from together(
                self._pick(fit, quantile, among, picks, stage, end),
                checked(
                    study, fit, quantile, self._radius(fit, quantile, stage), stage.lend(budget.CHECK * stage.size)
                ),
            )
            # The picks' scores and the balance give a first move, so the step starts nearer.
            leaps = picked.scores / SPLIT_SLOPE / (1 + _ALIKE * (len(picked.scores) - 1))
            move = np.r_[quantile - picked.below, np.zeros(len(fit.gram) - 1), leaps] * _LEAP / fit.density
            fit = fit.widened(self.scales, picked.columns).stepped(move)
            radius, sites, rest = self._radius(fit, quantile, stage), fit.site_doubt is not None, Purse(stage.empty())
            parts = [
                rest.part(part) for part in (budget.GRAM, 0, sites * budget.SITE_LEVELS, sites * budget.SITE_CENTRES)
            ]
            fit = yield from newton_step(study, fit, quantile, Step(radius, rest.empty(), *parts))
            fit, clear = threshold(study, fit, quantile, replace(self.cut, strictness=_GROWING_STRICTNESS))
            # Fewer picks are sharper, so a stage makes only one more than the last one needed.
            found = int(np.isin(picked.columns, clear).sum())
            misses, picks = 0 if found else misses + 1, most_picks if found >= picks else min(found + 1, picks - 1) or 1
        return fit

    def _radius(self, fit: WorkingFit, quantile: float, purse: Purse) -> float:
        return clipping_radius(replace(self.study, mass=fit.mass), len(fit.gram), quantile, purse.left)

    def _pick(
        self, fit: WorkingFit, quantile: float, among: Indices, picks: int, stage: Purse, end: int
    ) -> Rounds[Picks]:
        """Select columns, and find their scales from the same histograms. One whose scale stays unknown is left out."""
        study, scales = replace(self.study, mass=fit.mass), self.scales
        seen = scales.histograms(np.arange(study.columns), study.counting, split=fit.predictor)
        yield [seen]
        share, purpose = stage.part(budget.SELECTING), f"select columns at quantile {quantile:g}"
        picked = select(study, seen, among, quantile, fit.imbalance, picks, share, purpose)
        describing = stage.lend(budget.DESCRIBING * stage.size)
        yield from describe(study, scales, scales.unknown(picked.columns), describing, seen, end - study.gate.round - 1)
        usable = np.isin(picked.columns, scales.usable(picked.columns))
        return replace(picked, columns=picked.columns[usable], scores=picked.scores[usable])


def slope_level(study: Study, quantile: float, levels: int) -> float:
    """Return the nearest level with enough rows in its tail for slopes of its own, when `levels` share the budget."""
    return inwards(quantile, max(SLOPE_TAIL / study.resolution(1, levels), SLOPE_ROWS / study.size))
