"""The per-row quantities that the statistics add up. None of them looks at another unit."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dpqr_torch.statistics.rows import RESPONSE, Array, Block, Floats, Indices

_LARGEST_STANDARD_VALUE = 1e12


@dataclass(frozen=True)
class Counting:
    """How much each row counts. One unit's masses add up to at most 1.

    Each of a person's n rows has the mass 1 / max(n, `rows_per_person`). With `max_weight`, that is
    multiplied by min(weight, max_weight) / max_weight, or by 0 if the weight is not a positive number.
    """

    rows_per_person: int = 1
    max_weight: float | None = None

    def masses(self, block: Block) -> Floats | None:
        """Return each row's mass, or None if all are 1. Do not write to them."""
        if block.person_of_row is None and self == Counting():
            return None
        return block.remembered("masses", self, lambda: self._masses(block))

    def _masses(self, block: Block) -> Floats:
        sizes = np.diff(block.unit_starts, append=len(block))
        masses = np.repeat(1 / np.maximum(sizes, self.rows_per_person), sizes)
        if self.max_weight is not None:
            masses *= np.nan_to_num((block.positive_weights / self.max_weight).clip(0, 1))
        return masses


@dataclass(frozen=True, eq=False)
class SiteTerms:
    """For each site, the `centres` that are taken off its design, and the level that is added to its fit."""

    names: Sequence[str]
    centres: Floats
    levels: Floats


@dataclass(frozen=True, eq=False)
class Predictor:
    """A linear fit on standardised columns. `coefficients` holds the intercept first.

    A row that lacks the response or one of these columns has no residual, and adds nothing to any
    statistic of the fit. `sites` gives each site an intercept of its own. `response` can name a column to
    take the response's place.
    """

    columns: Indices
    centre: Floats
    scale: Floats
    coefficients: Floats
    counting: Counting = Counting()
    sites: SiteTerms | None = None
    response: int = RESPONSE

    @classmethod
    def constant(cls, value: float, counting: Counting, response: int = RESPONSE) -> Predictor:
        return cls(np.zeros(0, np.intp), np.zeros(0), np.zeros(0), np.array([value], float), counting, None, response)

    @property
    def key(self) -> list[tuple[int, float, float]]:
        """Equal for two predictors that have the same standardised columns."""
        return list(zip(self.columns.tolist(), self.centre.tolist(), self.scale.tolist(), strict=True))

    @property
    def design_key(self) -> object:
        return self.key, self.sites and (tuple(self.sites.names), self.sites.centres.tobytes())

    def design(self, block: Block) -> Array:
        """Return a column of ones and the standardised columns, with 0 for a missing value. Do not write to it."""
        design, sites = block.remembered("design", self.key, lambda: self._gather(block))[0], self.sites
        if sites is None:
            return design
        return block.remembered(
            "centred", self.design_key, lambda: design - block.constant(sites.centres[block.site_among(sites.names)])
        )

    def observed(self, block: Block) -> Array:
        """Return the response, with NaN in each row that is not complete."""
        gaps = block.remembered("design", self.key, lambda: self._gather(block))[1]
        y = block.y if self.response == RESPONSE else block.missing_as_nan(block.raw(np.array([self.response]))[:, 0])
        return y if gaps is None else block.xp.where(gaps, np.nan, y)

    def fitted(self, block: Block) -> Array:
        design = self.design(block)
        if block.person_of_row is None:
            fitted = design @ block.constant(self.coefficients)
        else:
            # A matrix product rounds a row according to its position, which other persons' counts of rows
            # decide. So one person could tip the signs of others' residuals, where those are nearly zero.
            fitted = sum(design[:, at] * value for at, value in enumerate(self.coefficients.tolist()))
        if self.sites is None:
            return fitted
        return fitted + block.constant(self.sites.levels[block.site_among(self.sites.names)])

    def residuals(self, block: Block) -> Array:
        """Return the residuals, NaN where there is none. Do not write to them."""
        return block.remembered("residuals", self, lambda: self.observed(block) - self.fitted(block))

    def masses(self, block: Block) -> Array:
        """Return each row's mass, or 0 if it has no residual."""
        counted, masses = block.floats(~block.xp.isnan(self.residuals(block))), self.counting.masses(block)
        return counted if masses is None else counted * block.constant(masses)

    def _gather(self, block: Block) -> tuple[Array, Array | None]:
        """Return the design and its incomplete rows, reading only the columns that are new."""
        xp, keys = block.xp, self.key
        known: dict[tuple[int, float, float], tuple[Array, Array | None]] = block.remembered("columns", None, dict)
        new = np.array([position for position, key in enumerate(keys) if key not in known], np.intp)
        read, missing = standardise(block, self.columns[new], self.centre[new], self.scale[new])
        for index, (position, incomplete) in enumerate(zip(new, xp.any(missing, axis=0), strict=True)):
            known[keys[position]] = read[:, index], missing[:, index] if incomplete else None
        design = xp.stack([xp.ones_like(block.y), *(known[key][0] for key in keys)])  # each column in one run
        gaps = [known[key][1] for key in keys]
        if keys:
            known.clear()
            known.update(zip(keys, zip(design[1:], gaps, strict=True), strict=True))
        gaps = [rows for rows in gaps if rows is not None]
        return design.T, xp.any(xp.stack(gaps), axis=0) if gaps else None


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
        return block.zero_if_missing((residuals / (2 * smoothing)).clip(-0.5, 0.5) + (quantile - 0.5))
    return quantile * block.floats(residuals > 0) - (1 - quantile) * block.floats(residuals <= 0)


