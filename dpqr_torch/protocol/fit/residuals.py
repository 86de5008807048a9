"""Quantiles of the residuals, from their noisy histogram: the density at zero, and the shift to another level."""

from __future__ import annotations

import math

import numpy as np
from scipy.optimize import isotonic_regression

from dpqr_torch.privacy.asks import Noisy
from dpqr_torch.statistics import Predictor, ResidualCounts
from dpqr_torch.statistics.rows import Floats

_WINDOWS = 2.0 ** np.array([-8, -6, -4, -2, -1, 0, 1, 2, 4])  # in half-widths that are expected to hold the window
_SHIFTS = np.sinh(np.linspace(-4.5, 4.5, 25)) / 2  # in spreads: a fifth of one apart near zero, and out to 22
_RESOLVED = 3.0  # noise deviations that a tail must hold for its quantile to be read
_TAIL_GROWTH = 0.75  # a far quantile grows as this power of -log(2 tail): between a normal and an exponential law's
_MOST_STRETCH = 2


def tail_of(quantile: float) -> float:
    return min(quantile, 1 - quantile)


def inwards(quantile: float, least_tail: float) -> float:
    """Return the nearest level that leaves at least this fraction of the rows on each side."""
    least_tail = min(least_tail, 0.5)
    return min(max(quantile, least_tail), 1 - least_tail)


def widest_window(quantile: float) -> float:
    """Return the largest share of the residuals that a density is measured on: less in a tail."""
    return min(0.5, 1.5 * tail_of(quantile))


def most_smoothing(quantile: float, density: float) -> float:
    """Return the half-width that holds two fifths of the tail's rows."""
    return tail_of(quantile) / (5 * density)


def shares_below(counts: Noisy) -> Floats:
    """Return the share of the rows below each edge of a histogram, as a curve that never falls."""
    running = isotonic_regression(np.cumsum(counts.value)).x
    return (running[:-1] / max(running[-1], counts.sd, 1e-9)).clip(0, 1)


def window_counts(predictor: Predictor, density: float, window: float) -> ResidualCounts:
    return ResidualCounts(predictor, _WINDOWS * window / (2 * density), sizes=True)


def density_from(statistic: ResidualCounts, counts: Noisy, window: float) -> float:
    """Return the density at zero, from the half-width that holds the share `window` of the residuals."""
    below = shares_below(counts) + 1e-12 * np.arange(len(statistic.edges))
    width = max(float(np.interp(window, np.r_[0, below], np.r_[0, statistic.edges])), statistic.edges[0])
    return window / (2 * width)


def shift_counts(predictor: Predictor, spread: float) -> ResidualCounts:
    return ResidualCounts(predictor, spread * _SHIFTS)


def quantile_from(statistic: ResidualCounts, counts: Noisy, quantile: float) -> float:
    """Return a quantile of the residuals. One that is too far out for the noise is extrapolated from a nearer one."""
    values, edges = counts.value, statistic.edges
    sign = 1 if quantile <= 0.5 else -1  # counting from the nearer end adds up less noise
    values, edges = values[::sign], sign * edges[::sign]
    below = shares_below(Noisy(values, counts.sd)) + 1e-12 * np.arange(len(edges))
    noise = counts.sd * math.sqrt(len(edges) / 2) / max(values.sum(), counts.sd, 1e-9)
    tail = tail_of(quantile)
    reached = min(max(tail, _RESOLVED * noise), 0.5)
    median, found = np.interp([0.5, reached], below, edges)
    stretch = min((math.log(2 * tail) / math.log(2 * reached)) ** _TAIL_GROWTH, _MOST_STRETCH) if reached < 0.5 else 1
    return sign * float(median + (found - median) * stretch)
