"""What every statistic promises."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from dpqr_torch.statistics.rows import NARROW, Array, Block, Floats, Rows, to_numpy


@dataclass(frozen=True)
class Sensitivity:
    """How far a sum can move when one row is replaced by any other, NaN and infinity included.

    `entry` bounds each entry, and `l2` the Euclidean norm of all entries together. A bound that
    is not declared is infinite, and the gate refuses a release that would need it.
    """

    entry: float = math.inf
    l2: float = math.inf


class Statistic(ABC):
    """A sum over rows. Subclasses are frozen dataclasses of public or released values."""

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


def compute_all(statistics: Sequence[Statistic], rows: Rows) -> list[Floats]:
    """Return the exact sums over these rows, in one pass. They must go to the gate and nowhere else."""
    narrow = [statistic for statistic in statistics if statistic.width <= NARROW]
    wide = [statistic for statistic in statistics if statistic.width > NARROW]
    totals: dict[Statistic, Floats] = dict.fromkeys(statistics, np.zeros(()))
    with np.errstate(all="ignore"):  # an overflow warning would tell of an extreme row
        for block in rows.blocks:
            pieces = block.pieces(max(statistic.width for statistic in wide)) if wide else ()
            for statistic, total in (_sums(narrow, [block]) | _sums(wide, pieces)).items():
                totals[statistic] = totals[statistic] + total
        return [statistic.finish(totals[statistic], rows) for statistic in statistics]


def _sums(statistics: Sequence[Statistic], blocks: Iterable[Block]) -> dict[Statistic, Floats]:
    sums: dict[Statistic, Floats] = dict.fromkeys(statistics, np.zeros(()))
    for block in blocks:
        for statistic in sums:
            sums[statistic] = sums[statistic] + to_numpy(statistic.block_sum(block))
    return sums
