"""Inference on many columns at once, from one number for each column and no matrix of all of them."""

from __future__ import annotations

import math
from dataclasses import dataclass

from dpqr_torch.statistics.base import Sensitivity, Statistic
from dpqr_torch.statistics.kernels import kernel_peak, kernel_weights
from dpqr_torch.statistics.rows import Array, Block, Floats, Indices
from dpqr_torch.statistics.terms import Predictor, Weighting, quantile_score, standardise


@dataclass(frozen=True, eq=False)
class Remainders:
    """Standardised columns z, less the part of each that the design explains.

    A row has the weight w = min(1, radius / |z|, cap / |z^2|), with z squared entry by entry. So
    |w z| <= radius and |w z^2| <= cap.
    """

    columns: Indices
    centre: Floats
    scale: Floats
    explained: Floats
    radius: float
    cap: float

    def apply(self, block: Block, predictor: Predictor) -> tuple[Array, Array]:
        """Return z and w for the predictor's design. Do not write to them."""
        return block.remembered("remainders", (self, predictor), lambda: self._weigh(block, predictor))

    def _weigh(self, block: Block, predictor: Predictor) -> tuple[Array, Array]:
        xp, z = block.xp, standardise(block, self.columns, self.centre, self.scale)
        z -= (block.constant(self.explained.T) @ predictor.design(block).T).T  # laid out by column, like z
        squares = z * z
        long, heavy = xp.sqrt(squares.sum(1)), xp.sqrt(xp.einsum("ij,ij->i", squares, squares))
        return z, xp.minimum(self.radius / long, self.cap / heavy).clip(0, 1)


@dataclass(frozen=True, eq=False)
class _OfRemainders(Statistic):
    predictor: Predictor
    remainders: Remainders

    @property
    def shape(self) -> tuple[int, ...]:
        return self.remainders.columns.shape

    @property
    def width(self) -> int:
        return len(self.remainders.columns) + len(self.predictor.columns)

    def parts(self, block: Block) -> tuple[Array, Array, Array]:
        """Return z, w and the residuals."""
        return *self.remainders.apply(block, self.predictor), self.predictor.residuals(block)


@dataclass(frozen=True, eq=False)
class WideScores(_OfRemainders):
    """The sum of score times w z."""

    quantile: float

    @property
    def sensitivity(self) -> Sensitivity:
        return Sensitivity(l2=2 * max(self.quantile, 1 - self.quantile) * self.remainders.radius)

    def block_sum(self, block: Block) -> Array:
        z, weights, residuals = self.parts(block)
        return (weights * quantile_score(block, residuals, self.quantile)) @ z


@dataclass(frozen=True, eq=False)
class WideSquares(_OfRemainders):
    """The sum of (w z)^2 over rows with a response. Terms are non-negative, with norm at most cap."""

    @property
    def sensitivity(self) -> Sensitivity:
        return Sensitivity(l2=math.sqrt(2) * self.remainders.cap)

    def block_sum(self, block: Block) -> Array:
        z, weights, _ = self.parts(block)
        return (weights**2 * block.answered) @ (z * z)


@dataclass(frozen=True, eq=False)
class WideCurvature(_OfRemainders):
    """The sum of H_h(residual) w z^2. Terms are non-negative, with norm at most cap H(0) / h."""

    kernel: str
    bandwidth: float

    @property
    def sensitivity(self) -> Sensitivity:
        return Sensitivity(l2=math.sqrt(2) * self.remainders.cap * kernel_peak(self.kernel) / self.bandwidth)

    def block_sum(self, block: Block) -> Array:
        z, weights, residuals = self.parts(block)
        return (weights * block.zero_if_missing(kernel_weights(self.kernel, residuals, self.bandwidth))) @ (z * z)


@dataclass(frozen=True, eq=False)
class CrossMoments(_OfRemainders):
    """The sum of v u (z, u)', for the whitened design u, with v the product of both weights.

    Its norm is at most sqrt((radius of u times radius of z)^2 + (cap of u)^2). Solving its last
    columns into its first regresses each z on the design.
    """

    weighting: Weighting

    @property
    def sensitivity(self) -> Sensitivity:
        return Sensitivity(l2=2 * math.hypot(self.weighting.radius * self.remainders.radius, self.weighting.cap))

    @property
    def shape(self) -> tuple[int, ...]:
        size = len(self.weighting.whitener)
        return size, len(self.remainders.columns) + size

    def block_sum(self, block: Block) -> Array:
        (z, z_weights), (u, u_weights) = (
            self.remainders.apply(block, self.predictor),
            self.weighting.apply(block, self.predictor),
        )
        weighted = u.T * (z_weights * u_weights)
        return block.xp.concat([weighted @ z, weighted @ u], axis=1)
