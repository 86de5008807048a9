"""What every statistic promises."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from dpqr_torch.statistics.rows import Array, Block, Floats, Rows, to_numpy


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

    def compute(self, rows: Rows) -> Floats:
        """Return the exact sum over these rows. It must go to the gate and nowhere else."""
        total = np.zeros(self.shape)
        with np.errstate(all="ignore"):  # an overflow warning would tell of an extreme row
            for block in rows.blocks_for(self.width):
                total += to_numpy(self.block_sum(block))
        return total
