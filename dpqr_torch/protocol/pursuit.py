"""The default method: select, step and threshold until the support settles, then refine."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dpqr_torch.protocol.curvature import grown
from dpqr_torch.protocol.newton import Step, StepBudget, WorkingFit, line_search, newton_step
from dpqr_torch.protocol.response import Location, near_mass, shift_to
from dpqr_torch.protocol.scaling import Scaling, describe
from dpqr_torch.protocol.selection import select
from dpqr_torch.protocol.study import Purse, Rounds, Study, together
from dpqr_torch.protocol.thresholding import Cut
from dpqr_torch.statistics import Predictor

LEAST_POWER = 100
"""Below this, the fit is a constant."""

_TAIL = 0.35  # levels further out start from the median's fit, whose signal is stronger
_MEDIAN_SHARE = 0.5
_SHIFT_RESOLUTION = 25  # in rows of the tail
_GROW_SHARE = 0.65
_STAGES = 7
_SELECT_PART = 0.5
_DESCRIBE_RESOLUTION = 40
_POWER_PER_PICK = 250
_WHILE_GROWING = 0.6  # strictness of thresholding
_REFINE_SHARES = (0.2, 0.3, 0.5)
_WHILE_REFINING = 0.8
_WARM_GROW = 0.6
_TAIL_SMOOTHING = 0.3
_TAIL_DRIFT = 0.2
_GROW_PARTS = (0.25, 0.15)
_REFINE_PARTS = (0.1, 0.05)
_PATIENCE = 2
_EFFORT = 0.5
_AMPLE = 5000  # power from which refining goes on for as long as there are rounds


@dataclass(frozen=True)
class Pursuit:
    """Fits several quantile levels by round `last_round`."""

    study: Study
    scaling: Scaling
    location: Location
    max_nonzero: int
    last_round: int

    def fit(self, levels: Sequence[float], share: float) -> Rounds[list[WorkingFit]]:
        start = WorkingFit(Predictor.constant(self.location.median), np.eye(1), self.location.spread)
        start = replace(start, smoothing=self.location.tied * self.location.spread)
        if not self.location.spread:
            return [start for _ in levels]
        sparse = self.max_nonzero > 0 and self.study.columns > 0 and self.study.resolution(share) >= LEAST_POWER
        via_median = len(levels) > 1 or min(levels[0], 1 - levels[0]) < _TAIL
        if sparse and via_median:
            purse = Purse(_MEDIAN_SHARE * share)
            start = yield from self._grow(start, 0.5, purse, self._rounds_left() // 2)
            share -= purse.size - purse.left
        # A level gets more of the budget the further out it lies.
        needs = np.array([1 / math.sqrt(level * (1 - level)) for level in levels])
        purses = [Purse(share * need) for need in needs / needs.sum()]
        finish = self._finish if sparse else self._constant
        fits: list[WorkingFit] = yield from together(*map(finish, [start] * len(levels), levels, purses))
        return fits

    def _rounds_left(self) -> int:
        return self.last_round - self.study.gate.round

    def _constant(self, fit: WorkingFit, quantile: float, purse: Purse) -> Rounds[WorkingFit]:
        return (yield from self._move(fit, quantile, purse.empty()))

    def _finish(self, fit: WorkingFit, quantile: float, purse: Purse) -> Rounds[WorkingFit]:
        if quantile != 0.5:
            tail = min(quantile, 1 - quantile)
            share = self.study.share_for(_SHIFT_RESOLUTION / tail, most=0.2 * purse.size)
            fit = yield from self._move(fit, quantile, purse.take(share))
        moved, warm = fit, len(fit.predictor.columns) > 0
        for_growth = Purse(purse.take(_GROW_SHARE * purse.left * (_WARM_GROW if warm else 1)))
        ample = self.study.resolution(purse.size) > _AMPLE
        fit = yield from self._grow(fit, quantile, for_growth, self._rounds_left() - (7 if ample else 4))
        purse.left += for_growth.left
        fit = yield from self._refine(fit, quantile, purse, ample)
        return _shrunk_towards(moved, fit) if warm and quantile != 0.5 else fit

    def _move(self, fit: WorkingFit, quantile: float, share: float) -> Rounds[WorkingFit]:
        """Move the intercept so that `quantile` of the rows lie below the fit."""
        shift = yield from shift_to(self.study, fit.predictor, quantile, fit.spread, self.location.spread, share)
        coefficients = fit.predictor.coefficients.copy()
        coefficients[0] += shift
        spread = max(fit.spread, abs(shift) * near_mass(quantile))
        smoothing = self.location.tied * self.location.spread * _TAIL_SMOOTHING
        error = fit.error + (_TAIL_DRIFT * max(fit.spread, spread)) ** 2
        return replace(fit.with_coefficients(coefficients), spread=max(spread, smoothing), error=error, smoothing=smoothing)

    def _grow(self, fit: WorkingFit, quantile: float, purse: Purse, rounds: int) -> Rounds[WorkingFit]:
        """Add and drop columns, in at most `rounds` rounds, until two stages in a row find nothing."""
        study, end = self.study, self.study.gate.round + rounds
        per_stage = 3 if np.isnan(self.scaling.scale).any() else 2
        stages = min(_STAGES, (rounds - 1) // per_stage)
        if stages < 1:
            return fit
        power = study.resolution(purse.size / _GROW_SHARE) * 0.5 / max(quantile, 1 - quantile)
        picks = int(np.clip(power / _POWER_PER_PICK, 1, math.ceil(2.5 * self.max_nonzero / stages) + 1))
        step: Step | None = None
        misses = 0
        while misses < _PATIENCE and study.gate.round + per_stage < end and purse.left > 0.5 * purse.size / stages:
            share = Purse(purse.take(purse.size / stages * (1 + _EFFORT * misses)))
            # Selection looks from the guessed end of the last step, in the round that checks it.
            looking = select(study, self.scaling, fit.predictor, quantile, picks, share.take(_SELECT_PART * share.size))
            if step is None:
                new = yield from looking
            else:
                new, fit = yield from together(looking, line_search(study, step, purse))
            unknown = self.scaling.unknown(new)
            if len(unknown):
                cost = study.share_for(_DESCRIBE_RESOLUTION * 4, len(unknown), most=0.25 * share.size)
                yield from describe(study, self.scaling, unknown, share.take(cost))
            new = np.setdiff1d(new, self.scaling.unknown(new), assume_unique=True)
            old = fit.predictor
            wider = self.scaling.predictor(np.r_[old.columns, new], np.r_[old.coefficients, np.zeros(len(new))])
            fit = replace(fit, predictor=wider, gram=grown(fit.gram, len(new)))
            cut = Cut(self.max_nonzero, _WHILE_GROWING)
            budget = StepBudget(share.left, *_GROW_PARTS, pooled=share.left)
            step = yield from newton_step(study, fit, quantile, budget, cut, fresh=len(new))
            fit = step.end
            misses = 0 if step.gained else misses + 1
        return fit if step is None else (yield from line_search(study, step, purse))

    def _refine(self, fit: WorkingFit, quantile: float, purse: Purse, ample: bool) -> Rounds[WorkingFit]:
        """Spend the rest on Newton steps, each pooled with what is known already."""
        shares = [1.0] * (self._rounds_left() // 2 + 1) if ample else list(_REFINE_SHARES)
        pooled = purse.left
        while shares:
            part = shares[0] / sum(shares)
            del shares[0]
            last = not shares or self._rounds_left() <= 1
            share = purse.empty() if last else purse.take(part * purse.left)
            cut = Cut(self.max_nonzero, 1.0 if last else _WHILE_REFINING)
            step = yield from newton_step(self.study, fit, quantile, StepBudget(share, *_REFINE_PARTS, pooled), cut)
            if step.settled and not step.smoothed:
                shares = shares[:2]
            if last:
                return step.end
            fit = step.end if self._rounds_left() < 2 else (yield from line_search(self.study, step, purse))
        return fit


def _shrunk_towards(anchor: WorkingFit, fit: WorkingFit) -> WorkingFit:
    """Pull a tail's fit towards the median's shifted fit, as far as noise explains their difference.

    This is the James-Stein rule, applied to the privacy noise alone.
    """
    own, theirs = fit.predictor, anchor.predictor
    slopes = dict(zip(theirs.columns, theirs.coefficients[1:], strict=True))
    target = np.r_[theirs.coefficients[0], [slopes.get(column, 0.0) for column in own.columns]]
    gap = own.coefficients - target
    explained = max(len(gap) - 2, 0) * fit.error / max(gap @ fit.gram @ gap, 1e-300)
    return fit.with_coefficients(own.coefficients - min(explained, 1) * gap)
