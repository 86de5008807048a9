"""Second moments of rows.

Where a row adds a positive semidefinite matrix, or a non-negative vector, of norm at most b, two
rows' terms have a non-negative inner product, and so differ by at most sqrt(2) b.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from dpqr_torch.statistics.base import Sensitivity, Statistic, SymmetricStatistic
from dpqr_torch.statistics.fields import Bound, Kernel, Positive
from dpqr_torch.statistics.gradients import Gradient
from dpqr_torch.statistics.kernels import kernel_peak, kernel_weights
from dpqr_torch.statistics.predictor import Predictor
from dpqr_torch.statistics.rows import Array, Block
from dpqr_torch.statistics.weighting import Coordinates, Weighting, shortened, squared_lengths

_CONE = math.sqrt(2)


@dataclass(frozen=True, eq=False)
class Gram(SymmetricStatistic):
    """The sum of w u u'. A row's term has a norm of at most the weighting's cap."""

    predictor: Predictor
    weighting: Weighting

    @property
    def size(self) -> int:
        return self.weighting.size

    @property
    def width(self) -> int:
        return max(self.size, self.predictor.size)

    @property
    def sensitivity(self) -> Sensitivity:
        return Sensitivity(_CONE * self.weighting.cap)

    def block_sum(self, block: Block) -> Array:
        u, weights = self.weighting.apply(block, self.predictor)
        return (u.T * weights) @ u


@dataclass(frozen=True, eq=False)
class Window:
    """A kernel H of the residuals, which is 1 at zero and as high as a box of half-width `width` with its area.

    A row whose term has a norm above `cap` gets a window that is wider, and lower, by that factor. So
    it keeps its weight, and no term's norm passes the cap.
    """

    kernel: Kernel
    width: Positive
    cap: Bound

    def heights(self, block: Block, predictor: Predictor, norms: Array) -> Array:
        widening, peak = (norms / self.cap).clip(1, None), kernel_peak(self.kernel)
        distances = predictor.distances(block) / self.width / (2 * peak)
        return block.zero_if_missing(kernel_weights(self.kernel, distances, widening) / peak)


@dataclass(frozen=True, eq=False)
class _Curvature(Statistic):
    """The weights w come from `weighting`, and the coordinates u from `along`."""

    predictor: Predictor
    weighting: Weighting
    along: Coordinates
    window: Window

    @property
    def sensitivity(self) -> Sensitivity:
        return Sensitivity(_CONE * self.window.cap)

    @property
    def width(self) -> int:
        return max(self.along.size, self.weighting.size, self.predictor.size)

    def weights(self, block: Block, norms: Array) -> Array:
        """Return each row's share times w times its height in the window, if its term has this norm without them."""
        weights = self.weighting.weights(block, self.predictor)
        heights = self.window.heights(block, self.predictor, weights * norms)
        return block.constant(self.predictor.counting.shares(block)) * weights * heights


@dataclass(frozen=True, eq=False)
class Hessian(_Curvature, SymmetricStatistic):
    """The sum of H(residual) w u u', over all rows or over those of one `site`."""

    site: str | None = None

    @property
    def size(self) -> int:
        return self.along.size

    def block_sum(self, block: Block) -> Array:
        u, squared = self.along.of(block, self.predictor)
        weights = self.weights(block, squared)
        if self.site is not None:
            at_site = np.array([name == self.site for name in block.sites])[block.site_among(block.sites)]
            weights = weights * block.constant(at_site)
        near = weights > 0  # a box leaves out most rows
        u = u.T[:, near]
        return (u * weights[near]) @ u.T


@dataclass(frozen=True, eq=False)
class Curvatures(_Curvature):
    """The diagonal of that Hessian. For k coordinates its cap can be of the order of sqrt(k), and not of k."""

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.along.size,)

    def block_sum(self, block: Block) -> Array:
        squares = self.along.of(block, self.predictor)[0] ** 2
        return self.weights(block, block.xp.sqrt(squared_lengths(block, squares))) @ squares


@dataclass(frozen=True, eq=False)
class ScoreMoments(SymmetricStatistic):
    """The sum over units of g g', where g holds the unit's terms of all these `gradients`, end to end.

    It is the gradients' covariance, however a person's rows depend on each other.
    """

    gradients: tuple[Gradient, ...]

    @property
    def size(self) -> int:
        return sum(gradient.weighting.size for gradient in self.gradients)

    @property
    def width(self) -> int:
        return max(self.size, *(gradient.width for gradient in self.gradients))

    @property
    def unit_bound(self) -> float:
        return math.hypot(*(gradient.unit_bound for gradient in self.gradients))

    @property
    def sensitivity(self) -> Sensitivity:
        return Sensitivity(_CONE * self.unit_bound**2)

    def by_unit(self, block: Block) -> Array:
        return block.xp.concat([gradient.by_unit(block) for gradient in self.gradients], axis=1)

    def block_sum(self, block: Block) -> Array:
        g = self.by_unit(block)
        return g.T @ g


@dataclass(frozen=True, eq=False)
class ScoreVariances(Statistic):
    """The diagonal of those moments for one gradient. A unit's squares are shortened to `cap`."""

    gradient: Gradient
    cap: Bound

    @property
    def sensitivity(self) -> Sensitivity:
        return Sensitivity(_CONE * self.cap)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.gradient.shape

    @property
    def width(self) -> int:
        return self.gradient.width

    def block_sum(self, block: Block) -> Array:
        return shortened(block, self.gradient.by_unit(block) ** 2, self.cap).sum(0)


@dataclass(frozen=True, eq=False)
class CrossMoments(Statistic):
    """The sum of w u z', for the coordinates u of `weighting` and the coordinates z of `others`, shortened to `limit`.

    A row's term has a norm of at most the radius times the limit.
    """

    predictor: Predictor
    weighting: Weighting
    others: Coordinates
    limit: Bound

    @property
    def sensitivity(self) -> Sensitivity:
        return Sensitivity(2 * self.weighting.radius * self.limit)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.weighting.size, self.others.size

    @property
    def width(self) -> int:
        return max(*self.shape, self.predictor.size)

    def block_sum(self, block: Block) -> Array:
        u, weights = self.weighting.apply(block, self.predictor)
        z, squared = self.others.of(block, self.predictor)
        return (u.T * (weights * (self.limit / block.xp.sqrt(squared)).clip(0, 1))) @ z
