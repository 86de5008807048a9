"""A result as plain text."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from dpqr_torch.results.intervals import Intervals
from dpqr_torch.results.quality import Quality
from dpqr_torch.results.result import Result
from dpqr_torch.sites import absent, listing

_LONGEST_TABLE = 40


def summarise(result: Result) -> str:
    roster, settings = result.roster, result.settings
    used = np.flatnonzero(result.slopes.any(0))
    names = ["intercept", *(roster.columns[column] for column in used)]
    values = np.c_[result.intercept, result.slopes[:, used]].T
    table = text_table(
        ["term", *(f"quantile {level:g}" for level in settings.levels)],
        [[name, *(f"{value:.6g}" for value in row)] for name, row in zip(names, values, strict=True)],
    )
    sites = f"{len(roster.sites)} site" + "s" * (len(roster.sites) > 1)
    weighted = ", with survey weights" * roster.weighted
    return "\n".join(
        [
            f"Quantile regression ({settings.method}) on {roster.rows:,} {roster.unit}s at {sites}{weighted}, in {result.rounds} rounds",
            table,
            f"{len(used)} of {len(roster.columns)} columns have a non-zero coefficient.",
            *_site_lines(result),
            *(describe_quality(*each) for each in zip(settings.levels, result.quality, strict=False)),
            *(
                line
                for level, intervals in zip(settings.levels, result.intervals, strict=False)
                for line in _inference_lines(intervals, level, settings.alpha, roster.columns)
            ),
            str(result.ledger),
            *(f"Warning: {note}" for note in result.warnings),
        ]
    )


def describe_quality(level: float, quality: Quality) -> str:
    if math.isnan(quality.share_below):
        return f"At quantile {level:g} the fit is a constant, because the response showed no spread."
    return (
        f"At quantile {level:g} the fit saves {quality.gain:.1%} of a constant's check loss (standard error "
        f"{quality.gain_error:.1%}), and {quality.share_below:.1%} of the responses lie at or below it."
    )


def describe_adjustment(intervals: Intervals, columns: Sequence[str]) -> str:
    """Say what the estimates are adjusted for, if that is known."""
    if (block := intervals.adjusted_for) is None:
        return "Each estimate is adjusted for all other columns."
    if len(others := absent(columns, block)) < len(block):
        return f"Each estimate is adjusted for all other columns but {listing(others)}."
    return f"Each estimate is adjusted for {listing(block)}, and not for the other {len(others):,} columns." * bool(
        block
    )


def _site_lines(result: Result) -> list[str]:
    if result.site_effects is None:
        return []
    rows = [
        [name, *(f"{value:.6g}" for value in row)]
        for name, row in zip(result.roster.sites, result.site_effects.T, strict=True)
    ]
    header = ["site effect", *(f"quantile {level:g}" for level in result.settings.levels)]
    rest = [f"These are {_LONGEST_TABLE} of the {len(rows)} sites. site_effects_ has them all."] * (
        len(rows) > _LONGEST_TABLE
    )
    return [text_table(header, rows[:_LONGEST_TABLE]), *rest]


def _inference_lines(intervals: Intervals, quantile: float, alpha: float, columns: Sequence[str]) -> list[str]:
    """Lay out one level's intervals. Of a long list, only the rows with the smallest p-values are shown."""
    table = intervals.table(alpha, simultaneous=False)
    z = table["estimate"] / table["std_error"]
    shown = np.sort(
        np.argsort(-abs(z.to_numpy()), kind="stable")[
            : _LONGEST_TABLE if len(z) <= _LONGEST_TABLE else _LONGEST_TABLE // 2
        ]
    )
    rows = []
    for term, (estimate, error, lower, upper, p) in table.iloc[shown].iterrows():
        numbers = [f"{error:.4g}", f"{estimate / error:.2f}", f"{p:.3f}", f"{lower:.5g}", f"{upper:.5g}"]
        mark = "*" if abs(estimate) > intervals.critical_value * error else ""
        rows.append([str(term), f"{estimate:.6g}", *(["n/a"] * 5 if term in intervals.unavailable else numbers), mark])
    header = ["term", "coef", "std err", "z", "P>|z|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]", "band"]
    lines = [
        "",
        f"Debiased estimates at quantile {quantile:g}; standard errors include the privacy noise",
        text_table(header, rows),
    ]
    if len(shown) < len(z):
        lines.append(
            f"These are the {len(shown)} of {len(z)} terms with the smallest p-values. conf_int() has them all."
        )
    if len(intervals.unavailable) < len(z):
        source = f"{intervals.bootstrap} bootstrap" if intervals.bootstrap else "normal approximation"
        lines.append(
            f"* The simultaneous band, {intervals.critical_value:.2f} standard errors ({source}), excludes zero."
        )
        lines += [printable(adjustment)] if (adjustment := describe_adjustment(intervals, columns)) else []
    for category, (wald, freedom, p) in intervals.joint_table().iterrows():
        lines.append(
            printable(f"{category!r} as a whole: chi-square {wald:.4g} on {freedom:g} degrees of freedom, p = {p:.3f}.")
        )
    for reason in dict.fromkeys(intervals.unavailable.values()):
        terms = [term for term, own in intervals.unavailable.items() if own == reason]
        lines.append(printable(f"No interval for {listing(terms)}: {reason}."))
    return [*lines, ""]


def text_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Lay out a table, the first column to the left and the others to the right."""
    cells = [[printable(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    head, *body = ("  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in cells)
    return "\n".join(["=" * len(head), head, "-" * len(head), *body, "=" * len(head)])


def printable(text: str) -> str:
    """Escape control characters, so that a column's name cannot steer a terminal."""
    return "".join(character if character.isprintable() else ascii(character)[1:-1] for character in text)
