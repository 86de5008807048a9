"""Which columns go with the residuals' signs, found without knowing any column's unit.

A value's cell is its sign and its size, in thirds of an octave, with sizes that differ by a factor of 256
folded onto each other. So 50 cells serve a column of any magnitude. A split divides them in two.
"""

from __future__ import annotations

import itertools
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dpqr_torch.statistics.base import Scores, Sensitivity, Statistic
from dpqr_torch.statistics.fields import Vector
from dpqr_torch.statistics.predictor import Predictor, score_bound
from dpqr_torch.statistics.rows import Block, Floats, Indices, to_numpy

_SIZES = 24  # cells for each sign: 8 octaves of 3
_THIRDS = np.array([0, 0, 1, 1, 1, 2, 2, 2])  # the third of its octave, by the first three bits of a mantissa
_ZERO, _MISSING = 2 * _SIZES, 2 * _SIZES + 1
FOLDED_CELLS = 2 * _SIZES + 2
_NEITHER = 2  # the layer of a row that has no residual
_TILE_COLUMNS, _TILE_CELLS = 32, 2**16  # so that a tile stays in a processor's cache


@dataclass(frozen=True, eq=False)
class SplitCounts(Statistic):
    """For every column, the mass in each cell of x - origin, in two layers: residuals at most zero, and above.

    If the origins are `centres`, three cells will do: at most the centre, above it, and missing.
    A row lies in one cell of each column.
    """

    predictor: Predictor
    origin: Vector
    centres: bool

    @property
    def sensitivity(self) -> Sensitivity:
        return Sensitivity(math.sqrt(2 * len(self.origin)), 1.0)

    @property
    def shape(self) -> tuple[int, ...]:
        return 2, len(self.origin), 3 if self.centres else FOLDED_CELLS

    @property
    def splits(self) -> Floats:
        """Splits by cells: 1 for a cell on one side, -1 for one on the other, and 0 for missing values."""
        return np.array([[-1.0, 1, 0]]) if self.centres else _folded_splits()

    def block_sum(self, block: Block) -> Floats:
        kind = _Sides if self.centres else _Folded
        cells = block.remembered("cells", kind, lambda: kind(block))
        cells.move_to(block, self.origin)
        residuals, masses = to_numpy(self.predictor.residuals(block)), self.predictor.counting.masses(block)
        layers = np.select([masses == 0, residuals <= 0, residuals > 0], [_NEITHER, 0, 1], _NEITHER)
        if np.all((masses == 0) | (masses == 1)):
            return cells.recount(layers)
        return np.stack([cells.count(np.flatnonzero(layers == layer), masses) for layer in (0, 1)])


@dataclass(frozen=True, eq=False)
class BestSplits(Scores):
    """For each column `among` those counted, the largest |sum of score times side| of a split, less `handicap` 4 a b.

    Here a and b are the masses on the two sides, as fractions of `mass` and at most 1. An even split has the
    whole handicap, since its sum varies most by chance, and so a rare dummy can compete. A row moves the sum
    by at most twice a score, and a b by at most 1 / `mass`. A maximum moves no further than its entries.
    """

    counts: SplitCounts
    among: Indices
    quantile: float
    handicap: float
    mass: float

    @property
    def source(self) -> Statistic:
        return self.counts

    @property
    def bound(self) -> float:
        return 2 * score_bound(self.quantile) + 4 * abs(self.handicap) / self.mass

    def read(self, total: Floats) -> Floats:
        (under, over), splits = total[:, self.among], self.counts.splits
        sums = (self.quantile * over - (1 - self.quantile) * under) @ splits.T
        a, b = (((under + over) @ side.T / self.mass).clip(0, 1) for side in (splits > 0, splits < 0))
        return (abs(sums) - 4 * self.handicap * a * b).max(1)


@dataclass(frozen=True, eq=False)
class FullestCells(Scores):
    """For each column `among` those counted in folded cells, the mass of its `zeros`, or of its fullest other cell."""

    counts: SplitCounts
    among: Indices
    zeros: bool = False

    @property
    def source(self) -> Statistic:
        return self.counts

    @property
    def bound(self) -> float:
        return 1.0

    def read(self, total: Floats) -> Floats:
        cells = total[:, self.among].sum(0)
        return cells[:, _ZERO] if self.zeros else np.delete(cells, _ZERO, axis=1).max(1)


