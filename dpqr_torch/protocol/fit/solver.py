"""A run of Newton steps on a fixed set of columns: how many there are, and what each may spend."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from dpqr_torch.protocol import schedule
from dpqr_torch.protocol.fit.aliases import Aliases
from dpqr_torch.protocol.fit.curvature import resolves_hessian
from dpqr_torch.protocol.fit.estimate import Estimate
from dpqr_torch.protocol.fit.newton import Step, clipping_radius, newton_step
from dpqr_torch.protocol.fit.thresholding import Sparsity, threshold
from dpqr_torch.protocol.study import Budget, Rounds, Study
from dpqr_torch.statistics.rows import Floats

_STEP_RESOLUTION = 60  # for each coefficient; two steps more are taken each time that the budget doubles this
_GROWTH = 10  # the last step gets up to this many times the share of the first, whose error it mends
_FRESH_STEPS, _DENSE_STEPS = 2, 5  # more steps: while a new Gram matrix settles, and for inference
_MOST_GROWTH = 1.5  # from one step to the next
_PASSES = 3  # releases of a new Gram matrix, each whitened by the last. One more follows if a column is unresolved.
_STRICTNESS = (1.0, 0.8, 0.6)  # of the thresholds after the last three steps, from the last on
_DENSE_RADII = (0.8, 1.8)  # at least, in typical row lengths, before the first step and at the last


@dataclass(frozen=True)
class Solver:
    """Brings a fit to the solution on its columns.

    If it `thresholds`, it does so after the last steps. If it is `for_inference`, it takes more steps, and widens the
    radius as it goes. `strays` is the largest fraction of far values in any column.
    """

    sparsity: Sparsity
    aliases: Aliases
    thresholds: bool = True
    for_inference: bool = False
    strays: float = 0.0

    def run(
        self, study: Study, fit: Estimate, quantile: float, share: float, rounds: int, for_gram: float
    ) -> Rounds[Estimate]:
        """`for_gram` is the fraction of the share that goes to the Gram matrix."""
        whole, study, budget = study, replace(study, mass=fit.mass), Budget(share)
        fresh = for_gram >= schedule.NEW_GRAM
        count = self._steps(study, fit.size, share, rounds, fresh)
        order = np.arange(count)
        grams = _shared(budget.part(for_gram), order <= _PASSES)
        hessians = self._hessians(study, fit.size, quantile, budget, count)
        gradients = _shared(budget.rest(), min(_GROWTH ** (1 / max(count - 1, 1)), _MOST_GROWTH) ** order)
        for index in range(count):
            step = Step(
                self._radius(study, fit, quantile, share, (index + 1) / count),
                gradients[index],
                grams[index],
                hessians[index],
            )
            if index == _PASSES and not fit.unresolved:
                step = replace(step, share=step.share + step.for_gram, for_gram=0.0)
            fit = yield from newton_step(whole, fit, quantile, step)
            to_come = count - 1 - index
            if index == _PASSES or (index < _PASSES and not to_come):
                fit = self.aliases.drop_from(fit, self.sparsity.always)
            if self.thresholds and to_come < len(_STRICTNESS) and (index or not fresh or not to_come):
                fit = threshold(fit, quantile, self.sparsity, _STRICTNESS[to_come])
        return fit

    def _steps(self, study: Study, size: int, share: float, rounds: int, fresh: bool) -> int:
        plenty = max(study.resolution(share, size) / _STEP_RESOLUTION, 1)
        wanted = 2 + int(2 * math.log2(plenty))
        if fresh:
            wanted += _FRESH_STEPS
        if self.for_inference:
            wanted += _DENSE_STEPS
        return max(1, min(wanted, rounds))

    def _hessians(self, study: Study, size: int, quantile: float, budget: Budget, count: int) -> Floats:
        """Return each step's share for a kernel Hessian.

        Early steps are far from the solution, where a Hessian soon goes stale. So they get one only with budget to
        spare: each choice of steps below needs that many times the share that would resolve it.
        """
        caution = 1 if self.for_inference else 5  # a sparse fit's error feels the noise sooner
        share, order = schedule.STEP_HESSIAN * budget.left, np.arange(count)
        after_the_first, after_the_gram = order >= 1, order >= _PASSES
        every_third = (order >= max(count // 3, _PASSES)) & (order % 3 == (count - 2) % 3)  # up to the last but one
        for steps, spare in (after_the_first, 100), (after_the_gram, 10), (every_third, 1):
            if steps.any() and resolves_hessian(study, size, quantile, share / steps.sum() / caution / spare):
                return _shared(budget.take(share), steps)
        return np.zeros(count)

    def _radius(self, study: Study, fit: Estimate, quantile: float, share: float, progress: float) -> float:
        radius = clipping_radius(study, fit.size, quantile, share)
        if self.for_inference:
            radius = max(radius, float(np.interp(progress, [0, 1], _DENSE_RADII)))
        if self.strays:  # so that they add less than half of any variance, or each whitening would draw them further in
            radius = min(radius, math.sqrt(0.2 / (self.strays * fit.size)))
        return radius


def _shared(share: float, weights: np.ndarray) -> Floats:
    return share * weights / weights.sum()
