"""The sentences that the summary and the page both say."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

from dpqr_torch.results.digits import counted, number, percentile
from dpqr_torch.results.meaning import Glossary
from dpqr_torch.results.result import Result

SELECTION = (
    "These intervals do not allow for the term having been chosen from the same data, so distrust a marginal p-value."
)
TWO_SITES = "The guarantee covers all of a person's rows at one site. A person who is at two sites gets a weaker one."
_LARGE_RESPONSE = 20  # from here on, adding 1 changes a percentage by less than a twentieth of itself
_MOST_NAMED = 8


def describe_study(result: Result) -> str:
    roster = result.roster
    design = ["survey weights"] * roster.weighted + ["site effects"] * (result.site_effects is not None)
    size = f"{counted(roster.rows, roster.unit)} at {counted(len(roster.sites), 'site')}"
    return f"{size}, with {series(design)}" if design else size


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
    allowed = ["sampling", *["the privacy noise"] * result.ledger.private]
    allowed += ["several rows from one person"] * (result.roster.unit == "person")
    return f"The intervals allow for {series(allowed + ['the survey weights'] * result.roster.weighted)}."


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
    """Join names as prose does."""
    shown = [*names[:most], *[f"{len(names) - most:,} more"] * (len(names) > most)]
    return f"{', '.join(shown[:-1])} and {shown[-1]}" if len(shown) > 1 else "".join(shown)


def _adjustment(result: Result, block: Sequence[str] | None, name: Callable[[int], str]) -> str:
    columns, site = result.roster.columns, "the site and " * (result.site_effects is not None)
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
