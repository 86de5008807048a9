"""Counts on a public grid: histograms, and the rising curves whose zero is a quantile.

A grid of g rising `edges` makes g + 1 cells, each open on the left and closed on the right.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from dpqr_torch.statistics.base import Sensitivity, Statistic
from dpqr_torch.statistics.rows import Array, Block, Floats, Indices
from dpqr_torch.statistics.terms import Predictor, Weighting


def _counts(block: Block, values: Array, edges: Floats, weights: Array | None = None) -> Array:
    """Return one histogram for each column of `values`. NaN falls in no cell."""
    xp, width, cells = block.xp, values.shape[1], len(edges) + 1
    flat = xp.reshape(values, (-1,))
    cell = xp.where(xp.isnan(flat), cells, xp.searchsorted(block.constant(edges), flat))
    cell = xp.reshape(cell, (-1, width)) + block.constant(np.arange(width) * (cells + 1))
    counts = xp.bincount(xp.reshape(cell, (-1,)), weights=weights, minlength=width * (cells + 1))
    return block.floats(xp.reshape(counts, (width, cells + 1))[:, :-1])


def _rank_curves(counts: Array, level: float) -> Array:
    """Return the sum of 1(value <= edge) - level at each edge, and last at infinity."""
    below = counts.cumsum(1)
    return below - level * below[:, -1:]


@dataclass(frozen=True, eq=False)
class _OnGrid(Statistic):
    """Places (x - origin) / unit among the edges, for each of some columns."""

    columns: Indices
    origin: Floats
    unit: Floats
    edges: Floats

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.columns), len(self.edges) + 1

    @property
    def width(self) -> int:
        return len(self.columns)

    def counts(self, block: Block) -> Array:
        shifted = block.columns(self.columns) - block.constant(self.origin)
        return _counts(block, shifted / block.constant(self.unit), self.edges)


@dataclass(frozen=True, eq=False)
class ColumnCounts(_OnGrid):
    """A histogram of each column. A replaced row leaves one cell of each and enters another."""

    @property
    def sensitivity(self) -> Sensitivity:
        return Sensitivity(entry=1.0, l2=math.sqrt(2 * len(self.columns)))

    def block_sum(self, block: Block) -> Array:
        return self.counts(block)


@dataclass(frozen=True, eq=False)
class ColumnRanks(_OnGrid):
    """For each column, a curve that crosses zero at the median. A row adds -1/2, 0 or 1/2."""

    @property
    def sensitivity(self) -> Sensitivity:
        return Sensitivity(entry=1.0)

    def block_sum(self, block: Block) -> Array:
        return _rank_curves(self.counts(block), 0.5)


@dataclass(frozen=True, eq=False)
class ResidualRanks(Statistic):
    """A curve that crosses zero at a quantile of the residuals. A row adds -level, 0 or 1 - level.

    With `beyond` set, it ranks the absolute residuals that exceed that value and skips the rest.
    """

    predictor: Predictor
    level: float
    edges: Floats
    beyond: float | None = None

    @property
    def sensitivity(self) -> Sensitivity:
        return Sensitivity(entry=1.0)

    @property
    def shape(self) -> tuple[int, ...]:
        return 1, len(self.edges) + 1

    def block_sum(self, block: Block) -> Array:
        values = self.predictor.residuals(block)
        if self.beyond is not None:
            values = block.xp.where(abs(values) > self.beyond, abs(values), np.nan)
        return _rank_curves(_counts(block, values[:, None], self.edges), self.level)


@dataclass(frozen=True, eq=False)
class LineSlopes(Statistic):
    """The slope of the weighted check loss along `direction`, at each step size in `edges`.

    A row's pull, its weight times x'direction / length, is clipped to `limit`. The row adds its
    pull times tau or 1 - tau, with either sign.
    """

    predictor: Predictor
    weighting: Weighting
    quantile: float
    direction: Floats
    length: float
    limit: float
    edges: Floats

    @property
    def sensitivity(self) -> Sensitivity:
        return Sensitivity(entry=2 * max(self.quantile, 1 - self.quantile) * self.limit)

    @property
    def shape(self) -> tuple[int, ...]:
        return 1, len(self.edges) + 1

    def block_sum(self, block: Block) -> Array:
        _, weights = self.weighting.apply(block, self.predictor)
        along = self.predictor.design(block) @ block.constant(self.direction)
        turns_at = self.predictor.residuals(block) / along
        pull = (weights * abs(along) / self.length).clip(0, self.limit)
        pull = block.xp.where(block.xp.isnan(turns_at), 0.0, pull)
        rising = block.floats(along > 0)
        before_any_turn = pull @ (self.quantile * rising + (1 - self.quantile) * (1 - rising))
        return _counts(block, turns_at[:, None], self.edges, pull).cumsum(1) - before_any_turn


@dataclass(frozen=True, eq=False)
class ResidualCounts(Statistic):
    """A histogram of the residuals. A replaced row leaves one cell and enters another."""

    predictor: Predictor
    edges: Floats

    @property
    def sensitivity(self) -> Sensitivity:
        return Sensitivity(entry=1.0, l2=math.sqrt(2))

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.edges) + 1,)

    def block_sum(self, block: Block) -> Array:
        return _counts(block, self.predictor.residuals(block)[:, None], self.edges)[0]
