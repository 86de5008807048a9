"""What has been released, or declared, about the response and each column."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from dpqr_torch.schema import Term
from dpqr_torch.statistics import Counting, Histograms, Predictor
from dpqr_torch.statistics.rows import Flags, Floats, Indices

LEAST_PRESENT = 0.1
"""A column that fewer rows have than this is left out, because a fit uses complete rows alone."""

_FEW_STRAYS = 0.002  # of the rows: fewer are outliers, which inference allows for like any far rows

_SHORT, _LONG = 2.0, 3.3  # reaches: that of a dummy set in a seventh of the rows, and one past an exponential law's


class Tail(IntEnum):
    """What a look at a column's far rows has shown. Without one, its tail counts as ordinary."""

    SHORT, ORDINARY, LONG = range(3)

    @classmethod
    def of(cls, reach: Floats, may_be_short: Flags | bool, may_be_long: Flags | bool) -> Indices:
        return np.select(
            [may_be_short & (reach < _SHORT), may_be_long & (reach > _LONG)], [cls.SHORT, cls.LONG], cls.ORDINARY
        )


@dataclass
class Scales:
    """Each array has an entry for each column, and last one for the response.

    Attributes:
        median: A typical value. If rows are `tied`, it is their common value.
        tied: The fraction of rows that hold exactly the median.
        centre, scale: Roughly the mean and the deviation. `scale` is NaN until it is known.
        reach: How many scales from the centre the rows lie that carry most of the variance. It is
            the root of the kurtosis: about 10 for a dummy that is set in 1% of the rows.
        present: The fraction of rows that have a value.
        stray: The fraction of rows that lie far out, beyond a gap, and that the scale ignores.
        tail: A `Tail`.
        origin, unit: Selection counts (x - origin) / unit on its grid.
    """

    median: Floats
    tied: Floats
    centre: Floats
    scale: Floats
    reach: Floats
    present: Floats
    stray: Floats
    tail: Indices
    origin: Floats
    unit: Floats

    @classmethod
    def declared(cls, terms: Sequence[Term], columns: int, standardised: bool) -> Scales:
        """Take the centres and scales that the schema's terms declare. The others' are 0 and 1 if `standardised`."""
        centre, scale = np.zeros(columns + 1), np.r_[np.full(columns, 1.0 if standardised else np.nan), np.nan]
        for position, term in enumerate(terms):
            if not np.isnan(term.scale):
                centre[position], scale[position] = term.centre, term.scale
        zeros, ones = np.zeros(len(scale)), np.ones(len(scale))
        unit, tail = np.nan_to_num(scale, nan=1.0), np.full(len(scale), Tail.ORDINARY)
        return cls(centre.copy(), zeros, centre, scale, ones.copy(), ones, zeros.copy(), tail, centre.copy(), unit)

    def unknown(self, columns: Indices) -> Indices:
        return columns[np.isnan(self.scale[columns])]

    @property
    def with_strays(self) -> Indices:
        return np.flatnonzero(self.stray[:-1] > _FEW_STRAYS)

    def usable(self, columns: Indices) -> Indices:
        """Return those that have a scale, and that would leave a fit some complete rows."""
        return columns[~np.isnan(self.scale[columns]) & (self.present[columns] > LEAST_PRESENT)]

    def histograms(self, columns: Indices, counting: Counting, split: Predictor | None = None) -> Histograms:
        return Histograms(columns, self.origin[columns], self.unit[columns], counting, split=split)