@cache
def _folded_splits() -> Floats:
    """One side is four octaves of one sign, from any cell on, or all values of one sign, or the zeros."""
    arcs = (np.arange(_SIZES) - np.arange(_SIZES)[:, None]) % _SIZES < _SIZES // 2
    one_sign = np.r_[arcs, np.ones((1, _SIZES))]
    sides = np.zeros((2 * len(one_sign) + 1, FOLDED_CELLS))
    sides[: len(one_sign), :_SIZES] = sides[len(one_sign) : -1, _SIZES:_ZERO] = one_sign
    sides[-1, _ZERO] = 1
    splits = 2 * sides - 1
    splits[:, _MISSING] = 0
    return splits


@cache
def _cell_of_leading_bits() -> NDArray[np.uint8]:
    """Return the folded cell for each value of a float32's first 12 bits: sign, exponent and three more."""
    bits = np.arange(2**12)
    sign, exponent = bits >> 11, bits >> 3 & 255
    cells = sign * _SIZES + 3 * exponent % _SIZES + _THIRDS[bits & 7]
    return np.select([exponent == 0, exponent == 255], [_ZERO, _MISSING], cells).astype(np.uint8)


class _Cells(ABC):
    """The cell of each value of a block, which is kept from round to round."""

    size: int

    def __init__(self, block: Block) -> None:
        self._origin = np.zeros(block.x.shape[1])
        self._cells, start = np.empty(block.x.shape, np.uint8), 0
        for piece in block.pieces(len(self._origin)):
            self._cells[start : start + len(piece)] = self.cell_of(to_numpy(piece.raw(), None))
            start += len(piece)
        self._layers = np.full(len(block), _NEITHER, np.uint8)
        self._counts = np.zeros((3, len(self._origin), self.size))

    @abstractmethod
    def cell_of(self, values: NDArray[Any]) -> NDArray[Any]: ...

    def move_to(self, block: Block, origin: Floats) -> None:
        """Find the cells again in the columns whose origin has changed."""
        moved = np.flatnonzero(origin.reshape(self._origin.shape) != self._origin)
        for left in range(0, len(moved), _TILE_COLUMNS):
            columns = moved[left : left + _TILE_COLUMNS]
            self._cells[:, columns] = self.cell_of(to_numpy(block.raw(columns)) - origin[columns])
        if len(moved):
            self._origin, self._layers[:], self._counts[:] = origin, _NEITHER, 0

    def recount(self, layers: Indices) -> Floats:
        """Return both layers' plain counts, by moving the rows that changed layer. Whole numbers make that exact."""
        for old, new in itertools.permutations(range(3), 2):
            if len(rows := np.flatnonzero((self._layers == old) & (layers == new))):
                moved = self.count(rows)
                self._counts[old] -= moved
                self._counts[new] += moved
        self._layers[:] = layers
        return self._counts[:2].copy()

    def count(self, rows: Indices, masses: Floats | None = None) -> Floats:
        """Return each column's histogram of these rows."""
        columns = self._cells.shape[1]
        counts, tile = np.zeros(columns * self.size), _TILE_CELLS // columns + 1
        offsets = (np.arange(columns) * self.size).astype(np.min_scalar_type(len(counts)))
        for top in range(0, len(rows), tile):
            part = rows[top : top + tile]
            weights = 1.0 if masses is None else np.repeat(masses[part], columns)
            np.add.at(counts, (self._cells[part] + offsets).ravel(), weights)
        return counts.reshape(columns, self.size)


class _Folded(_Cells):
    size = FOLDED_CELLS

    def cell_of(self, values: NDArray[Any]) -> NDArray[Any]:
        return _cell_of_leading_bits().take(values.astype(np.float32, copy=False).view(np.uint32) >> 20, mode="clip")


class _Sides(_Cells):
    size = 3

    def cell_of(self, values: NDArray[Any]) -> NDArray[Any]:
        cells = (values > 0).view(np.uint8)
        if not np.isfinite(values.sum()):
            cells[~np.isfinite(values)] = 2
        return cells

    def count(self, rows: Indices, masses: Floats | None = None) -> Floats:
        """Plain counts of three cells follow from two sums."""
        if masses is not None:
            return super().count(rows, masses)
        above, missing = np.zeros((2, self._cells.shape[1]))
        for top in range(0, len(rows), 255):  # so that a sum fits in a byte
            cells = self._cells[rows[top : top + 255]]
            above += (cells & 1).sum(0, np.uint8)
            missing += (cells >> 1).sum(0, np.uint8)
        return np.c_[len(rows) - above - missing, above, missing]
