"""Private quantiles of the residuals: the window around zero, and the shift to another level."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from dpqr_torch.protocol.fit.working import WorkingFit
from dpqr_torch.protocol.study import Purse, Rounds, Study
from dpqr_torch.statistics import Predictor, ResidualRanks
from dpqr_torch.statistics.rows import Floats

RESOLVED = 8.5
"""The noise scales that a tail must hold, or else a pick of its quantile drifts past its last row."""

_WINDOWS = 2.0 ** np.arange(-10, 4.1, 0.125)  # in units of the last one
_WINDOW_ROWS = 14  # noise scales within the window, which gives its width to a tenth
_FEWEST_ROWS = 150  # within the window, for the same precision
_SHIFT_REACH = 200  # in scales of the response
_TAIL_GROWTH = 0.75  # a far quantile grows as this power of -log(2 tail): between a normal and an exponential law's
_MOST_STRETCH = 2


def tail_of(quantile: float) -> float:
    return min(quantile, 1 - quantile)


def inwards(quantile: float, least_tail: float) -> float:
    """Return the nearest level that leaves at least this fraction of the rows on each side."""
    least_tail = min(least_tail, 0.5)
    return min(max(quantile, least_tail), 1 - least_tail)


def widest_mass(quantile: float) -> float:
    """Return the largest fraction of residuals that a density is measured on: fewer in a tail."""
    return min(0.5, 1.5 * tail_of(quantile))


@dataclass(frozen=True)
class Window:
    """Measures the residuals' density at zero, by the half-width that holds `mass` of them."""

    mass: float
    ranks: ResidualRanks

    @classmethod
    def around(cls, study: Study, fit: WorkingFit, quantile: float, share: float) -> Window:
        """Narrow the window, by up to a third, where the rows and `share` are plenty."""
        widest = widest_mass(quantile)
        mass = min(widest, max(widest / 3, _FEWEST_ROWS / study.size, 2 * _WINDOW_ROWS / study.resolution(share)))
        return cls(mass, ResidualRanks(fit.predictor, mass / (2 * fit.density) * _WINDOWS, sizes=True, level=mass))

    def release(self, study: Study, fit: WorkingFit, size: float, purse: Purse, most: float) -> WorkingFit:
        """Return the fit with its new density. If its last step was cut to a small `size`, the guess had overshot."""
        share = purse.take(study.share_for(_WINDOW_ROWS / self.mass, most=most))
        odds = -abs(np.log(np.r_[_WINDOWS, _WINDOWS[-1]]))  # a noisy pick is held near the last one
        cell = study.gate.crossing(self.ranks, share, "window around the fit", odds)[0]
        width = self.ranks.edges[np.clip([cell - 1, cell], 0, len(_WINDOWS) - 1)].mean()
        density = max(self.mass / (2 * width), fit.density * (size < 0.5))
        return replace(fit, density=min(density, 0.5 / fit.smoothing if fit.smoothing else math.inf))


def shift_grid(near: float, far: float, cells: int) -> Floats:
    """Return edges that are much finer than `near` around zero, and reach well past `far`."""
    end = math.asinh(_SHIFT_REACH * max(near, far) / near)
    return near * np.sinh(np.linspace(-end, end, cells))


def shift_to(
    study: Study, predictor: Predictor, quantile: float, near: float, far: float, share: float, median: float = 0.0
) -> Rounds[float]:
    """Return a quantile of the residuals, whose `median` is known.

    If the share does not resolve it, it is extrapolated from the nearest level that is resolved.
    """
    edges, level = shift_grid(near, far, 2000), inwards(quantile, RESOLVED / study.resolution(share))
    ranks = ResidualRanks(predictor, edges, level=level)
    yield [ranks]
    middles = (np.r_[edges[0], edges] + np.r_[edges, edges[-1]]) / 2
    odds = np.log(np.gradient(middles)) - 3 * np.log1p(abs(middles) / far)
    found = middles[study.gate.crossing(ranks, share, f"move the intercept to quantile {quantile:g}", odds)[0]]
    wanted, reached = (-math.log(2 * tail_of(each)) for each in (quantile, level))
    stretch = min((wanted / reached) ** _TAIL_GROWTH, _MOST_STRETCH) if reached > 0 else 1
    return float(median + (found - median) * stretch)
