"""The kernel's window, and a check that the residuals have a density at zero."""

from __future__ import annotations

from statistics import NormalDist

import numpy as np

from dpqr_torch.protocol.inference.context import Level
from dpqr_torch.protocol.response import Location, pick_value
from dpqr_torch.protocol.study import Rounds, Study
from dpqr_torch.protocol.working import WorkingFit
from dpqr_torch.statistics import ResidualCounts, ResidualRanks

_GRID = 2.0 ** np.arange(-14, 12, 0.0625)
# Edges of a histogram of the residuals, in windows.
_NEAR = np.arange(-3, 3.1, 0.25)
_FAR = np.array([12.0, 48, 192])
_CLEAR = 4.5  # noise deviations
_ROWS_OVER_NOISE = 75  # wanted within the window, for each target


def window_mass(study: Study, quantile: float, targets: int, share: float) -> float:
    """Return the fraction of rows in the window: Hall and Sheather's rule, widened for the privacy noise."""
    z = NormalDist().inv_cdf(quantile)
    rule = 2 * (1.96**2 * 1.5 * NormalDist().pdf(z) ** 2 / (2 * z**2 + 1) / study.rows) ** (1 / 3)
    return min(
        max(1.5 * rule, _ROWS_OVER_NOISE * (2 + targets) / study.resolution(share)), 0.4, min(quantile, 1 - quantile)
    )


def find_window(study: Study, fit: WorkingFit, mass: float, share: float) -> Rounds[float]:
    """Return the half-width that holds `mass` of the residuals."""
    sizes = ResidualRanks(fit.predictor, mass, fit.spread * _GRID, beyond=-1.0)
    yield [sizes]
    return pick_value(study, sizes, share, "window of the kernel Hessian")


def has_ties(level: Level, location: Location, share: float) -> Rounds[bool]:
    """Look for a spike in the residuals near zero, or for a gap between a cluster there and the rest."""
    counts = ResidualCounts(level.fit.predictor, level.window * np.r_[-_FAR[::-1], _NEAR, _FAR])
    yield [counts]
    noisy = level.study.gate.gaussian(counts, share, "ties among the residuals")
    far = len(_FAR) + 1

    near = noisy.value[far:-far]
    # Squared second differences are 2 to 6 times the squared counts for spikes, and under 1 for a density.
    chance = len(near) * (noisy.sd**2 + max(near.mean(), 1))
    spike = np.sum(np.diff(near, 2) ** 2) > 1.1 * max(near @ near - chance, 0) + 6 * _CLEAR * chance

    shells = noisy.value[:far][::-1] + noisy.value[-far:]
    outside = np.cumsum(shells[::-1])[::-1]
    gap = np.any(((outside > 0.1 * level.study.rows) & (shells + _CLEAR * noisy.sd < 0.15 * outside))[:-1])
    on_the_tie = location.tied and level.window < 0.5 * level.mass * location.spread
    return bool(spike or gap or on_the_tie)
