"""What is fixed from public numbers before the first release: the guarantee, and how the budget is divided."""

from __future__ import annotations

import math
from dataclasses import dataclass

from dpqr_torch.errors import InputError
from dpqr_torch.privacy.accounting import epsilon_for, rho_for
from dpqr_torch.privacy.ledger import Ledger
from dpqr_torch.protocol.inference import run as inference
from dpqr_torch.protocol.paper import cost_of_printed_noise
from dpqr_torch.protocol.pursuit import LEAST_POWER
from dpqr_torch.protocol.study import Study
from dpqr_torch.schema import layout_of
from dpqr_torch.settings import PaperOptions, Settings

PURSUIT_ROUNDS = 29  # and one to greet the sites
_RELIABLE_POWER = 400
_INFERENCE_SHARE = 0.5
_MANY_TARGETS, _MANY_TARGETS_SHARE = 30, 0.62
_PAPER_START_SHARE = 0.5


@dataclass(frozen=True)
class Plan:
    """All that is fixed before the first release. `iteration_share` goes to Algorithm 2."""

    settings: Settings
    ledger: Ledger
    iteration_share: float
    inference_share: float
    most_rounds: int


def make_plan(settings: Settings, rows: int, columns: int, sites: int) -> Plan:
    if len(layout_of(settings.schema).terms) > columns:
        raise InputError("the sites have fewer columns than the schema declares, so they have not applied it")
    delta = settings.delta or min(1e-6, 0.01 / rows)
    epsilon, rho = settings.epsilon, rho_for(settings.epsilon, delta)
    share, for_inference, rounds = 0.0, 0.0, PURSUIT_ROUNDS
    if settings.infers:
        many = (columns if settings.inference == "all" else len(settings.inference or ())) > _MANY_TARGETS
        for_inference, rounds = _MANY_TARGETS_SHARE if many else _INFERENCE_SHARE, rounds + inference.ROUNDS
    if settings.method == "paper":
        options = settings.paper_options or PaperOptions()
        if options.start is not None and len(options.start) != columns + 1:
            raise InputError(f"start needs {columns + 1} numbers, intercept first, not {len(options.start)}")
        share = 1 - _PAPER_START_SHARE if options.start is None or settings.scaling == "auto" else 0.95
        share *= 1 - for_inference
        rounds += 1 + options.outer_steps * options.inner_steps
        if options.noise_scale is not None and math.isfinite(epsilon):
            picks = min(settings.max_nonzero, columns)
            cost = len(settings.levels) * cost_of_printed_noise(options, picks, sites, epsilon, delta)
            total = (1 - share) * rho + cost
            share, for_inference = cost / total, for_inference * rho / total
            epsilon, rho = epsilon_for(total, delta), total
    secure = settings.random_state is None and math.isfinite(epsilon)
    return Plan(settings, Ledger(epsilon, delta, rho, secure), share, for_inference, rounds)


def public_warnings(study: Study, plan: Plan) -> list[str]:
    """Return what can be said against a run from its public numbers alone."""
    notes, ledger = [], plan.ledger
    if ledger.epsilon > plan.settings.epsilon:
        notes.append(f"With this noise_scale the true epsilon is {ledger.epsilon:.4g}, not {plan.settings.epsilon:g}.")
    if ledger.private and ledger.delta * study.rows > 1 + 1e-9:
        notes.append(f"delta = {ledger.delta:g} is above 1/rows, which would allow whole rows to be revealed.")
    if study.power < _RELIABLE_POWER:
        outcome = "it is a constant at best" if study.power < LEAST_POWER else "it may miss covariates"
        needed = math.ceil(study.rows * _RELIABLE_POWER / study.power)
        notes.append(
            f"{study.rows} rows are too few for epsilon = {ledger.epsilon:g}, so {outcome}. "
            f"This budget needs about {needed} rows."
        )
    return notes
