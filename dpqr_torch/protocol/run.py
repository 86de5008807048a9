"""The whole protocol, from the budget to the coefficients in the data's own units."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dpqr_torch.errors import InputError
from dpqr_torch.intervals import Intervals
from dpqr_torch.privacy.accounting import epsilon_for, rho_for
from dpqr_torch.privacy.ledger import Ledger
from dpqr_torch.protocol.inference import run as inference
from dpqr_torch.protocol.inference.targets import Request
from dpqr_torch.protocol.paper import PaperFit, cost_of_printed_noise
from dpqr_torch.protocol.pursuit import LEAST_POWER, Pursuit
from dpqr_torch.protocol.response import Location, locate, residual_spread
from dpqr_torch.protocol.scaling import Scaling, declared, describe, survey
from dpqr_torch.protocol.study import Purse, Rounds, Study, together
from dpqr_torch.protocol.working import WorkingFit
from dpqr_torch.schema import layout_of
from dpqr_torch.settings import PaperOptions, Settings
from dpqr_torch.sites import listing
from dpqr_torch.statistics import Predictor
from dpqr_torch.statistics.rows import Floats

PURSUIT_ROUNDS = 29  # and one to greet the sites
_RELIABLE_POWER = 400
_RESPONSE_SHARE = 0.1
_SURVEY_SHARE = 0.3
_INFERENCE_SHARE = 0.5
_MANY_TARGETS, _MANY_TARGETS_SHARE = 30, 0.62
_PAPER_START_SHARE = 0.5
_PAPER_DESCRIBE_PART = 0.3


@dataclass(frozen=True)
class Coefficients:
    """One row for each level, in the data's units. A missing covariate is read as `fill`."""

    intercept: Floats
    slopes: Floats
    fill: Floats
    intervals: tuple[Intervals, ...] = ()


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
            epsilon, share, for_inference, rho = (
                epsilon_for(total, delta),
                cost / total,
                for_inference * rho / total,
                total,
            )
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


def run_protocol(study: Study, plan: Plan, names: Sequence[str]) -> Rounds[Coefficients]:
    settings, request = plan.settings, Request.of(plan.settings, names)
    scaling, location = yield from _scale(study, settings, 1 - plan.iteration_share - plan.inference_share)
    fits = yield from _fit(study, plan, scaling, location)
    coefficients = _in_data_units([fit.predictor for fit in fits], scaling, settings.coefficient_bound or math.inf)
    if request is None:
        return coefficients
    share = study.gate.share_left / len(fits)
    levels = [
        inference.Inference(study, scaling, location, settings, request, *level)
        for level in zip(fits, settings.levels, strict=True)
    ]
    intervals = yield from together(*(level.run(share) for level in levels))
    return replace(coefficients, intervals=tuple(intervals))


def _fit(study: Study, plan: Plan, scaling: Scaling, location: Location) -> Rounds[list[WorkingFit]]:
    settings, levels = plan.settings, plan.settings.levels
    purse, layout = (
        Purse(study.gate.share_left - plan.iteration_share - plan.inference_share),
        layout_of(settings.schema),
    )
    pursuit = Pursuit(study, scaling, location, settings.max_nonzero, PURSUIT_ROUNDS, np.array(layout.kept, np.intp))
    if settings.method == "pursuit":
        fits = yield from pursuit.fit(levels, purse.empty())
        if lost := [layout.terms[j].name for j in layout.kept if any(j not in fit.predictor.columns for fit in fits)]:
            study.notes.append(f"{listing(lost)} could not be kept in the model: too few rows vary for this budget.")
        return fits

    options = settings.paper_options or PaperOptions()
    unknown = scaling.unknown(np.arange(study.columns))
    if len(unknown):  # Algorithm 2 steps in every column, so each needs a scale
        yield from describe(study, scaling, unknown, purse.take(_PAPER_DESCRIBE_PART * purse.left))
    if options.start is None:
        starts = yield from pursuit.fit(levels, purse.empty())
    else:
        public, each = _standardised(np.array(options.start), scaling), purse.empty() / len(levels)
        spreads = yield from together(*(residual_spread(study, public, level, location, each) for level in levels))
        starts = [WorkingFit(public, np.eye(1), spread) for spread in spreads]
    paper = PaperFit(study, scaling, options, settings.max_nonzero, settings.coefficient_bound or math.inf)
    return (yield from together(*map(paper.fit, starts, levels, [plan.iteration_share / len(levels)] * len(levels))))


def _scale(study: Study, settings: Settings, share: float) -> Rounds[tuple[Scaling, Location]]:
    hopeless = study.resolution(share) < LEAST_POWER
    locating = locate(study, Purse(share * (0.8 if hopeless else _RESPONSE_SHARE)))
    centre, scale = np.full((2, study.columns), np.nan)
    for position, term in enumerate(layout_of(settings.schema).terms):
        centre[position], scale[position] = term.centre, term.scale
    unknown = np.isnan(scale)
    if settings.scaling == "none" or hopeless or not (unknown.any() and (settings.max_nonzero or settings.infers)):
        centre[unknown], scale[unknown] = 0, 1
        return declared(study, centre, scale), (yield from locating)
    scaling = declared(study, centre, scale)
    _, location = yield from together(survey(study, scaling, Purse(share * _SURVEY_SHARE)), locating)
    return scaling, location


def _standardised(coefficients: Floats, scaling: Scaling) -> Predictor:
    columns = np.flatnonzero((coefficients[1:] != 0) & np.isfinite(scaling.scale))
    intercept = coefficients[0] + coefficients[1:] @ scaling.centre
    return scaling.predictor(columns, np.r_[intercept, coefficients[1:][columns] * scaling.scale[columns]])


def _in_data_units(predictors: list[Predictor], scaling: Scaling, bound: float) -> Coefficients:
    """Undo the scaling and project the slopes onto the bound, holding the fit at the centre still."""
    slopes = np.zeros((len(predictors), len(scaling.centre)))
    for row, predictor in zip(slopes, predictors, strict=True):
        row[predictor.columns] = np.clip(predictor.coefficients[1:] / predictor.scale, -bound, bound)
    at_centre = np.array([predictor.coefficients[0] for predictor in predictors])
    return Coefficients(at_centre - slopes @ scaling.centre, slopes, np.where(slopes.any(0), scaling.centre, 0.0))
