"""The allowances that an estimate's variance has beside sampling, noise and clipping.

docs/inference.md writes the variance out in these words. A target's `direction` is the row that
turns the sum of scores times the design into its correction.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from dpqr_torch.protocol.fit.curvature import Moments
from dpqr_torch.protocol.fit.quantiles import tail_of
from dpqr_torch.protocol.fit.working import WorkingFit
from dpqr_torch.protocol.study import Study
from dpqr_torch.statistics.rows import Floats

Size = TypeVar("Size", float, Floats)

WINDOW_BIAS = 0.1
"""How far off, relatively, the curvature over a window may be from that at zero."""

_ALIGNMENT = 0.3  # the correlation allowed for between a target's direction and the effects seen outside the block
_LEAK = 1.6  # the fit and the directions are off together, where rows reach far, so their errors do not average out
_UNEVEN_CENTRES = 0.05  # the variance by which a site's centre differs from the one that weighs rows by their density


@dataclass(frozen=True)
class Omitted:
    """The root mean squares of the effects outside the block that were `seen`, and of the bias from `hidden` ones."""

    seen: float
    hidden: float

    @property
    def bias(self) -> float:
        """The bias to allow for in the slope of a standardised column."""
        return math.hypot(_ALIGNMENT * self.seen, self.hidden)


@dataclass(frozen=True)
class Allowances:
    study: Study
    fit: WorkingFit
    quantile: float
    hessian: Moments

    @property
    def score_variance(self) -> float:
        """The sampling variance of the sum of scores along a whitened direction."""
        return self.quantile * (1 - self.quantile) * self.study.mass / self.study.evenness

    @property
    def astray(self) -> float:
        """The variance of the sum of scores along a whitened direction, from the errors in the fit.

        The sampling error counts twice: once more for the weights that the fit's last steps had.
        """
        slope = self.study.mass * self.fit.density
        return slope**2 * self.fit.astray / len(self.fit.gram) + 2 * self.score_variance

    def curvature(self, loadings: Floats, curvature: Floats, doubt: Floats, score: Floats) -> tuple[Floats, Floats]:
        """Allow for the step being taken with a wrong curvature, whose whitened entries have the variances `doubt`.

        Returns:
            The relative error of each standard error, and the allowance.
        """
        colour = np.linalg.cholesky(curvature)
        reach, step = (loadings @ colour) ** 2, np.linalg.solve(colour, score) ** 2
        mix = reach / reach.sum(1, keepdims=True)
        shaky = np.sqrt(2 * np.sum(mix @ doubt * mix, axis=1) - mix**2 @ np.diag(doubt))
        return shaky, reach @ doubt @ step + (WINDOW_BIAS * loadings @ score) ** 2

    def bend(self, move: Size) -> Size:
        """Return the share of the tail's rows that a move of the fit passes."""
        return move * self.fit.density / tail_of(self.quantile)

    def bending(self, loadings: Floats, score: Floats, bend: float, rare_bends: Floats) -> Floats:
        """Allow for the score not being linear over the step: for all rows, and for those of each rare coordinate."""
        return (bend**2 * loadings @ score) ** 2 + loadings**2 @ (np.minimum(rare_bends**2 / 3, 1) * score) ** 2

    def leak(self, directions: Floats, corrected: int) -> Floats:
        """Allow for the errors of the coordinates that are not `corrected`, times those of the direction."""
        others = max(1 - corrected / len(self.fit.gram), 0)
        return _LEAK * others * self.astray * ((directions @ self.hessian.colour) ** 2 @ self.hessian.doubt.sum(1))

    def omission(self, directions: Floats, omitted: Omitted) -> Floats:
        """Allow for effects outside the block."""
        pull = omitted.bias * self.study.mass * self.fit.density
        return pull**2 * np.sum(directions @ self.fit.gram * directions, axis=1)

    def sites(self, directions: Floats, targets: Floats) -> tuple[Floats, Floats]:
        """Allow for the product of the errors in the sites' levels and in their centres.

        Returns:
            The share of each direction's variance that is noise in the centres, and the allowance.
        """
        fit, doubt = self.fit, self.fit.site_doubt
        if doubt is None:
            return np.zeros(len(targets)), np.zeros(len(targets))
        slope, within = self.study.mass * fit.density, np.sum(directions @ fit.gram * directions, axis=1)
        centres = directions**2 @ doubt.centres.T  # targets by sites
        centring = centres @ doubt.shares / within
        chance = (centres + _UNEVEN_CENTRES * within[:, None]) @ (doubt.shares**2 * doubt.levels)
        shrunk = (doubt.shares @ doubt.unlearnt.prod(0) * fit.site_spread) ** 2 * np.sum(directions[:, 1:] ** 2, axis=1)
        # Each update of the levels leaves that share of a slope unlearnt.
        lagging = centring.clip(0, 1) ** doubt.updates * (targets[:, 1:] @ fit.predictor.coefficients[1:])
        averaging = (targets[:, 0] * doubt.share_error * fit.site_spread) ** 2 * len(doubt.shares)
        return centring, slope**2 * (chance + shrunk) + lagging**2 + averaging