def score_bound(quantile: float) -> float:
    """Return the largest size of a score."""
    return max(quantile, 1 - quantile)


@dataclass(frozen=True, eq=False)
class Weighting:
    """Whitens a row to u and gives it the weight w = min(1, radius / |u|, cap / |u|^2).

    So |w u| <= radius and |w u u'| <= cap. The weight ignores the response, so it adds no bias when
    the conditional quantile is linear.
    """

    whitener: Floats
    radius: float
    cap: float = math.inf

    @property
    def size(self) -> int:
        return len(self.whitener)

    def apply(self, block: Block, predictor: Predictor) -> tuple[Array, Array, Array]:
        """Return u, w and |u|^2 for the predictor's design. Do not write to them."""
        key = self.whitener.tobytes(), predictor.design_key
        u, squared = block.remembered("whitened", key, lambda: self._whiten(block, predictor.design(block)))
        weights = block.xp.minimum(self.radius / block.xp.sqrt(squared), self.cap / squared)
        return u, block.zero_if_missing(weights).clip(0, 1), squared

    def _whiten(self, block: Block, design: Array) -> tuple[Array, Array]:
        u = block.constant(self.whitener) @ design.T
        return u.T, block.xp.einsum("ji,ji->i", u, u)


@dataclass(frozen=True, eq=False)
class Path:
    """Fits along a step: at each of `sizes`, the fit `start` plus that multiple of the way to `end`."""

    start: Predictor
    end: Predictor
    sizes: Floats
    quantile: float
    smoothing: float = 0.0

    @classmethod
    def at(cls, fit: Predictor, quantile: float) -> Path:
        return cls(fit, fit, np.ones(1), quantile)

    def change(self, block: Block) -> Array:
        return self.end.fitted(block) - self.start.fitted(block)

    def scores(self, block: Block) -> Array:
        """Return each row's score, sizes by rows. Do not write to them."""
        return block.remembered("scores", self, lambda: self._score(block))

    def _score(self, block: Block) -> Array:
        residuals = self.end.residuals(block)[None]
        if self.sizes.tolist() != [1]:
            residuals = residuals + block.constant(1 - self.sizes)[:, None] * self.change(block)
        return quantile_score(block, residuals, self.quantile, self.smoothing)
