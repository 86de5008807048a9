"""One private Newton step on the support, in one round.

The step solves the paper's least-squares problem, and is then filtered, damped and bounded. Its Hessian is the Gram
matrix times the residuals' density, unless the budget resolves a kernel Hessian. The same round checks the length of
the step before.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from dpqr_torch.privacy.asks import Noisy, Sum
from dpqr_torch.protocol import schedule
from dpqr_torch.protocol.fit import residuals, updates
from dpqr_torch.protocol.fit.curvature import Bandwidth, bandwidth
from dpqr_torch.protocol.fit.estimate import Estimate, matrix_of
from dpqr_torch.protocol.fit.gram import GramPass
from dpqr_torch.protocol.study import Budget, Rounds, Study
from dpqr_torch.statistics import Gradient, Hessian, LineSlopes, Weighting, Whitened
from dpqr_torch.statistics.predictor import score_bound
from dpqr_torch.statistics.rows import Floats

_WINDOW_RESOLUTION = 35  # for the rows within the window, which gives the density to a tenth
_SEARCH_NOISE, _USEFUL_SEARCH_NOISE = 0.04, 0.25  # on the step's multiple: what is wanted, and what is still of use
_CLIPPED_SLOPE = 0.6  # the mean of |z| min(|z|, 1) for a normal z: what clipping leaves of a line search's slope
_TRUST = 0.33  # no step can explain more than the residuals hold, whose deviation is about this over their density
_FLATTEST = 0.25  # of the Gram matrix: rows that are still far from the fit lie outside the Hessian's window
_HESSIAN_DRIFT = 0.04  # the sum of squares along a row by which the Hessian changes from step to step
_RADIUS, _LEAST_RADIUS = 1.0, 0.65  # in typical row lengths: where noise equals sampling error, and at least
_MASS_DOUBT = 1.2  # the Gram matrix may find this many times the mass that the histograms showed


@dataclass(frozen=True)
class Step:
    """Rows are clipped at `radius` typical lengths. `share` is for the gradient, the line search and the density."""

    radius: float
    share: float
    for_gram: float = 0.0
    for_hessian: float = 0.0


def newton_step(study: Study, fit: Estimate, quantile: float, step: Step) -> Rounds[Estimate]:
    most_mass = min(_MASS_DOUBT * study.mass, study.units)
    study, budget, weighting = replace(study, mass=fit.mass), Budget(step.share), fit.weighting(step.radius)
    gradient, window = Gradient(fit.predictor, weighting, quantile, fit.smoothing), residuals.widest_window(quantile)
    counts = residuals.window_counts(fit.predictor, fit.density, window)
    for_counts = budget.take(study.share_for(_WINDOW_RESOLUTION / window, most=schedule.DENSITY * step.share))
    search = _line_search(study, fit, gradient, budget)
    gram_pass = GramPass.of(study, fit, step.radius, step.for_gram) if step.for_gram else None
    hessian_pass = _HessianPass.of(study, fit, quantile, step) if step.for_hessian else None

    score, sizes, slopes, products, curvatures = yield [
        Sum(gradient, budget.rest(), f"gradient at quantile {quantile:g}"),
        Sum(counts, for_counts, "density of the residuals"),
        search,
        gram_pass.ask if gram_pass else None,
        hessian_pass.ask if hessian_pass else None,
    ]

    multiple = updates.best_multiple(slopes) if search else None
    density = residuals.density_from(counts, sizes, window)
    if multiple is not None and multiple < updates.OVERSHOT:  # the residuals were wider than they will be
        density = max(density, fit.density)
    if fit.smoothing:
        density = min(density, 0.5 / fit.smoothing)  # the slope of the smoothed score
    if hessian_pass:  # its window was set by the old density, which `fit` still has
        fit = hessian_pass.read(fit, curvatures, density)
    fit = replace(fit, density=density)
    if gram_pass:
        fit = gram_pass.read(fit, products)
        fit = replace(fit, mass=min(fit.mass, most_mass))
    slope = fit.mass * fit.mean_weight(weighting) * fit.density
    to_whitened_step = np.linalg.inv(matrix_of(weighting) @ fit.curvature.factor) / slope
    return _stepped(fit, quantile, to_whitened_step @ score.value, score.sd * to_whitened_step, multiple)


def _line_search(study: Study, fit: Estimate, gradient: Gradient, budget: Budget) -> Sum | None:
    """Ask for the slopes along the last step, if it was long enough for them to show."""
    if fit.unchecked is None or (length := fit.length(fit.unchecked)) * fit.density < 1 / fit.mass:
        return None
    statistic = LineSlopes(gradient, fit.unchecked, updates.MULTIPLES - 1, length)
    blur = statistic.sensitivity.l2 / (_CLIPPED_SLOPE * length * fit.density)  # of the multiple, at a resolution of 1
    share = study.share_for(blur / _SEARCH_NOISE, most=schedule.LINE_SEARCH * budget.left)
    noise = blur / study.resolution(share)
    if noise > _USEFUL_SEARCH_NOISE:
        return None
    reach = float(np.clip(_SEARCH_NOISE / noise, 1, 100))  # resolution to spare goes to clipping fewer rows
    return Sum(replace(statistic, length=reach * length), budget.take(share), "line search")


@dataclass(frozen=True)
class _HessianPass:
    weighting: Weighting
    emphasis: Floats
    width: Bandwidth
    ask: Sum

    @classmethod
    def of(cls, study: Study, fit: Estimate, quantile: float, step: Step) -> _HessianPass:
        weighting, emphasis = fit.weighting(step.radius), fit.emphasis(step.radius, for_matrix=True)
        width = bandwidth(study, quantile, fit.density, float(emphasis @ emphasis), step.for_hessian)
        emphasis *= width.shrinkage(fit, emphasis[:, None] * fit.curvature.whitener)
        hessian = Hessian(fit.predictor, weighting, Whitened(emphasis[:, None] * fit.curvature.whitener), width.window)
        return cls(weighting, emphasis, width, Sum(hessian, step.for_hessian, "kernel Hessian"))

    def read(self, fit: Estimate, released: Noisy, density: float) -> Estimate:
        """Return the fit with the pooled Hessian, over mass times the new `density`."""
        prior, expected = fit.curvature.doubted(_HESSIAN_DRIFT * fit.unevenness), self.width.expected
        hessian = prior.updated(released, self.emphasis, expected * fit.mean_weight(self.weighting), self.width.chance)
        hessian = hessian.at_least(fit.gram.scaled(_FLATTEST).factor)
        return replace(fit.with_hessian(hessian), hessian=hessian.scaled(fit.density / density))


def _stepped(fit: Estimate, quantile: float, step: Floats, noise_factor: Floats, multiple: float | None) -> Estimate:
    """Take a whitened Newton step. It was measured at the end of the last one, whose best `multiple` may be known."""
    factor, whitener, damping = fit.curvature.factor, fit.curvature.whitener, fit.damping
    error: Floats = factor.T @ fit.error @ factor
    noise = noise_factor @ noise_factor.T
    correction: Floats = np.zeros(fit.size)
    if fit.unchecked is not None and np.any(last := fit.unchecked @ factor):
        if multiple is None:
            multiple = updates.secant_multiple(step * damping, noise * damping**2, last)
        damping, correction = updates.damped(damping, multiple), (multiple - 1) * last
        step = updates.after_correction(step, last, multiple, _TRUST / fit.density)
        error = error + updates.MISSED**2 * np.outer(correction, correction)

    step, error = updates.filtered(step, noise, error)
    step, error = damping * step, error + np.diag(((1 - damping) * step) ** 2)  # what is not taken is still to go
    saturated = 2 * score_bound(quantile) * np.sqrt(fit.carriers) / fit.density  # twice what all its rows could ask
    step, error = updates.bounded(step, error, saturated, _TRUST / fit.density)

    # The smoothing follows the length of the undamped steps, and falls by at most a half each time.
    change = step @ whitener
    wanted = min(fit.length(change) / damping / 4, residuals.most_smoothing(quantile, fit.density))
    smoothing = max(wanted, fit.smoothing / 2)
    fit = fit.moved(change + correction @ whitener)
    return replace(fit, error=whitener.T @ error @ whitener, smoothing=smoothing, unchecked=change, damping=damping)


def clipping_radius(study: Study, size: int, quantile: float, share: float) -> float:
    """Return the radius, in typical row lengths, for `size` coefficients that get `share` in all.

    It widens as the privacy noise falls below the sampling error, so the weights fade out. A
    matrix's noise grows with its square, so it widens by a cube root, and that noise falls too.
    """
    sampling = math.sqrt(quantile * (1 - quantile) / study.mass)
    noise = 2 * score_bound(quantile) * math.sqrt(size) / study.resolution(share)
    return max(_LEAST_RADIUS, _RADIUS * (sampling / noise) ** (1 / 3))
