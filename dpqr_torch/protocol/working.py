"""The state that the Newton steps carry forward. All of it is released."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from dpqr_torch.statistics import Predictor
from dpqr_torch.statistics.rows import Floats


@dataclass(frozen=True)
class WorkingFit:
    """A fit on its way.

    Attributes:
        predictor: The support and its coefficients.
        gram: The Gram matrix of the support, intercept first.
        spread: The bandwidth h, which `near_mass` of the residuals stay within.
        error: The variance, for each whitened coordinate, that noise and unfinished steps have left.
        smoothing: Widens the score's jump for a response with heavy ties, where a fit would
            otherwise stick at the tied value. It shrinks with every step.
    """

    predictor: Predictor
    gram: Floats
    spread: float
    error: float = math.inf
    smoothing: float = 0.0

    def moved(self, change: Floats) -> WorkingFit:
        return replace(self, predictor=replace(self.predictor, coefficients=self.predictor.coefficients + change))

    def shrunk_towards(self, anchor: Predictor) -> WorkingFit:
        """Move towards `anchor` as far as privacy noise explains the gap, by the James-Stein rule."""
        slopes = dict(zip(anchor.columns, anchor.coefficients[1:], strict=True))
        target = np.r_[anchor.coefficients[0], [slopes.get(column, 0.0) for column in self.predictor.columns]]
        gap = target - self.predictor.coefficients
        explained, observed = max(len(gap) - 2, 0) * self.error, gap @ self.gram @ gap
        return self.moved(gap if observed <= explained else gap * explained / observed)


@dataclass(frozen=True)
class Step:
    """A move from `start` along `direction`, whose `size` is a guess until it has been searched.

    Attributes:
        radius: The clipping radius that the step used, in typical row lengths.
        gained: How many new columns were clearly told from zero.
        settled: The move is no larger than noise, or negligible beside the sampling error.
        smoothed: The smoothing, not the residuals, set the bandwidth.
    """

    start: WorkingFit
    direction: Floats
    size: float
    quantile: float
    radius: float
    gained: int
    settled: bool
    smoothed: bool

    @property
    def end(self) -> WorkingFit:
        return self.start.moved(self.size * self.direction)
