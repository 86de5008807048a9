"""A histogram of each column on a public grid, and what the gate reads from it for scaling and selection."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dpqr_torch.statistics.base import Reading, Sensitivity, Statistic
from dpqr_torch.statistics.grids import Coded, Grid, grid_named
from dpqr_torch.statistics.rows import Block, Floats, Indices, to_numpy
from dpqr_torch.statistics.terms import Counting, Predictor, score_bound


@dataclass(frozen=True, eq=False)
class Histograms(Statistic):
    """The mass in each cell of a grid, for (x - origin) / unit in each of some columns.

    With `split` there are two layers: the rows whose residual is at most zero, and those above. A
    replaced row leaves one cell of each column and enters another.
    """

    columns: Indices
    origin: Floats
    unit: Floats
    counting: Counting
    grid_name: str = "coarse"
    split: Predictor | None = None

    @property
    def grid(self) -> Grid:
        return grid_named(self.grid_name)

    @property
    def sensitivity(self) -> Sensitivity:
        return Sensitivity(entry=1.0, l2=math.sqrt(2 * len(self.columns)))

    @property
    def shape(self) -> tuple[int, ...]:
        return 1 if self.split is None else 2, len(self.columns), self.grid.cells

    def block_sum(self, block: Block) -> Floats:
        coded, masses = self._coded(block), self.counting.masses(block)
        if self.split is None:
            layers = [np.ones(len(block), bool)]
        else:
            residuals = to_numpy(self.split.residuals(block))
            layers = [residuals <= 0, residuals > 0]
        if masses is not None:
            return np.stack([coded.count(np.flatnonzero(rows), masses) for rows in layers])
        return np.stack([coded.recount(rows) for rows in layers])

    def _coded(self, block: Block) -> Coded:
        """Return each value's cell. Those of all columns are kept for the next round."""
        every = np.arange(len(self.columns))
        if len(self.columns) < block.x.shape[1] or self.grid_name != "coarse" or np.any(self.columns < 0):
            return Coded(self._code(block, every, moved=True), self.grid.cells)

        def code_all() -> Coded:
            codes = self._code(block, every, moved=False)
            if len(moved := np.flatnonzero((self.origin != 0) | (self.unit != 1))):
                codes[:, moved] = self._code(block, moved, moved=True)
            return Coded(codes, self.grid.cells)

        return block.remembered("codes", (self.columns.tobytes(), self.origin.tobytes(), self.unit.tobytes()), code_all)

    def _code(self, block: Block, which: Indices, moved: bool) -> NDArray[Any]:
        codes, start = np.empty((len(block), len(which)), np.min_scalar_type(self.grid.cells)), 0
        for piece in block.pieces(len(which)):
            values = to_numpy(piece.raw(self.columns[which]), np.float64 if moved else None)
            codes[start : start + len(piece)] = self.grid.code(
                (values - self.origin[which]) / self.unit[which] if moved else values
            )
            start += len(piece)
        return codes


@dataclass(frozen=True, eq=False)
class _OfColumns(Reading):
    """Reads the histograms at the positions `which`, with both layers together."""

    histograms: Histograms
    which: Indices

    @property
    def source(self) -> Statistic:
        return self.histograms

    def counts(self, total: Floats) -> Floats:
        return total[:, self.which].sum(0)

    def below(self, total: Floats, positions: Floats) -> Floats:
        """Return the mass below each position on the grid. A cell's mass is spread evenly over it."""
        counts = self.counts(total)
        running = np.pad(counts.cumsum(1), ((0, 0), (1, 0)))
        return np.array(
            [np.interp(at, np.arange(len(row)), row) for at, row in zip(positions, running, strict=True)]
        ).reshape(positions.shape)


@dataclass(frozen=True, eq=False)
class ValueRanks(_OfColumns):
    """For each column, a curve that crosses zero in the cell of a quantile. A row adds -level, 0 or 1 - level."""

    level: float = 0.5

    @property
    def sensitivity(self) -> Sensitivity:
        return Sensitivity(entry=1.0)

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.which), self.histograms.grid.cells - 1

    def read(self, total: Floats) -> Floats:
        below = self.counts(total)[:, :-1].cumsum(1)
        return below - self.level * below[:, -1:]


