"""The parts of a debiased score's variance. docs/inference.md writes each as a formula.

These are plain functions of released values. Each allowance is a squared bias, for each coordinate of the score. Their
forms are derived. `_COHERENCE`, `_NUISANCE` and `_LINED_UP` were fitted on the benchmarks.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dpqr_torch.privacy.asks import Noisy
from dpqr_torch.protocol.fit.estimate import NORMAL_PEAK, Estimate, matrix_of
from dpqr_torch.protocol.fit.moments import Moments, common_multiple, quadratic, towards
from dpqr_torch.protocol.inference.directions import Directions
from dpqr_torch.statistics import Gradient
from dpqr_torch.statistics.base import unpacked
from dpqr_torch.statistics.rows import Flags, Floats

WINDOW_BIAS = 0.1
"""How far off, relatively, the curvature over a window may be from that at zero."""

_LONG = 10  # the kurtosis from which a column's tail is long: past that of an exponential law
_LEANING = 0.15  # the share of a coordinate that lies in columns of a kind, from which it is treated as they are
_DECAYS = 0.2, 0.5  # the slowest from shell to shell: for dummies, and for a tail that has no variance
_COHERENCE = 0.4, 1.35  # for other tails and for long ones
_NUISANCE = 1.6  # the fit and the directions are off together where rows lie far out, so less cancels
_LINED_UP = 0.5  # the correlation of their errors, when the fit is off by one spread of the residuals
_SHAPE_SD = 0.2  # how far, along a row, the score's covariance may be from the Gram matrix's shape


@dataclass(frozen=True)
class Tails:
    """What the columns' own tails suggest of each coordinate's.

    The allowance for clipping is `coherence` times what it would cost if all far rows pulled one way.
    In a long tail they do, since no line fits it.
    """

    slowest_decay: Floats
    coherence: Floats
    carriers: Floats

    @classmethod
    def along(cls, basis: Floats, fit: Estimate) -> Tails:
        squares = (basis * np.linalg.norm(fit.gram.factor, axis=1))[:, fit.intercepts :] ** 2
        shares = squares / (squares.sum(1, keepdims=True) + 1e-300)
        endless, long = shares @ ~(fit.two_valued & (fit.kurtosis < 4)), shares @ long_tailed(fit)
        axes = (basis @ fit.gram.factor) ** 2
        carriers = 1 / (axes / axes.sum(1, keepdims=True) @ (1 / fit.carriers))
        return cls(
            np.interp(endless, [0, _LEANING], _DECAYS),
            np.interp(long, [0, _LEANING], _COHERENCE),
            carriers,
        )


def long_tailed(fit: Estimate) -> Flags:
    return (fit.kurtosis > _LONG) & ~fit.two_valued


def score_errors(fit: Estimate, quantile: float, hessian: Moments) -> Floats:
    """Return the variance of the sum of scores along each whitened axis, from the errors in the fit.

    The sampling error counts twice: once more for the weights that the fit's last steps had.
    """
    from_noise = (fit.mass * fit.density) ** 2 * quadratic(hessian.factor.T, fit.error)
    return from_noise + 2 * quantile * (1 - quantile) * fit.mass * quadratic(hessian.whitener, fit.gram.matrix)


def nuisance_allowance(fit: Estimate, quantile: float, directions: Directions, basis: Floats, tails: Tails) -> Floats:
    """Allow for the errors in the coefficients that are not corrected, times the directions' errors along them.

    Independent errors partly cancel. But a noisy fit stops short of its solution, and a noisy direction is drawn
    towards zero, so that their errors line up. A category of 100 levels needs that second term.
    """
    hessian, others = directions.hessian, slice(directions.nuisance)
    errors, parts = score_errors(fit, quantile, hessian)[others], (basis @ hessian.factor) ** 2
    doubts = parts @ hessian.variances[:, others]
    independent = _NUISANCE * tails.coherence / _COHERENCE[0] * (doubts @ errors)
    correlation = min(_LINED_UP * math.sqrt(errors.sum()) / (fit.mass * NORMAL_PEAK), 1)
    lined_up = correlation**2 * doubts.sum(1) * errors.sum()
    off_the_span = parts[:, others] @ errors  # zero, unless CLIME has chosen the directions
    return independent + lined_up + off_the_span


def curvature_allowance(curvature: Moments, score: Floats) -> Floats:
    """Allow for the last step being taken with a wrong curvature."""
    return curvature.factor**2 @ curvature.variances @ (curvature.whitener @ score) ** 2 + (WINDOW_BIAS * score) ** 2


def omission_allowance(fit: Estimate, bias: float, basis: Floats) -> Floats:
    """Allow for effects outside the block, which may move the slope of a standardised column by `bias`."""
    return (bias * fit.mass * fit.density) ** 2 * quadratic(basis, fit.gram.matrix)


def expected_covariance(gradients: Sequence[Gradient], fits: Sequence[Estimate]) -> Floats:
    """Return the scores' covariance across levels if the rows were independent and the model right."""
    factors = [
        matrix_of(gradient.weighting) @ fit.gram.factor * math.sqrt(fit.mass)
        for gradient, fit in zip(gradients, fits, strict=True)
    ]
    levels = np.repeat([gradient.quantile for gradient in gradients], [len(factor) for factor in factors])
    products = np.concatenate(factors) @ np.concatenate(factors).T
    return (np.minimum.outer(levels, levels) - np.outer(levels, levels)) * products


def sampling_covariance(expected: Floats, released: Noisy) -> Floats:
    """Weigh the released covariance of the scores against a multiple of the expected one, entry by entry."""
    size, identity = len(expected), np.eye(len(expected))
    scales = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    measured, noise = unpacked(released.value) / scales, (released.sd / scales) ** 2 * (1 + identity) / 2 + 1e-24
    prior = _SHAPE_SD**2 * (1 / size + identity)
    guess = common_multiple(np.diag(measured), np.diag(noise), np.diag(prior)) * expected / scales
    values, vectors = np.linalg.eigh(towards(guess, measured, prior, noise))
    return scales * ((vectors * values.clip(1e-9)) @ vectors.T)
