"""What the rows count for, when there are survey weights.

Weights are divided by their size-biased mean, E w^2 / E w. They then add up to Kish's effective sample size, and
so do their squares. To all that follows, the study looks like an unweighted one of that size with longer rows.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from dpqr_torch.privacy.asks import Sum
from dpqr_torch.protocol import schedule
from dpqr_torch.protocol.describe.columns import describe
from dpqr_torch.protocol.describe.scales import Scales
from dpqr_torch.protocol.study import Budget, Rounds, Study, ask, nothing, together
from dpqr_torch.statistics import Histograms
from dpqr_torch.statistics.rows import WEIGHT

_ROUNDS = 3
_TRIMMED = 0.02  # the share of rows above the bound that draws a warning
_WANTED = 300  # the resolution of that share


def weigh(study: Study, scales: Scales, max_weight: float | None, budget: Budget) -> Rounds[Study]:
    """Return the study with its weights and their mass."""
    weights = np.array([WEIGHT])
    _, above = yield from together(
        describe(study, scales, weights, budget, _ROUNDS),
        nothing(0.0) if max_weight is None else _mass_above(study, max_weight, budget),
    )
    found, bound = scales[WEIGHT], max_weight or math.inf
    if not found.mass:
        study.notes.append("Hardly any row with a weight and a response was seen. Run `dpqr check` at each site.")
        return replace(study, mass=1.0)
    if above > _TRIMMED * found.mass:
        study.notes.append(f"About {above / found.mass:.0%} of the weights are above {bound:.4g}, and count as that.")
    mean, scale = min(found.centre, bound), np.nan_to_num(found.scale)
    usual = min(mean + scale**2 / mean, bound)
    counting = replace(study.counting, usual_weight=usual, max_weight=bound)
    return replace(study, mass=min(found.mass, study.units) * mean / usual, counting=counting)


def _mass_above(study: Study, bound: float, budget: Budget) -> Rounds[float]:
    """Return the mass of the weights above the bound, as far as it is clear of noise."""
    statistic = Histograms(np.array([WEIGHT]), np.zeros(1), np.ones(1), np.nextafter([bound], np.inf), study.counting)
    share = budget.take(study.share_for(_WANTED, most=schedule.ZOOM * budget.left))
    released = yield from ask(Sum(statistic, share, "weights above the bound"))
    above = float(released.value[0, 1])
    return above if above > 3 * released.sd else 0.0
