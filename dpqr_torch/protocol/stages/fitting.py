"""The second stage: the sparse fit at each level, by pursuit and then, on request, by the paper's Algorithm 2."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from dpqr_torch.protocol import schedule
from dpqr_torch.protocol.context import Run
from dpqr_torch.protocol.fit.estimate import Estimate
from dpqr_torch.protocol.fit.growth import Growth
from dpqr_torch.protocol.fit.paper import PaperFit, given_start
from dpqr_torch.protocol.fit.pursuit import Pursuit, anchor_level
from dpqr_torch.protocol.plan import FIT_ROUNDS
from dpqr_torch.protocol.study import Rounds, together
from dpqr_torch.settings import PaperOptions
from dpqr_torch.statistics import Intercepts

_ROUNDS_BEFORE_INFERENCE = 11


def first_estimate(run: Run) -> Estimate:
    """Return the response's median, with the columns that enter at once."""
    study, plan, scales = run.study, run.plan, run.scales
    absorbed = np.array(plan.absorbed, np.intp)
    if plan.settings.site_effects:
        intercepts, shares = Intercepts(sites=tuple(study.sites)), np.array(list(study.sites.values()))
    elif len(scales.usable(absorbed)):
        others = scales.of(absorbed, "centre")
        intercepts, shares = Intercepts(dummies=plan.absorbed), np.r_[max(1 - others.sum(), others.mean()), others]
    else:
        intercepts, shares = Intercepts(), np.ones(1)
    fit = Estimate.start(study, scales, intercepts, shares / shares.sum(), plan.layout.censored)
    entering = scales.usable(np.setdiff1d(plan.start.entering, fit.columns))
    fit = fit.widened(scales, entering)
    # A row that lacks one of these columns stays out, even once that column is dropped.
    counting = replace(study.counting, required=tuple(entering[scales.of(entering, "present") < 1].tolist()))
    return replace(fit, predictor=replace(fit.predictor, counting=counting))


def sparse_fits(run: Run, start: Estimate) -> Rounds[list[Estimate]]:
    study, plan, levels, share = run.study, run.plan, run.levels, run.open("fit").rest()
    if math.isnan(run.scales.response.scale):
        return [start] * len(levels)
    if (options := plan.settings.paper_options) and options.start is not None:
        given = np.array(options.start)
        return (yield from together(*(given_start(run.scales, start, given, at, share / len(levels)) for at in levels)))
    growth = Growth(study, run.scales, run.sparsity) if plan.start.selects and run.sparsity.most else None
    last_round = _ROUNDS_BEFORE_INFERENCE if "debias" in plan.schedule else FIT_ROUNDS - 1
    if plan.adjusts_for_all:
        last_round -= 1
    pursuit = Pursuit(study, run.solver, growth, anchor_level(study, run.scales), last_round)
    return (yield from pursuit.fit(start, levels, share, schedule.NEW_GRAM if start.size > 1 else 0.0))


def iterate(run: Run, starts: list[Estimate]) -> Rounds[list[Estimate]]:
    settings, iterations = run.plan.settings, run.plan.iterations
    assert iterations is not None
    options, bound = settings.paper_options or PaperOptions(), settings.coefficient_bound or math.inf
    paper = PaperFit(run.study, run.scales, options, iterations, run.sparsity, bound)
    share = (iterations.printed_share or run.open("iterate").rest()) / len(starts)
    return (yield from together(*(paper.fit(fit, level, share) for fit, level in zip(starts, run.levels, strict=True))))
