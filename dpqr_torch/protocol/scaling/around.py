"""What the steps of describing a column hand to each other. Lengths are in the histogram's unit."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from dpqr_torch.protocol.scaling.scales import Tail
from dpqr_torch.statistics import Histograms, Shares
from dpqr_torch.statistics.rows import Floats, Indices

STRAY, STRAY_DEVIATIONS = 24, 5
"""Rows are stray beyond a gap and this many scales out, if they stand so many noise deviations clear."""


@dataclass(frozen=True)
class Around:
    """The median cells of the columns at the positions `which` in a histogram.

    Attributes:
        middle, half: The middle of the cell, and half its width, which is 0 if it holds one value alone.
        lean: The share of all rows above the cell, less that below. `sd` is the noise on a share.
        inside, present: The shares in the cell, and with any value.
    """

    seen: Histograms
    which: Indices
    subject: str
    sd: float
    cell: Indices
    middle: Floats
    half: Floats
    lean: Floats
    inside: Floats
    present: Floats

    def only(self, at: Indices) -> Around:
        parts: list[Any] = [part[at] if isinstance(part, np.ndarray) else part for part in vars(self).values()]
        return Around(*parts)

    def shells(self, radii: Floats) -> Shares:
        """Count the rows between these distances from the middle, and in the cell, in the order of their values."""
        position, cell, middle = self.seen.grid.position, self.cell[:, None], self.middle[:, None]
        low, high = np.minimum(position(middle - radii), cell), np.maximum(position(middle + radii), cell + 1)
        end = np.full_like(cell, self.seen.grid.cells - 1)
        return Shares(self.seen, self.which, np.c_[0 * cell, low[:, ::-1], cell, cell + 1, high, end])


def by_side(shells: Floats) -> Floats:
    """Arrange what `Around.shells` gave as columns by 2 sides by shells, from the inside out."""
    half = shells.shape[1] // 2
    return np.stack([shells[:, :half][:, ::-1], shells[:, half + 1 :]], axis=1)


@dataclass
class Shape:
    """The mean's `shift` from the median, and the rest as in `Scales`. A scale of 0 or infinity lies off the grid."""

    shift: Floats
    scale: Floats
    reach: Floats
    tied: Floats
    stray: Floats
    tail: Indices

    @classmethod
    def unknown(cls, count: int) -> Shape:
        shift, tied, stray = np.zeros((3, count))
        return cls(shift, np.full(count, np.nan), np.ones(count), tied, stray, np.full(count, Tail.ORDINARY))

    def fill(self, at: Indices, part: Shape) -> None:
        for each in fields(self):
            getattr(self, each.name)[at] = getattr(part, each.name)
