"""The route through the protocol, and its schedule. It follows from public numbers and released scales alone."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from dpqr_torch.protocol import schedule
from dpqr_torch.protocol.describe.columns import LEAST_RESOLUTION
from dpqr_torch.protocol.describe.scales import Scales
from dpqr_torch.protocol.describe.summary import COMMON
from dpqr_torch.protocol.fit.paper import Iterations, printed_cost
from dpqr_torch.protocol.fit.pursuit import slope_level
from dpqr_torch.protocol.inference import band, reasons
from dpqr_torch.protocol.inference.block import affordable_columns
from dpqr_torch.protocol.inference.directions import FromLeadSite
from dpqr_torch.protocol.inference.targets import Request
from dpqr_torch.protocol.schedule import Schedule
from dpqr_torch.protocol.study import Study
from dpqr_torch.schema import Layout, layout_of
from dpqr_torch.settings import PaperOptions, Settings
from dpqr_torch.sites import Roster, listing
from dpqr_torch.statistics.fields import MOST_SITES
from dpqr_torch.statistics.rows import RESPONSE, Indices

FIT_ROUNDS, INFERENCE_ROUNDS = 14, 7
"""The most rounds for a fit, and how many more inference may take. One more greets the sites.

Assessing has the last round. With inference, debiasing has the four before it, and a sparse fit ends by round 11.
"""

LEAST_FOR_SLOPES = 100
"""Below this full resolution, the fit is a constant."""

_LEAST_FOR_INTERVALS = 200  # for each level; with less, no standard error can be measured
_FEW_COLUMNS = 0.73  # times the root of the full resolution: with fewer, selecting costs more than it saves
_CROWDED = 0.55  # of the affordable columns: with more common ones, a sparse fit first takes out the strong effects
_MOST_UNSELECTED = 64  # beyond this, selecting is quicker
_MOST_INCOMPLETE = 0.5  # where more rows than this lack some column, selection keeps the others out of the way
_MANY_LEVELS = 8  # from here on, a category's levels get an intercept each
_RARE_REFERENCE = 0.05  # and so they do if the first has less than this share of the rows


@dataclass(frozen=True)
class Start:
    """The fit begins with the `entering` columns, once those `described` have scales. If it `selects`, it adds more."""

    selects: bool
    entering: Indices
    described: Indices


@dataclass(frozen=True)
class Plan:
    """What a run does.

    Attributes:
        hopeless: Why a level can have no intervals, where that is known before anything is spent on them.
        histograms: How many it takes to describe the start's columns.
        absorbed: The dummies of a category whose levels get an intercept each.
        adjusts_for_all: Whether the intervals' block is every column.
        wide: Whether there are more targets than a block can hold.
        iterations, lead: For `method="paper"`: its steps, and its lead site if that site's Hessian will do.
        last_round: By which the run ends.
    """

    settings: Settings
    roster: Roster
    layout: Layout
    request: Request | None
    schedule: Schedule
    hopeless: dict[float, str]
    start: Start
    histograms: int
    absorbed: tuple[int, ...]
    adjusts_for_all: bool
    wide: bool
    iterations: Iterations | None
    lead: FromLeadSite | None
    last_round: int


def make_plan(study: Study, settings: Settings, roster: Roster, scales: Scales) -> Plan:
    layout, request = layout_of(settings.schema), Request.of(settings, roster.columns)
    everything, paper = np.arange(study.columns), settings.method == "paper"
    hopeless = _hopeless(study, settings, roster, scales)
    infers = request is not None and len(hopeless) < len(settings.levels)
    no_spread = RESPONSE in scales and math.isnan(scales.response.scale)
    constant = study.full_resolution < LEAST_FOR_SLOPES or no_spread or not (infers or settings.max_nonzero)

    absorbed = _category_for_intercepts(layout, scales) if infers and not paper and not settings.site_effects else ()
    lead = _lead_site(study, settings) if infers and paper else None
    affordable = affordable_columns(study.full_resolution)
    adjusts_for_all = infers and (study.columns - len(absorbed) <= affordable or lead is not None)
    targets = request.columns if request and infers else everything[:0]
    wide = not adjusts_for_all and len(np.setdiff1d(targets, absorbed)) > max(affordable // 2, 4)

    dense_intervals = adjusts_for_all and not paper and not _crowded(study, scales, absorbed)
    kept = np.array(layout.kept, np.intp)
    if constant:
        start = Start(selects=False, entering=everything[:0], described=everything[:0])
    elif dense_intervals or _needs_no_selection(study, scales):
        start = Start(selects=False, entering=everything, described=everything)
    elif paper or adjusts_for_all or not study.gate.can_pick:  # these need the scale of every column
        start = Start(selects=True, entering=kept, described=everything)
    else:
        start = Start(selects=True, entering=kept, described=np.unique(np.r_[kept, absorbed, targets]).astype(np.intp))

    histograms = _histograms(scales, start.described)
    weights = schedule.EVERY_RUN | _for_describing(study, roster, histograms, wide)
    if constant and not settings.site_effects:
        weights |= schedule.CONSTANT_ONLY
    elif not infers:
        weights |= schedule.FIT_ONLY
    elif adjusts_for_all:
        weights |= _for_all_columns(study, settings, affordable)
        if start.selects:
            weights["fit"] = schedule.SPARSE_START
    else:
        weights |= schedule.SOME_COLUMNS
    iterations = None
    if paper and not no_spread:
        weights, iterations = _with_iterations(study, settings, roster, weights)

    last_round = FIT_ROUNDS + (INFERENCE_ROUNDS if infers else 0) + (iterations.steps if iterations else 0)
    return Plan(
        settings,
        roster,
        layout,
        request,
        Schedule.of(weights),
        hopeless,
        start,
        histograms,
        absorbed,
        adjusts_for_all,
        wide,
        iterations,
        lead,
        last_round,
    )


def _hopeless(study: Study, settings: Settings, roster: Roster, scales: Scales) -> dict[float, str]:
    levels = settings.levels
    if RESPONSE in scales and math.isnan(scales.response.scale):
        return dict.fromkeys(levels, reasons.NO_SPREAD)
    if study.resolution(1, len(levels)) < _LEAST_FOR_INTERVALS:
        return dict.fromkeys(levels, reasons.too_little(study))
    if len(scales.with_strays) and study.gate.ledger.private:
        names = listing(sorted({layout_of(settings.schema).whole_name(roster.columns[j]) for j in scales.with_strays}))
        return dict.fromkeys(levels, reasons.STRAY_ROWS.format(names))
    return {level: reasons.THIN_TAIL for level in levels if slope_level(study, level, len(levels)) != level}


def _category_for_intercepts(layout: Layout, scales: Scales) -> tuple[int, ...]:
    """Return the dummies of the largest category that has many levels, or a rare reference level.

    Such a reference has no column, so nothing else would show the steps that few rows carry it.
    """

    def needs_them(dummies: Indices) -> bool:
        known = len(dummies) > 1 and not len(scales.undescribed(dummies))
        rare_reference = known and 1 - scales.of(dummies, "centre").sum() < _RARE_REFERENCE
        return len(dummies) < MOST_SITES and (len(dummies) + 1 >= _MANY_LEVELS or rare_reference)

    categories = [tuple(dummies) for dummies in layout.categories.values() if needs_them(np.array(dummies, np.intp))]
    return max(categories, key=len, default=())


def _lead_site(study: Study, settings: Settings) -> FromLeadSite | None:
    lead = FromLeadSite(band.lead_site(study.sites), (settings.paper_options or PaperOptions()).kernel)
    share = schedule.DIRECTIONS * schedule.SOME_COLUMNS["debias"] / len(settings.levels)
    return lead if lead.resolves(study, share) else None


def _needs_no_selection(study: Study, scales: Scales) -> bool:
    """Return whether the columns are few, and most rows have all of them."""
    columns = scales.usable(np.arange(study.columns))
    kinds = [scales.indicators.get(column, column) for column in columns.tolist()]
    complete = math.prod(dict(zip(kinds, scales.of(columns, "present"), strict=True)).values())
    return (
        study.columns <= min(_FEW_COLUMNS * math.sqrt(study.full_resolution), _MOST_UNSELECTED)
        and complete > _MOST_INCOMPLETE
    )


def _crowded(study: Study, scales: Scales, absorbed: tuple[int, ...]) -> bool:
    """Return whether there are many common columns for this budget. One that is not described yet counts as common."""
    carriers = scales.of(np.setdiff1d(np.arange(study.columns), absorbed), "carriers")
    return bool(np.sum(carriers > COMMON) > _CROWDED * affordable_columns(study.full_resolution))


def _histograms(scales: Scales, columns: Indices) -> int:
    """Return how many histograms describing these columns costs. A category's dummies cost two."""
    new = scales.undescribed(columns).tolist()
    kinds = {scales.indicators[column] for column in new if column in scales.indicators}
    return sum(column not in scales.indicators for column in new) + 2 * len(kinds)


