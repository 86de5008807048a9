"""The default method. It fits an anchor level first, where the signal is strongest, and moves on to each level."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dpqr_torch.privacy.asks import Sum
from dpqr_torch.protocol import schedule
from dpqr_torch.protocol.describe.scales import Scales
from dpqr_torch.protocol.fit import residuals
from dpqr_torch.protocol.fit.estimate import Estimate
from dpqr_torch.protocol.fit.growth import Growth
from dpqr_torch.protocol.fit.residuals import inwards, tail_of
from dpqr_torch.protocol.fit.solver import Solver
from dpqr_torch.protocol.fit.thresholding import threshold
from dpqr_torch.protocol.study import Budget, Rounds, Study, ask, together

SLOPE_TAIL, SLOPE_ROWS = 45, 25
"""The noise deviations, at the whole budget, and the rows that a tail must hold to have slopes of its own."""

_NEAR = 0.15  # a single level this near the anchor is fitted directly
_DRIFT = 0.05  # how far a level's coefficients are expected to be from the anchor's, in spreads of the residuals
_SHIFT_RESOLUTION = 60  # for the rows of the tail
_AFTER_THE_ANCHOR = 5  # rounds that its cycles leave: a shift, a cycle and a step


def slope_level(study: Study, quantile: float, levels: int) -> float:
    """Return the nearest level with enough rows in its tail for slopes of its own, when `levels` share the budget."""
    return inwards(quantile, max(SLOPE_TAIL / study.resolution(1, levels), SLOPE_ROWS / study.mass))


def anchor_level(study: Study, scales: Scales) -> float:
    """Return the median or, if the response has a mass at zero, the middle of the other rows."""
    return slope_level(study, (1 + scales.response.zeros) / 2, 1)


@dataclass(frozen=True)
class Pursuit:
    """Fits by round `last_round`. With `growth` it selects the columns, and without it keeps those of its start."""

    study: Study
    solver: Solver
    growth: Growth | None
    anchor: float
    last_round: int

    def fit(self, start: Estimate, levels: Sequence[float], share: float, for_gram: float) -> Rounds[list[Estimate]]:
        """`for_gram` is the fraction of the share for the Gram matrix of the start's columns."""
        budget = Budget(share)
        fitted = [slope_level(self.study, level, len(levels)) for level in levels]
        if fitted == [levels[0]] and abs(levels[0] - self.anchor) < _NEAR + 1e-9:
            return [(yield from self._fit_level(start, levels[0], budget, for_gram))]
        anchored = yield from self._fit_anchor(start, budget, for_gram)
        starts = yield from shifted(self.study, anchored, anchored.spread, fitted, budget.at_most(schedule.SHIFT))
        needs = np.array([1 / math.sqrt(level * (1 - level)) for level in fitted])  # more for the tails
        budgets = map(Budget, budget.rest() * needs / needs.sum())
        return (yield from together(*map(self._trusting(anchored)._finish, starts, fitted, levels, budgets)))

    @property
    def _rounds(self) -> int:
        return self.last_round - self.study.gate.round

    def _fit_anchor(self, start: Estimate, budget: Budget, for_gram: float) -> Rounds[Estimate]:
        if self.growth is not None:
            return (yield from self.growth.run(start, self.anchor, budget, self.last_round - _AFTER_THE_ANCHOR))
        gram, steps = budget.part(for_gram), budget.part(schedule.ANCHOR)
        solver, rounds = replace(self.solver, thresholds=False), (self._rounds - 1) // 2
        return (yield from solver.run(self.study, start, self.anchor, gram + steps, rounds, gram / (gram + steps)))

    def _trusting(self, anchored: Estimate) -> Pursuit:
        """A column that is clear at the anchor stays at the other levels, where it may be too faint to be seen."""
        clear = threshold(anchored, self.anchor, self.solver.sparsity).predictor.columns
        sparsity = replace(self.solver.sparsity, trusted=clear.tolist())
        growth = self.growth and replace(self.growth, sparsity=sparsity)
        return replace(self, solver=replace(self.solver, sparsity=sparsity), growth=growth)

    def _fit_level(self, fit: Estimate, quantile: float, budget: Budget, for_gram: float) -> Rounds[Estimate]:
        if self.growth is not None:
            own = replace(self.growth)  # so that the levels do not share their waiting picks
            fit = yield from own.run(fit, quantile, budget, self.last_round - 1)
            for_gram = schedule.KNOWN_GRAM
        return (yield from self.solver.run(self.study, fit, quantile, budget.rest(), self._rounds, for_gram))

    def _finish(self, start: Estimate, fitted: float, quantile: float, budget: Budget) -> Rounds[Estimate]:
        """Fit the slopes at one level, and move the intercept on if that was not the level asked for."""
        if fitted == quantile:
            return (yield from self._fit_level(start, quantile, budget, 0.0))
        for_shift = Budget(budget.part(schedule.LAST_SHIFT))
        sooner = replace(self, last_round=self.last_round - 1)
        fit = yield from sooner._fit_level(start, fitted, budget, 0.0)
        spread = fit.spread * math.sqrt(2 * tail_of(fitted))
        (moved,) = yield from shifted(self.study, fit, spread, [quantile], for_shift)
        return moved


def shifted(
    study: Study, fit: Estimate, spread: float, levels: Sequence[float], budget: Budget
) -> Rounds[list[Estimate]]:
    """Return the fit with its intercept moved to each level, by one histogram of residuals that have this spread."""
    counts = residuals.shift_counts(fit.predictor, spread)
    wanted = _SHIFT_RESOLUTION / min(map(tail_of, levels))
    share = budget.take(replace(study, mass=fit.mass).share_for(wanted, most=budget.left))
    released = yield from ask(Sum(counts, share, "move the intercept to the quantile"))
    return [_moved(fit, spread, level, residuals.quantile_from(counts, released, level)) for level in levels]


def _moved(fit: Estimate, spread: float, quantile: float, shift: float) -> Estimate:
    """The density is a guess until the first step measures it. A rare column's rows drift no further than others."""
    tail = tail_of(quantile)
    density = min(fit.density * fit.spread / spread * math.sqrt(2 * tail), 2 * tail / max(abs(shift), 1e-300))
    whitener, drift = fit.gram.whitener, (_DRIFT * max(spread, abs(shift))) ** 2 * np.minimum(8 * fit.carriers, 1)
    error = fit.error + (whitener.T * drift) @ whitener
    smoothing = max(fit.smoothing, residuals.most_smoothing(quantile, density))
    return replace(fit.moved(shift * fit.constant), density=density, damping=1.0, error=error, smoothing=smoothing)
