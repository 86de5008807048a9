"""What each row counts for. It depends on the row's own unit, and on no other."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from dpqr_torch.statistics.fields import Count, Limit, Positive
from dpqr_torch.statistics.rows import Block, Floats, to_numpy

_HEAVIEST = 1e12


@dataclass(frozen=True)
class Counting:
    """Gives each row a share of its unit, and a survey weight.

    Of a unit's n rows with a positive weight, each has the share 1 / max(n, `rows_per_person`). It is 0
    if the row lacks the response or one of the `required` columns, or is not zero in one of `excluded`.
    Its weight is min(survey weight, `max_weight`) / `usual_weight`, or 1 if there is no `usual_weight`.
    """

    rows_per_person: Count = 1
    usual_weight: Positive | None = None
    max_weight: Limit = math.inf
    required: tuple[int, ...] = ()
    excluded: tuple[int, ...] = ()

    def shares(self, block: Block) -> Floats:
        """Return each row's share. Do not write to them."""
        return block.remembered("shares", self, lambda: self._shares(block))

    def weights(self, block: Block) -> Floats:
        """Return each row's weight, which may be above 1. Do not write to them."""
        return block.remembered("weights", self, lambda: self._weights(block))

    def masses(self, block: Block) -> Floats:
        """Return what each row adds to a count: its share, times its weight up to 1."""
        if self.usual_weight is None:
            return self.shares(block)
        return self.shares(block) * np.minimum(self.weights(block), 1)

    def _shares(self, block: Block) -> Floats:
        weighted = ~np.isnan(block.positive_weights)
        shares = weighted / self.rows_per_person
        if block.person_of_row is not None:
            counts = np.add.reduceat(weighted.astype(float), block.unit_starts)
            sizes = np.diff(block.unit_starts, append=len(block))
            shares = weighted / np.repeat(np.maximum(counts, self.rows_per_person), sizes)
        usable = ~np.isnan(to_numpy(block.y))
        if self.required:
            usable &= np.isfinite(to_numpy(block.raw(np.array(self.required)), None)).all(1)
        if self.excluded:
            usable &= (to_numpy(block.raw(np.array(self.excluded)), None) == 0).all(1)
        return shares * usable

    def _weights(self, block: Block) -> Floats:
        if self.usual_weight is None:
            return np.ones(len(block))
        weights = np.minimum(np.nan_to_num(block.positive_weights), self.max_weight)
        return (weights / self.usual_weight).clip(0, _HEAVIEST)