def _for_describing(study: Study, roster: Roster, histograms: int, wide: bool) -> dict[str, float]:
    weights = {"weights": schedule.WEIGHTS} if roster.weighted else {}
    weights["response"] = float(np.clip((2 * LEAST_RESOLUTION / study.full_resolution) ** 2, *schedule.RESPONSE))
    if histograms:
        margin = 2.5 if wide else 1.5  # no Gram matrix will mend the scale of a wide target
        needed = histograms * (margin * LEAST_RESOLUTION / study.full_resolution) ** 2 / schedule.FIRST_LOOK
        weights["columns"] = float(np.clip(needed, *schedule.COLUMNS))
    return weights


def _for_all_columns(study: Study, settings: Settings, affordable: int) -> dict[str, float]:
    size = study.columns + (len(study.sites) if settings.site_effects else 1)
    solve = float(np.interp(size, [0, affordable / 2], schedule.SOLVE))
    return {"solve": solve, "debias": schedule.ALL_COLUMNS - solve}


def _with_iterations(
    study: Study, settings: Settings, roster: Roster, weights: dict[str, float]
) -> tuple[dict[str, float], Iterations]:
    options, ledger = settings.paper_options or PaperOptions(), study.gate.ledger
    start = weights.get("fit", schedule.PAPER_START)
    if options.start is None:
        weights = weights | {"fit": start, "iterate": schedule.ITERATE * start}
    else:
        weights = weights | {"fit": schedule.GIVEN_START, "iterate": start}
    printed = printed_cost(settings, roster, ledger.delta) / ledger.rho
    resolution = study.resolution(Schedule.of(weights).shares["iterate"], len(settings.levels))
    if printed:  # it has its own part of the total
        del weights["iterate"]
    return weights, Iterations.of(options, resolution, min(settings.max_nonzero, study.columns), printed)
