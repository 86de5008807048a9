"""Counts of residuals on a public grid, and the rising curves whose zero is a quantile.

A grid of g rising `edges` makes g + 1 cells, each open on the left and closed on the right.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dpqr_torch.statistics.base import Sensitivity, Statistic
from dpqr_torch.statistics.rows import Block, Floats, to_numpy
from dpqr_torch.statistics.terms import Predictor


@dataclass(frozen=True, eq=False)
class ResidualCounts(Statistic):
    """A histogram of the residuals, or of their `sizes`. A replaced row leaves one cell and enters another."""

    predictor: Predictor
    edges: Floats
    sizes: bool = False

    @property
    def sensitivity(self) -> Sensitivity:
        return Sensitivity(entry=1.0, l2=math.sqrt(2))

    @property
    def shape(self) -> tuple[int, ...]:
        return 1, len(self.edges) + 1

    def block_sum(self, block: Block) -> Floats:
        residuals, masses = to_numpy(self.predictor.residuals(block)), self.predictor.counting.masses(block)
        values = abs(residuals) if self.sizes else residuals
        if masses is None:  # sorting is quicker than a search for each row, and puts NaN last
            ends = np.searchsorted(np.sort(values), np.r_[self.edges, np.inf], "right")
            return np.diff(ends, prepend=0)[None].astype(float)
        masses = np.where(np.isnan(values), 0, masses)
        return np.bincount(np.searchsorted(self.edges, values), masses, len(self.edges) + 1)[None].astype(float)


@dataclass(frozen=True, eq=False)
class ResidualRanks(ResidualCounts):
    """The sum of 1(value <= edge) - level at each edge, and last at infinity. A row adds -level, 0 or 1 - level."""

    level: float = 0.5

    @property
    def sensitivity(self) -> Sensitivity:
        return Sensitivity(entry=1.0)

    def block_sum(self, block: Block) -> Floats:
        below = super().block_sum(block).cumsum(1)
        return below - self.level * below[:, -1:]


@dataclass(frozen=True, eq=False)
class SiteRanks(Statistic):
    """For each site, a curve that crosses zero at a quantile of its residuals. A row adds -level, 0 or 1 - level.

    A unit is replaced within its site, so it moves one curve alone.
    """

    predictor: Predictor
    names: Sequence[str]
    edges: Floats
    level: float

    @property
    def sensitivity(self) -> Sensitivity:
        return Sensitivity(entry=1.0, curves=1)

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.names), len(self.edges) + 1

    def block_sum(self, block: Block) -> Floats:
        cell = np.searchsorted(self.edges, to_numpy(self.predictor.residuals(block)))
        cell += block.site_among(self.names) * self.shape[1]
        counts = np.bincount(cell, to_numpy(self.predictor.masses(block)), math.prod(self.shape))
        below = counts.reshape(self.shape).cumsum(1)
        return below - self.level * below[:, -1:]
