"""The default method: select, step and threshold until the support settles, then refine."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dpqr_torch.protocol.curvature import grown
from dpqr_torch.protocol.newton import line_search, newton_step
from dpqr_torch.protocol.response import Location, near_mass, shift_to
from dpqr_torch.protocol.scaling import Scaling, describe
from dpqr_torch.protocol.selection import select
from dpqr_torch.protocol.study import Purse, Rounds, Study, together
from dpqr_torch.protocol.thresholding import Cut
from dpqr_torch.protocol.working import Step, WorkingFit
from dpqr_torch.statistics import Predictor
from dpqr_torch.statistics.rows import Indices

LEAST_POWER = 100
"""Below this, the fit is a constant."""

# Tail levels start from the median's fit, whose signal is several times stronger.
_TAIL = 0.35
_MEDIAN_SHARE = 0.42
_SHIFT_RESOLUTION = 25  # in rows of the tail
_TAIL_DRIFT = 0.2  # how far, in spreads, a tail's coefficients are expected to be from the median's
_TAIL_SMOOTHING = 0.3

# Growing the support.
_GROW_SHARE = 0.7
_WARM_GROW_SHARE = 0.42
_STAGES = 7
_POWER_FOR_ONE_PICK = 90
_SELECT_PART = 0.4
_DESCRIBE_PART = 0.25
_DESCRIBE_RESOLUTION = 160
_RARE_RESOLUTION = 1600  # for a column that is picked again after its few non-zero rows went unseen
_SCANT_POWER = 500  # below this, an empty stage says little, and one more is allowed
_PATIENCE = 2  # stages in a row that may find nothing
_GROWING_STRICTNESS = 0.6

# Refining.
_REFINE_SHARES = (0.2, 0.3, 0.5)
_REFINING_STRICTNESS = 0.8
_AMPLE_POWER = 5000  # from here on, refining goes on until it settles or the rounds run out
_REFINE_ROUNDS, _AMPLE_REFINE_ROUNDS = 5, 8


@dataclass(frozen=True)
class Pursuit:
    """Fits several quantile levels by round `last_round`. The columns in `kept` enter without selection, and stay."""

    study: Study
    scaling: Scaling
    location: Location
    max_nonzero: int
    last_round: int
    kept: Indices

    def fit(self, levels: Sequence[float], share: float) -> Rounds[list[WorkingFit]]:
        median, spread, tied = self.location
        start = WorkingFit(Predictor.constant(median), np.eye(1), spread, smoothing=tied * spread)
        if not spread:
            return [start for _ in levels]
        sparse = self.max_nonzero > 0 and self.study.columns > 0 and self.study.resolution(share) >= LEAST_POWER
        if sparse and (len(levels) > 1 or min(levels[0], 1 - levels[0]) < _TAIL):
            purse = Purse(_MEDIAN_SHARE * share)
            start = yield from self._grow(start, 0.5, purse, self._rounds_left() // 2)
            share -= purse.size - purse.left
        needs = np.array([1 / math.sqrt(level * (1 - level)) for level in levels])  # more for the tails
        shares = share * needs / needs.sum()
        finish = self._finish if sparse else self._move
        return (yield from together(*(finish(start, *level) for level in zip(levels, shares, strict=True))))

    def _rounds_left(self) -> int:
        return self.last_round - self.study.gate.round

    def _finish(self, fit: WorkingFit, quantile: float, share: float) -> Rounds[WorkingFit]:
        purse, warm = Purse(share), len(fit.predictor.columns) > 0
        if quantile != 0.5:
            for_shift = self.study.share_for(_SHIFT_RESOLUTION / min(quantile, 1 - quantile), most=0.2 * share)
            fit = yield from self._move(fit, quantile, purse.take(for_shift))
        shifted_median = fit.predictor
        ample = self.study.resolution(share) > _AMPLE_POWER
        for_growth = Purse(purse.take(purse.left * (_WARM_GROW_SHARE if warm else _GROW_SHARE)))
        rounds = self._rounds_left() - (_AMPLE_REFINE_ROUNDS if ample else _REFINE_ROUNDS)
        fit = yield from self._grow(fit, quantile, for_growth, rounds)
        fit = yield from self._refine(fit, quantile, Purse(purse.left + for_growth.left), ample)
        return fit.shrunk_towards(shifted_median) if warm and quantile != 0.5 else fit

    def _move(self, fit: WorkingFit, quantile: float, share: float) -> Rounds[WorkingFit]:
        """Move the intercept so that `quantile` of the rows lie below the fit."""
        shift = yield from shift_to(self.study, fit.predictor, quantile, fit.spread, self.location.spread, share)
        smoothing = self.location.tied * self.location.spread * _TAIL_SMOOTHING
        spread = max(fit.spread, abs(shift) * near_mass(quantile))
        fit = replace(
            fit, spread=max(spread, smoothing), error=fit.error + (_TAIL_DRIFT * spread) ** 2, smoothing=smoothing
        )
        return fit.moved(shift * np.eye(len(fit.gram))[0])

    def _grow(self, fit: WorkingFit, quantile: float, purse: Purse, rounds: int) -> Rounds[WorkingFit]:
        """Add and drop columns, in at most `rounds` rounds, spending more after a stage that finds nothing."""
        study, end = self.study, self.study.gate.round + rounds
        per_stage = 3 if np.isnan(self.scaling.scale).any() else 2
        stages = min(_STAGES, (rounds - 1) // per_stage)
        if stages < 1:
            return fit
        power = study.resolution(purse.size / _GROW_SHARE) * 0.5 / max(quantile, 1 - quantile)
        picks = int(np.clip(round((power / _POWER_FOR_ONE_PICK) ** 0.55), 1, 2.5 * self.max_nonzero / stages + 2))
        patience = _PATIENCE + (power < _SCANT_POWER)
        cut = Cut(self.max_nonzero, _GROWING_STRICTNESS, self.kept)
        step: Step | None = None
        misses = 0
        while misses < patience and study.gate.round + per_stage < end and purse.left > 0.5 * purse.size / stages:
            stage = Purse(purse.take(purse.size / stages * (1 + misses / 2)))
            new = np.setdiff1d(np.arange(study.columns), np.r_[fit.predictor.columns, self.kept])
            if len(new) > picks:
                # Selection looks from the guessed end of the last step, in the round that checks that step.
                looking = select(
                    study, self.scaling, fit.predictor, quantile, new, picks, stage.take(_SELECT_PART * stage.size)
                )
                new, fit = yield from together(looking, self._checked(fit, step, purse))
            else:
                fit = yield from self._checked(fit, step, purse)
            new = np.r_[new, np.setdiff1d(self.kept, fit.predictor.columns)]
            wider = yield from self._widened(fit, new, stage)
            step = yield from newton_step(
                study, wider, quantile, stage.left, cut, fresh=len(wider.gram) - len(fit.gram)
            )
            fit, misses = step.end, 0 if step.gained else misses + 1
        return (yield from self._checked(fit, step, purse))

    def _checked(self, fit: WorkingFit, step: Step | None, purse: Purse) -> Rounds[WorkingFit]:
        return fit if step is None else (yield from line_search(self.study, step, purse))

    def _widened(self, fit: WorkingFit, new: Indices, stage: Purse) -> Rounds[WorkingFit]:
        """Add the new columns at zero, after finding their scale. One whose scale stays unknown is left out."""
        unknown = self.scaling.unknown(new)
        again, looks = self.scaling.overlooked[unknown], []
        for columns, resolution in ((unknown[~again], _DESCRIBE_RESOLUTION), (unknown[again], _RARE_RESOLUTION)):
            if len(columns):
                share = self.study.share_for(resolution, len(columns), most=_DESCRIBE_PART * stage.size)
                looks.append(describe(self.study, self.scaling, columns, stage.take(share)))
        yield from together(*looks)
        new = np.setdiff1d(new, self.scaling.unknown(new), assume_unique=True)
        return replace(fit, predictor=self.scaling.widened(fit.predictor, new), gram=grown(fit.gram, len(new)))

    def _refine(self, fit: WorkingFit, quantile: float, purse: Purse, ample: bool) -> Rounds[WorkingFit]:
        """Spend the rest on Newton steps, each pooled with what is known already."""
        parts = [1.0] * self._rounds_left() if ample else list(_REFINE_SHARES)
        settled = False
        while len(parts) > 1 and self._rounds_left() > 2:
            share = purse.take(purse.left * parts[0] / sum(parts[: self._rounds_left() - 1]))
            cut = Cut(self.max_nonzero, _REFINING_STRICTNESS, self.kept)
            step = yield from newton_step(self.study, fit, quantile, share, cut, pooled=purse.size)
            settled = step.settled and not step.smoothed
            parts = parts[1:3] if settled else parts[1:]
            fit = yield from self._checked(step.end, step if self._rounds_left() > 2 else None, purse)
        # A fit that is still moving may be at a kink of the loss, so its last step is checked too.
        checked = not settled and self._rounds_left() > 1
        share, cut = purse.take(0.9 * purse.left) if checked else purse.empty(), Cut(self.max_nonzero, 1.0, self.kept)
        step = yield from newton_step(self.study, fit, quantile, share, cut, pooled=purse.size)
        return (yield from self._checked(step.end, step if checked else None, purse))
