"""A site's rows, and the per-row quantities that the statistics add up.

Everything here maps one row to numbers without looking at another row. A value that is NaN or
infinite is missing. A missing covariate stands at its column's centre, and a row whose response
is missing adds nothing to a statistic of the residuals.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from array_api_compat import array_namespace, device, to_device
from numpy.typing import NDArray

Array: TypeAlias = Any  # a NumPy array or a torch tensor
Floats: TypeAlias = NDArray[np.floating[Any]]
Indices: TypeAlias = NDArray[np.intp]

CONTRAST_STEPS = 32
"""Contrasts are whole multiples of 1/32, so that float32 adds up a block of them exactly."""

_LARGEST_STANDARD_VALUE = 1e12
_BLOCK_CELLS = 2**21
_BLOCK_ROWS = (256, 16384)


class Block:
    """A run of rows that is small enough to copy into float64."""

    def __init__(self, x: Array, y: Array) -> None:
        self.xp: Any = np if isinstance(x, np.ndarray) else array_namespace(x)
        self._x = x
        self.y = self._missing_as_nan(y)
        self._coded: tuple[Contrasts, Array] | None = None

    def constant(self, values: NDArray[Any]) -> Array:
        """Put public values on the rows' device."""
        return self.xp.asarray(values, device=device(self._x), copy=True)

    def columns(self, which: Indices | None = None) -> Array:
        """Return some columns, or all, in float64 with NaN for what is missing."""
        return self._missing_as_nan(self._x if which is None else self._x[:, self.constant(which)])

    def coded(self, contrasts: Contrasts) -> Array:
        """Return `contrasts.code(self)`, which is kept because every selection round reads it."""
        if self._coded is None or not contrasts.equals(self._coded[0]):
            self._coded = contrasts, contrasts.code(self)
        return self._coded[1]

    def floats(self, values: Array) -> Array:
        return self.xp.astype(values, self.xp.float64)

    def zero_if_missing(self, values: Array) -> Array:
        return self.xp.where(self.xp.isnan(values), 0.0, values)

    def _missing_as_nan(self, values: Array) -> Array:
        values = self.floats(values)
        values[self.xp.isinf(values)] = np.nan
        return values


class Rows:
    """Covariates `x` (rows by columns) and response `y`, as arrays or as tensors on one device."""

    def __init__(self, x: Array, y: Array) -> None:
        self.x, self.y = x, y
        size = int(np.clip(_BLOCK_CELLS // max(x.shape[1], 1), *_BLOCK_ROWS))
        self.blocks = [Block(x[i : i + size], y[i : i + size]) for i in range(0, len(y), size)]

    def __len__(self) -> int:
        return len(self.y)


def to_numpy(values: Array) -> Floats:
    return np.asarray(to_device(values, "cpu"), dtype=np.float64)


@dataclass(frozen=True, eq=False)
class Predictor:
    """A linear fit on standardised columns. `coefficients` holds the intercept first."""

    columns: Indices
    centre: Floats
    scale: Floats
    coefficients: Floats

    @classmethod
    def constant(cls, value: float) -> Predictor:
        return cls(np.zeros(0, np.intp), np.zeros(0), np.zeros(0), np.array([value], np.float64))

    def design(self, block: Block) -> Array:
        """Return a column of ones and the standardised columns, all finite."""
        x = standardise(block, self.columns, self.centre, self.scale)
        return block.xp.concat([block.xp.ones_like(block.y)[:, None], x], axis=1)

    def residuals(self, block: Block, design: Array | None = None) -> Array:
        design = self.design(block) if design is None else design
        return block.y - design @ block.constant(self.coefficients)


def standardise(block: Block, columns: Indices | None, centre: Floats, scale: Floats) -> Array:
    x = (block.columns(columns) - block.constant(centre)) / block.constant(scale)
    return block.zero_if_missing(x).clip(-_LARGEST_STANDARD_VALUE, _LARGEST_STANDARD_VALUE)


def quantile_score(block: Block, residuals: Array, quantile: float, smoothing: float = 0.0) -> Array:
    """Return tau - 1(residual <= 0), or 0 where the residual is missing.

    With `smoothing`, the jump at zero becomes a ramp of that half-width.
    """
    if smoothing:
        return block.zero_if_missing(quantile - (0.5 - residuals / (2 * smoothing)).clip(0, 1))
    return quantile * block.floats(residuals > 0) - (1 - quantile) * block.floats(residuals <= 0)


@dataclass(frozen=True, eq=False)
class Weighting:
    """Whitens a row to u and gives it the weight w = min(1, radius / |u|, cap / |u|^2).

    So |w u| <= radius and |w u u'| <= cap. The weight ignores the response, so it adds no bias
    when the conditional quantile is linear.
    """

    whitener: Floats
    radius: float
    cap: float

    def apply(self, block: Block, design: Array) -> tuple[Array, Array]:
        """Return u and w."""
        u = design @ block.constant(self.whitener.T)
        squared = block.xp.einsum("ij,ij->i", u, u)
        weights = block.xp.minimum(self.radius / block.xp.sqrt(squared), self.cap / squared)
        return u, weights.clip(0, 1)


@dataclass(frozen=True, eq=False)
class Contrasts:
    """Codes every column into [-1, 1] for selection, with 0 for a missing value.

    A column becomes the ramp (x - centre) / width, clipped. A `folded` column, one that mostly
    holds a single value, becomes -1 within `width` of the centre and +1 elsewhere.
    """

    centre: Floats
    width: Floats
    folded: Indices

    def code(self, block: Block) -> Array:
        """Return the contrasts times CONTRAST_STEPS, in int8."""
        xp, z = block.xp, block.columns()
        z -= block.constant(self.centre)
        z *= block.constant(CONTRAST_STEPS / self.width)
        missing, folded = xp.isnan(z), block.constant(self.folded)
        outside = block.floats(xp.abs(z[:, folded]) > CONTRAST_STEPS)
        z[:, folded] = CONTRAST_STEPS * (2 * outside - 1)
        z[missing] = 0
        return xp.astype(z.clip(-CONTRAST_STEPS, CONTRAST_STEPS), xp.int8)

    def equals(self, other: Contrasts) -> bool:
        return all(np.array_equal(value, vars(other)[name]) for name, value in vars(self).items())
