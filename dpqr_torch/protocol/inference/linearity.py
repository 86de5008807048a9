"""How long a debiasing step may be. The score is linear only while the fit crosses few of the rows in its tail."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dpqr_torch.protocol.fit.estimate import Estimate
from dpqr_torch.protocol.fit.moments import Moments
from dpqr_torch.protocol.fit.residuals import tail_of
from dpqr_torch.statistics.rows import Flags, Floats

_DENSITY_MARGIN = 2  # the rows that a coordinate moves may be this many times as dense as its curvature says


@dataclass(frozen=True)
class BoundedStep:
    """A Newton step along a whitened basis, times mass and density.

    Attributes:
        cut: The coordinates that were cut short. Once one has moved the fit across all of its own rows in the
            tail, its score says no more.
        tail_crossed: The fraction of all rows in the tail that the step moves the fit across.
    """

    step: Floats
    cut: Flags
    tail_crossed: float

    @classmethod
    def of(cls, fit: Estimate, quantile: float, score: Floats, curvature: Moments, carriers: Floats) -> BoundedStep:
        """`carriers` is the fraction of the rows that each coordinate moves."""
        rows_in_tail, full = fit.mass * tail_of(quantile), score @ curvature.inverse
        density = np.minimum(_DENSITY_MARGIN * np.diag(curvature.matrix), 1)  # relative to that of all rows
        most = rows_in_tail * np.sqrt(carriers) / density
        step = full.clip(-most, most)
        mean_size = np.minimum(2 * np.sqrt(carriers), 1)  # of a standardised dummy, and at most 1 for any column
        return cls(step, abs(full) > most, float(np.linalg.norm(step * density * mean_size)) / rows_in_tail)
