"""The second of the two debiasing steps (Algorithm 4). It gives the estimates, and their variance but for sampling."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dpqr_torch.privacy.asks import Noisy, Sum
from dpqr_torch.protocol import schedule
from dpqr_torch.protocol.fit.curvature import bandwidth
from dpqr_torch.protocol.fit.estimate import Estimate
from dpqr_torch.protocol.fit.moments import Moments, quadratic
from dpqr_torch.protocol.inference import variance
from dpqr_torch.protocol.inference.corrections import LONGEST_STEP, SHAKY
from dpqr_torch.protocol.inference.first_step import Approach
from dpqr_torch.protocol.inference.linearity import BoundedStep
from dpqr_torch.protocol.inference.variance import WINDOW_BIAS
from dpqr_torch.protocol.study import Budget, Rounds, Study, ask, together
from dpqr_torch.statistics import Curvatures, Whitened
from dpqr_torch.statistics.rows import Flags, Floats

_RELIANCE = 0.5  # the fraction of a target's variance that may lie in coordinates which were cut short
_FLAT = 0.25  # of the expected curvature: a direction with less is one in which the rows hardly vary
_ABOVE_FLAT, _ABOVE_ZERO = 2.0, 2.8  # noise deviations that a target's curvature must show
_NORMAL_KURTOSIS = 3


@dataclass(frozen=True)
class Debiased:
    """The corrected fit, and the `loadings` of its targets on the `score` as it was released, over the divisors.

    Attributes:
        other_variances: For each entry of that score, the privacy noise and every allowance except clipping.
        clipping: For each entry, the allowance for clipping.
        faint: For each target, whether its curvature failed to show, or is too uncertain.
        too_far: For each target, whether the last step was too long to be linear.
    """

    fit: Estimate
    loadings: Floats
    score: Floats
    other_variances: Floats
    clipping: Floats
    faint: Flags
    too_far: Flags


class _Curvature(NamedTuple):
    """The curvature along the basis, and for each target its relative error and whether it failed to show."""

    curvature: Moments
    relative_error: Floats
    faint: Flags


def last_step(study: Study, near: Approach, omitted_bias: float, budget: Budget) -> Rounds[Debiased]:
    """Release the score once more, and each target's own curvature, which sets its standard error."""
    fit, basis, divisors = near.fit, near.clipping.basis, near.clipping.divisors
    measuring = _measure_curvature(study, near, budget.part(schedule.CURVATURE))
    scoring = ask(Sum(near.gradient, budget.rest(), f"debiasing score at quantile {near.quantile:g}"))
    released, found = yield from together(scoring, measuring)

    # The step and the allowances are worked out without the divisors, which go back in at the end.
    pooled, noise = pooled_score(released.value * divisors, (released.sd * divisors) ** 2, near.remaining)
    steeper = found.curvature.at_least(near.curvature.factor)  # wide windows understate it, and steps would overshoot
    step = BoundedStep.of(fit, near.quantile, pooled, steeper, near.carriers)
    too_long = step.tail_crossed > LONGEST_STEP

    loadings = near.targets @ basis.T @ found.curvature.inverse / (fit.mass * fit.density)
    parts = loadings**2 / np.sum(loadings**2, axis=1, keepdims=True) + 1e-12  # of each target, by coordinate
    allowances = (
        near.allowance
        + variance.curvature_allowance(found.curvature, pooled)
        + variance.omission_allowance(fit, omitted_bias, basis)
    )
    # Dividing by a curvature with the relative error e raises a mean square by 3 e^2. A coordinate gets the mean
    # e^2 of the targets that load on it.
    inflation = 1 + 3 * (np.minimum(found.relative_error, SHAKY) ** 2 @ parts) / parts.sum(0)
    return Debiased(
        fit=fit if too_long else _corrected(fit, basis, steeper, step.step, noise),
        loadings=loadings * divisors * np.sqrt(inflation),
        score=released.value,
        other_variances=(noise + allowances) / divisors**2,
        clipping=(near.clipping.bias / divisors) ** 2,
        faint=found.faint,
        too_far=too_long | (parts @ step.cut > _RELIANCE),
    )


