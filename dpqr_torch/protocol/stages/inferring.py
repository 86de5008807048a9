"""The third stage: the solution on a block of columns, and intervals from there."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dpqr_torch.protocol import schedule
from dpqr_torch.protocol.context import Run
from dpqr_torch.protocol.fit.estimate import Estimate
from dpqr_torch.protocol.fit.pursuit import Pursuit, anchor_level
from dpqr_torch.protocol.fit.thresholding import threshold
from dpqr_torch.protocol.inference import intervals
from dpqr_torch.protocol.inference.block import choose_block
from dpqr_torch.protocol.inference.directions import from_all_sites
from dpqr_torch.protocol.inference.level import Task
from dpqr_torch.protocol.inference.targets import Target
from dpqr_torch.protocol.study import Rounds, nothing, together
from dpqr_torch.results.covariance import Covariance
from dpqr_torch.results.intervals import Intervals
from dpqr_torch.statistics.rows import Indices


@dataclass(frozen=True)
class Inferred:
    targets: Sequence[Target]
    intervals: Sequence[Intervals]
    covariance: Covariance | None


def solve_on_block(run: Run, start: Estimate, sparse: list[Estimate]) -> Rounds[tuple[list[Estimate], Indices]]:
    """Return each level's fit on the block, and the targets' columns that are outside it.

    A level that can have no intervals keeps its sparse fit.
    """
    study, plan, scales = run.study, run.plan, run.scales
    assert plan.request is not None
    block, wide = scales.usable(np.arange(study.columns)), np.zeros(0, np.intp)
    if not plan.adjusts_for_all:
        block, wide = yield from choose_block(
            study, scales, plan.request, _columns(sparse), plan.wide, run.open("block")
        )

    solver, share = replace(run.solver, thresholds=False, for_inference=True), run.open("solve").rest()
    last_round = plan.last_round - intervals.ROUNDS - 1
    if not sparse:
        pursuit = Pursuit(study, solver, None, anchor_level(study, scales), last_round)
        return (yield from pursuit.fit(start, run.levels, share, schedule.BLOCK_GRAM)), wide
    rounds, each, parts = last_round - study.gate.round, share / (len(sparse) - len(plan.hopeless)), []
    for fit, level in zip(sparse, run.levels, strict=True):
        if level in plan.hopeless:
            parts.append(nothing(fit))
        else:
            wider = fit.widened(scales, np.setdiff1d(block, fit.columns), passed_over=True).in_order()
            parts.append(solver.run(study, wider, level, each, rounds, schedule.NEW_GRAM))
    return (yield from together(*parts)), wide


def debias(
    run: Run, dense: list[Estimate], wide: Indices, sparse: list[Estimate]
) -> Rounds[tuple[list[Estimate], Inferred]]:
    """Return the final fits and the intervals. The fit of Algorithm 2 stands, and pursuit's is corrected."""
    plan, aliases = run.plan, run.aliases
    assert plan.request is not None
    dense = [fit.without(aliases.dropped) for fit in dense]
    if not plan.iterations:
        sparse = [_thresholded(run, fit, level) for fit, level in zip(dense, run.levels, strict=True)]
    targets = plan.request.targets(run.sparsity.with_curves(_columns(sparse)))
    wide = np.setdiff1d(wide, list(aliases.mixed)).astype(np.intp)
    directions = plan.lead or from_all_sites
    task = Task(run.study, run.scales, plan.settings, plan.roster.columns, targets, wide, aliases, directions)
    corrected, found, covariance = yield from intervals.infer(task, dense, plan.hopeless, run.open("debias").rest())
    if not plan.iterations:
        each = zip(corrected, sparse, strict=True)
        sparse = [fit.with_one_intercept().without(np.setdiff1d(fit.columns, kept.columns)) for fit, kept in each]
    return sparse, Inferred(targets, found, covariance)


def without_intervals(run: Run, fits: list[Estimate]) -> Inferred | None:
    if run.plan.request is None:
        return None
    targets = run.plan.request.targets(_columns(fits))
    return Inferred(targets, [intervals.all_withheld(targets, run.plan.hopeless[level]) for level in run.levels], None)


def _thresholded(run: Run, fit: Estimate, quantile: float) -> Estimate:
    """If `max_nonzero` allows all columns, all stay. A level too far out to judge its slopes keeps the strongest."""
    if run.plan.layout.size(range(run.study.columns)) <= run.sparsity.most:
        return fit
    return threshold(fit.with_one_intercept(), quantile, run.sparsity, 0 if quantile in run.plan.hopeless else 1)


def _columns(fits: list[Estimate]) -> Indices:
    return np.unique(np.concatenate([fit.columns for fit in fits]))
