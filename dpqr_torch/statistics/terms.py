"""The per-row quantities that the statistics add up. None of them looks at another row."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dpqr_torch.statistics.rows import Array, Block, Floats, Indices

_LARGEST_STANDARD_VALUE = 1e12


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

    @property
    def key(self) -> list[tuple[int, float, float]]:
        """Equal for two predictors that have the same design."""
        return list(zip(self.columns.tolist(), self.centre.tolist(), self.scale.tolist(), strict=True))

    def design(self, block: Block) -> Array:
        """Return a column of ones and the standardised columns, all finite. Do not write to it."""
        return block.remembered("design", self.key, lambda: self._gather(block))

    def residuals(self, block: Block) -> Array:
        key = self.key, self.coefficients.tolist()
        return block.remembered(
            "residuals", key, lambda: block.y - self.design(block) @ block.constant(self.coefficients)
        )

    def _gather(self, block: Block) -> Array:
        """Build the design with each column in one run of memory, reading only the columns that are new."""
        known: dict[tuple[int, float, float], Array] = block.remembered("columns", None, dict)
        keys = self.key
        new = np.array([position for position, key in enumerate(keys) if key not in known], np.intp)
        read = standardise(block, self.columns[new], self.centre[new], self.scale[new])
        known.update({keys[position]: read[:, index] for index, position in enumerate(new)})
        design = block.xp.stack([block.xp.ones_like(block.y), *(known[key] for key in keys)])
        known.clear()
        known.update(zip(keys, design[1:], strict=True))
        return design.T


def standardise(block: Block, columns: Indices | None, centre: Floats, scale: Floats) -> Array:
    """Return a finite copy of some columns, or all, with a missing value at the centre."""
    raw = block.raw(columns)
    x = block.floats(raw)
    x -= block.constant(centre)
    x /= block.constant(scale)
    x[~block.xp.isfinite(raw)] = 0
    return x.clip(-_LARGEST_STANDARD_VALUE, _LARGEST_STANDARD_VALUE)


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
    when the conditional quantile is linear. An `outer` weighting can only lower it.
    """

    whitener: Floats
    radius: float
    cap: float
    outer: Weighting | None = None

    def apply(self, block: Block, predictor: Predictor) -> tuple[Array, Array]:
        """Return u and w for the predictor's design. Do not write to them."""
        return block.remembered("weights", (self, predictor.key), lambda: self._weigh(block, predictor.design(block)))

    def _weigh(self, block: Block, design: Array) -> tuple[Array, Array]:
        u = block.constant(self.whitener) @ design.T
        squared = block.xp.einsum("ji,ji->i", u, u)
        weights = block.xp.minimum(self.radius / block.xp.sqrt(squared), self.cap / squared)
        if self.outer is not None:
            weights = block.xp.minimum(weights, self.outer._weigh(block, design)[1])
        return u.T, weights.clip(0, 1)