def pooled_score(score: Floats, noise: Floats, remaining: Floats) -> tuple[Floats, Floats]:
    """Average the last score with the first step, which aimed at 0 and missed with the variance `remaining`.

    That 0 is an earlier measurement, and no prior belief. A score that is large for that variance is trusted more.

    Returns:
        The average, and its variance.
    """
    expected = remaining + score**2 / 4 + 1e-300
    gain = expected / (expected + noise)
    return gain * score, gain * noise


def _measure_curvature(study: Study, near: Approach, share: float) -> Rounds[_Curvature]:
    fit, clipping = near.fit, near.clipping
    axes = near.targets @ clipping.basis.T @ near.curvature.whitener.T
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    coordinates = axes @ near.curvature.whitener @ clipping.basis
    emphasis = 1 / np.sqrt(axes**2 @ clipping.divisors**2)  # on the squares: less where the rows lie far out
    width = bandwidth(study, near.quantile, fit.density, math.sqrt(_NORMAL_KURTOSIS * emphasis @ emphasis), share)
    emphasis = np.minimum(emphasis, width.shrinkage(fit, coordinates) ** 2)
    along = Whitened(np.sqrt(emphasis)[:, None] * coordinates)
    statistic = Curvatures(fit.predictor, clipping.weighting, along, width.window)
    released = yield from ask(Sum(statistic, share, "curvature along the targets"))

    measured = Noisy(released.value / width.expected / emphasis, released.sd / width.expected / emphasis)
    curvature, relative_error = refined(near.curvature, axes, measured, width.chance)
    flat = measured.value < np.maximum(_FLAT + _ABOVE_FLAT * measured.sd, _ABOVE_ZERO * measured.sd)
    return _Curvature(curvature, relative_error, flat | (relative_error > SHAKY))


def refined(curvature: Moments, axes: Floats, measured: Noisy, chance: float) -> tuple[Moments, Floats]:
    """Update a matrix with measurements of a' C a along some unit `axes` a.

    Whitened, the matrix is C = I + E, and E is taken to be normal. Two measurements then have a correlation of
    about (a' D b)^2, where D holds the deviations of E's diagonal. Their `prior` covariance is P and their
    noise N, so the posterior mean of C is I + sum_a k_a (D a)(D a)', with k in proportion to (P + N)^-1 (measured - 1).
    `chance` is the sampling variance of an entry.

    Returns:
        The matrix, and the relative error that is left along each axis.
    """
    entries = curvature.variances
    scaled_axes = axes * np.sqrt(np.diag(entries) + WINDOW_BIAS**2)
    surprise, noise = measured.value.clip(_FLAT) - 1, measured.sd**2 + _NORMAL_KURTOSIS * chance

    variances = 2 * quadratic(axes**2, entries) - axes**4 @ np.diag(entries) + WINDOW_BIAS**2  # of a' E a
    variances = np.maximum(variances, surprise**2 - 4 * noise)  # a surprise past two deviations is believed
    shape = (scaled_axes @ axes.T) ** 2
    sizes = np.sqrt(variances / np.diag(shape))
    prior = shape * np.outer(sizes, sizes)

    precision = np.linalg.inv(prior + np.diag(noise))
    mean = np.eye(curvature.size) + scaled_axes.T * (sizes * (precision @ surprise) * sizes) @ scaled_axes
    values, vectors = np.linalg.eigh(mean)
    root = (vectors * np.sqrt(values.clip(_FLAT))) @ vectors.T
    error = np.sqrt(np.maximum(variances - quadratic(prior, precision), 0))
    return replace(curvature, factor=curvature.factor @ root), error / quadratic(axes, root @ root)


def _corrected(fit: Estimate, basis: Floats, curvature: Moments, step: Floats, noise: Floats) -> Estimate:
    """Take the step. Along the basis, the fit's old error gives way to the score's noise."""
    slope = fit.mass * fit.density
    to_step = curvature.inverse @ basis / slope
    untouched = np.eye(fit.size) - slope * to_step.T @ basis @ fit.curvature.matrix
    error = (to_step.T * noise) @ to_step + untouched @ fit.error @ untouched.T
    return replace(fit.moved(step @ basis / slope), error=error)
