"""The whole protocol. Each stage is a function in `stages`, and `schedule.py` says what it may spend."""

from __future__ import annotations

from dpqr_torch.protocol.context import Run
from dpqr_torch.protocol.findings import in_data_units
from dpqr_torch.protocol.fit.estimate import Estimate
from dpqr_torch.protocol.stages.assessing import assess, best_constants
from dpqr_torch.protocol.stages.describing import describe_study
from dpqr_torch.protocol.stages.fitting import first_estimate, iterate, sparse_fits
from dpqr_torch.protocol.stages.inferring import Inferred, debias, solve_on_block, without_intervals
from dpqr_torch.protocol.study import Rounds, together
from dpqr_torch.results.result import Findings


def run_protocol(run: Run) -> Rounds[Findings]:
    run = yield from describe_study(run)
    constants, (fits, inferred) = yield from together(best_constants(run), _fit_and_infer(run))
    assessed = yield from assess(run, fits, constants)
    return in_data_units(run, assessed, inferred)


def _fit_and_infer(run: Run) -> Rounds[tuple[list[Estimate], Inferred | None]]:
    start, sparse = first_estimate(run), []
    if "fit" in run.plan.schedule:
        sparse = yield from sparse_fits(run, start)
    if run.plan.iterations:
        sparse = yield from iterate(run, sparse)
    if "debias" not in run.plan.schedule:
        return sparse, without_intervals(run, sparse)
    dense, wide = yield from solve_on_block(run, start, sparse)
    return (yield from debias(run, dense, wide, sparse))