@dataclass(frozen=True, eq=False)
class Shares(_OfColumns):
    """For each column, the mass between successive `bounds`. A row's parts are non-negative and add up to at most 1."""

    bounds: Floats

    @property
    def sensitivity(self) -> Sensitivity:
        return Sensitivity(entry=1.0, l2=math.sqrt(2 * len(self.which)))

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.which), self.bounds.shape[1] - 1

    def read(self, total: Floats) -> Floats:
        return np.diff(self.below(total, np.sort(self.bounds)))


@dataclass(frozen=True, eq=False)
class DistanceRanks(_OfColumns):
    """For each column, a curve that crosses zero at the median distance from `centre` of the rows outside `cell`.

    Its entries are at each of `radii`, and last at infinity. A row adds between -1/2 and 1/2.
    """

    cell: Indices
    centre: Floats
    radii: Floats

    @property
    def sensitivity(self) -> Sensitivity:
        return Sensitivity(entry=1.0)

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.which), len(self.radii) + 1

    def read(self, total: Floats) -> Floats:
        grid, cell, ones = self.histograms.grid, self.cell[:, None], np.ones((len(self.which), 1))
        low = np.c_[cell, np.minimum(grid.position(self.centre[:, None] - self.radii), cell), 0 * ones]
        high = np.maximum(grid.position(self.centre[:, None] + self.radii), cell + 1)
        within = self.below(total, np.c_[cell + 1, high, (grid.cells - 1) * ones]) - self.below(total, low)
        outside_cell = within[:, 1:] - within[:, :1]
        return outside_cell - outside_cell[:, -1:] / 2


@dataclass(frozen=True, eq=False)
class Fullest(_OfColumns):
    """For each column, the largest mass in any of `cells`. A maximum moves no further than its entries."""

    cells: Indices

    @property
    def sensitivity(self) -> Sensitivity:
        return Sensitivity(entry=1.0)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.which.shape

    def read(self, total: Floats) -> Floats:
        return self.counts(total)[:, self.cells].max(1)


@dataclass(frozen=True, eq=False)
class Total(_OfColumns):
    """The mass in each cell of the first column, times that cell's entry of `values`, clipped to [0, 1]."""

    values: Floats

    @property
    def sensitivity(self) -> Sensitivity:
        return Sensitivity(entry=1.0, l2=1.0)

    @property
    def shape(self) -> tuple[int, ...]:
        return (1,)

    def read(self, total: Floats) -> Floats:
        return self.counts(total)[:1] @ self.values.clip(0, 1)


@dataclass(frozen=True, eq=False)
class Balance(_OfColumns):
    """The sum of the scores, read from the first column. A row adds tau, tau - 1 or 0."""

    quantile: float

    @property
    def sensitivity(self) -> Sensitivity:
        return Sensitivity(entry=1.0, l2=1.0)

    @property
    def shape(self) -> tuple[int, ...]:
        return (1,)

    def read(self, total: Floats) -> Floats:
        return np.array([self.quantile - 1, self.quantile]) @ total[:, self.which[:1]].sum(2)


@dataclass(frozen=True, eq=False)
class BestSplits(_OfColumns):
    """For each column, the largest sum of score times sign(x - t), less luck a b, over the grid's edges t.

    After these entries, one for each column, come those for the opposite sign.

    Here a and b are the masses on each side of t, as fractions of `mass` and at most 1. So the
    handicap is largest for an even split, whose sum varies most by chance, and a rare dummy can
    compete. A row moves the sum by at most twice a score, and a b by at most 1 / `mass`.
    """

    quantile: float
    luck: float
    mass: float

    @property
    def sensitivity(self) -> Sensitivity:
        return Sensitivity(entry=2 * score_bound(self.quantile) + abs(self.luck) / self.mass)

    @property
    def shape(self) -> tuple[int, ...]:
        return (2 * len(self.which),)

    def read(self, total: Floats) -> Floats:
        under, over = total[:, self.which, :-1].cumsum(2)
        scores, below = self.quantile * over - (1 - self.quantile) * under, (over + under) / self.mass
        sums, handicap = scores[:, -1:] - 2 * scores, self.luck * below.clip(0, 1) * (below[:, -1:] - below).clip(0, 1)
        return np.r_[(sums - handicap).max(1), (-sums - handicap).max(1)]
