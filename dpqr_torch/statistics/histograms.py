"""Counts of rows in public cells. A replaced row leaves one cell of each histogram, and enters another.

Rising `edges` make cells that are closed on the left.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from dpqr_torch.statistics.base import Sensitivity, Statistic
from dpqr_torch.statistics.counting import Counting
from dpqr_torch.statistics.fields import Bound, Columns, Edges, Names, Scales, Steps, Vector
from dpqr_torch.statistics.predictor import Predictor
from dpqr_torch.statistics.rows import Array, Block, Floats, Indices, to_numpy
from dpqr_torch.statistics.weighting import Coordinates

_ONE_HISTOGRAM = Sensitivity(math.sqrt(2), 1.0)


@dataclass(frozen=True, eq=False)
class Histograms(Statistic):
    """For each column, the mass in each cell of (x - origin) / unit. One more cell, the last, holds missing values."""

    columns: Columns
    origin: Vector
    unit: Scales
    edges: Edges
    counting: Counting

    @property
    def sensitivity(self) -> Sensitivity:
        return Sensitivity(math.sqrt(2 * len(self.columns)), 1.0)

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.columns), len(self.edges) + 2

    def block_sum(self, block: Block) -> Floats:
        masses, counts = self.counting.masses(block), np.zeros(self.shape)
        for at in range(len(self.columns)):
            x = _column(block, self.columns[at : at + 1])
            counts[at] = _count((x - self.origin[at]) / self.unit[at], self.edges, masses)
        return counts


@dataclass(frozen=True, eq=False)
class NonzeroHistograms(Statistic):
    """For each column, the mass in each cell, of the values that are neither zero nor missing.

    A row with k such values counts min(1, sqrt(`most` / k)) times, so its term is no longer than sqrt(`most`).
    The dummies of one category therefore cost as much as one column.
    """

    columns: Columns
    edges: Edges
    most: Bound
    counting: Counting

    @property
    def sensitivity(self) -> Sensitivity:
        return Sensitivity(math.sqrt(2 * self.most))

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.columns), len(self.edges) + 1

    @property
    def width(self) -> int:
        return len(self.columns)

    def block_sum(self, block: Block) -> Floats:
        x = to_numpy(block.raw(self.columns))
        nonzero = np.isfinite(x) & (x != 0)
        masses = self.counting.masses(block) * np.sqrt(self.most / nonzero.sum(1)).clip(0, 1)
        rows, columns = np.nonzero(nonzero)
        cells = columns * self.shape[1] + np.searchsorted(self.edges, x[rows, columns], "right")
        return _added(cells, masses[rows], math.prod(self.shape)).reshape(self.shape)


@dataclass(frozen=True, eq=False)
class ResidualCounts(Statistic):
    """A histogram of the residuals, or of their `sizes`."""

    predictor: Predictor
    edges: Edges
    sizes: bool = False

    @property
    def sensitivity(self) -> Sensitivity:
        return _ONE_HISTOGRAM

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.edges) + 1,)

    @property
    def width(self) -> int:
        return self.predictor.size

    def block_sum(self, block: Block) -> Floats:
        values = self.predictor.distances(block) if self.sizes else self.predictor.residuals(block)
        return _count(to_numpy(values), self.edges, self.predictor.counting.masses(block))[:-1]


@dataclass(frozen=True, eq=False)
class CompleteRows(Statistic):
    """The shares of the rows with a residual: in all, or at each of `sites`. A unit is replaced within its site."""

    predictor: Predictor
    sites: Names = ()

    @property
    def sensitivity(self) -> Sensitivity:
        return Sensitivity(1.0)

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.sites) or 1,)

    @property
    def width(self) -> int:
        return self.predictor.size

    def block_sum(self, block: Block) -> Floats:
        shares = to_numpy(self.predictor.counted(block, self.predictor.counting.shares(block)))
        if not self.sites:
            return shares.sum(keepdims=True)
        return _added(block.site_among(self.sites), shares, len(self.sites))


@dataclass(frozen=True, eq=False)
class Lengths(Statistic):
    """A histogram of the rows' lengths, which are their survey weights times |u|.

    With `by_coordinate`, a row adds u^2 / |u|^2, entry by entry, and so shows which way it lies. That is a
    non-negative vector of norm at most 1. Rows within the first edge add nothing.
    """

    predictor: Predictor
    along: Coordinates
    edges: Steps
    by_coordinate: bool

    @property
    def sensitivity(self) -> Sensitivity:
        return _ONE_HISTOGRAM

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.edges), self.along.size if self.by_coordinate else 1

    @property
    def width(self) -> int:
        return max(self.along.size, self.predictor.size, len(self.edges))

    def block_sum(self, block: Block) -> Array:
        counting, (u, squared) = self.predictor.counting, self.along.of(block, self.predictor)
        lengths = block.constant(counting.weights(block)) * block.xp.sqrt(squared)
        far = (lengths >= self.edges[0]) & (squared > 1e-100)
        shell = block.xp.searchsorted(block.constant(self.edges), lengths[far], side="right") - 1
        members = block.floats(block.constant(np.arange(len(self.edges)))[:, None] == shell)
        members = members * self.predictor.counted(block, counting.shares(block))[far]
        if self.by_coordinate:
            return members @ (u[far] ** 2 / squared[far][:, None])
        return members.sum(1)[:, None]


def _column(block: Block, column: Columns) -> Floats:
    x = to_numpy(block.raw(column))[:, 0]
    return np.where(np.isfinite(x), x, np.nan)


def _count(values: Floats, edges: Floats, masses: Floats) -> Floats:
    """Return the mass in each cell, and last that of NaN."""
    if np.all(masses == 1):  # sorting is quicker than a search for each row, and puts NaN last
        return np.diff(np.searchsorted(np.sort(values), np.r_[edges, np.nan]), prepend=0, append=len(values)) * 1.0
    cells = np.searchsorted(np.r_[edges, np.nan], values, "right")
    return _added(cells, masses, len(edges) + 2)


def _added(cells: Indices, masses: Floats, size: int) -> Floats:
    return np.bincount(cells, masses, size).astype(float, copy=False)  # it gives whole numbers if there are no rows
