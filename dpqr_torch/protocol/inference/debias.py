"""Debiased estimates on the block (Algorithm 4).

The precision matrix only chooses the directions to look in. The curvature and the variance along
them are then released afresh, which takes far less noise than the whole matrix did.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from dpqr_torch.privacy.gate import Noisy
from dpqr_torch.protocol.curvature import floored, tempered
from dpqr_torch.protocol.inference.context import SHAKY, TOO_FAR, TOO_LITTLE, Debiased, Level, allowance
from dpqr_torch.protocol.inference.precision import Precision
from dpqr_torch.protocol.study import Rounds
from dpqr_torch.statistics import Gradient, KernelHessian, ScoreMoments, Weighting
from dpqr_torch.statistics.rows import Floats, Indices

SCORE_PART = 0.52
_CURVATURE_PART = 0.32
_NOISE_OVER_SAMPLING = 0.3  # the radius widens until the privacy noise is this fraction of the sampling error
_LEAK_PART = 0.08  # of the fit's error; the rest is sampling error that the score shares
_LEAST_RADIUS = 0.9
_DENSITY_VARIES = 0.2  # the least that a diagonal entry is expected to differ from one common density
_LEAST_VARIANCE = 0.02  # of what the Gram matrix promised along a target's direction


def directions(level: Level, rows: Floats, gram: Floats, share: float) -> Weighting:
    """Return whitened directions that span `rows`, with clipping to suit a score that gets `share`."""
    factor = np.linalg.cholesky(gram)
    whitened = rows @ factor
    whitened /= np.linalg.norm(whitened, axis=1, keepdims=True)
    _, strengths, basis = np.linalg.svd(whitened, full_matrices=False)
    basis = basis[strengths > 1e-10]
    # The basis nearest to the block's own axes, which does not depend on how the SVD breaks ties.
    axes = np.sort(np.argsort(-np.round(np.sum(basis**2, axis=0), 9), kind="stable")[: len(basis)])
    left, _, right = np.linalg.svd(basis[:, axes].T)
    basis, size = left @ right @ basis, len(basis)

    sampling = math.sqrt(level.score_variance / level.study.rows)
    noise = 2 * max(level.quantile, 1 - level.quantile) * math.sqrt(size) / level.study.resolution(share)
    radius = math.sqrt(size) * max(_LEAST_RADIUS, tempered(_NOISE_OVER_SAMPLING * sampling / noise, 0.4))
    return Weighting(basis @ np.linalg.inv(factor), radius, 1.3 * radius**2)


def final_directions(level: Level, precision: Precision, targets: Floats, share: float) -> Weighting:
    weighting = directions(level, targets @ precision.inverse, precision.gram, SCORE_PART * share)
    return replace(weighting, outer=precision.weighting)


def debias(
    level: Level, precision: Precision, weighting: Weighting, targets: Floats, positions: Indices, share: float
) -> Rounds[Debiased]:
    """Correct the fit's value of each row of `targets` by one Newton step along the directions."""
    gate, predictor, rows = level.study.gate, precision.predictor, level.study.rows
    gradient = Gradient(predictor, weighting, level.quantile)
    curvature = KernelHessian(predictor, weighting, level.kernel, level.bandwidth)
    moments = ScoreMoments(predictor, weighting)
    yield [gradient, curvature, moments]
    score = gate.gaussian(gradient, SCORE_PART * share, f"debiasing score at quantile {level.quantile:g}")
    slope = gate.gaussian(curvature, _CURVATURE_PART * share, "curvature along the targets")
    spread = gate.gaussian(moments, (1 - SCORE_PART - _CURVATURE_PART) * share, "variance of the debiasing score")

    second = floored((spread.value + spread.value.T) / 2, max(spread.sd, 1e-12 * rows))
    matrix, doubt = _curvature(level, slope, second)
    inverse, reach = np.linalg.inv(matrix), targets @ weighting.whitener.T
    loadings, step = reach @ inverse, inverse @ score.value

    # How uncertain each standard error is: from the curvature, the few rows in the window, and the variance.
    unit = loadings / np.linalg.norm(loadings, axis=1, keepdims=True)
    back, variance = unit @ inverse, np.sum(unit @ second * unit, axis=1)
    chance = np.sum(back @ second * back, axis=1) * level.density / (2 * level.window)
    shaky = np.sqrt(2 * np.sum(unit**2 @ doubt * back**2, axis=1) + chance + (spread.sd / variance) ** 2)
    hollow = variance < _LEAST_VARIANCE * rows * min(1.0, 10 / weighting.radius) ** 2

    move = reach @ step
    bent, too_far = allowance(move, float(np.linalg.norm(step)), level)
    nuisance = max(0, 1 - len(step) / len(precision.gram))
    leaked = (
        _LEAK_PART
        * nuisance
        * precision.leak**2
        * level.fit_error
        * np.sum((loadings * rows * level.density) ** 2, axis=1)
    )
    found = Debiased(
        positions,
        targets @ predictor.coefficients + move,
        loadings * (1 + shaky**2)[:, None],
        level.score_variance * second,
        score.sd**2,
        bent + leaked + (shaky * move) ** 2 + _blur(level, precision, targets, move),
        score.value / rows,
    )
    found.reasons.update(dict.fromkeys(positions[too_far].tolist(), TOO_FAR))
    found.reasons.update(dict.fromkeys(positions[(shaky > SHAKY) | hollow].tolist(), TOO_LITTLE))
    return found


def _blur(level: Level, precision: Precision, targets: Floats, move: Floats) -> Floats:
    """Return the variance to add where the density at the quantile differs between rows.

    The window then blurs the curvature, so part of the fit's own error survives the correction.
    That part is taken to be the relative gap between a target's direction and a common density's.
    """
    factor = np.linalg.cholesky(precision.gram)
    actual, common = targets @ precision.inverse @ factor, np.linalg.solve(factor, targets.T).T
    gap = np.minimum(np.sum((actual - common) ** 2, axis=1) / np.sum(actual**2, axis=1), 1)
    return gap * (move**2 + 2 * level.noise_left * np.sum(common**2, axis=1))


def _curvature(level: Level, released: Noisy, second: Floats) -> tuple[Floats, Floats]:
    """Return the curvature matrix and the variance left in each entry.

    If the density at the quantile were the same for all rows, the curvature would be close to a
    multiple of `second`. The release is shrunk towards that, as far as noise explains the gap.
    """
    size, measured = len(second), (released.value + released.value.T) / 2
    expected = second * max(np.trace(measured) / np.trace(second), 0.3 * level.density)
    sizes = np.outer(np.diag(expected), np.diag(expected))
    noise, diagonal = released.sd**2 * (1 + np.eye(size)) / 2, np.eye(size, dtype=bool)
    prior = np.zeros((size, size))
    for part, least in ((diagonal, _DENSITY_VARIES**2), (~diagonal, _DENSITY_VARIES**2 / (2 * size))):
        if part.any():
            prior[part] = sizes[part] * max(
                float(np.sum(((measured - expected) ** 2 - noise)[part]) / sizes[part].sum()), least
            )
    gain = prior / (prior + noise)
    factor = np.linalg.cholesky(expected)
    relative = np.linalg.solve(factor, np.linalg.solve(factor, expected + gain * (measured - expected)).T)
    doubt = (
        gain * noise / np.where(diagonal, 2, 1) + sizes * (released.sd / np.trace(expected)) ** 2 * size * diagonal / 2
    )
    return factor @ floored(
        relative, float(np.clip(np.sqrt(np.sum(gain * noise / sizes) / size), 1e-6, 0.5))
    ) @ factor.T, doubt
