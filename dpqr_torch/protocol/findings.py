"""From the final fits to what users see, in the data's own units."""

from __future__ import annotations

from dataclasses import replace
from statistics import NormalDist

import numpy as np

from dpqr_torch.protocol.context import Run
from dpqr_torch.protocol.fit.estimate import Estimate
from dpqr_torch.protocol.fit.sites import intercept_weights, site_effects
from dpqr_torch.protocol.inference import reasons
from dpqr_torch.protocol.stages.assessing import Assessed
from dpqr_torch.protocol.stages.inferring import Inferred
from dpqr_torch.results.intervals import Intervals
from dpqr_torch.results.result import Findings
from dpqr_torch.sites import listing
from dpqr_torch.statistics.rows import Floats

_RARE = 0.05  # the share of rows that carry a column, below which a term without an interval is not estimated at all
_CLEAR = 4  # unless its coefficient is this many of the fit's own errors from zero


def in_data_units(run: Run, assessed: Assessed, inferred: Inferred | None) -> Findings:
    everything, fits = np.arange(run.study.columns), [fit.with_one_intercept() for fit in assessed.fits]
    centre, aside = run.scales.of(everything, "centre"), _set_aside(run, fits, inferred)
    run.study.notes.extend(_remarks(run, fits, aside))
    intercepts, slopes, intervals, sites = [], [], [], []
    for place, (fit, quantile) in enumerate(zip(fits, run.levels, strict=True)):
        weights = intercept_weights(run.study, fit, quantile)
        complete_model = run.plan.layout.size(everything) <= run.plan.settings.max_nonzero
        estimates = inferred if complete_model and not assessed.quality[place].shrunk else None
        intercept, own = _coefficients(run, fit, weights, estimates, place, list(aside))
        intercepts.append(intercept)
        slopes.append(own)
        if run.plan.settings.site_effects:
            sites.append(site_effects(fit, quantile, weights))
        if inferred:
            fitted = [target.of(intercept, own) for target in inferred.targets]
            intervals.append(_filled(inferred.intervals[place], fitted))
    if sites and (small := np.flatnonzero(np.isinf([errors for _, errors in sites]).any(0)).tolist()):
        names = listing([list(run.study.sites)[at] for at in small])
        run.study.notes.append(f"Site {names} is too small to estimate, so the average site leaves it out.")
    return Findings(
        intercept=np.array(intercepts),
        slopes=np.array(slopes),
        fill=np.where(np.any(slopes, axis=0), centre, 0.0),
        intervals=tuple(intervals),
        quality=tuple(assessed.quality),
        site_effects=np.array([effects for effects, _ in sites]) if sites else None,
        covariance=inferred.covariance if inferred else None,
        complete=assessed.complete,
        complete_error=assessed.complete_error,
        site_errors=np.array([errors for _, errors in sites]) if sites else None,
        set_aside={run.plan.roster.columns[column]: reason for column, reason in sorted(aside.items())},
        ranges=run.scales.of(everything, "range").reshape(-1, 3),
    )


def _filled(intervals: Intervals, fitted: list[float]) -> Intervals:
    """A term without an interval shows the fit's own value."""
    return replace(intervals, estimate=np.where(np.isfinite(intervals.std_error), intervals.estimate, fitted))


def _coefficients(
    run: Run, fit: Estimate, weights: Floats, inferred: Inferred | None, place: int, aside: list[int]
) -> tuple[float, Floats]:
    """Undo the scaling and project the slopes onto their bound, holding the fit at the columns' centre still.

    With `inferred`, a coefficient that has an interval is that interval's estimate.
    """
    settings, predictor, everything = run.plan.settings, fit.predictor, np.arange(run.study.columns)
    centre, slopes = run.scales.of(everything, "centre"), np.zeros(len(everything))
    slopes[predictor.columns] = predictor.coefficients[fit.intercepts :] / predictor.scale
    at_centre = weights @ predictor.coefficients[: fit.intercepts]
    at_centre += slopes[predictor.columns] @ (centre[predictor.columns] - predictor.centre)
    lowest, highest = -np.inf, np.inf
    if inferred:
        level = inferred.intervals[place]
        for target, estimate, error in zip(inferred.targets, level.estimate, level.std_error, strict=True):
            if np.isfinite(error) and not target.contrast:
                slopes[list(target.slopes)] = estimate
                if target.intercept:
                    half = -NormalDist().inv_cdf(settings.alpha / 2) * error * (1 - 1e-9)
                    lowest, highest = estimate - half, estimate + half
    bound = settings.coefficient_bound or np.inf
    slopes = slopes.clip(-bound, bound)
    slopes[aside] = 0
    return float(np.clip(at_centre - slopes @ centre, lowest, highest)), slopes


def _set_aside(run: Run, fits: list[Estimate], inferred: Inferred | None) -> dict[int, str]:
    """Return the columns that could not be estimated at any level, with the reason."""
    scales, within = run.scales, reasons.ALIASED
    if run.plan.settings.site_effects:
        within = reasons.WITHIN_SITES
    elif run.plan.absorbed:
        within = reasons.WITHIN_LEVELS
    aside = {column: within if constant else reasons.ALIASED for column, constant in run.aliases.dropped.items()}
    aside |= dict.fromkeys(aside.keys() - run.aliases.mixed, reasons.NO_VARIANCE)
    for column in np.setdiff1d(scales.described, scales.usable(scales.described)):
        aside[int(column)] = reasons.unusable(scales, np.array([column]))
    fitted = np.concatenate([fit.columns for fit in fits])
    aside = {column: reason for column, reason in aside.items() if column not in fitted}
    return (_rare_and_withheld(run, fits, inferred) if inferred else {}) | aside


def _rare_and_withheld(run: Run, fits: list[Estimate], inferred: Inferred) -> dict[int, str]:
    """A rare column's coefficient may be far off, if it alone got no interval and no fit shows it clearly."""
    given = np.isfinite(np.min([level.std_error for level in inferred.intervals], axis=0))
    if not given.any():
        return {}
    targets = [target for target, has_one in zip(inferred.targets, given, strict=True) if not has_one]
    withheld = {column for target in targets if not target.contrast for column in target.slopes}
    withheld -= run.aliases.mixed | {term for curve in run.sparsity.curves for term in curve}
    for fit, quantile in zip(fits, run.levels, strict=True):
        clear = fit.predictor.coefficients**2 > _CLEAR**2 * np.diag(fit.covariance(quantile))
        withheld -= set(fit.predictor.columns[clear[fit.intercepts :]].tolist())
    return {column: reasons.RARE for column in withheld if column in run.scales and run.scales[column].carriers < _RARE}


def _remarks(run: Run, fits: list[Estimate], aside: dict[int, str]) -> list[str]:
    names, scales = [run.plan.layout.whole_name(term) for term in run.plan.roster.columns], run.scales
    notes = [
        f"About {share:.1%} of the values of {name!r} lie far from the rest. If they stand for missing values, "
        "declare them in the schema."
        for name, share in {names[column]: scales[column].strays for column in scales.with_strays}.items()
    ]
    if gappy := sorted({names[column] for column in scales.described if scales[column].present < 0.5}):
        notes.append(
            f"Most values of {listing(gappy)} are missing, or are levels that the schema lacks. "
            "Run `dpqr check` at each site."
        )
    if lost := [names[j] for j in run.plan.layout.kept if j in aside or any(j not in fit.columns for fit in fits)]:
        notes.append(f"{listing(lost)} could not be kept in the model: too few rows vary for this budget.")
    return notes
