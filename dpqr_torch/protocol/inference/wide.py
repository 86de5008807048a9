"""Debiased estimates of more columns than a block can hold. Each is adjusted for the block alone."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from dpqr_torch.privacy.asks import Noisy, Sum
from dpqr_torch.protocol import schedule
from dpqr_torch.protocol.describe.scales import Scales
from dpqr_torch.protocol.fit.estimate import Estimate, matrix_of
from dpqr_torch.protocol.fit.moments import towards
from dpqr_torch.protocol.fit.newton import clipping_radius
from dpqr_torch.protocol.fit.residuals import shares_below, tail_of, widest_window
from dpqr_torch.protocol.inference import reasons
from dpqr_torch.protocol.inference.corrections import LONGEST_STEP, SHAKY, Corrections
from dpqr_torch.protocol.inference.omitted import from_other_targets
from dpqr_torch.protocol.study import Budget, Rounds, Study
from dpqr_torch.statistics import (
    CrossMoments,
    Curvatures,
    Gradient,
    Lengths,
    Remainders,
    ScoreVariances,
    Weighting,
    Window,
)
from dpqr_torch.statistics.predictor import score_bound
from dpqr_torch.statistics.rows import Floats, Indices

_VISIBLE = 3.0  # noise deviations at which a correlation with the block counts, or a shell of rows, or a score
_MOST_HIDDEN = 0.45  # the noise on such a correlation, beyond which a copy of a block's column could hide
_LENGTHS = 2.0 ** np.r_[-20, -1:1:0.125, 1:4]  # in typical row lengths
_CLIPPED = 0.05  # the share of the rows that the radius may clip
_CAUTION = 4  # the radius widens with the budget only as it would for this many times the columns
_KURTOSIS = 16  # a column with more is scaled down, so that its far rows are not capped


@dataclass(frozen=True)
class Adjustment:
    """What to subtract from the columns, and how to clip what remains.

    `expected` is each remainder's mean square, and `hidden` the noise on a correlation with the block.
    """

    remainders: Remainders
    radius: float
    expected: Floats
    hidden: float

    def gradient(self, fit: Estimate, quantile: float) -> Gradient:
        return Gradient(fit.predictor, Weighting(self.remainders, self.radius), quantile)


def adjust(
    study: Study, scales: Scales, fit: Estimate, quantile: float, columns: Indices, budget: Budget
) -> Rounds[Adjustment]:
    """Regress each column on the block, keeping what is clear of noise, and find a radius that clips few rows."""
    variances = np.minimum(_KURTOSIS / scales.of(columns, "kurtosis"), 1)
    plain = Remainders(columns, scales.of(columns, "centre"), scales.of(columns, "scale") / np.sqrt(variances))
    typical, for_moments = math.sqrt(variances.sum()), budget.part(schedule.WIDE_ADJUSTMENT)
    radius = clipping_radius(study, fit.size * len(columns), quantile, for_moments)
    weighting = fit.weighting(radius)
    cross, lengths = yield [
        Sum(
            CrossMoments(fit.predictor, weighting, plain, max(radius, 1) * typical),
            for_moments,
            "regress the other columns on the block",
        ),
        Sum(
            Lengths(fit.predictor, plain, typical * _LENGTHS, False),
            budget.part(schedule.WIDE_LENGTHS),
            "how far out the rows lie",
        ),
    ]
    total = fit.mass * fit.mean_weight(weighting)
    products = (
        np.linalg.solve(matrix_of(weighting), np.where(abs(cross.value) > _VISIBLE * cross.sd, cross.value, 0.0))
        / total
    )
    explained = fit.gram.inverse @ products
    expected = np.maximum(variances - np.sum(products * explained, axis=0), 0.1 * variances)
    return Adjustment(
        replace(plain, explained=explained.T),
        typical * max(_holding_most(lengths), clipping_radius(study, _CAUTION * len(columns), quantile, budget.left)),
        expected,
        cross.sd / total,
    )


def _holding_most(lengths: Noisy) -> float:
    """Return the upper edge of the first shell at which few rows are left to clip."""
    counts = np.where(lengths.value > _VISIBLE * lengths.sd, lengths.value, 0).ravel()
    upper_edges, below = _LENGTHS[1:], shares_below(Noisy(counts, lengths.sd))
    return float(upper_edges[min(np.searchsorted(below, 1 - _CLIPPED), len(upper_edges) - 1)])


def correct_wide(
    study: Study,
    fit: Estimate,
    quantile: float,
    adjustment: Adjustment,
    positions: Indices,
    omitted_bias: float,
    budget: Budget,
) -> Rounds[Corrections]:
    """Take one Newton step in each column alone. Its variance has the block's allowances, but for clipping."""
    gradient, remainders, expected = adjustment.gradient(fit, quantile), adjustment.remainders, adjustment.expected
    inside, variance = widest_window(quantile), quantile * (1 - quantile)
    cap = adjustment.radius**2 * math.sqrt(3 / remainders.size)  # the norm of a normal row's squares, at the radius
    window = Window("uniform", inside / (2 * fit.density), cap)
    curvatures, variances, score = yield [
        Sum(
            Curvatures(fit.predictor, gradient.weighting, remainders, window),
            budget.part(schedule.WIDE_CURVATURE),
            "curvature of the other columns",
        ),
        Sum(
            ScoreVariances(gradient, cap * score_bound(quantile) ** 2),
            budget.part(schedule.WIDE_VARIANCE),
            "variance of the other columns",
        ),
        Sum(gradient, budget.rest(), f"debiasing scores of the other columns at quantile {quantile:g}"),
    ]
    sampling, _ = pooled(variances, expected * variance * fit.mass, 3 / fit.mass)
    in_window, relative_error = pooled(curvatures, expected * inside * fit.mass, 3 / (inside * fit.mass))
    # A correlation with the block that the noise hides would make the curvature smaller than it looks.
    curvature = in_window / (2 * window.width) * (1 - min(2 * adjustment.hidden, 0.9) ** 2)
    clear = np.maximum(abs(score.value) - _VISIBLE * np.sqrt(score.sd**2 + sampling), 0)

    slope = fit.mass * fit.density
    block_error = slope**2 * float(np.sum(fit.gram.matrix * fit.error)) + fit.size * variance * fit.mass
    others = from_other_targets(score.value / np.sqrt(expected), (score.sd**2 + sampling) / expected)
    for_curvature, for_nuisance = (relative_error * clear) ** 2, adjustment.hidden**2 * block_error
    for_omission = ((slope * omitted_bias) ** 2 + others) * expected

    tail_crossed = clear / curvature * np.sqrt(expected) * fit.density / tail_of(quantile)
    faint = (relative_error > SHAKY) | (adjustment.hidden > _MOST_HIDDEN)
    withheld = dict.fromkeys(positions[tail_crossed > LONGEST_STEP].tolist(), reasons.TOO_FAR)
    withheld |= dict.fromkeys(positions[faint].tolist(), reasons.too_little(study))
    loadings = 1 / (curvature * remainders.scale)
    return Corrections(
        positions,
        loadings * score.value,
        loadings,
        sampling,
        score.sd**2 + for_curvature + for_nuisance + for_omission,
        score.value / study.units,
        withheld,
    )


def pooled(released: Noisy, expected: Floats, chance: float) -> tuple[Floats, Floats]:
    """Weigh each entry against a common multiple of its expected value. Also return its relative error.

    `chance` is an entry's relative sampling variance.
    """
    expected = expected * max(released.value.sum() / expected.sum(), 0.3)
    noise = released.sd**2 + chance * expected**2
    median_square = 0.455  # of a standard normal value
    excess = np.median((released.value - expected) ** 2 - median_square * noise) / median_square
    prior = max(float(excess / np.median(expected**2)), 0.1**2) * expected**2
    values = np.maximum(towards(expected, released.value, prior, noise), 1e-6 * expected)
    return values, np.sqrt(prior * noise / (prior + noise)) / values
