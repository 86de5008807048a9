"""A linear fit as sites evaluate it: each row's design, residual and score. None of them looks at another unit."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from dpqr_torch.statistics.counting import Counting
from dpqr_torch.statistics.fields import Column, Columns, Limit, Names, Scales, Vector
from dpqr_torch.statistics.rows import RESPONSE, Array, Block, Floats, Indices

_LARGEST_STANDARD_VALUE = 1e12


@dataclass(frozen=True)
class Intercepts:
    """A fit has one intercept, or one for each of `sites`, or one for each level of a category.

    `dummies` holds the columns of that category's levels, without the first.
    """

    sites: Names = ()
    dummies: tuple[int, ...] = ()

    @property
    def count(self) -> int:
        return len(self.sites) or len(self.dummies) + 1

    def indicators(self, block: Block) -> tuple[Array, Array]:
        """Return a column for each intercept, and which rows have no level."""
        xp = block.xp
        if self.sites:
            members = block.site_among(self.sites)[:, None] == np.arange(self.count)
            return block.floats(block.constant(members)), xp.zeros_like(block.y) > 0
        count = len(self.dummies)
        values, missing = standardise(block, np.array(self.dummies, np.intp), np.zeros(count), np.ones(count))
        dummies = block.floats(values > 0)
        return xp.concat([1 - dummies.sum(1)[:, None], dummies], axis=1), xp.any(missing, axis=1)


@dataclass(frozen=True, eq=False)
class Predictor:
    """A linear fit on standardised columns. `coefficients` holds the intercepts first.

    A row has no residual, and adds nothing to any statistic of the fit, if it lacks the response or one of
    these columns. Nor has it one if its fit lies beyond a limit at which the response is censored (Powell, 1986).
    `response` can name a column to take the response's place.
    """

    columns: Columns
    centre: Vector
    scale: Scales
    coefficients: Vector
    counting: Counting = field(default_factory=Counting)
    intercepts: Intercepts = field(default_factory=Intercepts)
    lowest: Limit = -math.inf
    highest: Limit = math.inf
    response: Column = RESPONSE

    @classmethod
    def constant(cls, value: float, counting: Counting, response: int = RESPONSE) -> Predictor:
        none = np.zeros(0)
        return cls(none.astype(np.intp), none, none, np.array([value], float), counting, response=response)

    @property
    def size(self) -> int:
        return len(self.coefficients)

    @property
    def design_key(self) -> object:
        """Equal for two predictors that have the same design."""
        return self.columns.tobytes(), self.centre.tobytes(), self.scale.tobytes(), self.intercepts

    def design(self, block: Block) -> Array:
        """Return the intercepts' and the standardised columns, with 0 for a missing value. Do not write to it."""
        return block.remembered("design", self.design_key, lambda: self._gather(block))[0]

    def observed(self, block: Block) -> Array:
        """Return the response, with NaN in each row that is not complete."""
        incomplete = block.remembered("design", self.design_key, lambda: self._gather(block))[1]
        y = block.y if self.response == RESPONSE else block.missing_as_nan(block.raw(np.array([self.response]))[:, 0])
        return block.xp.where(incomplete, np.nan, y)

    def fitted(self, block: Block) -> Array:
        return block.product(self.coefficients[None], self.design(block))[:, 0]

    def residuals(self, block: Block) -> Array:
        """Return the residuals, NaN where there is none. Do not write to them."""
        return block.remembered("residuals", self, lambda: self._residuals(block))

    def distances(self, block: Block) -> Array:
        """Return the residuals' sizes. A censored response counts as far away, since its own value is not known."""
        distances = abs(self.residuals(block))
        if not self._censored:
            return distances
        censored = (block.y <= self.lowest) | (block.y >= self.highest)
        return distances + block.xp.where(censored, np.inf, 0.0)

    def counted(self, block: Block, values: Floats) -> Array:
        """Return one value for each row, on the rows' device, with 0 where there is no residual."""
        return block.xp.where(block.xp.isnan(self.residuals(block)), 0.0, block.constant(values))

    def masses(self, block: Block) -> Array:
        return self.counted(block, self.counting.masses(block))

    @property
    def _censored(self) -> bool:
        return self.lowest > -math.inf or self.highest < math.inf

    def _residuals(self, block: Block) -> Array:
        fitted = self.fitted(block)
        if self._censored:
            fitted = block.xp.where((self.lowest < fitted) & (fitted < self.highest), fitted, np.nan)
        return self.observed(block) - fitted

    def _gather(self, block: Block) -> tuple[Array, Array]:
        indicators, no_level = self.intercepts.indicators(block)
        values, missing = standardise(block, self.columns, self.centre, self.scale)
        design = block.xp.concat([indicators.T, values.T])
        if block.xp is np:
            design = np.ascontiguousarray(design)  # each column in one run
        return design.T, no_level | block.xp.any(missing, axis=1)


def standardise(block: Block, columns: Indices | None, centre: Floats, scale: Floats) -> tuple[Array, Array]:
    """Return a finite copy of some columns, or all, with 0 for a missing value, and where those are."""
    raw = block.raw(columns)
    x, missing = block.floats(raw), ~block.xp.isfinite(raw)
    x -= block.constant(centre)
    x /= block.constant(scale)
    x[missing] = 0
    return x.clip(-_LARGEST_STANDARD_VALUE, _LARGEST_STANDARD_VALUE), missing


def quantile_score(block: Block, residuals: Array, quantile: float, smoothing: float = 0.0) -> Array:
    """Return tau - 1(residual <= 0), or 0 where the residual is missing.

    With `smoothing`, the jump at zero becomes a ramp of that half-width.
    """
    if smoothing:
        return block.zero_if_missing((residuals / smoothing).clip(-1, 1) / 2 + (quantile - 0.5))
    return quantile * block.floats(residuals > 0) - (1 - quantile) * block.floats(residuals <= 0)


def score_bound(quantile: float) -> float:
    """Return the largest size of a score."""
    return max(quantile, 1 - quantile)
