"""Debiased estimates of more columns than a block can hold. Each is adjusted for the block alone."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from dpqr_torch.privacy.gate import Noisy
from dpqr_torch.protocol import budget
from dpqr_torch.protocol.fit.curvature import clipping_radius, towards
from dpqr_torch.protocol.fit.quantiles import tail_of, widest_mass
from dpqr_torch.protocol.fit.working import WorkingFit
from dpqr_torch.protocol.inference import estimates
from dpqr_torch.protocol.inference.estimates import Estimates
from dpqr_torch.protocol.inference.variance import Omitted
from dpqr_torch.protocol.scaling.scales import Scales
from dpqr_torch.protocol.study import Purse, Rounds, Study
from dpqr_torch.statistics import CrossMoments, Remainders, WideCurvature, WideLengths, WideScores, WideVariance
from dpqr_torch.statistics.rows import Floats, Indices
from dpqr_torch.statistics.terms import score_bound

_VISIBLE = 3.0  # noise deviations at which a correlation with the block counts
_LARGEST_LEAK = 0.45  # the noise on such a correlation, beyond which a copy of a block's column could hide
_LENGTHS = 2.0 ** np.arange(-1, 4, 1 / 16)  # in typical row lengths
_CLIPPED = 0.02  # the share of the rows that the radius may clip
_REACH = 4.0  # a column that reaches further is scaled down, so that its far rows are not capped


@dataclass(frozen=True)
class Adjustment:
    """What to subtract from the columns. `expected` is each remainder's mean square, and `leak` the noise on a
    correlation with the block."""

    remainders: Remainders
    expected: Floats
    leak: float


def adjust(
    study: Study, scales: Scales, fit: WorkingFit, quantile: float, columns: Indices, purse: Purse
) -> Rounds[Adjustment]:
    """Regress each column on the block, keeping what is clear of noise, and find a radius that clips few rows."""
    lift = np.maximum(scales.reach[columns] / _REACH, 1)
    typical, for_moments = math.sqrt(np.sum(lift**-2)), purse.part(budget.WIDE_ADJUSTMENT)
    radius = clipping_radius(study, len(fit.gram) * len(columns), quantile, for_moments)
    plain = Remainders(columns, scales.centre[columns], scales.scale[columns] * lift, None, max(radius, 1) * typical)
    weighting = replace(fit.moments.weighting(radius), cap=math.inf)
    moments = CrossMoments(fit.predictor, plain, weighting)
    lengths = WideLengths(fit.predictor, plain, typical * _LENGTHS, 1 - _CLIPPED)
    yield [moments, lengths]
    cross, sd = study.gate.gaussian(moments, for_moments, "regress the other columns on the block")
    cell = study.gate.crossing(
        lengths, purse.part(budget.WIDE_LENGTHS), "how far the rows reach", -4 * np.log(_LENGTHS)
    )

    total = study.mass * min(1, 0.9 * weighting.radius / math.sqrt(fit.moments.typical(weighting)))
    cross = np.linalg.solve(weighting.whitener, np.where(abs(cross) > _VISIBLE * sd, cross, 0.0)) / total
    explained = np.linalg.solve(fit.gram, cross)
    expected = np.maximum(lift**-2 - np.sum(cross * explained, axis=0), 0.1 * lift**-2)
    reach = typical * max(_LENGTHS[cell[0]], clipping_radius(study, 4 * len(columns), quantile, purse.left))
    return Adjustment(replace(plain, explained=explained, radius=reach), expected, sd / total)


def correct_wide(
    study: Study,
    fit: WorkingFit,
    quantile: float,
    adjustment: Adjustment,
    positions: Indices,
    omitted: Omitted,
    share: float,
) -> Rounds[Estimates]:
    purse, remainders, expected = Purse(share), adjustment.remainders, adjustment.expected
    mass, variance = widest_mass(quantile), quantile * (1 - quantile)
    cap = remainders.radius**2 * math.sqrt(3 / remainders.size)  # the length of z^2 for a normal row at the radius
    scores = WideScores(fit.predictor, remainders, quantile)
    curvatures = WideCurvature(fit.predictor, remainders, mass / (2 * fit.density), cap)
    variances = WideVariance(fit.predictor, remainders, quantile, cap * score_bound(quantile) ** 2)
    yield [scores, curvatures, variances]
    slope = study.gate.gaussian(curvatures, purse.part(budget.WIDE_CURVATURE), "curvature of the other columns")
    spread = study.gate.gaussian(variances, purse.part(budget.WIDE_VARIANCE), "variance of the other columns")
    score = study.gate.gaussian(
        scores, purse.empty(), f"debiasing scores of the other columns at quantile {quantile:g}"
    )

    sampling, _ = _pooled(spread, expected * variance * study.mass / study.evenness, 3 / study.size)
    inside, shaky = _pooled(slope, expected * mass * study.mass, 3 / (mass * study.size))
    # A correlation with the block that the noise hides would make the curvature smaller than it looks.
    curvature = inside / (2 * curvatures.window) * (1 - min(2 * adjustment.leak, 0.9) ** 2)
    step, deviation = score.value / curvature, np.sqrt(score.sd**2 + sampling) / curvature
    clear = np.maximum(abs(step) - _VISIBLE * deviation, 0)
    bend = clear * np.sqrt(expected) * fit.density / tail_of(quantile)
    astray = fit.astray + len(fit.gram) * variance / (study.size * fit.density**2)
    pull = study.mass * fit.density / curvature
    allowance = (shaky * clear) ** 2 + (step * bend**2) ** 2
    allowance += (adjustment.leak**2 * astray + omitted.bias**2 * expected) * pull**2
    found = Estimates(
        positions,
        step / remainders.scale,
        1 / (curvature * remainders.scale),
        sampling,
        np.full(len(step), score.sd**2),
        allowance / remainders.scale**2,
        score.value / study.units,
    )
    found.reasons.update(dict.fromkeys(positions[bend > estimates.LONGEST_STEP].tolist(), estimates.TOO_FAR))
    faint = (shaky > estimates.SHAKY) | (adjustment.leak > _LARGEST_LEAK)
    found.reasons.update(dict.fromkeys(positions[faint].tolist(), estimates.TOO_LITTLE))
    return found


def _pooled(released: Noisy, expected: Floats, chance: float) -> tuple[Floats, Floats]:
    """Weigh each entry against a common multiple of its expected value. Also return its relative error.

    `chance` is an entry's relative sampling variance.
    """
    expected = expected * max(released.value.sum() / expected.sum(), 0.3)
    noise = released.sd**2 + chance * expected**2
    prior = (
        max(float(np.median((released.value - expected) ** 2 - 0.455 * noise) / np.median(expected**2) / 0.455), 0.1**2)
        * expected**2
    )
    pooled = np.maximum(towards(expected, released.value, prior, noise), 1e-6 * expected)
    return pooled, np.sqrt(prior * noise / (prior + noise)) / pooled
