"""One private Newton step on the support, with hard thresholding and a line search.

The step solves the paper's least-squares problem exactly. Its Hessian is the Gram matrix times the
residuals' density, because the kernel Hessian is nearly singular while the fit is still far off.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from dpqr_torch.protocol.curvature import clipping_radius, floored, pooled_gram, typical_weight, weighting_for
from dpqr_torch.protocol.response import near_mass, pick_value
from dpqr_torch.protocol.study import Purse, Rounds, Study
from dpqr_torch.protocol.thresholding import Cut, Uncertainty, threshold
from dpqr_torch.protocol.working import Step, WorkingFit
from dpqr_torch.statistics import Gradient, Gram, LineSlopes, Predictor, ResidualRanks
from dpqr_torch.statistics.rows import Floats

_GRAM_PART = 0.22
_SPREAD_PART = 0.1
_SPREAD_GRID = 2.0 ** np.arange(-5, 2.1, 0.125)
_SPREAD_RESOLUTION = 30  # in rows within the spread
# From these resolutions of a Gram entry, rows count for less curvature the further they are from the fit.
_LOCAL_WHILE_GROWING = 60
_LOCAL_WHILE_REFINING = 20
_LEAST_REACH = 0.25  # in spreads
_CURVATURE_FLOOR = 0.005
_SMOOTHING_DECAY = 0.6
_SURPRISE = 1.5  # a step this many times the noise's variance is believed, whatever was known before
_DAMPING = 0.75
_TRUST = 0.6  # the longest unchecked step, in units of 1 / density
_NEGLIGIBLE = 0.02  # of the sampling variance
_SIZE_DOUBT = 0.35  # how far off, relatively, an unchecked step size is expected to be
_SIZES = np.r_[0, 2.0 ** np.arange(-7, 6.1, 0.125)]
_SEARCH_SHARE = 0.015
_SEARCH_BLUR = 5  # the error of a searched step, in noise scales of the slope


@dataclass(frozen=True)
class _Reading:
    """One round's releases, as the equation `doubt.gram` @ step = `pull`."""

    pull: Floats
    doubt: Uncertainty
    spread: float
    smoothed: bool


def newton_step(
    study: Study, fit: WorkingFit, quantile: float, share: float, cut: Cut, *, fresh: int = 0, pooled: float = 0.0
) -> Rounds[Step]:
    """Step on the support, whose last `fresh` columns are new, and threshold the outcome.

    `pooled` is the share of all the steps that this one will be averaged with.
    """
    size, old = len(fit.gram), fit.predictor
    radius = clipping_radius(study, size, quantile, max(share, pooled))
    reading = yield from _read(study, fit, quantile, share, radius, fresh)
    doubt, known = reading.doubt, size - fresh

    # Earlier steps know something of the old columns, so weigh the news on them like a Kalman filter.
    to_known = doubt.gram[:, :known] @ np.linalg.inv(doubt.gram[:known, :known])
    on_known = to_known @ reading.pull[:known]
    noise = float(np.trace(np.linalg.solve(doubt.gram, doubt.privacy))) / size
    prior = max(fit.error, float(on_known @ np.linalg.solve(doubt.gram, on_known)) / known - _SURPRISE * noise)
    gain = 1.0 if math.isinf(prior) or not noise else prior / (prior + noise)
    direction = np.linalg.solve(doubt.gram, reading.pull - (1 - gain) * on_known)
    damp = np.eye(size)
    damp[:, :known] -= (1 - math.sqrt(gain)) * to_known
    doubt = replace(doubt, privacy=damp @ doubt.privacy @ damp.T)

    kept, project, clear = threshold(old.coefficients + direction, doubt, cut, old.columns, study.columns)
    slopes, direction, gram = kept[1:] - 1, project @ direction, doubt.gram[np.ix_(kept, kept)]
    predictor = Predictor(old.columns[slopes], old.centre[slopes], old.scale[slopes], project @ old.coefficients)

    length = math.sqrt(direction @ gram @ direction)
    longest = _TRUST * reading.spread / (2 * near_mass(quantile) * max(quantile, 1 - quantile))
    guess = _DAMPING if _DAMPING * length <= longest else longest / length
    taken = guess * np.where(kept < known, gain, 1)
    before = max(prior if math.isfinite(prior) else 0.0, length**2 / len(kept))
    error = float(np.mean(taken**2 * noise + (1 - taken) ** 2 * before))
    return Step(
        WorkingFit(predictor, gram, reading.spread, error, _SMOOTHING_DECAY * fit.smoothing),
        direction,
        guess,
        quantile,
        radius,
        gained=int(np.sum(clear & (kept >= known))),
        settled=length**2 <= (_NEGLIGIBLE * doubt.sampling + 2 * gain * noise) * len(kept),
        smoothed=reading.smoothed,
    )


