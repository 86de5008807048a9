"""What every statistic promises.

The protected unit is a row or, with persons, all of one person's rows. `Counting` gives each row a
mass, and a unit's masses add up to at most 1. A statistic multiplies each row's term by its mass, so
a unit's term is a convex mix of rows' terms and zero. A bound on the distance between any two rows'
terms, zero among them, therefore holds between any two units.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from dpqr_torch.statistics.rows import NARROW, Array, Block, Floats, Indices, Rows, to_numpy


@dataclass(frozen=True)
class Sensitivity:
    """How far a value can move when one unit is replaced by any other, NaN and infinity included.

    `entry` bounds each entry, and `l2` the Euclidean norm of all entries together. A bound that
    is not declared is infinite, and the gate refuses a release that would need it. Of a table of
    curves, at most `curves` move at all.
    """

    entry: float = math.inf
    l2: float = math.inf
    curves: float = math.inf


class Reading(ABC):
    """What the gate can release: a function of one statistic's sum over all sites.

    Subclasses are frozen dataclasses of public or released values.
    """

    @property
    @abstractmethod
    def source(self) -> Statistic: ...

    @property
    @abstractmethod
    def sensitivity(self) -> Sensitivity: ...

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]: ...

    @abstractmethod
    def read(self, total: Floats) -> Floats: ...


class Statistic(Reading):
    """A sum over rows, which sites compute. The gate can release it whole."""

    @property
    def source(self) -> Statistic:
        return self

    def read(self, total: Floats) -> Floats:
        return total

    @property
    def width(self) -> int:
        """How many columns it copies, if they may be many."""
        return 0

    @abstractmethod
    def block_sum(self, block: Block) -> Array: ...

    def finish(self, total: Floats, rows: Rows) -> Floats:
        """Turn the sum of the block sums into the statistic."""
        return total

    def compute(self, rows: Rows) -> Floats:
        return compute_all([self], rows)[0]


@dataclass(frozen=True, eq=False)
class Part(Reading):
    """A reading of `whole`, which is itself a reading."""

    whole: Reading

    @property
    def source(self) -> Statistic:
        return self.whole.source


@dataclass(frozen=True, eq=False)
class Entries(Part):
    """Some entries of a reading, by their flat positions."""

    at: Indices

    @property
    def sensitivity(self) -> Sensitivity:
        entry = self.whole.sensitivity.entry
        return Sensitivity(entry, entry * math.sqrt(self.at.size))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.at.shape

    def read(self, total: Floats) -> Floats:
        return self.whole.read(total).ravel()[self.at]


@dataclass(frozen=True, eq=False)
class Triangle(Part):
    """The upper triangle of a symmetric matrix. Entries off the diagonal count sqrt(2) times, which keeps norms."""

    @property
    def sensitivity(self) -> Sensitivity:
        return Sensitivity(l2=self.whole.sensitivity.l2)

    @property
    def shape(self) -> tuple[int, ...]:
        return (math.comb(self.whole.shape[0] + 1, 2),)

    def read(self, total: Floats) -> Floats:
        matrix, (down, across) = self.whole.read(total), np.triu_indices(self.whole.shape[0])
        return (matrix + matrix.T)[down, across] / np.where(down == across, 2, math.sqrt(2))

    def matrix(self, values: Floats) -> Floats:
        """Undo `read`, for values that have been released."""
        size = self.whole.shape[0]
        upper = np.zeros((size, size))
        upper[np.triu_indices(size)] = values
        return (upper + upper.T) / np.where(np.eye(size), 2, math.sqrt(2))


def compute_all(statistics: Sequence[Statistic], rows: Rows) -> list[Floats]:
    """Return the exact sums over these rows, in one pass. They must go to the gate and nowhere else."""
    narrow = [statistic for statistic in statistics if statistic.width <= NARROW]
    wide = [statistic for statistic in statistics if statistic.width > NARROW]
    totals: dict[Statistic, Floats] = {}
    with np.errstate(all="ignore"):  # an overflow warning would tell of an extreme row
        for block in rows.blocks:
            _add(totals, narrow, [block])
            if wide:
                _add(totals, wide, block.pieces(max(statistic.width for statistic in wide)))
        return [statistic.finish(totals[statistic], rows) for statistic in statistics]


def _add(totals: dict[Statistic, Floats], statistics: Sequence[Statistic], blocks: Iterable[Block]) -> None:
    for block in blocks:
        for statistic in dict.fromkeys(statistics):
            total = to_numpy(statistic.block_sum(block))
            totals[statistic] = totals[statistic] + total if statistic in totals else total
