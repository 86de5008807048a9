"""One private Newton step on the support, with hard thresholding and a line search."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from dpqr_torch.protocol.curvature import floored, pooled_gram
from dpqr_torch.protocol.response import near_mass, pick_value
from dpqr_torch.protocol.study import Purse, Rounds, Study
from dpqr_torch.protocol.thresholding import Cut, Uncertainty, threshold
from dpqr_torch.statistics import Gradient, Gram, LineSlopes, Predictor, ResidualRanks, Weighting
from dpqr_torch.statistics.rows import Floats

_LEAST_RADIUS = 0.75  # in typical row lengths; below this nearly every row is scaled to the radius
_CAP_OVER_RADIUS = 1.4
_RADIUS_GROWTH = 0.9
# Weights hide the rows that leave a subspace, so unlimited whitening would shrink onto that subspace.
_WHITENING_FLOOR = 0.05
_CURVATURE_FLOOR = 0.005
_SMOOTHING_DECAY = 0.6
_SPREAD_GRID = 2.0 ** np.arange(-5, 2.1, 0.125)
_SPREAD_RESOLUTION = 30  # in rows within the spread
_LOCAL_CURVATURE_RESOLUTION = 40  # of a Gram entry, from which far rows are given less curvature
_DAMPING = 0.9
_SURPRISE = 1.5
_BLUR = 5
_TRUST = 0.8  # the longest unchecked step, in units of 1 / density
_MODEL_ERROR = 0.15  # the part of a step that is expected to be wrong even without noise
_SIZE_DOUBT = 0.35  # how far off, relatively, an unchecked step size is expected to be
_SIZES = np.r_[0, 2.0 ** np.arange(-7, 6.1, 0.125)]
_SEARCH_SHARE = 0.015


@dataclass(frozen=True)
class WorkingFit:
    """A fit on its way, all of it released.

    `gram` is the Gram matrix of the support, intercept first. `spread` is the bandwidth h: the
    size of residual that `near_mass` of the rows stay within. `error` is the variance, for each
    whitened coordinate, that noise and unfinished steps have left. `smoothing` widens the score's
    jump for a response with heavy ties, where a fit would otherwise stick at the tied value.
    """

    predictor: Predictor
    gram: Floats
    spread: float
    error: float = math.inf
    smoothing: float = 0.0

    def with_coefficients(self, coefficients: Floats) -> WorkingFit:
        return replace(self, predictor=replace(self.predictor, coefficients=coefficients))


@dataclass(frozen=True)
class StepBudget:
    """A step's `share`, the parts of it for the Gram matrix and at most for the bandwidth, and the
    share of all the steps that it will be `pooled` with."""

    share: float
    gram_part: float
    spread_part: float
    pooled: float


@dataclass(frozen=True)
class Step:
    """A move from `start` along `direction`, whose `size` is a guess until it has been searched.

    `gained` counts the new columns that were clearly told from zero. `settled` says that the move
    is small beside the sampling error.
    """

    start: WorkingFit
    direction: Floats
    size: float
    quantile: float
    radius: float
    gained: int
    settled: bool
    smoothed: bool

    @property
    def end(self) -> WorkingFit:
        return self.start.with_coefficients(self.start.predictor.coefficients + self.size * self.direction)


def newton_step(
    study: Study, fit: WorkingFit, quantile: float, budget: StepBudget, cut: Cut, fresh: int = 0
) -> Rounds[Step]:
    """Solve the least-squares step on the support, whose last `fresh` columns are new.

    Its Hessian is the Gram matrix times the residuals' density. The kernel Hessian would be nearly
    singular along the error while the fit is still far off.
    """
    size, rows, mass = len(fit.gram), study.rows, near_mass(quantile)
    for_spread = study.share_for(_SPREAD_RESOLUTION / mass, most=budget.spread_part * budget.share)
    for_gram, for_gradient = (budget.share - for_spread) * np.array([budget.gram_part, 1 - budget.gram_part])
    radius = _radius(study, size, quantile, budget.pooled)
    weighting, factor = _weighting(fit.gram, radius)
    local = study.resolution(for_gram) / size > _LOCAL_CURVATURE_RESOLUTION
    reach = fit.spread if local else math.inf

    gradient = Gradient(fit.predictor, weighting, quantile, fit.smoothing)
    gram = Gram(fit.predictor, weighting, reach)
    sizes = ResidualRanks(fit.predictor, mass, fit.spread * _SPREAD_GRID, beyond=-1.0)
    yield [gradient, gram, sizes]
    pull = study.gate.gaussian(gradient, for_gradient, f"gradient at quantile {quantile:g}")
    moments = study.gate.gaussian(gram, for_gram, "Gram matrix of the support")
    measured = pick_value(study, sizes, for_spread, "bandwidth")
    spread = max(measured, mass * fit.smoothing)

    # Divide out the mean weight that well-whitened rows would have, so that `shape` is near I.
    weight = 1 / math.hypot(1, 0.9 / radius)
    reached = min(1.0, mass * reach / spread)
    unit = rows * weight * reached * (1 - math.log(reached))
    expected = weighting.whitener @ fit.gram @ weighting.whitener.T
    shape = factor @ pooled_gram(expected, moments.value / unit, moments.sd / unit, fresh) @ factor.T
    shape = floored(shape, _CURVATURE_FLOOR / radius**2)
    slope = rows * weight * mass / (2 * spread)  # the Hessian is slope times shape
    direction = np.linalg.solve(shape, factor @ pull.value) / slope

    privacy = (pull.sd / slope) ** 2 * factor @ factor.T
    sampling = quantile * (1 - quantile) * rows * (weight / slope) ** 2
    noise = np.trace(np.linalg.solve(shape, privacy)) / size
    known = size - fresh
    within = np.r_[np.linalg.solve(shape[:known, :known], (shape @ direction)[:known]), np.zeros(fresh)]
    observed = within @ shape @ within / known
    prior = max(fit.error, observed - _SURPRISE * noise)
    gain = 1.0 if math.isinf(prior) or not noise else prior / (prior + noise)
    direction -= (1 - gain) * within
    damp = np.eye(size)
    damp[:, :known] -= (1 - math.sqrt(gain)) * shape[:, :known] @ np.linalg.inv(shape[:known, :known])
    privacy = damp @ privacy @ damp.T

    doubt = Uncertainty(shape, privacy, sampling * shape)
    coefficients = fit.predictor.coefficients
    kept, project, clear = threshold(coefficients + direction, doubt, cut, study.columns)
    columns = kept[1:] - 1
    old = fit.predictor
    predictor = Predictor(old.columns[columns], old.centre[columns], old.scale[columns], project @ coefficients)
    direction, shape = project @ direction, shape[np.ix_(kept, kept)]
    length = math.sqrt(direction @ shape @ direction)
    longest = _TRUST * spread / (2 * mass * max(quantile, 1 - quantile))
    guess = min(_DAMPING, longest / max(length, 1e-300))
    error = noise * np.where(kept < known, gain, 1).mean() + (_MODEL_ERROR * guess * length) ** 2 / len(kept)
    return Step(
        WorkingFit(predictor, shape, spread, error, _SMOOTHING_DECAY * fit.smoothing),
        direction,
        guess,
        quantile,
        radius,
        gained=int(np.sum(clear & (kept >= size - fresh))),
        settled=length**2 < (0.02 * sampling + 2 * gain * noise) * len(kept),
        smoothed=measured < fit.smoothing * mass,
    )


def line_search(study: Study, step: Step, purse: Purse) -> Rounds[WorkingFit]:
    """Check the step's size against the slope of the loss, if the budget can improve on the guess."""
    fit, quantile = step.start, step.quantile
    length = math.sqrt(step.direction @ fit.gram @ step.direction)
    limit = max(1.0, step.radius)
    share = min(_SEARCH_SHARE * purse.size, 0.2 * purse.left)
    density = near_mass(quantile) / (2 * fit.spread)
    blur = _BLUR * max(quantile, 1 - quantile) * limit / (study.resolution(share) * density) if share else math.inf
    doubt = _SIZE_DOUBT * step.size * length
    if step.settled or step.smoothed or blur >= doubt:
        return step.end
    weighting, _ = _weighting(fit.gram, step.radius)
    slopes = LineSlopes(fit.predictor, weighting, quantile, step.direction, length, limit, step.size * _SIZES)
    yield [slopes]
    found = pick_value(study, slopes, purse.take(share), "step size")
    trust = doubt**2 / (doubt**2 + blur**2)
    return replace(step, size=step.size + trust * (found - step.size)).end


def _radius(study: Study, size: int, quantile: float, share: float) -> float:
    """Return the clipping radius in typical row lengths: wide enough that the noise is a fixed
    fraction of the sampling error, so that the weights fade as the budget grows."""
    sampling = math.sqrt(quantile * (1 - quantile) / study.rows)
    noise = 2 * max(quantile, 1 - quantile) * math.sqrt(size) / study.resolution(share)
    return float(np.clip(_RADIUS_GROWTH * math.sqrt(sampling / noise), _LEAST_RADIUS, 1e4))


def _weighting(gram: Floats, radius: float) -> tuple[Weighting, Floats]:
    size, factor = len(gram), np.linalg.cholesky(floored(gram, _WHITENING_FLOOR / radius**2))
    cap = size * radius * _CAP_OVER_RADIUS * max(1.0, radius)
    return Weighting(np.linalg.inv(factor), radius * math.sqrt(size), cap), factor
