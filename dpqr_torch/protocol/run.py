"""The whole protocol, from the budget to the coefficients in the data's own units."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dpqr_torch.protocol.inference import run as inference
from dpqr_torch.protocol.inference.targets import Request
from dpqr_torch.protocol.paper import PaperFit
from dpqr_torch.protocol.plan import PURSUIT_ROUNDS, Plan
from dpqr_torch.protocol.pursuit import LEAST_POWER, Pursuit
from dpqr_torch.protocol.response import Location, locate, residual_spread
from dpqr_torch.protocol.scaling import Scaling, declared, describe, survey
from dpqr_torch.protocol.study import Purse, Rounds, Study, together
from dpqr_torch.protocol.working import WorkingFit
from dpqr_torch.results.intervals import Intervals
from dpqr_torch.schema import layout_of
from dpqr_torch.settings import PaperOptions, Settings
from dpqr_torch.sites import listing
from dpqr_torch.statistics import Predictor
from dpqr_torch.statistics.rows import Floats

_RESPONSE_SHARE = 0.1
_SURVEY_SHARE = 0.3
_PAPER_DESCRIBE_PART = 0.3


@dataclass(frozen=True)
class Coefficients:
    """One row for each level, in the data's units. A missing covariate is read as `fill`."""

    intercept: Floats
    slopes: Floats
    fill: Floats
    intervals: tuple[Intervals, ...] = ()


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
