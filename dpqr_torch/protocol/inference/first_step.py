"""The first of the two debiasing steps (Algorithm 4), with the directions and the clipping that both use.

Both are nearly unclipped Newton steps in the span of the targets' directions. The score and the curvature are released
afresh in that span, which takes far less noise than the whole matrix did. This cheap step approaches the solution, so
that the last one is short, and an error in the curvature costs little.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dpqr_torch.privacy.asks import Sum
from dpqr_torch.protocol import schedule
from dpqr_torch.protocol.fit.curvature import bandwidth
from dpqr_torch.protocol.fit.estimate import Estimate
from dpqr_torch.protocol.fit.moments import Moments
from dpqr_torch.protocol.fit.updates import MISSED
from dpqr_torch.protocol.inference import variance
from dpqr_torch.protocol.inference.clipping import SHELLS, Clipping, FarRows, best_clipping
from dpqr_torch.protocol.inference.corrections import LONGEST_STEP
from dpqr_torch.protocol.inference.directions import Directions, nearest_basis
from dpqr_torch.protocol.inference.linearity import BoundedStep
from dpqr_torch.protocol.inference.variance import WINDOW_BIAS, Tails
from dpqr_torch.protocol.study import Budget, Rounds, Study, ask, together
from dpqr_torch.statistics import Gradient, Hessian, Lengths, Whitened
from dpqr_torch.statistics.predictor import score_bound
from dpqr_torch.statistics.rows import Floats

FindDirections = Callable[[Study, Estimate, float, Floats, float], Rounds[Directions]]

_FREE_NOISE = 0.45  # the radius is at least the one whose noise is this share of the other errors: a tenth more width
_LEANING = 0.1  # the share of a direction's square from which a target leans on a column
_BULK_RADIUS = 1.2  # and at least this many typical row lengths, plus 1, so that normal rows are hardly clipped


@dataclass(frozen=True)
class Approach:
    """Where the first step ended, and all that the last one needs.

    Attributes:
        targets: A row for each, which gives it from the coefficients.
        curvature: Along the clipping's basis, over mass times density.
        carriers: For each coordinate, the share of the rows that it moves.
        remaining: The variance of each coordinate of the score that the step is expected to have left.
        allowance: For each coordinate, that for the nuisance.
    """

    fit: Estimate
    quantile: float
    targets: Floats
    clipping: Clipping
    curvature: Moments
    carriers: Floats
    remaining: Floats
    allowance: Floats

    @property
    def gradient(self) -> Gradient:
        return Gradient(self.fit.predictor, self.clipping.weighting, self.quantile)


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
    measuring = _measure_curvature(study, fit, quantile, clipping, prior, first.part(schedule.APPROACH_CURVATURE))
    gradient = Gradient(fit.predictor, clipping.weighting, quantile)
    scoring = ask(Sum(gradient, first.rest(), f"debiasing score at quantile {quantile:g}"))
    released, curvature = yield from together(scoring, measuring)

    score, noise = released.value * clipping.divisors, (released.sd * clipping.divisors) ** 2
    expected = (basis @ directions.hessian.factor) ** 2 @ variance.score_errors(fit, quantile, directions.hessian)
    signal = score * (1 - noise / np.maximum(score**2, noise + expected))
    bounded = BoundedStep.of(fit, quantile, signal, curvature, tails.carriers)
    step = bounded.step * LONGEST_STEP / max(bounded.tail_crossed, LONGEST_STEP)
    from_wrong_curvature, not_taken = MISSED**2 * (score**2 + np.mean(score**2)), score - step @ curvature.matrix
    remaining = noise + from_wrong_curvature + not_taken**2
    fit = fit.moved(step @ basis / (fit.mass * fit.density))
    return Approach(fit, quantile, targets, clipping, curvature, tails.carriers, remaining, allowance)


def _measure_curvature(
    study: Study, fit: Estimate, quantile: float, clipping: Clipping, prior: Moments, share: float
) -> Rounds[Moments]:
    width = bandwidth(study, quantile, fit.density, float(np.sum(clipping.divisors**-2)), share)
    coordinates = prior.whitener @ clipping.basis
    emphasis = np.minimum(width.shrinkage(fit, coordinates), 1 / clipping.divisors)
    hessian = Hessian(fit.predictor, clipping.weighting, Whitened(emphasis[:, None] * coordinates), width.window)
    released = yield from ask(Sum(hessian, share, "curvature along the targets"))
    return prior.updated(released, emphasis, width.expected, width.chance)


def _to_correct(fit: Estimate, targets: Floats) -> Floats:
    """Return the targets, the fit at the columns' centre, and any long-tailed column that a target leans on.

    The steps so far have clipped such a tail, and so left a bias there.
    """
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
    released = yield from ask(
        Sum(Lengths(fit.predictor, Whitened(basis), edges, True), share, "how far out the rows lie")
    )
    far_rows = FarRows.read(edges, released, tails.slowest_decay, bulk)
    pull = tails.coherence * math.sqrt(quantile * (1 - quantile))
    return best_clipping(basis, far_rows, max(free, _BULK_RADIUS * bulk + 1), pull, noise, loadings, rest)