def _read(study: Study, fit: WorkingFit, quantile: float, share: float, radius: float, fresh: int) -> Rounds[_Reading]:
    """Release the gradient, the Gram matrix and the bandwidth, and undo the whitening."""
    mass, weighting = near_mass(quantile), weighting_for(fit.gram, radius)
    for_spread = study.share_for(max(_SPREAD_RESOLUTION, study.power**0.5) / mass, most=_SPREAD_PART * share)
    for_gram = _GRAM_PART * (share - for_spread)
    resolution = study.resolution(for_gram) / len(fit.gram)
    reach = math.inf
    if resolution > (_LOCAL_WHILE_GROWING if fresh else _LOCAL_WHILE_REFINING):
        reach = fit.spread * (1.0 if fresh else max(_LEAST_REACH, _LOCAL_WHILE_REFINING / resolution))

    gradient = Gradient(fit.predictor, weighting, quantile, fit.smoothing)
    moments = Gram(fit.predictor, weighting, reach)
    sizes = ResidualRanks(fit.predictor, mass, fit.spread * _SPREAD_GRID, beyond=-1.0)
    yield [gradient, moments, sizes]
    pull = study.gate.gaussian(gradient, share - for_spread - for_gram, f"gradient at quantile {quantile:g}")
    noisy = study.gate.gaussian(moments, for_gram, "Gram matrix of the support")
    measured = pick_value(study, sizes, for_spread, "bandwidth")

    spread, weight = max(measured, mass * fit.smoothing), typical_weight(radius)
    reached = min(1.0, mass * reach / spread)
    unit = study.rows * weight * reached * (1 - math.log(reached))  # a typical diagonal entry of the sum
    colour = np.linalg.inv(weighting.whitener)
    whitened = pooled_gram(
        weighting.whitener @ fit.gram @ weighting.whitener.T, noisy.value / unit, noisy.sd / unit, fresh
    )
    gram = floored(colour @ whitened @ colour.T, _CURVATURE_FLOOR / radius**2)
    density = mass / (2 * spread)
    colour /= study.rows * weight * density
    doubt = Uncertainty(gram, pull.sd**2 * colour @ colour.T, quantile * (1 - quantile) / (study.rows * density**2))
    return _Reading(colour @ pull.value, doubt, spread, measured < spread)


def line_search(study: Study, step: Step, purse: Purse) -> Rounds[WorkingFit]:
    """Check the step's size against the slope of the loss, if the budget can improve on the guess."""
    fit, quantile, limit = step.start, step.quantile, max(1.0, step.radius)
    length = math.sqrt(step.direction @ fit.gram @ step.direction)
    share = min(_SEARCH_SHARE * purse.size, 0.2 * purse.left)
    density = near_mass(quantile) / (2 * fit.spread)
    blur = _SEARCH_BLUR * max(quantile, 1 - quantile) * limit / (study.resolution(share) * density)
    doubt = _SIZE_DOUBT * step.size * length
    if step.settled or step.smoothed or blur >= doubt:
        return step.end
    weighting = weighting_for(fit.gram, step.radius)
    slopes = LineSlopes(fit.predictor, weighting, quantile, step.direction, length, limit, step.size * _SIZES)
    yield [slopes]
    found = pick_value(study, slopes, purse.take(share), "step size")
    trust = 1 / (1 + (blur / doubt) ** 2)
    return replace(step, size=step.size + trust * (found - step.size)).end
