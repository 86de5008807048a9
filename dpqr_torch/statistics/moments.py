"""Second moments for inference on a block of columns."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from dpqr_torch.statistics.base import Sensitivity, Statistic
from dpqr_torch.statistics.contrasts import Contrasts, every_row
from dpqr_torch.statistics.kernels import kernel_peak, kernel_weights
from dpqr_torch.statistics.rows import Array, Block, Floats, Indices
from dpqr_torch.statistics.terms import Predictor, Weighting


@dataclass(frozen=True, eq=False)
class KernelHessian(Statistic):
    """The sum of H_h(residual) w u u', over all rows or over those of one `site`.

    Each term is positive semidefinite with Frobenius norm at most cap H(0) / h.
    """

    predictor: Predictor
    weighting: Weighting
    kernel: str
    bandwidth: float
    site: str | None = None

    @property
    def sensitivity(self) -> Sensitivity:
        return Sensitivity(l2=math.sqrt(2) * self.weighting.cap * kernel_peak(self.kernel) / self.bandwidth)

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.weighting.whitener),) * 2

    @property
    def width(self) -> int:
        return len(self.predictor.columns)

    def block_sum(self, block: Block) -> Array:
        u, weights = self.weighting.apply(block, self.predictor)
        near = kernel_weights(self.kernel, self.predictor.residuals(block), self.bandwidth)
        weights = weights * block.zero_if_missing(near)
        return (u.T * (weights if self.site is None else weights * block.at_site(self.site))) @ u


@dataclass(frozen=True, eq=False)
class ScoreMoments(Statistic):
    """The sum of w u (w u)' over rows with a response. Times tau (1 - tau) it is the gradient's variance.

    Each term is positive semidefinite with Frobenius norm at most radius^2.
    """

    predictor: Predictor
    weighting: Weighting

    @property
    def sensitivity(self) -> Sensitivity:
        return Sensitivity(l2=math.sqrt(2) * self.weighting.radius**2)

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.weighting.whitener),) * 2

    @property
    def width(self) -> int:
        return len(self.predictor.columns)

    def block_sum(self, block: Block) -> Array:
        u, weights = self.weighting.apply(block, self.predictor)
        weighted = u * (weights * block.answered)[:, None]
        return weighted.T @ weighted


@dataclass(frozen=True, eq=False)
class ContrastSums(Statistic):
    """The sum of the contrasts of some columns. A contrast lies in [-1, 1]."""

    contrasts: Contrasts
    columns: Indices

    @property
    def sensitivity(self) -> Sensitivity:
        return Sensitivity(l2=2 * math.sqrt(len(self.columns)))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.columns.shape

    def block_sum(self, block: Block) -> Array:
        return self.contrasts.sums_over(block, every_row(block))[self.columns]


@dataclass(frozen=True, eq=False)
class NeighbourScores(Statistic):
    """For each target in turn, the sum of (its contrast - mean) / (1 + |mean|) times every contrast.

    Both factors lie in [-1, 1].
    """

    contrasts: Contrasts
    targets: Indices
    means: Floats

    @property
    def sensitivity(self) -> Sensitivity:
        return Sensitivity(entry=2.0)

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.targets) * len(self.contrasts.centre),)

    def block_sum(self, block: Block) -> Array:
        totals, scores = self.contrasts.sums_over(block, every_row(block)), []
        for target, mean in zip(self.targets, self.means, strict=True):
            with_one, with_minus_one = (
                self.contrasts.sums_over(block, rows) for rows in self.contrasts.bits(block)[:, target]
            )
            scores.append((with_one - with_minus_one - mean * totals) / (1 + abs(mean)))
        return np.concatenate(scores)
