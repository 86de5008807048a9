"""The two public grids on which a column's values are counted.

Rising `edges` make cells that are closed on the left. One more cell, the last, holds missing values.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dpqr_torch.statistics.rows import Flags, Floats, Indices

_COMMON_VALUES = np.array([-1, 0, 1, 2], np.float32)
_LOW_BITS = 20  # of a float32: below its sign, its exponent and three more bits
_TILE_COLUMNS, _TILE_ROWS = 32, 2048  # so that the counts and the codes stay in a processor's cache


@dataclass(frozen=True, eq=False)
class Grid:
    """Each of `points` has a cell to itself."""

    edges: Floats
    points: Floats

    @property
    def cells(self) -> int:
        return len(self.edges) + 2

    @cached_property
    def is_point(self) -> Flags:
        """For each cell but the last, whether it holds one value alone."""
        return np.r_[False, np.isin(self.edges, self.points)]

    def position(self, values: Floats) -> Floats:
        """Return how many cells lie below each value, with a fraction for the cell that holds it."""
        return np.interp(values, self.edges, np.arange(1, len(self.edges) + 1))

    def code(self, values: NDArray[Any]) -> NDArray[Any]:
        """Return the cell of each value."""
        return np.where(np.isfinite(values), np.searchsorted(self.edges, values, "right"), self.cells - 1)


class _CoarseGrid(Grid):
    """Looks a cell up from the leading bits of the value as a float32, which is many times quicker than a search."""

    def code(self, values: NDArray[Any]) -> NDArray[np.uint8]:
        bits = values.astype(np.float32, copy=False).view(np.uint32)
        index = bits + np.uint32(2**_LOW_BITS - 1)
        index >>= _LOW_BITS
        index += bits >> _LOW_BITS  # odd if any low bit is set
        return self._table.take(index, mode="clip")

    @cached_property
    def _table(self) -> NDArray[np.uint8]:
        bits = np.arange(2 ** (33 - _LOW_BITS), dtype=np.uint32) << (_LOW_BITS - 1)
        with np.errstate(invalid="ignore"):
            return Grid.code(self, bits.view(np.float32)).astype(np.uint8)


@cache
def grid_named(name: str) -> Grid:
    """Return "coarse" (3 cells an octave at everyday sizes) or "fine" (16 at all sizes, and more in [-1, 1])."""
    if name == "coarse":
        sizes = np.outer(2.0 ** np.arange(-16, 24), [1, 1.25, 1.625]).ravel()
        after = np.nextafter(_COMMON_VALUES, np.float32(np.inf))
        return _CoarseGrid(np.unique(np.r_[-sizes, sizes, _COMMON_VALUES, after]), _COMMON_VALUES.astype(float))
    if name == "fine":
        sizes = np.r_[np.linspace(0, 1, 1025), 2.0 ** np.arange(-80, 80, 1 / 16)]
        return Grid(np.unique(np.r_[-sizes, sizes, 1e-300]), np.zeros(1))
    raise ValueError(f"there is no grid named {name!r}")


class Coded:
    """The cells of a block's values, rows by columns, and quick counts of them."""

    def __init__(self, codes: NDArray[Any], cells: int) -> None:
        self._codes, self._cells = codes, cells
        self._everyone: Floats | None = None
        self._recent: list[tuple[Flags, Floats]] = []

    def count(self, rows: Indices, masses: Floats | None = None) -> Floats:
        """Return each column's histogram of these rows."""
        counts = np.zeros((self._codes.shape[1], self._cells))
        for left in range(0, len(counts), _TILE_COLUMNS):
            tile = counts[left : left + _TILE_COLUMNS]
            offsets = (np.arange(len(tile)) * self._cells).astype(np.min_scalar_type(tile.size))
            for top in range(0, len(rows), _TILE_ROWS):
                part = rows[top : top + _TILE_ROWS]
                weights = None if masses is None else np.repeat(masses[part], len(tile))
                flat = (self._codes[part, left : left + _TILE_COLUMNS] + offsets).ravel()
                tile += np.bincount(flat, weights, tile.size).reshape(tile.shape)
        return counts

    def recount(self, rows: Flags) -> Floats:
        """Return the plain counts of these rows, by changing those of the most similar rows counted before.

        They are whole numbers, so the outcome does not depend on what was counted before.
        """
        if self._everyone is None:
            self._everyone = self.count(np.arange(len(rows)))
        known = [(np.zeros_like(rows), np.zeros_like(self._everyone)), *self._recent]
        known += [(~others, self._everyone - counts) for others, counts in known]
        others, counts = min(known, key=lambda each: np.count_nonzero(each[0] != rows))
        counts = counts + self.count(np.flatnonzero(rows & ~others)) - self.count(np.flatnonzero(others & ~rows))
        self._recent = [(rows, counts)]
        return counts
