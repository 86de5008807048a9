"""What has been released, or declared, about the response and each column."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from dpqr_torch.protocol.describe.summary import Summary
from dpqr_torch.schema import Term
from dpqr_torch.statistics.rows import RESPONSE, Floats, Indices

LEAST_PRESENT = 0.1
"""A column that fewer rows have than this is left out, because a fit uses complete rows alone."""

_UNKNOWN = Summary()


class Scales(dict[int, Summary]):
    """A summary for each column that has been looked at or declared, by its position.

    Attributes:
        indicators: For each column that the schema says is 0 or 1, the columns that it is made of. A row
            has a 1 in at most one of the indicators that are made of the same columns.
    """

    def __init__(self, terms: Sequence[Term], columns: int, standardised: bool) -> None:
        """Take the centres and scales that the schema declares. The others' are 0 and 1 if `standardised`."""
        super().__init__(dict.fromkeys(range(columns) if standardised else (), Summary(0.0, 1.0)))
        for position, term in enumerate(terms):
            if not math.isnan(term.scale):
                self[position] = Summary(term.centre, term.scale)
        self.indicators = {position: term.sources for position, term in enumerate(terms) if term.indicator}
        self._products = {position for position, term in enumerate(terms) if len(term.sources) > 1}

    @property
    def response(self) -> Summary:
        return self[RESPONSE]

    def of(self, columns: Indices, field: str) -> Floats:
        """Return one field of these columns' summaries."""
        return np.array([getattr(self.get(column, _UNKNOWN), field) for column in columns.tolist()], float)

    def snapshot(self, columns: Indices) -> dict[int, Summary]:
        """Return the summaries that an ask rests on. Another level may replace them before its answer is read."""
        return {column: self[column] for column in columns.tolist()}

    def undescribed(self, columns: Indices) -> Indices:
        return columns[[column not in self for column in columns.tolist()]]

    def usable(self, columns: Indices) -> Indices:
        """Return those that have a scale, and that would leave a fit some complete rows."""
        return columns[~np.isnan(self.of(columns, "scale")) & (self.of(columns, "present") > LEAST_PRESENT)]

    def all_zero(self, columns: Indices) -> Indices:
        """Return those in which no value but 0 was seen."""
        return columns[(self.of(columns, "zeros") == 1) & (self.of(columns, "present") > LEAST_PRESENT)]

    @property
    def described(self) -> Indices:
        return np.array(sorted(column for column in self if column >= 0), np.intp)

    @property
    def counted(self) -> Indices:
        """The columns whose summary comes from a histogram."""
        return np.array(sorted(column for column, own in self.items() if column >= 0 and own.mass), np.intp)

    @property
    def with_strays(self) -> Indices:
        """The columns with a cluster of far values. In an interaction, such a cluster is only a rare level."""
        columns = {column for column, own in self.items() if column >= 0 and own.strays}
        return np.array(sorted(columns - self._products), np.intp)
