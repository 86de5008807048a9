"""The sentences that the summary and the page both say."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from dpqr_torch.results.digits import counted, number, percentile
from dpqr_torch.results.meaning import Glossary
from dpqr_torch.results.result import Result
from dpqr_torch.schema import layout_of

SELECTION = (
    "These intervals do not allow for the term having been chosen from the same data, so distrust a marginal p-value."
)
TWO_SITES = "The guarantee covers all of a person's rows at one site. A person who is at two sites gets a weaker one."
_TRUST = {
    "coordinator": (
        "The guarantee holds against whoever sees the result, but not against the coordinator. It added the noise, "
        "so it saw exact sums, and those can show a whole record."
    ),
    "sites": (
        "The sites added the noise, so the guarantee also holds against a coordinator that does not hold their files, "
        "even with one other site on its side."
    ),
}
_ROUGH_SHARE, _VAGUE_SHARE = 0.03, 0.5  # margins of error from which a share is shown with it, and not at all
_LARGE_RESPONSE = 20  # from here on, adding 1 changes a percentage by less than a twentieth of itself
_MOST_NAMED = 8


def describe_study(result: Result) -> str:
    roster = result.roster
    design = _those({"survey weights": roster.weighted, "site effects": result.site_effects is not None})
    size = f"{counted(roster.rows, roster.unit)} at {counted(len(roster.sites), 'site')}"
    return f"{size}, with {series(design)}" if design else size


def describe_complete(result: Result) -> list[str]:
    """Say whom the result describes: about how many rows or persons the fit could use, and where it lost some."""
    if result.complete is None:
        return []
    roster, sizes = result.roster, np.array(list(result.roster.sites.values()))
    errors = np.zeros(len(sizes)) if result.complete_error is None else result.complete_error
    used, doubt = float(sizes @ result.complete), float(np.linalg.norm(sizes * errors))
    rounded = min(round(used, -max(math.floor(math.log10(max(doubt, 1))), 0)), roster.rows)
    said = f"The result describes the {roster.unit}s that are complete enough to use: about {rounded:,.0f}"
    said += f" of the {roster.rows:,}"
    if doubt >= 1:
        said += f", give or take {float(f'{2 * doubt:.1g}'):,.0f}"
    if len(sizes) == 1:
        return [f"{said}."]
    shares = sorted(zip(result.complete.tolist(), roster.sites, errors.tolist(), strict=True))
    by_site = [f"{complete_share(share, error)} at {site}" for share, site, error in shares[:_MOST_NAMED]]
    if len(shares) > _MOST_NAMED:
        by_site.append(f"more at the other {counted(len(shares) - _MOST_NAMED, 'site')}")
    return [f"{said}. That is {series(by_site, len(by_site))}."]


def complete_share(share: float, error: float) -> str:
    if 2 * error >= _VAGUE_SHARE:
        return "an unknown share"
    return f"{share:.0%} \N{PLUS-MINUS SIGN} {2 * error:.0%}" if 2 * error >= _ROUGH_SHARE else f"{share:.0%}"


def describe_set_aside(result: Result, name: Callable[[int], str]) -> list[str]:
    columns, by_reason = result.roster.columns, dict[str, list[str]]()
    curves = layout_of(result.settings.schema).curves
    partly = {at for curve in curves if any(columns[own] not in result.set_aside for own in curve) for at in curve}
    for at, term in enumerate(columns):
        if term in result.set_aside:
            by_reason.setdefault(result.set_aside[term], []).append(f"part of {name(at)}" if at in partly else name(at))
    return [f"Set aside, and so not estimated: {series(names)}: {reason}." for reason, names in by_reason.items()]


def describe_censoring(result: Result) -> list[str]:
    response = layout_of(result.settings.schema).rules.response
    limits = zip(("below", "above"), response.censored or (), strict=False)
    sides = [f"from {side} at {limit:,.12g}" for side, limit in limits if math.isfinite(limit)]
    if not sides:
        return []
    return [
        f"The response is censored {' and '.join(sides)}. The estimates are for the value that it would have "
        "without that limit, and predictions keep within it."
    ]


def describe_trust(result: Result) -> list[str]:
    """Say whom the guarantee holds against."""
    return [_TRUST[result.ledger.noise]] if result.ledger.private else []


def describe_quality(result: Result) -> list[str]:
    """Return a sentence for each level, from the lowest up. A result of format 1 has none."""
    lines = []
    for level, quality in sorted(zip(result.settings.levels, result.quality, strict=False), key=lambda each: each[0]):
        if math.isnan(quality.share_below):
            lines.append(f"For the {percentile(level)}, the fit is a constant, because the response showed no spread.")
            continue
        saved = f"{quality.gain:.1%} smaller than a constant's (standard error {quality.gain_error:.1%})"
        saved = saved if quality.gain > 0 else "no smaller than a constant's"
        lines.append(
            f"For the {percentile(level)}, the fit's error is {saved}. "
            f"{quality.share_below:.1%} of the responses lie at or below the fit, where {100 * level:.10g}% should."
        )
    return lines


def describe_percentages(result: Result) -> list[str]:
    """Under log1p they are percentages of one more than the response, which matters where that is small."""
    glossary = Glossary(result)
    if glossary.transform != "log1p":
        return []
    said, typical = f"Percentages are of {glossary.response} plus 1", float(result.predict(result.fill[None]).min())
    if typical >= _LARGE_RESPONSE:
        return [f"{said}, which is nearly the same at the values that are typical here."]
    return [f"{said}. A fitted value of {number(typical)} is typical here, so they understate its own relative change."]


def describe_errors(result: Result) -> str:
    allowed = {
        "sampling": True,
        "the privacy noise": result.ledger.private,
        "several rows from one person": result.roster.unit == "person",
        "the survey weights": result.roster.weighted,
    }
    return f"The intervals allow for {series(_those(allowed))}."


def describe_adjustment(result: Result, name: Callable[[int], str]) -> list[str]:
    """Say what the intervals are adjusted for, once if all levels agree. `name` names a column by its position."""
    said = {
        level: _adjustment(result, intervals.adjusted_for, name)
        for level, intervals in zip(result.settings.levels, result.intervals, strict=False)
        if len(intervals.unavailable) < len(intervals.terms)
    }
    if said and not result.quality:
        return [
            "This result was saved by an earlier release, and does not say what its estimates are adjusted for. "
            "Its intervals assume a quantile that is linear in a few of the columns, and can miss otherwise."
        ]
    if len(set(said.values())) == 1:
        return [f"Each estimate with an interval is adjusted for {next(iter(said.values()))}."]
    return [
        f"At the {percentile(level)}, an estimate with an interval is adjusted for {said[level]}."
        for level in sorted(said)
    ]


def series(names: Sequence[str], most: int = _MOST_NAMED) -> str:
    """Join names as prose does, each of them once."""
    shown = list(dict.fromkeys(names))
    if len(shown) > most:
        shown[most:] = [f"{len(shown) - most:,} more"]
    return f"{', '.join(shown[:-1])} and {shown[-1]}" if len(shown) > 1 else "".join(shown)


def _those(phrases: Mapping[str, bool]) -> list[str]:
    return [phrase for phrase, applies in phrases.items() if applies]


def _adjustment(result: Result, block: Sequence[str] | None, name: Callable[[int], str]) -> str:
    columns, site = result.roster.columns, "" if result.site_effects is None else "the site and "
    if block is None:
        return f"{site}all other columns"
    chosen = set(block)
    inside, outside = (
        [name(at) for at, own in enumerate(columns) if (own in chosen) == side] for side in (True, False)
    )
    if len(outside) < len(inside):
        return f"{site}all other columns but {series(outside, len(outside))}"
    if not inside:
        return f"{site}no other column"
    return f"{site}{series(inside, len(inside))}, and not for the other {counted(len(outside), 'column')}"
