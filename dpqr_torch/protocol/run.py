"""The whole protocol: scale, fit, infer, assess."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from dpqr_torch.protocol import budget
from dpqr_torch.protocol.findings import in_data_units
from dpqr_torch.protocol.fit.descent import Descent
from dpqr_torch.protocol.fit.paper import PaperFit
from dpqr_torch.protocol.fit.pursuit import Pursuit
from dpqr_torch.protocol.fit.quality import assess
from dpqr_torch.protocol.fit.quantiles import RESOLVED, shift_to, tail_of
from dpqr_torch.protocol.fit.site_effects import EMPTY_SITE, settled, share_for_levels
from dpqr_torch.protocol.fit.thresholding import Cut
from dpqr_torch.protocol.fit.working import WorkingFit
from dpqr_torch.protocol.inference.block import affordable_columns
from dpqr_torch.protocol.inference.estimates import collect
from dpqr_torch.protocol.inference.run import SPARSE_ROUNDS, Inference, hopeless
from dpqr_torch.protocol.inference.targets import Request, Target
from dpqr_torch.protocol.plan import FIT_ROUNDS, INFERENCE_ROUNDS, LEAST_POWER, Plan, too_few
from dpqr_torch.protocol.scaling.run import Scaling
from dpqr_torch.protocol.scaling.scales import Scales
from dpqr_torch.protocol.study import Purse, Rounds, Study, together
from dpqr_torch.results.intervals import Intervals
from dpqr_torch.results.quality import Quality
from dpqr_torch.results.result import Findings
from dpqr_torch.schema import layout_of
from dpqr_torch.settings import PaperOptions
from dpqr_torch.sites import listing
from dpqr_torch.statistics import Counting
from dpqr_torch.statistics.rows import RESPONSE, Indices

_FEW_COLUMNS = 0.73  # times the root of the power: up to so many, a step in all columns costs less than selecting
_MOST_UNSELECTED = 64
_MOST_INCOMPLETE = 0.5  # where more rows than this lack some column, selection keeps the others out of the way
_QUALITY_RESOLUTION = 200  # for the rows of the tail


def run_protocol(study: Study, plan: Plan) -> Rounds[Findings]:
    settings, levels, names = plan.settings, plan.settings.levels, plan.roster.columns
    request, purse = Request.of(settings, names), Purse(1 - plan.iteration_share - plan.inference_share)
    layout = layout_of(settings.schema)
    scales = Scales.declared(layout.terms, study.columns, standardised=settings.scaling == "none")
    cut = Cut(settings.max_nonzero, always=np.array(layout.kept, np.intp))
    has_slopes = study.columns > 0 and (settings.max_nonzero > 0 or settings.infers) and study.power >= LEAST_POWER
    study.counting, warned = Counting(settings.max_rows_per_person or 1), too_few(study, levels, "")

    def wanted(power: float) -> Indices:
        everything = (
            _adjusts_for_all(plan, power) or _needs_no_selection(study.columns, power) or settings.method == "paper"
        )
        return np.arange(study.columns) if everything else cut.always

    scaling = Scaling(scales, names, plan.roster.weighted, settings.max_weight, wanted if has_slopes else None)
    study = yield from scaling.run(study, purse)
    if not warned and scales.present[RESPONSE] > 0.1:
        study.notes += too_few(study, levels, "With their weights and missing responses, the rows")

    fitting = _Fitting(study, plan, scales, cut, request, has_slopes and study.power >= LEAST_POWER)
    if math.isnan(spread := scales.scale[RESPONSE]):
        scales.median[RESPONSE] *= scales.present[RESPONSE] > 0.1  # with no response at all, it is a stray pick
        fits = [WorkingFit.start(study, scales, settings.site_effects)] * len(levels)
        quality = [Quality(0.0, 0.0, math.nan)] * len(levels)
    else:
        start = WorkingFit.start(study, scales, settings.site_effects)
        resolution = _QUALITY_RESOLUTION / min(map(tail_of, levels))
        for_quality = purse.take(study.share_for(resolution, len(levels), most=budget.QUALITY * purse.size))
        if fitting.has_slopes or fitting.has_sites or settings.method == "paper":
            most = budget.CONSTANT * purse.size / len(levels)
            shares = [purse.take(study.share_for(2 * RESOLVED / tail_of(level), most=most)) for level in levels]
        else:
            shares = [purse.take(purse.left) / len(levels)] * len(levels)
        fits, *shifts = yield from together(
            fitting.run(start, purse),
            *(
                shift_to(study, start.predictor, level, spread / 100, spread, share)
                for level, share in zip(levels, shares, strict=True)
            ),
        )
        constants = scales.median[RESPONSE] + np.array(shifts)
        each = zip(fits, levels, constants, strict=True)
        assessed = yield from together(*(assess(study, *at, spread, for_quality / len(levels)) for at in each))
        fits, quality = [fit for fit, _ in assessed], [found for _, found in assessed]
        study.notes += _remarks(levels, quality) if fitting.has_slopes and settings.max_nonzero else []
    study.notes += [
        f"About {scales.stray[column]:.1%} of the values of {names[column]!r} lie far from the rest. If they stand for "
        "missing values, declare them in the schema."
        for column in scales.with_strays
    ]
    if (sites := fits[0].site_doubt) and (empty := np.array(list(study.sites))[sites.shares < 2 * EMPTY_SITE].tolist()):
        study.notes.append(f"Hardly any complete row was seen at site {listing(empty)}, so its effect is not known.")
    if lost := [names[column] for column in cut.always if any(column not in fit.predictor.columns for fit in fits)]:
        study.notes.append(f"{listing(lost)} could not be kept in the model: too few rows vary for this budget.")
    return in_data_units(settings, fits, quality, *fitting.intervals(fits), scales.centre[:-1])


def _needs_no_selection(columns: int, power: float) -> bool:
    return columns <= min(_FEW_COLUMNS * math.sqrt(power), _MOST_UNSELECTED)


def _adjusts_for_all(plan: Plan, power: float) -> bool:
    settings = plan.settings
    return settings.infers and (settings.method == "paper" or len(plan.roster.columns) <= affordable_columns(power))


def _remarks(levels: Sequence[float], quality: Sequence[Quality]) -> list[str]:
    notes = []
    for level, each in zip(levels, quality, strict=True):
        if each.shrunk:
            notes.append(
                f"At quantile {level:g} the fit did no better than a constant, so it was shrunk towards that constant."
            )
        elif not each.beats_a_constant:
            notes.append(f"At quantile {level:g} the fit is not clearly better than a constant.")
    return notes


@dataclass
class _Fitting:
    """The steps between scaling and the quality check: the sparse fit where one is needed, and then inference."""

    study: Study
    plan: Plan
    scales: Scales
    cut: Cut
    request: Request | None
    has_slopes: bool
    found: dict[float, Intervals] = field(default_factory=dict)
    targets: list[Target] | None = None

    def __post_init__(self) -> None:
        self.everything = _adjusts_for_all(self.plan, self.study.power) and not np.isnan(self.scales.scale[:-1]).all()
        settings, names = self.plan.settings, self.plan.roster.columns
        self.has_sites = settings.site_effects and self.study.power >= LEAST_POWER
        levels = settings.levels if self.request else ()
        self.reasons = {level: hopeless(self.study, self.scales, settings, names, level) for level in levels}

    def run(self, start: WorkingFit, purse: Purse) -> Rounds[list[WorkingFit]]:
        study, settings, levels = self.study, self.plan.settings, self.plan.settings.levels
        inferred = [level for level, reason in self.reasons.items() if reason is None]
        if self.has_sites:
            for_levels = purse.take(share_for_levels(study, budget.FIRST_LEVELS * purse.size))
            start = yield from settled(study, start, 0.5, for_levels, purse.part(budget.SITE_SIZES))
        fits: dict[float, WorkingFit] = {}
        if settings.method == "paper":
            fits = dict(zip(levels, (yield from self._printed(start, purse.empty())), strict=True))
        elif len(inferred) < len(levels) or not self.everything:
            share = purse.left * (1 - (1 - budget.SPARSE_FIT) * len(inferred) / len(levels))
            purse.left -= share
            last_round = SPARSE_ROUNDS if inferred else FIT_ROUNDS - 1
            fits = dict(zip(levels, (yield from self._sparse(start, share, last_round)), strict=True))
        if self.request is None or not inferred:
            return list(fits.values())

        last_round = max(
            FIT_ROUNDS + INFERENCE_ROUNDS - 1, (settings.method == "paper") * (study.gate.round + 2 * INFERENCE_ROUNDS)
        )
        inference = Inference(
            study, self.scales, settings, self.request, self.cut, inferred, self.everything, last_round
        )
        printed = settings.method == "paper"  # Algorithm 2's fit stands
        shown = [fit.predictor.columns for level, fit in fits.items() if printed or level not in inferred]
        sparse = [fits[level] for level in inferred if level in fits]
        share = self.plan.inference_share + purse.empty()
        carried, intervals, self.targets = yield from inference.run(
            start, sparse, np.concatenate([np.zeros(0, np.intp), *shown]), share
        )
        self.found = dict(zip(inferred, intervals, strict=True))
        fits |= {} if printed else dict(zip(inferred, carried, strict=True))
        return [fits[level] for level in levels]

    def intervals(self, fits: Sequence[WorkingFit]) -> tuple[list[Intervals], list[Target]]:
        """Return every level's intervals, with the reason at a level that has none, and their targets."""
        if (request := self.request) is None:
            return [], []
        settings, none = self.plan.settings, np.zeros(0, np.intp)
        targets = self.targets or request.targets(np.unique(np.concatenate([fit.predictor.columns for fit in fits])))
        for level in settings.levels:
            if reason := self.reasons[level]:
                self.found[level] = collect(request, targets, none, [], dict.fromkeys(range(len(targets)), reason))
        return [self.found[level] for level in settings.levels], targets

    def _sparse(self, start: WorkingFit, share: float, last_round: int) -> Rounds[list[WorkingFit]]:
        study, scales, levels = self.study, self.scales, self.plan.settings.levels
        columns = np.arange(study.columns * (self.has_slopes and self.cut.most > 0))
        if not len(columns) and not self.has_sites:
            return [start] * len(levels)
        complete = np.prod(scales.present[scales.usable(columns)]) > _MOST_INCOMPLETE
        unselected = _needs_no_selection(len(columns), study.power) and complete
        entering, candidates = (columns, columns[:0]) if unselected else (self.cut.always, columns)
        pursuit = Pursuit(study, scales, self.cut, candidates, Descent(self.cut), last_round)
        return (yield from pursuit.fit(start.widened(scales, scales.usable(entering)), levels, share))

    def _printed(self, start: WorkingFit, share: float) -> Rounds[list[WorkingFit]]:
        settings, levels = self.plan.settings, self.plan.settings.levels
        options = settings.paper_options or PaperOptions()
        paper = PaperFit(self.study, self.scales, options, settings.max_nonzero, settings.coefficient_bound or math.inf)
        if options.start is None:
            starts = yield from self._sparse(start, share, FIT_ROUNDS - 1)
        else:
            starts = yield from together(*(paper.given_start(start, level, share / len(levels)) for level in levels))
        each = self.plan.iteration_share / len(levels)
        return (yield from together(*(paper.fit(*at, each) for at in zip(starts, levels, strict=True))))
