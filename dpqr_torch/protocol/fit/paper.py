"""The paper's Algorithm 2: gradient steps on pseudo data, each through NoisyHT and a projection."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from dpqr_torch.privacy.asks import HardThreshold, Sum
from dpqr_torch.privacy.gate import ROUNDING_MARGIN, peeling_cost
from dpqr_torch.protocol.describe.scales import Scales
from dpqr_torch.protocol.fit import residuals
from dpqr_torch.protocol.fit.estimate import Estimate
from dpqr_torch.protocol.fit.thresholding import Sparsity
from dpqr_torch.protocol.study import Rounds, Study, ask
from dpqr_torch.settings import PaperOptions, Settings
from dpqr_torch.sites import Roster
from dpqr_torch.statistics import PseudoGradient
from dpqr_torch.statistics.rows import Floats

PRINTED_STEPS = 10
"""The paper's T and K."""

_STEP = 0.5  # of the Newton step for uncorrelated columns
_STEP_NOISE = 0.003  # in spreads of the residuals: the steps are as many as can each keep their noise below this


@dataclass(frozen=True)
class Iterations:
    """T, K and the clip: those that the user set, and otherwise what suits the budget.

    `printed_share` is what the printed noise costs of the run's total, if the user has asked for that noise.
    """

    outer: int
    inner: int
    clip: float
    printed_share: float

    @classmethod
    def of(cls, options: PaperOptions, resolution: float, picks: int, printed_share: float) -> Iterations:
        """`resolution` is that of one level's whole share. With the printed noise, the printed defaults hold."""
        steps = (_STEP_NOISE * resolution) ** 2 / peeling_cost(picks, picks + 1)
        if options.noise_scale is not None:
            steps = PRINTED_STEPS**2
        outer = options.outer_steps or int(np.clip(steps / (options.inner_steps or 1), 3, PRINTED_STEPS))
        inner = options.inner_steps or int(np.clip(steps / outer, 1, PRINTED_STEPS))
        return cls(outer, inner, options.clip or (0.5 if steps < PRINTED_STEPS**2 else 1.0), printed_share)

    @property
    def steps(self) -> int:
        return self.outer * self.inner


def given_start(scales: Scales, start: Estimate, given: Floats, quantile: float, share: float) -> Rounds[Estimate]:
    """Standardise the user's public start, and measure its residuals' density. How good it is, nobody knows."""
    columns = scales.usable(np.flatnonzero(given[1:]))
    fit = start.without(start.columns).widened(scales, columns)
    at_centre = given[0] + given[1:] @ scales.of(np.arange(len(given) - 1), "centre")
    fit = fit.moved(np.r_[at_centre, given[1:][columns] * fit.predictor.scale] - fit.predictor.coefficients)
    window = residuals.widest_window(quantile)
    counts = residuals.window_counts(fit.predictor, fit.density, window)
    released = yield from ask(Sum(counts, share, "density of the residuals"))
    return replace(fit, density=residuals.density_from(counts, released, window), smoothing=0.0)


@dataclass(frozen=True)
class PaperFit:
    study: Study
    scales: Scales
    options: PaperOptions
    iterations: Iterations
    sparsity: Sparsity
    coefficient_bound: float

    def fit(self, start: Estimate, quantile: float, share: float) -> Rounds[Estimate]:
        study, options, current, everything = self.study, self.options, start.predictor, np.arange(self.study.columns)
        usable, each = self.scales.usable(everything), share / self.iterations.steps
        centre, scale = (
            self.scales.of(everything, "centre"),
            np.nan_to_num(self.scales.of(everything, "scale"), nan=1.0),
        )
        picks = min(self.sparsity.most, len(usable))
        bandwidth = options.bandwidth or 0.5 * (math.log(max(study.columns, 2)) / study.mass) ** (1 / 3) * start.spread
        step_size = options.step_size or self._step_size(start, each, picks)
        to_sum = start.mass / step_size  # NoisyHT of b - eta g / N is NoisyHT of g - b N / eta, rescaled

        for _ in range(self.iterations.outer):
            anchor = current
            for _ in range(self.iterations.inner):
                gradient = PseudoGradient(
                    anchor, current, centre, scale, quantile, options.kernel, bandwidth, self.iterations.clip
                )
                dense = np.zeros(study.columns + 1)
                dense[np.r_[0, current.columns + 1]] = current.coefficients
                purpose = f"NoisyHT at quantile {quantile:g}"
                (kept,) = yield [
                    HardThreshold(gradient, dense * to_sum, np.zeros(1, np.intp), usable + 1, picks, each, purpose)
                ]
                columns = kept.at[1:] - 1
                limit = np.r_[np.inf, self.coefficient_bound * scale[columns]]
                coefficients = np.clip(-kept.value / to_sum, -limit, limit)
                current = replace(
                    current, columns=columns, centre=centre[columns], scale=scale[columns], coefficients=coefficients
                )

        constant = start.without(start.columns).widened(self.scales, current.columns)
        # A full step keeps about half of the error before it, so the noise of about three steps remains.
        error = 3 * (kept.sd / to_sum) ** 2 * np.eye(current.size)
        return replace(constant, predictor=current, mass=start.mass, error=error, unchecked=None)

    def _step_size(self, start: Estimate, share: float, picks: int) -> float:
        """Shorten the steps until all their noise together is no more than the error that the start has left."""
        size = _STEP / start.density
        if self.options.noise_scale is not None:
            return size
        values = 2 * peeling_cost(picks, picks + 1) if self.study.gate.can_pick else self.study.columns + 1
        noise = size * 2 * self.iterations.clip / replace(self.study, mass=start.mass).resolution(share, 2 * values)
        error = float(np.mean(np.diag(start.error)))
        return size * error / (error + self.iterations.steps * noise**2)


def printed_cost(settings: Settings, roster: Roster, delta: float) -> float:
    """Return the rho of all iterations if the user has set the printed `noise_scale`, and otherwise 0.

    The paper gives each NoisyHT (epsilon, delta) / (m K T) and assumes the sensitivity B0, where
    the clipping enforces 2 `clip`.
    """
    options = settings.paper_options
    if options is None or options.noise_scale is None or math.isinf(settings.epsilon):
        return 0.0
    picks = min(settings.max_nonzero, len(roster.columns))
    iterations = Iterations.of(options, 0.0, picks, 0.0)
    calls, sparsity = len(roster.sites) * iterations.steps, picks + 1
    scale = options.noise_scale * 2 * math.sqrt(3 * sparsity * math.log(calls / delta)) * calls / settings.epsilon
    each = peeling_cost(picks, sparsity) * (2 * iterations.clip * ROUNDING_MARGIN / scale) ** 2
    return len(settings.levels) * iterations.steps * each
