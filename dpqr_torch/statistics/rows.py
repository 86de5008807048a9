"""A site's rows, in blocks that are small enough to copy.

A value that is NaN or infinite is missing. A missing covariate stands at its column's centre, and a
row whose response is missing adds nothing to a statistic of the residuals.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, TypeAlias, TypeVar

import numpy as np
from array_api_compat import array_namespace, device, is_torch_array
from numpy.typing import NDArray

Array: TypeAlias = Any  # a NumPy array or a torch tensor
Floats: TypeAlias = NDArray[np.floating[Any]]
Indices: TypeAlias = NDArray[np.intp]
T = TypeVar("T")

NARROW = 64
"""A statistic that reads up to this many columns gets whole blocks, which remember their last work."""

_BLOCK_ROWS = 2**15
_PIECE_CELLS = 2**17
_PIECE_ROWS = 64  # pieces are a multiple of this, so that their bits fill whole words


class Block:
    """A run of rows. `x` may also be a SciPy CSR matrix, of which only parts are ever made dense."""

    def __init__(self, x: Any, y: Array, sites: Sequence[str], site_of_row: Indices | None) -> None:
        self.xp: Any = np if isinstance(y, np.ndarray) else array_namespace(y)
        self._x, self._y = x, y
        self.sites, self.site_of_row = sites, site_of_row
        self._remembered: dict[str, tuple[Any, Any]] = {}

    def __len__(self) -> int:
        return len(self._y)

    def pieces(self, columns: int) -> Iterator[Block]:
        """Split into pieces whose `columns` fit in a processor's cache."""
        size = max(_PIECE_CELLS // columns // _PIECE_ROWS, 1) * _PIECE_ROWS
        return _split(self._x, self._y, self.sites, self.site_of_row, size)

    @cached_property
    def y(self) -> Array:
        return self._missing_as_nan(self._y)

    @property
    def answered(self) -> Array:
        """1 for a row with a response, else 0."""
        return self.floats(~self.xp.isnan(self.y))

    def raw(self, which: Indices | None = None) -> Array:
        """Return some columns, or all, as they are stored. Do not write to them."""
        x = self._x if which is None else self._x[:, self.constant(which)]
        return x.toarray() if is_sparse(x) else x

    def columns(self, which: Indices | None = None) -> Array:
        """Return a copy of some columns, or all, in float64 with NaN for what is missing."""
        return self._missing_as_nan(self.raw(which))

    def at_site(self, site: str) -> Array:
        """Return 1 for a row that this site holds, else 0. Which site holds a row is public."""
        held = np.array([name == site for name in self.sites], np.float64)
        return self.constant(np.repeat(held, len(self)) if self.site_of_row is None else held[self.site_of_row])

    def remembered(self, slot: str, key: Any, make: Callable[[], T]) -> T:
        """Return `make()`, or what it gave the last time that this slot was asked with an equal key."""
        if slot not in self._remembered or self._remembered[slot][0] != key:
            self._remembered[slot] = key, make()
        return self._remembered[slot][1]

    def constant(self, values: NDArray[Any]) -> Array:
        """Put public values on the rows' device."""
        return values if self.xp is np else self.xp.asarray(values.copy(), device=device(self._y))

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

    def __init__(self, x: Any, y: Array) -> None:
        self.x, self.y = x, y
        self.blocks = list(_split(x, y, (), None, _BLOCK_ROWS))
        self.held_by(["all"])

    def __len__(self) -> int:
        return len(self.y)

    def held_by(self, sites: Sequence[str], site_of_row: Indices | None = None) -> Rows:
        """Say which site holds these rows, or, by its position in `sites`, which holds each."""
        self.sites = sites
        self.site_sizes = np.array([len(self)]) if site_of_row is None else np.bincount(site_of_row)
        for start, block in zip(range(0, len(self), _BLOCK_ROWS), self.blocks, strict=True):
            block.sites = sites
            block.site_of_row = None if site_of_row is None else site_of_row[start : start + _BLOCK_ROWS]
        return self


def is_sparse(values: Any) -> bool:
    return hasattr(values, "tocsr")


def to_numpy(values: Array, dtype: Any = np.float64) -> NDArray[Any]:
    """Return an array, a tensor or a sparse matrix as a NumPy array."""
    if is_torch_array(values):
        values = values.detach().cpu()
        values = values.double() if values.is_floating_point() else values  # NumPy lacks bfloat16
    return np.asarray(values.toarray() if is_sparse(values) else values, dtype=dtype)


def _split(x: Any, y: Array, sites: Sequence[str], site_of_row: Indices | None, size: int) -> Iterator[Block]:
    for start in range(0, len(y), size):
        part = slice(start, start + size)
        yield Block(x[part], y[part], sites, None if site_of_row is None else site_of_row[part])
