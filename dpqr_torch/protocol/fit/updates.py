"""How a noisy Newton step becomes the next estimate. These are plain functions of released values."""

from __future__ import annotations

import math

import numpy as np

from dpqr_torch.privacy.asks import Noisy
from dpqr_torch.protocol.fit.moments import largest_square
from dpqr_torch.statistics.rows import Floats

MULTIPLES = np.array([0.0, 0.25, 0.5, 1, 2, 4, 16])
"""Of the last step, at which the line search measures the slope of the loss."""

MISSED = 0.3
"""How far, relatively, a Newton step is expected to miss because its Hessian is off."""

OVERSHOT = 0.6
"""A step whose best multiple is below this was too long."""

_CLEAR = 1.5  # noise deviations by which a slope must differ from zero to overrule the step's length


def best_multiple(slopes: Noisy) -> float:
    """Return the multiple of the last step nearest to 1 at which the loss is not clearly falling or rising."""
    at = int(np.flatnonzero(MULTIPLES == 1)[0])
    margin = _CLEAR * slopes.sd
    if abs(slopes.value[at]) <= margin:
        return 1.0
    way = 1 if slopes.value[at] > 0 else -1
    excess = np.minimum.accumulate(way * slopes.value[at::way] - margin / 2)
    return float(np.interp(0, -excess, MULTIPLES[at::way]))


def secant_multiple(step: Floats, noise: Floats, last: Floats) -> float:
    """Return the best multiple of the `last` step, if the next one clearly takes back more than half of it."""
    back = -(step @ last) / (last @ last)
    if back - 2 * math.sqrt(last @ noise @ last) / (last @ last) < 0.5:
        return 1.0
    return float(1 / (1 + back))


def damped(damping: float, multiple: float) -> float:
    """Return the fraction of the next step to take, given that of the last one and its best multiple."""
    change = max(multiple, 0.4) if multiple < OVERSHOT else max(multiple, 1.5)
    return min(damping * change, 1.0)


def after_correction(step: Floats, last: Floats, multiple: float, linear_range: float) -> Floats:
    """Return what is left of a step, once the `last` one is stretched to its best multiple.

    That settles the direction of the last step. The rest was measured at its old end. So if the last step is taken
    back over much of the range in which the score is linear, the rest is taken back with it.
    """
    if multiple == 1:
        return step
    still_valid = max(min(multiple, 1), 1 - float(np.linalg.norm(last)) / linear_range)
    return still_valid * (step - last * (last @ step) / (last @ last))


def bounded(step: Floats, error: Floats, most: Floats, trust: float) -> tuple[Floats, Floats]:
    """Keep each coordinate within `most`, and add what is cut off to the error.

    A step longer than `trust` comes from a wrong curvature, and is shortened to that.
    """
    clipped = step.clip(-most, most)
    taken = trust / max(float(np.linalg.norm(clipped)), trust)
    return taken * clipped, error + np.diag((step - clipped) ** 2) + (1 - taken) ** 2 * np.outer(clipped, clipped)


def filtered(step: Floats, noise: Floats, error: Floats) -> tuple[Floats, Floats]:
    """Weigh a Newton step, whose noise has this covariance, against the `error` that the estimate was thought to have.

    This is a Kalman filter, in whitened coordinates. A step that is longer than both covariances explain is believed.

    Returns:
        The step to take, and the covariance of the error after it.
    """
    size = len(step)
    error = error + 1e-12 * np.trace(error) / size * np.eye(size)
    expected = np.diag(error + noise)
    overall = step @ np.linalg.solve(error + noise, step) / size - 1 - 3 * math.sqrt(2 / size)  # past a chi-square
    error = error + max(overall, 0) * min(expected.mean(), np.median(expected)) * np.eye(size)
    single = step**2 - largest_square(size) * np.diag(error + noise)
    error = error + np.diag(np.maximum(single, 0))
    discount = np.linalg.solve(error + noise, noise).T
    taken, left = step - discount @ step, noise - discount @ noise
    return taken, (left + left.T) / 2 + _missed(taken)


def _missed(step: Floats) -> Floats:
    return np.diag(MISSED**2 * (step**2 + np.mean(step**2)) / 2)
