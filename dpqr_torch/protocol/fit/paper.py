"""The paper's Algorithm 2: gradient steps on pseudo data, each through NoisyHT and a projection."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from dpqr_torch.privacy.gate import ROUNDING_MARGIN, peeling_cost
from dpqr_torch.protocol.fit.curvature import Moments
from dpqr_torch.protocol.fit.newton import checked
from dpqr_torch.protocol.fit.working import NORMAL_PEAK, WorkingFit
from dpqr_torch.protocol.scaling.scales import Scales
from dpqr_torch.protocol.study import Purse, Rounds, Study
from dpqr_torch.settings import PaperOptions
from dpqr_torch.statistics import PseudoGradient

_STEP = 0.5  # of the Newton step for uncorrelated columns


@dataclass(frozen=True)
class PaperFit:
    study: Study
    scales: Scales
    options: PaperOptions
    max_nonzero: int
    coefficient_bound: float

    def given_start(self, constant: WorkingFit, quantile: float, share: float) -> Rounds[WorkingFit]:
        """Standardise the public start, and measure its residuals' density."""
        given, scales = np.array(self.options.start), self.scales
        columns = scales.usable(np.flatnonzero(given[1:]))
        fit = constant.widened(scales, columns)
        coefficients = np.r_[given[0] + given[1:] @ scales.centre[:-1], given[1:][columns] * scales.scale[columns]]
        fit = replace(fit.moved(coefficients - fit.predictor.coefficients), smoothing=0.0)
        return (yield from checked(self.study, fit, quantile, 1.0, Purse(share)))

    def fit(self, start: WorkingFit, quantile: float, share: float) -> Rounds[WorkingFit]:
        study, options, current = self.study, self.options, start.predictor
        usable = self.scales.usable(np.arange(study.columns))
        centre, scale = self.scales.centre[:-1], np.nan_to_num(self.scales.scale[:-1], nan=1.0)
        rate = (math.log(max(study.columns, 2)) / study.size) ** (1 / 3)
        bandwidth = options.bandwidth or 0.5 * rate * NORMAL_PEAK / start.density
        step_size = options.step_size or _STEP / start.density
        # NoisyHT of b - eta g / N is NoisyHT of g - b N / eta, rescaled.
        to_sum = start.mass / step_size
        each = share / ((options.outer_steps or 10) * (options.inner_steps or 10))
        picks, intercept = min(self.max_nonzero, len(usable)), np.zeros(1, np.intp)

        for _ in range(options.outer_steps or 10):
            anchor = current
            for _ in range(options.inner_steps or 10):
                gradient = PseudoGradient(
                    anchor, current, centre, scale, quantile, options.kernel, bandwidth, (options.clip or 1.0)
                )
                yield [gradient]
                dense = np.zeros(study.columns + 1)
                dense[np.r_[0, current.columns + 1]] = current.coefficients
                kept, values = study.gate.peel(
                    gradient, picks, each, f"NoisyHT at quantile {quantile:g}",
                    centre=dense * to_sum, always=intercept, among=usable + 1,
                )  # fmt: skip
                columns = kept[1:] - 1
                limit = np.r_[np.inf, self.coefficient_bound * scale[columns]]
                coefficients = np.clip(-values / to_sum, -limit, limit)
                current = replace(
                    current, columns=columns, centre=centre[columns], scale=scale[columns], coefficients=coefficients
                )
        # Each step keeps about two thirds of the error before it, and adds its own Laplace noise.
        noise = study.gate.ledger.releases[-1].scale / to_sum
        unit = np.eye(len(current.coefficients))
        return WorkingFit(
            current,
            Moments.of_intercept().grown(self.scales.reach[current.columns]),
            start.mass,
            start.density,
            4 * noise**2 * unit,
        )


def cost_of_printed_noise(options: PaperOptions, picks: int, sites: int, epsilon: float, delta: float) -> float:
    """Return the rho of one level's iterations, if the noise is the printed one for `noise_scale`.

    The paper gives each NoisyHT (epsilon, delta) / (m K T) and assumes the sensitivity B0, where
    the clipping enforces 2 `clip`.
    """
    assert options.noise_scale is not None
    steps = (options.outer_steps or 10) * (options.inner_steps or 10)
    calls, sparsity = sites * steps, picks + 1
    scale = options.noise_scale * 2 * math.sqrt(3 * sparsity * math.log(calls / delta)) * calls / epsilon
    return steps * peeling_cost(picks, sparsity) * (2 * (options.clip or 1.0) * ROUNDING_MARGIN / scale) ** 2
