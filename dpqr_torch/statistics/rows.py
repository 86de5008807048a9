"""A site's rows, in blocks that are small enough to copy. A value that is NaN or infinite is missing."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeAlias, TypeVar

import numpy as np
from array_api_compat import array_namespace, device, is_torch_array
from numpy.typing import NDArray

Array: TypeAlias = Any  # a NumPy array or a torch tensor
Floats: TypeAlias = NDArray[np.floating[Any]]
Indices: TypeAlias = NDArray[np.intp]
Flags: TypeAlias = NDArray[np.bool_]
T = TypeVar("T")

RESPONSE, WEIGHT = -1, -2
"""The response and the survey weight, where they stand among the positions of columns."""

NARROW = 64
"""A statistic that reads up to this many columns gets whole blocks, which remember its work."""

_BLOCK_ROWS = 2**15
_PIECE_CELLS = 2**17
_LASTING = ("shares", "weights", "cells")


@dataclass(eq=False)
class Block:
    """A run of whole units. `x` may also be a SciPy CSR matrix, of which only parts are ever made dense.

    `site_of_row` points into `sites`, and `person_of_row` never falls. Either is None if there is
    one site, or a person for each row.
    """

    x: Any
    stored_y: Array
    sites: Sequence[str]
    site_of_row: Indices | None
    person_of_row: Indices | None
    weights: Floats | None
    _remembered: dict[str, tuple[Any, Any]] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.stored_y)

    @cached_property
    def xp(self) -> Any:
        return np if isinstance(self.stored_y, np.ndarray) else array_namespace(self.stored_y)

    @cached_property
    def y(self) -> Array:
        return self.missing_as_nan(self.stored_y)

    @cached_property
    def unit_starts(self) -> Indices:
        """The first row of each unit."""
        if self.person_of_row is None:
            return np.arange(len(self))
        return np.flatnonzero(np.diff(self.person_of_row, prepend=-1))

    def pieces(self, columns: int) -> Iterator[Block]:
        """Split into pieces whose `columns` fit in a processor's cache."""
        return self.split(max(_PIECE_CELLS // max(columns, 1), 64))

    def split(self, rows: int) -> Iterator[Block]:
        """Split into blocks of about this many rows, never within a unit."""
        starts = self.unit_starts
        cuts = np.unique(starts[np.searchsorted(starts, np.arange(0, len(self), rows), "right") - 1])
        for start, end in itertools.pairwise([*cuts.tolist(), len(self)]):
            yield self.only(slice(start, end))

    def only(self, rows: slice | Indices) -> Block:
        index = rows if isinstance(rows, slice) else self.constant(rows)
        sites, persons, weights = (
            None if values is None else values[rows] for values in (self.site_of_row, self.person_of_row, self.weights)
        )
        return Block(self.x[index], self.stored_y[index], self.sites, sites, persons, weights)  # type: ignore[arg-type]

    def raw(self, which: Indices | None = None) -> Array:
        """Return some columns, or all, as they are stored. Do not write to them."""
        if which is not None and len(which) and which[0] < 0:
            return (self.y if which[0] == RESPONSE else self.constant(self.positive_weights))[:, None]
        x = self.x
        if which is not None and not np.array_equal(which, np.arange(x.shape[1])):
            x = x[:, self.constant(which)]
        return x.toarray() if is_sparse(x) else x

    @cached_property
    def positive_weights(self) -> Floats:
        """The survey weights, with NaN for one that is not a positive number."""
        weights = np.ones(len(self)) if self.weights is None else self.weights
        return np.where(np.isfinite(weights) & (weights > 0), weights, np.nan)

    def site_among(self, names: Sequence[str]) -> Indices:
        """Return the position of each row's site among `names`. Which site holds a row is public."""
        position = {name: index for index, name in enumerate(names)}
        own = np.array([position[name] for name in self.sites], np.intp)
        return np.repeat(own, len(self)) if self.site_of_row is None else own[self.site_of_row]

    def by_unit(self, terms: Array) -> Array:
        """Add up the rows of `terms` that belong to one unit."""
        if self.person_of_row is None:
            return terms
        return self.constant(np.add.reduceat(to_numpy(terms), self.unit_starts))

    def remembered(self, slot: str, key: Any, make: Callable[[], T]) -> T:
        """Return `make()`, or what it gave the last time that this slot was asked with an equal key."""
        if slot not in self._remembered or self._remembered[slot][0] != key:
            self._remembered[slot] = key, make()
        return self._remembered[slot][1]

    def end_round(self, keep_design: bool) -> None:
        """Forget what the next round will not ask for again."""
        lasting = (*_LASTING, "design") if keep_design else _LASTING
        self._remembered = {slot: kept for slot, kept in self._remembered.items() if slot in lasting}

    def product(self, matrix: Floats, design: Array) -> Array:
        """Return `design` times the transpose of `matrix`, with each row rounded alike wherever it stands.

        BLAS rounds a row according to its position, which with persons depends on other persons' counts
        of rows. One person could then move the terms of others. A sparse product has one order for all.
        """
        if self.person_of_row is None:
            return (self.constant(matrix) @ design.T).T
        from scipy.sparse import csr_array

        return self.constant(csr_array(matrix) @ to_numpy(design).T).T

    def constant(self, values: NDArray[Any]) -> Array:
        """Put NumPy values on the rows' device."""
        return values if self.xp is np else self.xp.asarray(values.copy(), device=device(self.stored_y))

    def floats(self, values: Array) -> Array:
        return self.xp.astype(values, self.xp.float64)

    def zero_if_missing(self, values: Array) -> Array:
        return self.xp.where(self.xp.isnan(values), 0.0, values)

    def missing_as_nan(self, values: Array) -> Array:
        values = self.floats(values)
        values[self.xp.isinf(values)] = np.nan
        return values


class Rows:
    """Covariates `x` (rows by columns) and response `y`, as arrays or as tensors on one device.

    `persons` numbers each row's person from 0, and `weights` holds survey weights in any unit.
    """

    def __init__(self, x: Any, y: Array, persons: Indices | None = None, weights: Floats | None = None) -> None:
        self.x, self.y, self.persons, self.weights = x, y, persons, weights
        self.sites: Sequence[str] = ["all"]
        self._site_of_row: Indices | None = None

    def __len__(self) -> int:
        return len(self.y)

    def held_by(self, sites: Sequence[str], site_of_row: Indices | None = None) -> Rows:
        """Say which site holds these rows, or, by its position in `sites`, which holds each."""
        if list(sites) != list(self.sites) or site_of_row is not self._site_of_row:
            self.sites, self._site_of_row = sites, site_of_row
            vars(self).pop("blocks", None)
        return self

    @cached_property
    def blocks(self) -> list[Block]:
        """The rows, with each person's together. The same person at two sites is two units."""
        whole = Block(self.x, self.y, self.sites, self._site_of_row, None, self.weights)
        if self.persons is not None:
            whole.person_of_row = self.persons * len(self.sites) + whole.site_among(self.sites)
            if np.any(np.diff(whole.person_of_row) < 0):
                whole = whole.only(np.argsort(whole.person_of_row, kind="stable"))
        return list(whole.split(_BLOCK_ROWS))

    @property
    def site_sizes(self) -> Indices:
        """The number of units at each site."""
        sites = [block.site_among(self.sites)[block.unit_starts] for block in self.blocks]
        return np.bincount(np.concatenate([np.zeros(0, np.intp), *sites]), minlength=len(self.sites))


def is_sparse(values: Any) -> bool:
    return hasattr(values, "tocsr")


def to_numpy(values: Array, dtype: Any = np.float64) -> NDArray[Any]:
    """Return an array, a tensor or a sparse matrix as a NumPy array. With no `dtype`, it keeps its own."""
    if is_torch_array(values):
        values = values.detach().cpu()
        values = values.double() if values.is_floating_point() else values  # NumPy lacks bfloat16
    return np.asarray(values.toarray() if is_sparse(values) else values, dtype=dtype)
