"""A run's guarantee, and what its public numbers say against it before anything is spent."""

from __future__ import annotations

import math
from collections.abc import Sequence

from dpqr_torch.errors import InputError
from dpqr_torch.privacy.accounting import epsilon_for, rho_for
from dpqr_torch.privacy.ledger import Ledger
from dpqr_torch.protocol import schedule
from dpqr_torch.protocol.describe.columns import LEAST_RESOLUTION
from dpqr_torch.protocol.fit.paper import printed_cost
from dpqr_torch.protocol.fit.pursuit import SLOPE_ROWS, SLOPE_TAIL, slope_level
from dpqr_torch.protocol.fit.residuals import tail_of
from dpqr_torch.protocol.plan import LEAST_FOR_SLOPES, Plan
from dpqr_torch.protocol.study import Study
from dpqr_torch.schema import layout_of
from dpqr_torch.settings import Settings
from dpqr_torch.sites import Roster, counted

_RELIABLE = 400  # from this full resolution on, the fit finds the covariates of the paper's design


def make_ledger(settings: Settings, roster: Roster) -> Ledger:
    """Check that the settings fit the sites, and return the guarantee.

    The paper's printed noise is charged at its real cost, on top of half the budget for the rest of the run.
    """
    columns, options = len(roster.columns), settings.paper_options
    if len(layout_of(settings.schema).terms) > columns:
        raise InputError("the sites have fewer columns than the schema declares, so they have not applied it")
    if settings.max_rows_per_person is not None and roster.unit != "person":
        raise InputError("max_rows_per_person needs to know whose each row is: give persons, or a person column")
    if settings.max_weight is not None and not roster.weighted:
        raise InputError("max_weight needs survey weights: give sample_weight, or a weight column")
    if options and options.start is not None and len(options.start) != columns + 1:
        raise InputError(f"start needs {columns + 1} numbers, intercept first, not {len(options.start)}")
    delta = settings.delta or min(1e-6, 0.01 / roster.rows)
    epsilon, rho = settings.epsilon, rho_for(settings.epsilon, delta)
    if printed := printed_cost(settings, roster, delta):
        rho = rho / 2 + printed
        epsilon = epsilon_for(rho, delta)
    secure = settings.random_state is None and math.isfinite(epsilon)
    return Ledger(epsilon, delta, rho, secure, unit=roster.unit, noise=settings.noise)


def public_warnings(study: Study, plan: Plan) -> list[str]:
    notes, ledger, settings = [], study.gate.ledger, plan.settings
    if ledger.epsilon > settings.epsilon:
        notes.append(f"With this noise_scale the true epsilon is {ledger.epsilon:.4g}, not {settings.epsilon:g}.")
    if ledger.private and ledger.delta * study.units > 1 + 1e-9:
        notes.append(
            f"delta = {ledger.delta:g} is above 1/{ledger.unit}s, which would allow whole rows to be revealed."
        )
    if len(study.sites) > max(20, study.units / 10):
        notes.append(
            "There is a site for every few rows, and the sites' names and sizes are public. For persons, use persons= "
            "or --person-column. For weights, use sample_weight= or --weight-column."
        )
    if plan.histograms and study.full_resolution >= _RELIABLE:
        resolution = study.resolution(schedule.FIRST_LOOK * plan.schedule.shares["columns"])
        if plan.histograms > (affordable := int((resolution / LEAST_RESOLUTION) ** 2)):
            notes.append(
                f"This budget can find the scales of about {affordable:,} columns, and {plan.histograms:,} need one, "
                "so the fit may leave many out. Give them a centre and a scale in the schema, or standardise them "
                'with public numbers and set scaling="none".'
            )
    if settings.method == "paper" and "debias" in plan.schedule and plan.lead is None:
        notes.append("At this budget the lead site's Hessian is too noisy for CLIME, so the intervals use all sites'.")
    return notes + too_few(study, settings.levels, counted(study.units, ledger.unit))


def too_few(study: Study, levels: Sequence[float], units: str) -> list[str]:
    """Say if the `units` are too few for the budget, or for the level furthest out, and how many it would take."""
    epsilon, level = study.gate.ledger.epsilon, min(levels, key=tail_of)
    tail = tail_of(level)
    for_tail = max(SLOPE_TAIL / (tail * study.resolution(1, len(levels))), SLOPE_ROWS / (tail * study.mass))
    units_needed = study.units * max(_RELIABLE / study.full_resolution, for_tail)
    needed = f"about {counted(int(float(f'{units_needed * 1.05:.2g}')), study.gate.ledger.unit)}"
    if study.full_resolution < _RELIABLE:
        outcome = "it is a constant at best" if study.full_resolution < LEAST_FOR_SLOPES else "it may miss covariates"
        return [f"{units} are too few for epsilon = {epsilon:g}, so {outcome}. This budget needs {needed}."]
    if (nearest := slope_level(study, level, len(levels))) != level:
        return [
            f"{units} are too few for quantile {level:g} at epsilon = {epsilon:g}. The slopes are those of quantile "
            f"{nearest:.3g}, and the intercept is rough. This quantile needs {needed}."
        ]
    return []
