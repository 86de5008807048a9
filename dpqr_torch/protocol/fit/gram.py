"""Measuring the Gram matrix in passes, each whitened by the last, and finding the columns it cannot tell apart."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dpqr_torch.privacy.asks import Noisy, Sum
from dpqr_torch.protocol.fit.estimate import Estimate
from dpqr_torch.protocol.fit.moments import Moments
from dpqr_torch.protocol.study import Study
from dpqr_torch.statistics import Gram, Weighting
from dpqr_torch.statistics.base import unpacked
from dpqr_torch.statistics.rows import Flags, Floats

_LEAST_CAP = 1.15  # in typical squared lengths
_ROW_NOISE = 0.05  # the cap rises until a row of the whitened matrix has this noise
_ROW_NOISE_FOR_ALIASES = 0.01  # telling a year from its square needs precision more than it needs far rows
_CLEAR = 3.0  # noise deviations at which a direction has shown its variance
_THIN = 0.5  # of the variance that was expected along a direction
_DUMMY_VARIANCE = 0.8  # a standardised dummy has at least this, however much clipping has hidden


@dataclass(frozen=True)
class GramPass:
    weighting: Weighting
    emphasis: Floats
    ask: Sum

    @classmethod
    def of(cls, study: Study, fit: Estimate, radius: float, share: float) -> GramPass:
        weighting, emphasis = fit.weighting(radius, for_matrix=True), fit.emphasis(radius, for_matrix=True)
        noise = _ROW_NOISE_FOR_ALIASES if fit.degenerate.any() else _ROW_NOISE
        typical = float(emphasis @ emphasis)
        cap = typical * max(_LEAST_CAP, noise * study.resolution(share) / typical**1.5)
        weighting = replace(weighting, cap=min(cap, weighting.cap))
        return cls(weighting, emphasis, Sum(Gram(fit.predictor, weighting), share, "Gram matrix"))

    def read(self, fit: Estimate, released: Noisy) -> Estimate:
        """Return the fit with the pooled matrix, and with the mass of complete rows that it shows."""
        expected = fit.mass * fit.mean_weight(self.weighting)
        gram = fit.gram.updated(released, self.emphasis, expected)
        for floor in fit.floors:
            gram = gram.at_least(floor)
        total = float(np.sum((fit.constant @ gram.factor) ** 2))  # the intercept's entry, which must be 1
        gram = _with_dummies_restored(gram.scaled(1 / total), fit)

        spectrum = _Spectrum.of(fit, released, self.emphasis, expected)
        unresolved = fit.predictor.columns[spectrum.unresolved(gram)[fit.intercepts :]]
        fit = replace(fit, gram=gram, unresolved=tuple(unresolved.tolist()))
        floors = () if fit.degenerate.any() else (*fit.floors, spectrum.floor)  # their noise would fill a thin axis
        return replace(fit, floors=floors, mass=max(expected * total / fit.mean_weight(self.weighting), 1.0))


@dataclass(frozen=True)
class _Spectrum:
    """The eigenvalues of one whitened release, the noise on each, and their axes in the design's coordinates."""

    values: Floats
    noise: Floats
    axes: Floats

    @classmethod
    def of(cls, fit: Estimate, released: Noisy, emphasis: Floats, expected: float) -> _Spectrum:
        values, vectors = np.linalg.eigh(unpacked(released.value) / np.outer(emphasis, emphasis) / expected)
        return cls(values, released.sd / expected * (emphasis**-2 @ vectors**2), fit.gram.factor @ vectors)

    @property
    def shown(self) -> Flags:
        return self.values > _CLEAR * self.noise + 1e-6

    @property
    def floor(self) -> Floats:
        """A factor of the variance that the shrinking axes have clearly shown, below which no later pass may go.

        Clipping hides variance, and whitening by too small a variance clips more, so a long tail would dwindle.
        """
        return self.axes * np.sqrt(np.where(self.shown & (self.values < 1), self.values - self.noise, 0))

    def unresolved(self, gram: Moments) -> Flags:
        """Return which coefficients owe most of their variance to thin axes that have shown none."""
        parts = (gram.inverse @ self.axes) ** 2
        return parts @ (~self.shown & (self.values < _THIN)) > parts.sum(1) / 2


def _with_dummies_restored(gram: Moments, fit: Estimate) -> Moments:
    variances = np.sum(gram.factor[fit.intercepts :] ** 2, axis=1)
    hidden = np.where(fit.two_valued, np.maximum(_DUMMY_VARIANCE / variances, 1), 1)
    return replace(gram, factor=np.sqrt(np.r_[np.ones(fit.intercepts), hidden])[:, None] * gram.factor)
