"""The debiased estimates (Algorithm 4): two nearly unclipped Newton steps in the span of the targets' directions.

The score and the curvature are released afresh along those directions, which takes far less noise than the whole
matrix did. A cheap step approaches the solution, so that the last one is short, and an error in the curvature
costs little.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dpqr_torch.privacy.asks import Noisy, Sum
from dpqr_torch.protocol import schedule
from dpqr_torch.protocol.fit.curvature import bandwidth
from dpqr_torch.protocol.fit.estimate import Estimate
from dpqr_torch.protocol.fit.moments import Moments, quadratic
from dpqr_torch.protocol.fit.residuals import tail_of
from dpqr_torch.protocol.fit.updates import MISSED
from dpqr_torch.protocol.inference import variance
from dpqr_torch.protocol.inference.clipping import SHELLS, Clipping, FarRows, best_clipping
from dpqr_torch.protocol.inference.corrections import LONGEST_STEP, SHAKY
from dpqr_torch.protocol.inference.directions import Directions, nearest_basis
from dpqr_torch.protocol.inference.variance import WINDOW_BIAS, Tails
from dpqr_torch.protocol.study import Budget, Rounds, Study
from dpqr_torch.statistics import Curvatures, Gradient, Hessian, Lengths, Whitened
from dpqr_torch.statistics.predictor import score_bound
from dpqr_torch.statistics.rows import Flags, Floats

FindDirections = Callable[[Study, Estimate, float, Floats, float], Rounds[Directions]]

_FREE_NOISE = 0.45  # the radius is at least the one whose noise is this share of the other errors: a tenth more width
_LEANING = 0.1  # the share of a direction's square from which a target leans on a column
_RELIANCE = 0.5  # the share of a target's variance that may lie in coordinates which were cut short
_HOLLOW = 0.25  # of the expected curvature: a direction with less is one in which the rows hardly vary
_CLEAR, _RESOLVED = 2.0, 2.8  # noise deviations that the curvature must show: above that share, and above zero


@dataclass(frozen=True)
class Approach:
    """Where the first step ended, and all that the last one needs.

    Attributes:
        curvature: Along the clipping's basis, over mass times density.
        carriers: For each coordinate, the share of the rows that it moves.
        left: The variance of each coordinate of the score that the step is expected to have left.
        allowance: For each coordinate, that for the nuisance.
    """

    fit: Estimate
    quantile: float
    targets: Floats
    clipping: Clipping
    curvature: Moments
    carriers: Floats
    left: Floats
    allowance: Floats

    @property
    def gradient(self) -> Gradient:
        return Gradient(self.fit.predictor, self.clipping.weighting, self.quantile)


@dataclass(frozen=True)
class Debiased:
    """The corrected fit, and the `loadings` of its targets on the released score.

    Attributes:
        other_variances: For each entry of that score, the privacy noise and every allowance but the next.
        clipping: For each entry, the allowance for clipping.
        faint: For each target, whether its curvature failed to show, or is too uncertain.
        too_far: Whether the last step was too long to be linear.
    """

    fit: Estimate
    loadings: Floats
    score: Floats
    other_variances: Floats
    clipping: Floats
    faint: Flags
    too_far: Flags


def approach(
    study: Study, fit: Estimate, quantile: float, targets: Floats, find_directions: FindDirections, budget: Budget
) -> Rounds[Approach]:
    """Find the directions, choose the clipping, and take the first step, in a round each."""
    wanted = _to_correct(fit, targets)
    directions = yield from find_directions(study, fit, quantile, wanted, budget.part(schedule.DIRECTIONS))
    fit = fit.with_hessian(directions.hessian)
    basis = nearest_basis(directions.span, fit.gram.whitener)
    tails = Tails.along(basis, fit)
    allowance = variance.nuisance_allowance(fit, quantile, directions, basis, tails)
    prior = directions.hessian.along(basis).doubted(WINDOW_BIAS**2 * np.eye(len(basis)))
    loadings = targets @ basis.T @ prior.inverse
    clipping = yield from _choose_clipping(study, fit, quantile, basis, tails, loadings, allowance, budget)

    first = Budget(budget.part(schedule.APPROACH))
    for_curvature = first.part(schedule.APPROACH_CURVATURE)
    width = bandwidth(study, quantile, fit.density, float(np.sum(clipping.divisors**-2)), for_curvature)
    coordinates = prior.whitener @ basis
    emphasis = np.minimum(width.shrinkage(fit, coordinates), 1 / clipping.divisors)
    hessian = Hessian(fit.predictor, clipping.weighting, Whitened(emphasis[:, None] * coordinates), width.window)
    released, products = yield [
        Sum(
            Gradient(fit.predictor, clipping.weighting, quantile),
            first.rest(),
            f"debiasing score at quantile {quantile:g}",
        ),
        Sum(hessian, for_curvature, "curvature along the targets"),
    ]
    curvature = prior.updated(products, emphasis, width.expected, width.chance)

    score, noise = released.value * clipping.divisors, (released.sd * clipping.divisors) ** 2
    expected = (basis @ directions.hessian.factor) ** 2 @ variance.score_errors(fit, quantile, directions.hessian)
    taken = score * (1 - noise / np.maximum(score**2, noise + expected))  # less of what is noise
    step = _unsaturated(fit, quantile, tails.carriers, taken, curvature)[0]
    step *= min(1.0, LONGEST_STEP / max(_passed(fit, quantile, tails.carriers, step * _steepest(curvature)), 1e-300))
    left = noise + MISSED**2 * (score**2 + np.mean(score**2)) + (score - step @ curvature.matrix) ** 2
    fit = fit.moved(step @ basis / (fit.mass * fit.density))
    return Approach(fit, quantile, targets, clipping, curvature, tails.carriers, left, allowance)


def _to_correct(fit: Estimate, targets: Floats) -> Floats:
    """The steps so far have clipped a long tail. So a column with one is corrected too, if a target leans on it."""
    squares = (targets @ fit.curvature.inverse * np.linalg.norm(fit.gram.factor, axis=1)) ** 2
    leaning = np.max(squares / squares.sum(1, keepdims=True), axis=0)[fit.intercepts :] > _LEANING
    long = np.eye(fit.size)[fit.intercepts :][leaning & variance.long_tailed(fit)]
    return np.r_[targets, long, [fit.curvature.matrix @ fit.constant]]


def _choose_clipping(
    study: Study,
    fit: Estimate,
    quantile: float,
    basis: Floats,
    tails: Tails,
    loadings: Floats,
    allowance: Floats,
    budget: Budget,
) -> Rounds[Clipping]:
    share, bulk = budget.part(schedule.LENGTHS), math.sqrt(len(basis))
    noise = 2 * score_bound(quantile) * fit.mass / study.resolution(schedule.FOR_SCORES * budget.left)  # at radius 1
    rest = loadings**2 @ (quantile * (1 - quantile) * fit.mass + allowance)
    free = min(_FREE_NOISE * math.sqrt(np.median(rest / np.sum(loadings**2, axis=1))) / noise, 1e4)
    edges = max(bulk, free / 4) * SHELLS
    (released,) = yield [Sum(Lengths(fit.predictor, Whitened(basis), edges, True), share, "how far out the rows lie")]
    far_rows = FarRows.read(edges, released, tails.slowest_decay, bulk)
    pull = tails.coherence * math.sqrt(quantile * (1 - quantile))
    return best_clipping(basis, far_rows, max(free, 1.2 * bulk + 1), pull, noise, loadings, rest)


def last_step(study: Study, near: Approach, omitted_bias: float, budget: Budget) -> Rounds[Debiased]:
    """Release the score once more, and each target's own curvature, which sets its standard error."""
    fit, quantile, clipping, basis = near.fit, near.quantile, near.clipping, near.clipping.basis
    axes = near.targets @ basis.T @ near.curvature.whitener.T
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    emphasis = 1 / np.sqrt(axes**2 @ clipping.divisors**2)
    for_curvature = budget.part(schedule.CURVATURE)
    width = bandwidth(study, quantile, fit.density, math.sqrt(3 * emphasis @ emphasis), for_curvature)
    coordinates = axes @ near.curvature.whitener @ basis
    emphasis = np.minimum(emphasis, width.shrinkage(fit, coordinates) ** 2)
    along = Whitened(np.sqrt(emphasis)[:, None] * coordinates)
    statistic = Curvatures(fit.predictor, clipping.weighting, along, width.window)
    released, curvatures = yield [
        Sum(near.gradient, budget.rest(), f"debiasing score at quantile {quantile:g}"),
        Sum(statistic, for_curvature, "curvature along the targets"),
    ]
    measured = Noisy(curvatures.value / width.expected / emphasis, curvatures.sd / width.expected / emphasis)
    curvature, shaky = refined(near.curvature, axes, measured, width.chance)
    steeper = curvature.at_least(near.curvature.factor)  # wide windows understate it, and a step must not overshoot

    score, noise = released.value * clipping.divisors, (released.sd * clipping.divisors) ** 2
    expected = near.left + score**2 / 4 + 1e-300
    gain = expected / (expected + noise)  # pooled with the first step, which says that the score is 0
    score, noise = gain * score, gain * noise
    to_step = steeper.inverse @ basis / (fit.mass * fit.density)
    allowance = (
        near.allowance
        + variance.curvature_allowance(curvature, score)
        + variance.omission_allowance(fit, omitted_bias, basis)
    )

    step, saturated = _unsaturated(fit, quantile, near.carriers, score, steeper)
    passed = _passed(fit, quantile, near.carriers, step * _steepest(steeper))
    unmended = np.eye(fit.size) - fit.mass * fit.density * to_step.T @ basis @ fit.curvature.matrix
    corrected = replace(
        fit.moved(step @ basis / (fit.mass * fit.density)),
        error=(to_step.T * noise) @ to_step + unmended @ fit.error @ unmended.T,
    )
    loadings, divisors = near.targets @ basis.T @ curvature.inverse / (fit.mass * fit.density), clipping.divisors
    weights = loadings**2 / np.sum(loadings**2, axis=1, keepdims=True) + 1e-12
    inflation = 1 + 3 * np.minimum(shaky, SHAKY) ** 2 @ weights / weights.sum(0)
    hollow = measured.value < np.maximum(_HOLLOW + _CLEAR * measured.sd, _RESOLVED * measured.sd)
    return Debiased(
        fit if passed > LONGEST_STEP else corrected,
        loadings * divisors * np.sqrt(inflation),
        released.value,
        (noise + allowance) / divisors**2,
        (clipping.bias / divisors) ** 2,
        hollow | (shaky > SHAKY),
        (passed > LONGEST_STEP) | (weights @ saturated > _RELIANCE),
    )


