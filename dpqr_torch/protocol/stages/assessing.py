"""The last stage: how much better than a constant each fit is, and whom it describes."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from dpqr_torch.privacy.asks import Sum
from dpqr_torch.protocol import schedule
from dpqr_torch.protocol.context import Run
from dpqr_torch.protocol.fit import quality, residuals
from dpqr_torch.protocol.fit.estimate import Estimate
from dpqr_torch.protocol.fit.sites import complete_shares
from dpqr_torch.protocol.study import Rounds, ask, nothing, together
from dpqr_torch.results.quality import Quality
from dpqr_torch.statistics import Predictor
from dpqr_torch.statistics.fields import MOST_SITES
from dpqr_torch.statistics.rows import Floats

_CONSTANT_RESOLUTION = 50  # for the rows of the tail


@dataclass(frozen=True)
class Assessed:
    """The final fits, and each site's share of complete rows with its noise, if that was released."""

    fits: list[Estimate]
    quality: list[Quality]
    complete: Floats | None = None
    complete_error: Floats | None = None


def best_constants(run: Run) -> Rounds[list[float]]:
    """Return the response's own quantiles."""
    response, budget = run.scales.response, run.open("constant")
    if math.isnan(response.scale):
        return []
    counts = residuals.shift_counts(Predictor.constant(response.median, run.study.counting), response.scale)
    counts = replace(counts, edges=np.union1d(counts.edges, np.array([0, 1e-9 * response.scale]) - response.median))
    share = run.study.share_for(_CONSTANT_RESOLUTION / min(map(residuals.tail_of, run.levels)), most=budget.left)
    released = yield from ask(Sum(counts, budget.take(share), "quantiles of the response"))
    return [response.median + residuals.quantile_from(counts, released, level) for level in run.levels]


def assess(run: Run, fits: list[Estimate], constants: list[float]) -> Rounds[Assessed]:
    study, plan, budget = run.study, run.plan, run.open("assess")
    if not constants:
        return Assessed(fits, [Quality(0.0, 0.0, math.nan)] * len(fits))
    counting = nothing((None, None))
    if plan.roster.site_sums and len(study.sites) <= MOST_SITES:
        widest = max(fits, key=lambda fit: fit.size)
        counting = complete_shares(study, widest.predictor, budget.part(schedule.COMPLETE))
    share, scale, bounds = budget.rest() / len(fits), run.scales.response.scale, _uncensored_bounds(run)
    each = zip(fits, run.levels, constants, strict=True)
    complete, *measured = yield from together(
        counting, *(quality.measure(study, fit, level, constant, scale, bounds, share) for fit, level, constant in each)
    )
    assessed = Assessed([fit for fit, _ in measured], [found for _, found in measured], *complete)
    if plan.settings.max_nonzero and (plan.start.selects or len(plan.start.entering)):
        study.notes.extend(quality.remarks(run.levels, assessed.quality))
    return assessed


def _uncensored_bounds(run: Run) -> quality.Bounds:
    layout = run.plan.layout
    (floor, ceiling), (lowest, highest) = layout.response_bounds, layout.censored
    floor, ceiling = floor if floor > lowest else -math.inf, ceiling if ceiling < highest else math.inf
    declared = layout.rules.response.restored([bound for bound in (floor, ceiling) if math.isfinite(bound)])
    return quality.Bounds(floor, ceiling, " or ".join(f"{bound:,.10g}" for bound in declared))
