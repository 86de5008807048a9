"""The curvature of the loss along the targets' frame. It sizes the last steps and the standard errors."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from dpqr_torch.privacy.gate import Noisy
from dpqr_torch.protocol.fit.curvature import Moments, towards
from dpqr_torch.protocol.fit.newton import hessian_cap
from dpqr_torch.protocol.fit.working import WorkingFit
from dpqr_torch.protocol.inference.directions import Kernel
from dpqr_torch.protocol.inference.reach import Frame
from dpqr_torch.protocol.inference.variance import WINDOW_BIAS
from dpqr_torch.protocol.study import Rounds, Study
from dpqr_torch.statistics import Weighting, WideCurvature
from dpqr_torch.statistics.rows import Flags, Floats

_HOLLOW = 0.25  # of the expected curvature: a direction with less is one in which the rows hardly vary
_CLEAR = 2.0  # noise deviations above that, since an empty direction borrows as much from the others
_RESOLVED = 2.8  # noise deviations that the curvature must show, since the Gram matrix can overstate it fivefold
_BLURRED, _MANY = 0.3, 8  # from this noise on the first matrix's diagonal, and so many targets, each is measured alone
_LEAST_CAP = 1.6  # for that, in typical lengths of a row's squares
_SHARP = 0.12  # and the relative noise up to which the cap is raised
_PURPOSE = "curvature along the targets"


@dataclass(frozen=True)
class Curvature:
    """The `matrix` along the frame, the variance left in each of its whitened entries, and the releases' mean.

    For each target, `hollow` says whether its curvature failed to show, and `shortfall` by what factor
    the matrix overstates it.
    """

    matrix: Floats
    doubt: Floats
    released: Noisy
    hollow: Flags
    shortfall: Floats


@dataclass(frozen=True)
class Gauge:
    """Measures the curvature for the rows of `targets`. `hessian` is what was known before, over the density."""

    study: Study
    frame: Frame
    targets: Floats
    hessian: Moments
    quantile: float
    kernel: str

    def measure(self, fit: WorkingFit, share: float, first: Curvature | None = None) -> Rounds[Curvature]:
        """Release the matrix, and pool it with the `first` one. If that was blurred, measure each target's own."""
        study, frame, unit = self.study, self.frame, self.study.mass * fit.density
        gram = frame.basis @ fit.gram @ frame.basis.T
        kernel = Kernel.of(self.kernel, study, fit, self.quantile, float(np.trace(gram)), share)
        if first and 2**0.5 * first.released.sd > _BLURRED * unit and _MANY <= len(self.targets) <= len(fit.gram):
            return (yield from self._each(fit, gram, kernel, share, first))
        statistic = kernel.hessian(fit.predictor, frame.for_matrices)
        yield [statistic]
        released, prior = study.symmetric(statistic, share, _PURPOSE), self._expected()
        chance = (1 + np.diag(2 + prior.reach * min(kernel.cap, frame.radius**2))) / (study.size * kernel.mass)
        if first:
            prior = Moments(first.matrix / unit, first.doubt + WINDOW_BIAS**2 * np.eye(len(gram)), prior.reach)
        whitened, doubt, size = prior.pooled(released, np.eye(len(gram)), unit)
        stretch, matrix = (
            np.linalg.inv(np.linalg.cholesky(whitened)) ** 2,
            size * prior.colour @ whitened @ prior.colour.T,
        )
        mean, loadings = _averaged(first.released, released) if first else released, self._loadings(matrix)
        along = _squares(loadings, mean.value), 2**0.5 * mean.sd * np.sum(loadings**2, axis=1)
        hollow = self._hollow(loadings, unit, *along)
        return Curvature(matrix, stretch @ (doubt + chance) @ stretch.T, mean, hollow, np.ones(len(hollow)))

    def _each(self, fit: WorkingFit, gram: Floats, kernel: Kernel, share: float, first: Curvature) -> Rounds[Curvature]:
        """The noise on k targets' own curvatures grows with the root of k, and that on their matrix with k.

        Rows that lie far out lose weight here, which can only widen an interval.
        """
        loadings = self._loadings(first.matrix)
        loadings /= np.sqrt(_squares(loadings, gram))[:, None]
        affordable = _SHARP * kernel.mass * self.study.resolution(share) / 2**0.5
        cap = max(_LEAST_CAP * math.sqrt(3 * len(loadings)), affordable)
        statistic = WideCurvature(fit.predictor, Weighting(loadings @ self.frame.basis, math.inf), kernel.window, cap)
        yield [statistic]
        inside, sd = self.study.gate.gaussian(statistic, share, _PURPOSE)
        measured, noise = inside / (2 * kernel.window), sd / (2 * kernel.window)
        assumed, parts = _squares(loadings, first.matrix), (loadings @ np.linalg.cholesky(first.matrix)) ** 2
        doubt = 2 * _squares(parts, first.doubt) + (WINDOW_BIAS * assumed) ** 2
        shortfall = assumed / np.clip(towards(assumed, measured, doubt, noise**2), _HOLLOW * assumed, assumed)
        hollow = self._hollow(loadings, self.study.mass * fit.density, measured, np.full(len(measured), noise))
        return Curvature(first.matrix, first.doubt, first.released, hollow, shortfall)

    def _loadings(self, matrix: Floats) -> Floats:
        return np.linalg.solve(matrix, self.frame.basis @ self.targets.T).T

    def _hollow(self, loadings: Floats, unit: float, measured: Floats, noise: Floats) -> Flags:
        expected = unit * _squares(loadings @ self.frame.basis, self.hessian.matrix)
        return measured < np.maximum(_HOLLOW * expected + _CLEAR * noise, _RESOLVED * noise)

    def _expected(self) -> Moments:
        """Return what the Hessian says of the curvature along the frame. Its `reach` is the far rows' share."""
        frame = self.frame
        mix = frame.basis @ self.hessian.colour
        guess = mix @ mix.T
        parts = np.linalg.solve(np.linalg.cholesky(guess), mix) ** 2
        # Far rows had less weight in the guess than they have here.
        far = frame.far_rows.squares(math.sqrt(hessian_cap(np.trace(guess))), frame.radius * frame.factors)
        far /= self.study.mass * np.diag(guess)
        return Moments(guess, parts @ self.hessian.doubt @ parts.T + np.diag(WINDOW_BIAS**2 + far**2), far)


def _squares(rows: Floats, matrix: Floats) -> Floats:
    return np.sum(rows @ matrix * rows, axis=1)


def _averaged(first: Noisy, second: Noisy) -> Noisy:
    gain = (first.sd**2 + 1e-300) / (first.sd**2 + second.sd**2 + 2e-300)
    return Noisy(first.value + gain * (second.value - first.value), second.sd * math.sqrt(gain))