def refined(curvature: Moments, axes: Floats, measured: Noisy, chance: float) -> tuple[Moments, Floats]:
    """Pool a matrix with measurements along some whitened unit `axes`, in each of which it says 1.

    Returns:
        The matrix, and the relative error that is left along each axis.
    """
    doubts = np.sqrt(np.diag(curvature.variances) + WINDOW_BIAS**2)
    kernel = (axes * doubts @ axes.T) ** 2
    own = 2 * quadratic(axes**2, curvature.variances) - axes**4 @ np.diag(curvature.variances) + WINDOW_BIAS**2
    noise, surprise = measured.sd**2 + 3 * chance, measured.value.clip(_HOLLOW) - 1
    own = np.maximum(own, surprise**2 - 4 * noise)  # a surprise that noise cannot explain is believed
    sizes = np.sqrt(own / np.diag(kernel))
    prior = kernel * np.outer(sizes, sizes)
    inverse = np.linalg.inv(prior + np.diag(noise))
    pulled = axes * doubts
    values, vectors = np.linalg.eigh(
        np.eye(curvature.size) + pulled.T * (sizes * (inverse @ surprise) * sizes) @ pulled
    )
    change = (vectors * np.sqrt(values.clip(_HOLLOW))) @ vectors.T
    left = np.sqrt(np.maximum(own - quadratic(prior, inverse), 0)) / quadratic(axes, change @ change)
    return replace(curvature, factor=curvature.factor @ change), left


def _unsaturated(
    fit: Estimate, quantile: float, carriers: Floats, score: Floats, curvature: Moments
) -> tuple[Floats, Flags]:
    """Return the Newton step along the basis, times mass and density, and which coordinates it had to cut short.

    Once a rare coordinate has moved the fit across all of its own rows in the tail, its score says no more.
    """
    step, most = score @ curvature.inverse, fit.mass * tail_of(quantile) * np.sqrt(carriers) / _steepest(curvature)
    return step.clip(-most, most), abs(step) > most


def _steepest(curvature: Moments) -> Floats:
    """Return a cautious density of each coordinate's rows, over that of all. Where it is low, a step passes few."""
    return np.minimum(2 * np.diag(curvature.matrix), 1)


def _passed(fit: Estimate, quantile: float, carriers: Floats, step: Floats) -> float:
    """Return the share of the tail's rows that such a step moves the fit across. A rare coordinate moves few."""
    return float(np.linalg.norm(step * np.minimum(2 * np.sqrt(carriers), 1))) / (fit.mass * tail_of(quantile))
