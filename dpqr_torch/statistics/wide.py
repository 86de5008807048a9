"""Inference on many columns at once, from a few numbers for each column and no matrix of all of them."""

from __future__ import annotations

import math
from dataclasses import dataclass

from dpqr_torch.statistics.base import Sensitivity, Statistic
from dpqr_torch.statistics.rows import Array, Block, Floats, Indices
from dpqr_torch.statistics.terms import Predictor, Weighting, quantile_score, score_bound, standardise


@dataclass(frozen=True, eq=False)
class Remainders:
    """Standardised columns z, less the part of each that the design explains, and 0 where one is missing.

    A row has the weight w = min(1, radius / |z|), so |w z| <= radius.
    """

    columns: Indices
    centre: Floats
    scale: Floats
    explained: Floats | None
    radius: float

    @property
    def size(self) -> int:
        return len(self.columns)

    def apply(self, block: Block, predictor: Predictor) -> tuple[Array, Array, Array]:
        """Return z, w and z squared entry by entry, for the predictor's design. Do not write to them."""
        return block.remembered("remainders", (self, predictor), lambda: self._weigh(block, predictor))

    def _weigh(self, block: Block, predictor: Predictor) -> tuple[Array, Array, Array]:
        z, missing = standardise(block, self.columns, self.centre, self.scale)
        if self.explained is not None:
            z -= predictor.design(block) @ block.constant(self.explained)
            z[missing] = 0
        squares = z * z
        return z, block.zero_if_missing(self.radius / block.xp.sqrt(squares.sum(1))).clip(0, 1), squares


@dataclass(frozen=True, eq=False)
class _OfRemainders(Statistic):
    predictor: Predictor
    remainders: Remainders

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.remainders.size,)

    @property
    def width(self) -> int:
        return self.remainders.size + len(self.predictor.columns)

    def parts(self, block: Block) -> tuple[Array, Array, Array]:
        """Return z, the weight times the mass, and z squared."""
        z, weights, squares = self.remainders.apply(block, self.predictor)
        return z, weights * self.predictor.masses(block), squares


@dataclass(frozen=True, eq=False)
class WideScores(_OfRemainders):
    """The sum of score times w z."""

    quantile: float

    @property
    def sensitivity(self) -> Sensitivity:
        return Sensitivity(l2=2 * score_bound(self.quantile) * self.remainders.radius)

    def block_sum(self, block: Block) -> Array:
        z, weights, _ = self.parts(block)
        return (weights * quantile_score(block, self.predictor.residuals(block), self.quantile)) @ z


@dataclass(frozen=True, eq=False)
class WideCurvature(Statistic):
    """The sum of w z^2, entry by entry, over the rows whose residual lies within `window` of zero.

    Here z holds remainders, or the design along some directions. Each row's non-negative term is
    shortened to `cap`, so two of them differ by at most sqrt(2) cap.
    """

    predictor: Predictor
    along: Remainders | Weighting
    window: float
    cap: float

    @property
    def sensitivity(self) -> Sensitivity:
        return Sensitivity(l2=math.sqrt(2) * self.cap)

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.along.size,)

    @property
    def width(self) -> int:
        return self.along.size + len(self.predictor.columns)

    def block_sum(self, block: Block) -> Array:
        z, weights, _ = self.along.apply(block, self.predictor)
        near = abs(self.predictor.residuals(block)) <= self.window
        return self.predictor.masses(block)[near] @ _shortened(block, z[near] ** 2 * weights[near][:, None], self.cap)


@dataclass(frozen=True, eq=False)
class WideVariance(_OfRemainders):
    """The sum over units of g^2, entry by entry, for the unit's part g of `WideScores`. Each is capped as above."""

    quantile: float
    cap: float

    @property
    def sensitivity(self) -> Sensitivity:
        return Sensitivity(l2=math.sqrt(2) * self.cap)

    def block_sum(self, block: Block) -> Array:
        z, weights, _ = self.parts(block)
        g = block.by_unit(
            z * (weights * quantile_score(block, self.predictor.residuals(block), self.quantile))[:, None]
        )
        return _shortened(block, g * g, self.cap).sum(0)


@dataclass(frozen=True, eq=False)
class WideLengths(_OfRemainders):
    """A curve that crosses zero at a quantile of the rows' lengths |z|. A row adds -level, 0 or 1 - level."""

    edges: Floats
    level: float

    @property
    def sensitivity(self) -> Sensitivity:
        return Sensitivity(entry=1.0)

    @property
    def shape(self) -> tuple[int, ...]:
        return 1, len(self.edges)

    def block_sum(self, block: Block) -> Array:
        within = self.remainders.apply(block, self.predictor)[2].sum(1) <= block.constant(self.edges**2)[:, None]
        return ((block.floats(within) - self.level) @ self.predictor.masses(block))[None]


def _shortened(block: Block, terms: Array, cap: float) -> Array:
    return terms * (cap / block.xp.sqrt(block.xp.einsum("ij,ij->i", terms, terms))).clip(0, 1)[:, None]


@dataclass(frozen=True, eq=False)
class CrossMoments(_OfRemainders):
    """The sum of u z' for the whitened design u, times both weights. A term's norm is at most the radii's product."""

    weighting: Weighting

    @property
    def sensitivity(self) -> Sensitivity:
        return Sensitivity(l2=2 * self.weighting.radius * self.remainders.radius)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.weighting.size, self.remainders.size

    def block_sum(self, block: Block) -> Array:
        (z, z_weights, _), (u, u_weights, _) = self.parts(block), self.weighting.apply(block, self.predictor)
        return (u.T * (z_weights * u_weights)) @ z
