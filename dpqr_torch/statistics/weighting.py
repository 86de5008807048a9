"""The coordinates in which a row is added up, and the weight that bounds its length there."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from dpqr_torch.statistics.fields import Columns, Matrix, OpenBound, Scales, Vector
from dpqr_torch.statistics.predictor import Predictor, standardise
from dpqr_torch.statistics.rows import Array, Block


@dataclass(frozen=True, eq=False)
class Whitened:
    """A row's design, multiplied by a matrix."""

    matrix: Matrix

    @property
    def size(self) -> int:
        return len(self.matrix)

    def of(self, block: Block, predictor: Predictor) -> tuple[Array, Array]:
        """Return each row's coordinates u, and |u|^2. Do not write to them."""
        key = self.matrix.shape, self.matrix.tobytes(), predictor.design_key
        return block.remembered(
            "whitened", key, lambda: _with_squares(block, block.product(self.matrix, predictor.design(block)))
        )


@dataclass(frozen=True, eq=False)
class Remainders:
    """Standardised columns, less the part of each that the design explains, and 0 where one is missing."""

    columns: Columns
    centre: Vector
    scale: Scales
    explained: Matrix | None = None

    @property
    def size(self) -> int:
        return len(self.columns)

    def of(self, block: Block, predictor: Predictor) -> tuple[Array, Array]:
        """Return each row's coordinates u, and |u|^2. Do not write to them."""
        return block.remembered("remainders", (self, predictor.design_key), lambda: self._subtract(block, predictor))

    def _subtract(self, block: Block, predictor: Predictor) -> tuple[Array, Array]:
        u, missing = standardise(block, self.columns, self.centre, self.scale)
        if self.explained is not None:
            u -= block.product(self.explained, predictor.design(block))
            u[missing] = 0
        return _with_squares(block, u)


Coordinates = Whitened | Remainders


@dataclass(frozen=True, eq=False)
class Weighting:
    """Gives a row with the coordinates u the weight w = min(survey weight, radius / |u|, cap / |u|^2).

    So |w u| <= radius and |w u u'| <= cap. The clipping ignores the response, so without survey weights it
    adds no bias where the conditional quantile is linear.
    """

    along: Coordinates
    radius: OpenBound = math.inf
    cap: OpenBound = math.inf

    @property
    def size(self) -> int:
        return self.along.size

    def weights(self, block: Block, predictor: Predictor) -> Array:
        """Return each row's w."""
        xp, squared = block.xp, self.along.of(block, predictor)[1]
        most = xp.minimum(self.radius / xp.sqrt(squared), self.cap / squared)
        return xp.minimum(block.constant(predictor.counting.weights(block)), most)

    def apply(self, block: Block, predictor: Predictor) -> tuple[Array, Array]:
        """Return each row's u, and its w times its share, which is 0 if it has no residual."""
        shares = predictor.counted(block, predictor.counting.shares(block))
        return self.along.of(block, predictor)[0], shares * self.weights(block, predictor)


def shortened(block: Block, terms: Array, limit: float) -> Array:
    """Scale down each row of `terms` that is longer than the limit."""
    return terms * (limit / block.xp.sqrt(squared_lengths(block, terms))).clip(0, 1)[:, None]


def squared_lengths(block: Block, u: Array) -> Array:
    """Return each row's |u|^2. Like `Block.product`, it is rounded alike wherever other persons' rows stand."""
    if block.person_of_row is None:
        return block.xp.einsum("ij,ij->i", u, u)
    return block.product(np.ones((1, u.shape[1])), u * u)[:, 0]


def _with_squares(block: Block, u: Array) -> tuple[Array, Array]:
    return u, squared_lengths(block, u)
