"""Second moments of whitened rows.

Where a row adds a positive semidefinite matrix, or a non-negative vector, of norm at most b, two
rows' terms have a non-negative inner product, and so differ by at most sqrt(2) b.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dpqr_torch.statistics.base import Sensitivity, Statistic
from dpqr_torch.statistics.kernels import kernel_peak, kernel_weights
from dpqr_torch.statistics.rows import Array, Block, Floats
from dpqr_torch.statistics.terms import Predictor, Weighting, quantile_score


@dataclass(frozen=True, eq=False)
class _Moments(Statistic):
    predictor: Predictor
    weighting: Weighting

    @property
    def shape(self) -> tuple[int, ...]:
        return self.weighting.size, self.weighting.size

    @property
    def width(self) -> int:
        return len(self.predictor.columns)

    def parts(self, block: Block) -> tuple[Array, Array, Array]:
        """Return u, the weight times the mass, and |u|^2."""
        u, weights, squared = self.weighting.apply(block, self.predictor)
        return u, weights * self.predictor.masses(block), squared


@dataclass(frozen=True, eq=False)
class Gram(_Moments):
    """The sum of w u u', whose terms have a norm of at most the cap."""

    @property
    def sensitivity(self) -> Sensitivity:
        return Sensitivity(l2=math.sqrt(2) * self.weighting.cap)

    def block_sum(self, block: Block) -> Array:
        u, weights, _ = self.parts(block)
        return (u.T * weights) @ u


@dataclass(frozen=True, eq=False)
class KernelHessian(_Moments):
    """The sum of H_h(residual) w u u', over all rows or over those of one `site`.

    A row with w |u|^2 above `cap` gets a wider bandwidth by that factor, so that it keeps its
    weight. Each term's norm is then at most cap H(0) / h.
    """

    kernel: str
    bandwidth: float
    cap: float
    site: str | None = None

    @property
    def sensitivity(self) -> Sensitivity:
        return Sensitivity(l2=math.sqrt(2) * self.cap * kernel_peak(self.kernel) / self.bandwidth)

    def block_sum(self, block: Block) -> Array:
        u, weights, squared = self.weighting.apply(block, self.predictor)
        widths = self.bandwidth * (weights * squared / self.cap).clip(1, None)
        near = block.zero_if_missing(kernel_weights(self.kernel, self.predictor.residuals(block), widths))
        weights = weights * near * self.predictor.masses(block)
        if self.site is not None:
            weights = weights * block.constant(np.equal(block.sites, self.site)[block.site_among(block.sites)])
        u, weights = u.T[:, weights > 0], weights[weights > 0]  # a box kernel leaves out most rows
        return (u * weights) @ u.T


@dataclass(frozen=True, eq=False)
class ScoreMoments(_Moments):
    """The sum of g g' over units, where g is a unit's whole gradient, shortened to `limit` if it is longer.

    It is the gradient's variance, however a person's rows depend on each other.
    """

    quantile: float
    limit: float

    @property
    def sensitivity(self) -> Sensitivity:
        return Sensitivity(l2=math.sqrt(2) * self.limit**2)

    def block_sum(self, block: Block) -> Array:
        u, weights, _ = self.parts(block)
        scores = quantile_score(block, self.predictor.residuals(block), self.quantile)
        g = block.by_unit(u * (weights * scores)[:, None])
        return (g.T * (self.limit**2 / block.xp.einsum("ij,ij->i", g, g)).clip(0, 1)) @ g


@dataclass(frozen=True, eq=False)
class Reach(_Moments):
    """How far the rows lie, and which way: for each shell between `radii`, the sum of u^2 / |u|^2.

    The square is taken entry by entry, so a row adds a non-negative vector of norm at most 1 to
    one shell. Rows within the first radius add nothing, and the last shell has no end.
    """

    radii: Floats

    @property
    def sensitivity(self) -> Sensitivity:
        return Sensitivity(l2=math.sqrt(2))

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.radii), self.weighting.size

    def block_sum(self, block: Block) -> Array:
        u, _, squared = self.weighting.apply(block, self.predictor)
        far = (squared > self.radii[0] ** 2) & block.xp.isfinite(squared)
        shell = block.xp.searchsorted(block.constant(self.radii**2), squared[far]) - 1
        members = block.floats(block.constant(np.arange(len(self.radii)))[:, None] == shell)
        return (members * (self.predictor.masses(block)[far] / squared[far])) @ u[far] ** 2


@dataclass(frozen=True, eq=False)
class SiteMeans(_Moments):
    """For each site, the sum of w u, where |w u| <= radius. A unit is replaced within its site."""

    names: Sequence[str]

    @property
    def sensitivity(self) -> Sensitivity:
        return Sensitivity(l2=2 * self.weighting.radius)

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.names), self.weighting.size

    def block_sum(self, block: Block) -> Array:
        u, weights, _ = self.parts(block)
        members = np.arange(len(self.names))[:, None] == block.site_among(self.names)
        return (block.constant(members) * weights) @ u
