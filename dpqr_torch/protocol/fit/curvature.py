"""How a Hessian is measured: by the rows whose residual lies in a window around zero."""

from __future__ import annotations

import math
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from dpqr_torch.protocol.fit.estimate import Estimate
from dpqr_torch.protocol.fit.moments import quadratic
from dpqr_torch.protocol.fit.residuals import widest_window
from dpqr_torch.protocol.study import Study
from dpqr_torch.statistics import Window
from dpqr_torch.statistics.rows import Floats

_WANTED_NOISE = 0.05  # on a whitened entry; the window and the cap widen or narrow to give this
_USEFUL_NOISE = 0.4  # on a row of the whitened Hessian: with more, the Gram matrix is the better guess
_MOST_WIDENING = 3  # of a rare dummy's window, which then understates a normal density by a fifth
_FEWEST_ROWS = 40  # that carry any direction's curvature, which widens the windows of a rare dummy's rows


@dataclass(frozen=True)
class Bandwidth:
    """A window around zero, for the residuals.

    Attributes:
        expected: What the statistic adds up to along a whitened direction, if the density is as thought.
        chance: The sampling variance of a whitened entry.
    """

    window: Window
    expected: float
    chance: float

    def shrinkage(self, fit: Estimate, coordinates: Floats) -> Floats:
        """Return a factor for each row of `coordinates` that keeps a rare dummy's rows in a narrow window.

        A wide one understates their curvature, and whitening by that would widen it again in the next release.
        Rows with wide residuals may have wider ones, but only by a root, so that a wrong flatness mends itself.
        """
        squares = coordinates[:, fit.intercepts :] ** 2 * fit.two_valued / fit.carriers[fit.intercepts :]
        flatness = quadratic(coordinates, fit.gram.matrix) / quadratic(coordinates, fit.curvature.matrix)
        most = _MOST_WIDENING * np.sqrt(np.maximum(flatness, 1)) * self.window.cap
        return 1 / np.sqrt(np.maximum(squares.max(1, initial=0) / most, 1))


def bandwidth(
    study: Study, quantile: float, density: float, typical: float, share: float, kernel: str = "uniform"
) -> Bandwidth:
    """Choose for terms of a `typical` norm. The share is Hall and Sheather's, widened for the privacy noise."""
    z, affordable = NormalDist().inv_cdf(quantile), _WANTED_NOISE * study.resolution(share)
    rule = 2 * (1.96**2 * 1.5 * NormalDist().pdf(z) ** 2 / (2 * z**2 + 1) / study.mass) ** (1 / 3)
    inside = min(1.5 * max(rule, usual_cap(typical) / affordable), widest_window(quantile))
    cap = max(usual_cap(typical), inside * min(affordable, study.mass / _FEWEST_ROWS))
    return Bandwidth(Window(kernel, inside / (2 * density), cap), inside * study.mass, 1 / (inside * study.mass))


def usual_cap(typical: float) -> float:
    """Return the norm from which a row gets a wider window, if that of a typical row is `typical`."""
    return 1.5 * typical + 2


def resolves_hessian(study: Study, size: int, quantile: float, share: float) -> bool:
    """Return whether this share measures a Hessian better than the Gram matrix guesses it."""
    return usual_cap(size) * math.sqrt(size) < _USEFUL_NOISE * widest_window(quantile) * study.resolution(share)
