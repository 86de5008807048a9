"""One private Newton step on the support, in one round.

The step solves the paper's least-squares problem exactly. Its Hessian is the Gram matrix times the residuals'
density, unless the budget resolves a kernel Hessian. The same round checks the length of the step before.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from dpqr_torch.privacy.asks import Noisy, Sum
from dpqr_torch.protocol import schedule
from dpqr_torch.protocol.fit import residuals, updates
from dpqr_torch.protocol.fit.curvature import Bandwidth, bandwidth
from dpqr_torch.protocol.fit.estimate import Estimate
from dpqr_torch.protocol.fit.moments import Moments
from dpqr_torch.protocol.study import Budget, Rounds, Study
from dpqr_torch.statistics import Gradient, Gram, Hessian, LineSlopes, Weighting, Whitened
from dpqr_torch.statistics.base import unpacked
from dpqr_torch.statistics.predictor import score_bound
from dpqr_torch.statistics.rows import Floats

_WINDOW_RESOLUTION = 35  # for the rows within the window, which gives the density to a tenth
_SEARCH_NOISE, _USEFUL_SEARCH_NOISE = 0.04, 0.25  # on the step's multiple: what is wanted, and what is still of use
_TRUST = 0.33  # no step can explain more than the residuals hold, whose deviation is about this over their density
_LEAST_CAP, _ROW_NOISE = 1.15, 0.1
_SHOWN = 3.0
_DUMMY = 0.8
_THIN = 0.5  # of the variance that was expected along a direction
_FLATTEST = 0.1  # of the Gram matrix: rows that are still far from the fit lie outside any window, and would ask for endless steps
_HESSIAN_DRIFT = 0.04  # the sum of squares along a row by which the Hessian changes from step to step


@dataclass(frozen=True)
class Step:
    """Rows are clipped at `radius` typical lengths. `share` is for the gradient, the line search and the density."""

    radius: float
    share: float
    for_gram: float = 0.0
    for_hessian: float = 0.0


def newton_step(study: Study, fit: Estimate, quantile: float, step: Step) -> Rounds[Estimate]:
    most_mass = min(1.2 * study.mass, study.units)
    study, budget = replace(study, mass=fit.mass), Budget(step.share)
    weighting, emphasis = fit.weighting(step.radius), fit.emphasis(step.radius, for_matrix=True)
    gradient = Gradient(fit.predictor, weighting, quantile, fit.smoothing)
    window = residuals.widest_window(quantile)
    counts = residuals.window_counts(fit.predictor, fit.density, window)
    for_counts = budget.take(study.share_for(_WINDOW_RESOLUTION / window, most=schedule.DENSITY * step.share))
    search = _line_search(study, fit, gradient, budget)
    gram = hessian = None
    if step.for_gram:
        cap = _gram_cap(study, emphasis @ emphasis, step.for_gram) * (emphasis @ emphasis)
        own = fit.weighting(step.radius, for_matrix=True)
        gram = Sum(Gram(fit.predictor, replace(own, cap=min(cap, own.cap))), step.for_gram, "Gram matrix")
    if step.for_hessian:
        width = bandwidth(study, quantile, fit.density, emphasis @ emphasis, step.for_hessian)
        along = Whitened(emphasis[:, None] * fit.curvature.whitener)
        hessian = Sum(Hessian(fit.predictor, weighting, along, width.window), step.for_hessian, "kernel Hessian")

    score, sizes, slopes, products, curvatures = yield [
        Sum(gradient, budget.rest(), f"gradient at quantile {quantile:g}"),
        Sum(counts, for_counts, "density of the residuals"),
        search,
        gram,
        hessian,
    ]

    multiple = None if slopes is None else updates.best_multiple(slopes)
    if curvatures is not None:
        fit = _with_hessian(fit, curvatures, emphasis, width, weighting)
    fit = _with_density(
        fit, residuals.density_from(counts, sizes, window), curvatures is not None, overshot=(multiple or 1) < 0.5
    )
    if products is not None:
        fit = _with_gram(fit, products, emphasis, gram.statistic.weighting)
        fit = replace(fit, mass=min(fit.mass, most_mass))
    slope = fit.mass * fit.mean_weight(weighting) * fit.density
    to_whitened_step = np.linalg.inv(weighting.along.matrix @ fit.curvature.factor) / slope
    return _stepped(fit, quantile, to_whitened_step @ score.value, score.sd * to_whitened_step, multiple)


def _line_search(study: Study, fit: Estimate, gradient: Gradient, budget: Budget) -> Sum | None:
    """Ask for the slopes along the last step, if it was long enough for them to show."""
    if fit.unchecked is None or (length := fit.length(fit.unchecked)) * fit.density < 1 / fit.mass:
        return None
    statistic = LineSlopes(gradient, fit.unchecked, updates.MULTIPLES - 1, length)
    blur = statistic.sensitivity.l2 / (0.6 * length * fit.density)  # of the multiple, at a resolution of 1
    share = study.share_for(blur / _SEARCH_NOISE, most=schedule.LINE_SEARCH * budget.left)
    noise = blur / study.resolution(share)
    if noise > _USEFUL_SEARCH_NOISE:
        return None
    reach = float(np.clip(_SEARCH_NOISE / noise, 1, 100))  # resolution to spare goes to clipping fewer rows
    return Sum(replace(statistic, length=reach * length), budget.take(share), "line search")


def _gram_cap(study: Study, size: int, share: float) -> float:
    """Return the cap in typical squared lengths. It rises while the noise on a row of the matrix stays small."""
    return max(_LEAST_CAP, _ROW_NOISE * study.resolution(share) / size**1.5)


def _with_hessian(fit: Estimate, released: Noisy, emphasis: Floats, width: Bandwidth, weighting: Weighting) -> Estimate:
    prior = fit.curvature.doubted(_HESSIAN_DRIFT * fit.unevenness)
    hessian = prior.updated(released, emphasis, width.expected * fit.mean_weight(weighting), width.chance)
    return fit.with_hessian(hessian.at_least(fit.gram.scaled(_FLATTEST).factor))


def _with_density(fit: Estimate, density: float, hessian_is_fresh: bool, overshot: bool) -> Estimate:
    """After a step that overshot, the residuals were wider than they will be."""
    if overshot:
        density = max(density, fit.density)
    if fit.smoothing:
        density = min(density, 0.5 / fit.smoothing)
    if fit.hessian and hessian_is_fresh:
        fit = replace(fit, hessian=fit.hessian.scaled(fit.density / density))
    return replace(fit, density=density)


def _with_gram(fit: Estimate, released: Noisy, emphasis: Floats, weighting: Weighting) -> Estimate:
    expected = fit.mass * fit.mean_weight(weighting)
    gram = fit.gram.updated(released, emphasis, expected)
    values, vectors = np.linalg.eigh(unpacked(released.value) / np.outer(emphasis, emphasis) / expected)
    noise = released.sd / expected * (emphasis**-2 @ vectors**2)
    thin = values < _THIN
    shown = fit.gram.factor @ vectors * np.sqrt(np.where((values < 1) & (values > _SHOWN * noise), values - noise, 0))
    for least in fit.least:
        gram = gram.at_least(least)
    fit = replace(fit, least=(*fit.least, shown))
    total = float(np.sum((fit.constant @ gram.factor) ** 2))
    variances = np.sum(gram.factor[fit.intercepts :] ** 2, axis=1) / total
    restored = np.r_[np.ones(fit.intercepts), np.where(fit.two_valued, np.maximum(_DUMMY / variances, 1), 1)]
    gram = replace(gram, factor=np.sqrt(restored)[:, None] * gram.factor)
    given_others = gram.inverse[fit.intercepts :] @ fit.gram.factor @ vectors
    given_others = given_others**2 / np.sum(given_others**2, axis=1, keepdims=True)
    unresolved = tuple(fit.predictor.columns[given_others @ (thin & (values < _SHOWN * noise + 1e-6)) > 0.5].tolist())
    fit = replace(fit, gram=gram.scaled(1 / total), unresolved=unresolved)
    return replace(fit, mass=max(expected * total / fit.mean_weight(weighting), 1.0))


def _stepped(fit: Estimate, quantile: float, step: Floats, noise_factor: Floats, multiple: float | None) -> Estimate:
    """Take a whitened Newton step, which was measured at the end of the last one, whose best `multiple` is now known."""
    factor, whitener = fit.curvature.factor, fit.curvature.whitener
    error, correction, noise = factor.T @ fit.error @ factor, np.zeros(fit.size), noise_factor @ noise_factor.T
    damping = fit.damping
    if fit.unchecked is not None and np.any(last := fit.unchecked @ factor):
        if multiple is None:
            multiple = updates.secant_multiple(step * damping, noise * damping**2, last)
        damping = min(damping * max(multiple, 0.4) if multiple < 0.6 else max(multiple, 1.5) * damping, 1)
        if multiple != 1:
            correction = (multiple - 1) * last
            linear = max(min(multiple, 1), 1 - np.linalg.norm(last) * fit.density / _TRUST)
            step = linear * (step - last * (last @ step) / (last @ last))  # the search has settled that way
            error = error + updates.MISSED**2 * np.outer(correction, correction)
    step, error = updates.filtered(step * damping, noise * damping**2, error)
    most = 2 * score_bound(quantile) * np.sqrt(fit.carriers) / fit.density  # all its rows' scores could not say more
    step, error = step.clip(-most, most), error + np.diag((step - step.clip(-most, most)) ** 2)
    length = fit.length(step @ whitener)
    trusted = min(1.0, (_TRUST / max(fit.density * np.linalg.norm(step), 1e-100)) ** 2)
    error = error + (1 - trusted) ** 2 * np.outer(step, step)
    # The smoothing follows the steps down, by at most a half each time, and stays small beside the residuals' spread.
    smoothing = max(min(trusted * length / 4, residuals.tail_of(quantile) / (10 * fit.density)), fit.smoothing / 2)
    change = trusted * step @ whitener
    fit = fit.moved(change + correction @ whitener)
    return replace(fit, error=whitener.T @ error @ whitener, smoothing=smoothing, unchecked=change, damping=damping)


def clipping_radius(study: Study, size: int, quantile: float, share: float) -> float:
    """Return the radius, in typical row lengths, for `size` coefficients that get `share` in all.

    It widens as the privacy noise falls below the sampling error, so the weights fade out. A
    matrix's noise grows with its square, so it widens by a cube root, and that noise falls too.
    """
    sampling = math.sqrt(quantile * (1 - quantile) / study.mass)
    noise = 2 * score_bound(quantile) * math.sqrt(size) / study.resolution(share)
    return max(0.62, 1.05 * (sampling / noise) ** (1 / 3))
