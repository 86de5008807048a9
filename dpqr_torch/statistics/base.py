"""What every statistic promises.

The protected unit is a row or, with persons, all of one person's rows. `Counting` gives each row a
share, and a unit's shares add up to at most 1. A statistic multiplies each row's term by its share, so
a unit's term is a convex mix of rows' terms and zero. A bound on the distance between any two rows'
terms, zero among them, therefore holds between any two units.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from dpqr_torch.statistics.rows import NARROW, Array, Block, Floats, Rows, to_numpy


@dataclass(frozen=True)
class Sensitivity:
    """How far a sum can move when one unit is replaced by any other, NaN and infinity included.

    `l2` bounds the Euclidean norm of all entries together. `entry` bounds each entry, where that is tighter.
    """

    l2: float
    entry: float = math.inf


class Statistic(ABC):
    """A sum over rows, which sites compute. Subclasses are frozen dataclasses of public or released values."""

    @property
    @abstractmethod
    def sensitivity(self) -> Sensitivity: ...

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]: ...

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


class SymmetricStatistic(Statistic):
    """A symmetric matrix, of which the upper triangle is sent. Entries off the diagonal count sqrt(2) times.

    That keeps the matrix's Frobenius norm.
    """

    @property
    @abstractmethod
    def size(self) -> int: ...

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.size * (self.size + 1) // 2,)

    def finish(self, total: Floats, rows: Rows) -> Floats:
        down, across = np.triu_indices(self.size)
        return (total + total.T)[down, across] / np.where(down == across, 2, math.sqrt(2))


def unpacked(triangle: Floats) -> Floats:
    """Return the matrix that a `SymmetricStatistic` sent."""
    size = math.isqrt(2 * len(triangle))
    upper = np.zeros((size, size))
    upper[np.triu_indices(size)] = triangle
    return (upper + upper.T) / np.where(np.eye(size), 2, math.sqrt(2))


class Scores(ABC):
    """A score for each of some columns, read from a statistic's exact total. The gate picks the largest.

    Only a coordinator that adds the noise itself can do that.
    """

    @property
    @abstractmethod
    def source(self) -> Statistic: ...

    @property
    @abstractmethod
    def bound(self) -> float:
        """How far each score can move when one unit is replaced."""

    @abstractmethod
    def read(self, total: Floats) -> Floats: ...


def compute_all(statistics: Sequence[Statistic], rows: Rows) -> list[Floats]:
    """Return the exact sums over these rows, in one pass. They must get their noise and go nowhere else."""
    narrow = [statistic for statistic in statistics if statistic.width <= NARROW]
    wide = [statistic for statistic in statistics if statistic.width > NARROW]
    totals: dict[Statistic, Floats] = {}
    with np.errstate(all="ignore"):  # an overflow warning would tell of an extreme row
        for block in rows.blocks:
            _add(totals, narrow, [block])
            if wide:
                _add(totals, wide, block.pieces(max(statistic.width for statistic in wide)))
            block.end_round(keep_design=len(rows.blocks) == 1)  # that of a large table would double the memory
        return [statistic.finish(totals[statistic].copy(), rows) for statistic in statistics]


def _add(totals: dict[Statistic, Floats], statistics: Sequence[Statistic], blocks: Iterable[Block]) -> None:
    for block in blocks:
        for statistic in dict.fromkeys(statistics):
            total = to_numpy(statistic.block_sum(block))
            totals[statistic] = totals[statistic] + total if statistic in totals else total
