"""What the parts of inference share."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from dpqr_torch.protocol.scaling import Scaling
from dpqr_torch.protocol.study import Study
from dpqr_torch.protocol.working import WorkingFit
from dpqr_torch.statistics import Predictor
from dpqr_torch.statistics.kernels import kernel_peak
from dpqr_torch.statistics.rows import Floats, Indices

SHAKY = 0.3
"""An interval is unavailable if its own standard error is uncertain by more than this fraction."""

TOO_FAR = "the fit is too far from its debiased value for one correction to be trusted"
TOO_LITTLE = "the budget or the rows are too few to measure its standard error"


@dataclass(frozen=True)
class Level:
    """One quantile's finished fit. `mass` of its residuals lie within `window` of zero."""

    study: Study
    scaling: Scaling
    fit: WorkingFit
    quantile: float
    kernel: str
    mass: float
    window: float

    @property
    def bandwidth(self) -> float:
        """The kernel's h, at which its peak is that of a box as wide as the window."""
        return 2 * self.window * kernel_peak(self.kernel)

    @property
    def density(self) -> float:
        return self.mass / (2 * self.window)

    @property
    def score_variance(self) -> float:
        return self.quantile * (1 - self.quantile)

    @property
    def noise_left(self) -> float:
        """The variance that privacy noise has left in each whitened coordinate of the fit."""
        return 0.0 if math.isinf(self.fit.error) else self.fit.error  # a constant took no steps

    @property
    def fit_error(self) -> float:
        """The expected squared distance of the fit from the truth, in whitened coordinates."""
        sampling = self.score_variance / (self.study.rows * self.density**2)
        return len(self.fit.predictor.coefficients) * (sampling + self.noise_left)

    def widened(self, extra: Indices) -> Predictor:
        """Return the fit with more columns, whose coefficients are zero."""
        return self.scaling.widened(self.fit.predictor, extra)


@dataclass(frozen=True)
class Debiased:
    """Estimates of the targets at `positions`, whose errors are `loadings` times those of a released score.

    `sampling` is the score's covariance, and `noise` the further variance of each of its entries.
    Both matrices may be given by their diagonal. `extra` is each estimate's independent variance,
    and `drift` the score's mean for a row. `reasons` says why an estimate cannot be used.
    """

    positions: Indices
    estimate: Floats
    loadings: Floats
    sampling: Floats
    noise: float
    extra: Floats
    drift: Floats
    reasons: dict[int, str] = field(default_factory=dict)

    @property
    def std_error(self) -> Floats:
        if self.loadings.ndim == 1:
            return np.sqrt(self.loadings**2 * (self.sampling + self.noise) + self.extra)
        covariance = self.sampling + self.noise * np.eye(len(self.sampling))
        return np.sqrt(np.sum(self.loadings @ covariance * self.loadings, axis=1) + self.extra)


def allowance(move: Floats, length: Floats | float, level: Level) -> tuple[Floats, np.ndarray]:
    """Return the variance to add for debiasing by `move`, and where one step cannot be trusted.

    `length` is the step's size among the residuals. The score is linear only over a short one.
    """
    bend = np.broadcast_to(length * level.density / min(level.quantile, 1 - level.quantile), move.shape)
    return (move * bend**2) ** 2, bend > 0.7
