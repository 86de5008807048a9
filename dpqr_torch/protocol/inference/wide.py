"""Debiased estimates of more columns than a block can hold.

Each is adjusted for the support alone, so other columns outside the support are taken to be zero.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from dpqr_torch.protocol.curvature import clipping_radius, floored, weighting_for
from dpqr_torch.protocol.inference.context import SHAKY, TOO_FAR, TOO_LITTLE, Debiased, Level, allowance
from dpqr_torch.protocol.inference.precision import Precision
from dpqr_torch.protocol.study import Rounds
from dpqr_torch.statistics import CrossMoments, Predictor, Remainders, WideCurvature, WideScores, WideSquares
from dpqr_torch.statistics.rows import Floats, Indices

_SCORE_PART = 0.76
_CURVATURE_PART = 0.14
_VISIBLE = 3.0  # noise deviations
_LARGEST_LEAK = 0.45


@dataclass(frozen=True)
class Adjustment:
    """What to subtract from the wide columns. `leak` is the noise on a correlation with the design."""

    remainders: Remainders
    leak: float


def _unadjusted(level: Level, columns: Indices, design_size: int, share: float) -> Remainders:
    size, scaling = len(columns), level.scaling
    radius = max(1.0, clipping_radius(level.study, 4 * size, level.quantile, share))
    explained = np.zeros((design_size, size))
    bounds = radius * math.sqrt(size), radius**2 * math.sqrt(3.5 * size)
    return Remainders(columns, scaling.centre[columns], scaling.scale[columns], explained, *bounds)


def adjust_for_support(level: Level, columns: Indices, share: float) -> Rounds[Adjustment]:
    """Regress each column on the support, and keep the coefficients that stand out from the noise."""
    fit, size = level.fit, len(level.fit.gram)
    plain = _unadjusted(level, columns, size, share)
    weighting = weighting_for(fit.gram, clipping_radius(level.study, size * len(columns), level.quantile, share))
    moments = CrossMoments(fit.predictor, plain, weighting)
    yield [moments]
    noisy = level.study.gate.gaussian(moments, share, "regress the other columns on the support")
    cross, own = np.split(noisy.value, [len(columns)], axis=1)
    unit = max(np.trace(own) / size, 0.2 * level.study.rows)
    own = (own + own.T) / 2
    own = np.where(abs(own - unit * np.eye(size)) > _VISIBLE * noisy.sd, own, unit * np.eye(size))
    cross = np.where(abs(cross) > _VISIBLE * noisy.sd, cross, 0.0)
    explained = weighting.whitener.T @ np.linalg.solve(floored(own, noisy.sd), cross)
    return Adjustment(replace(plain, explained=explained), noisy.sd / unit)


def adjust_by_precision(level: Level, precision: Precision, columns: Indices, share: float) -> Adjustment:
    """Take each column's regression on the others from its row of the full precision matrix."""
    own = 1 + np.argmax(precision.predictor.columns[:, None] == columns, axis=0)
    explained = -(precision.inverse[own] / np.diag(precision.inverse)[own, None]).T
    explained[own, np.arange(len(own))] = 0
    return Adjustment(replace(_unadjusted(level, columns, len(explained), share), explained=explained), precision.leak)


def on_design(adjustment: Adjustment, predictor: Predictor) -> Remainders:
    """Return the remainders for a design that begins with the one they were made for."""
    explained = adjustment.remainders.explained
    return replace(
        adjustment.remainders, explained=np.pad(explained, ((0, len(predictor.coefficients) - len(explained)), (0, 0)))
    )


def debias_wide(
    level: Level, predictor: Predictor, adjustment: Adjustment, positions: Indices, share: float
) -> Rounds[Debiased]:
    gate, rows, remainders = level.study.gate, level.study.rows, on_design(adjustment, predictor)
    scores = WideScores(predictor, remainders, level.quantile)
    curvatures = WideCurvature(predictor, remainders, level.kernel, level.bandwidth)
    squares = WideSquares(predictor, remainders)
    yield [scores, curvatures, squares]
    score = gate.gaussian(
        scores, _SCORE_PART * share, f"debiasing scores of the other columns at quantile {level.quantile:g}"
    )
    slope = gate.gaussian(curvatures, _CURVATURE_PART * share, "curvature of the other columns")
    spread = gate.gaussian(squares, (1 - _SCORE_PART - _CURVATURE_PART) * share, "variance of the other columns")

    second = np.maximum(
        _pooled(spread.value, np.full(len(positions), np.median(spread.value)), spread.sd), 1e-12 * rows
    )
    ratio = max(slope.value.sum() / second.sum(), 0.3 * level.density)
    slope_sd = np.hypot(slope.sd, np.sqrt(3 * ratio * second / (2 * level.window)))
    curvature = np.maximum(_pooled(slope.value, ratio * second, slope_sd), 1e-12 * rows * level.density)
    # A correlation with the support that the noise hides would make the curvature smaller than it looks.
    curvature *= 1 - min(2 * adjustment.leak, 0.9) ** 2

    step = score.value / curvature
    noise_length = np.sqrt(score.sd**2 + level.score_variance * second) / curvature
    length = np.maximum(abs(step) - _VISIBLE * noise_length, 0) * np.sqrt(second / rows)
    bent, too_far = allowance(step, length, level)
    leaked = adjustment.leak**2 * level.fit_error * (rows * ratio / curvature) ** 2
    found = Debiased(
        positions,
        step / remainders.scale,
        1 / (curvature * remainders.scale),
        level.score_variance * second,
        score.sd**2,
        (bent + leaked) / remainders.scale**2,
        score.value / rows,
    )
    faint = second < np.maximum(spread.sd / (1.5 * SHAKY), 1e-9 * rows)
    found.reasons.update(dict.fromkeys(positions[too_far].tolist(), TOO_FAR))
    found.reasons.update(dict.fromkeys(positions[faint | (adjustment.leak > _LARGEST_LEAK)].tolist(), TOO_LITTLE))
    return found


def _pooled(noisy: Floats, expected: Floats, sd: Floats | float) -> Floats:
    """Shrink towards the expected values, but never by more than the noise could explain."""
    surprise = noisy - expected
    gain = max(0.0, 1 - float(np.mean(np.square(sd)) / (np.mean(surprise**2) + 1e-300)))
    return noisy - np.clip((1 - gain) * surprise, -1.5 * sd, 1.5 * sd)
