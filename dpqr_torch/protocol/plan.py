"""What is fixed from public numbers before the first release: the guarantee, the rounds and the warnings."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from dpqr_torch.errors import InputError
from dpqr_torch.privacy.accounting import epsilon_for, rho_for
from dpqr_torch.privacy.ledger import Ledger
from dpqr_torch.protocol import budget
from dpqr_torch.protocol.fit.paper import cost_of_printed_noise
from dpqr_torch.protocol.fit.pursuit import SLOPE_ROWS, SLOPE_TAIL, slope_level
from dpqr_torch.protocol.fit.quantiles import tail_of
from dpqr_torch.protocol.study import Study
from dpqr_torch.schema import layout_of
from dpqr_torch.settings import PaperOptions, Settings
from dpqr_torch.sites import Roster, counted

FIT_ROUNDS, INFERENCE_ROUNDS = 14, 7
"""The most rounds for a fit, and how many more inference may take. One more greets the sites."""

LEAST_POWER = 100
"""Below this, the fit is a constant."""

_RELIABLE_POWER = 400  # from here on, the fit finds the covariates of the paper's design


@dataclass(frozen=True)
class Plan:
    """All that is fixed before the first release. The two shares are those of `method="paper"`."""

    settings: Settings
    roster: Roster
    ledger: Ledger
    iteration_share: float
    inference_share: float
    most_rounds: int


def make_plan(settings: Settings, roster: Roster) -> Plan:
    columns = len(roster.columns)
    if len(layout_of(settings.schema).terms) > columns:
        raise InputError("the sites have fewer columns than the schema declares, so they have not applied it")
    if settings.max_rows_per_person is not None and roster.unit != "person":
        raise InputError("max_rows_per_person needs to know whose each row is: give persons, or a person column")
    if settings.max_weight is not None and not roster.weighted:
        raise InputError("max_weight needs survey weights: give sample_weight, or a weight column")
    delta = settings.delta or min(1e-6, 0.01 / roster.rows)
    epsilon, rho = settings.epsilon, rho_for(settings.epsilon, delta)
    share, for_inference, rounds = 0.0, 0.0, FIT_ROUNDS + INFERENCE_ROUNDS * settings.infers
    if settings.method == "paper":
        options = settings.paper_options or PaperOptions()
        if options.start is not None and len(options.start) != columns + 1:
            raise InputError(f"start needs {columns + 1} numbers, intercept first, not {len(options.start)}")
        given = options.start is not None and settings.scaling == "none"
        for_inference = budget.PAPER_INFERENCE * settings.infers
        share = (1 - (budget.PAPER_GIVEN_START if given else budget.PAPER_START)) * (1 - for_inference)
        rounds += (options.outer_steps or 10) * (options.inner_steps or 10) + INFERENCE_ROUNDS * settings.infers
        if options.noise_scale is not None and math.isfinite(epsilon):
            picks = min(settings.max_nonzero, columns)
            cost = len(settings.levels) * cost_of_printed_noise(options, picks, len(roster.sites), epsilon, delta)
            total = (1 - share) * rho + cost
            share, for_inference = cost / total, for_inference * rho / total
            epsilon, rho = epsilon_for(total, delta), total
    secure = settings.random_state is None and math.isfinite(epsilon)
    return Plan(settings, roster, Ledger(epsilon, delta, rho, secure, unit=roster.unit), share, for_inference, rounds)


def public_warnings(study: Study, plan: Plan) -> list[str]:
    """Return what can be said against a run from its public numbers alone."""
    notes, ledger = [], plan.ledger
    if ledger.epsilon > plan.settings.epsilon:
        notes.append(f"With this noise_scale the true epsilon is {ledger.epsilon:.4g}, not {plan.settings.epsilon:g}.")
    if ledger.private and ledger.delta * study.units > 1 + 1e-9:
        notes.append(
            f"delta = {ledger.delta:g} is above 1/{ledger.unit}s, which would allow whole rows to be revealed."
        )
    if len(study.sites) > max(20, study.units / 10):
        notes.append(
            "There is a site for every few rows, and the sites' names and sizes are public. For persons, use persons= "
            "or --person-column. For weights, use sample_weight= or --weight-column."
        )
    return notes + too_few(study, plan.settings.levels, counted(study.units, ledger.unit))


def too_few(study: Study, levels: Sequence[float], units: str) -> list[str]:
    """Say if the `units` are too few for the budget, or for the level furthest out, and how many it would take."""
    epsilon, level = study.gate.ledger.epsilon, min(levels, key=tail_of)
    tail = tail_of(level)
    for_tail = max(SLOPE_TAIL / (tail * study.resolution(1, len(levels))), SLOPE_ROWS / (tail * study.size))
    units_needed = study.units * max(_RELIABLE_POWER / study.power, for_tail)
    needed = f"about {counted(int(float(f'{units_needed * 1.05:.2g}')), study.gate.ledger.unit)}"
    if study.power < _RELIABLE_POWER:
        outcome = "it is a constant at best" if study.power < LEAST_POWER else "it may miss covariates"
        return [f"{units} are too few for epsilon = {epsilon:g}, so {outcome}. This budget needs {needed}."]
    if (nearest := slope_level(study, level, len(levels))) != level:
        return [
            f"{units} are too few for quantile {level:g} at epsilon = {epsilon:g}. The slopes are those of quantile "
            f"{nearest:.3g}, and the intercept is rough. This quantile needs {needed}."
        ]
    return []
