"""Gradients and curvature of the check loss.

The score tau - 1(residual <= 0) is at most max(tau, 1 - tau) in size, whatever the response.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from dpqr_torch.statistics.base import Sensitivity, Statistic
from dpqr_torch.statistics.contrasts import Contrasts, pack
from dpqr_torch.statistics.kernels import kernel_weights
from dpqr_torch.statistics.rows import Array, Block, Floats
from dpqr_torch.statistics.terms import Predictor, Weighting, quantile_score, standardise


@dataclass(frozen=True, eq=False)
class SelectionScores(Statistic):
    """The sum of score times contrast, for every column. A contrast lies in [-1, 1]."""

    predictor: Predictor
    contrasts: Contrasts
    quantile: float

    @property
    def sensitivity(self) -> Sensitivity:
        return Sensitivity(entry=2 * max(self.quantile, 1 - self.quantile))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.contrasts.centre.shape

    def block_sum(self, block: Block) -> Array:
        residuals = self.predictor.residuals(block)
        above, below = (self.contrasts.sums_over(block, pack(side)) for side in (residuals > 0, residuals <= 0))
        return self.quantile * above - (1 - self.quantile) * below


@dataclass(frozen=True, eq=False)
class Gradient(Statistic):
    """The sum of score times w u on the support, where |w u| <= radius.

    It is minus the pseudo-data gradient at the point where the pseudo data were formed.
    """

    predictor: Predictor
    weighting: Weighting
    quantile: float
    smoothing: float = 0.0

    @property
    def sensitivity(self) -> Sensitivity:
        return Sensitivity(l2=2 * max(self.quantile, 1 - self.quantile) * self.weighting.radius)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.weighting.whitener.shape[:1]

    @property
    def width(self) -> int:
        return len(self.predictor.columns)

    def block_sum(self, block: Block) -> Array:
        u, weights = self.weighting.apply(block, self.predictor)
        score = quantile_score(block, self.predictor.residuals(block), self.quantile, self.smoothing)
        return (weights * score) @ u


@dataclass(frozen=True, eq=False)
class Gram(Statistic):
    """The sum of k w u u' on the support, with k = min(1, reach / |residual|).

    Each term is positive semidefinite with Frobenius norm at most `cap`. Two such terms have a
    non-negative inner product, so they differ by at most sqrt(2) cap.
    """

    predictor: Predictor
    weighting: Weighting
    reach: float

    @property
    def sensitivity(self) -> Sensitivity:
        return Sensitivity(l2=math.sqrt(2) * self.weighting.cap)

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.weighting.whitener),) * 2

    def block_sum(self, block: Block) -> Array:
        u, weights = self.weighting.apply(block, self.predictor)
        nearness = (self.reach / abs(self.predictor.residuals(block))).clip(0, 1)
        return (u.T * (weights * block.zero_if_missing(nearness))) @ u


@dataclass(frozen=True, eq=False)
class PseudoGradient(Statistic):
    """The paper's least-squares gradient on pseudo data, for the intercept and every column.

    A row adds x (H_h(e) x'(b - b_prev) + 1(e <= 0) - tau), with each entry clipped to `limit`.
    Here e is the residual of `anchor` (b_prev), and b is `current`. This form equals the printed
    one, but never divides by a kernel weight.
    """

    anchor: Predictor
    current: Predictor
    centre: Floats
    scale: Floats
    quantile: float
    kernel: str
    bandwidth: float
    limit: float

    @property
    def sensitivity(self) -> Sensitivity:
        return Sensitivity(entry=2 * self.limit)

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.centre) + 1,)

    @property
    def width(self) -> int:
        return len(self.centre)

    def block_sum(self, block: Block) -> Array:
        xp, errors = block.xp, self.anchor.residuals(block)
        moved = errors - self.current.residuals(block)
        factor = kernel_weights(self.kernel, errors, self.bandwidth) * moved
        factor = factor - quantile_score(block, errors, self.quantile)
        factor = xp.where(xp.isfinite(factor), factor, 0.0)[:, None]
        terms = xp.concat([factor, factor * standardise(block, None, self.centre, self.scale)], axis=1)
        return terms.clip(-self.limit, self.limit).sum(0)
