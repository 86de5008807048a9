"""A result as plain text."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from dpqr_torch.results.intervals import Intervals
from dpqr_torch.results.result import Result
from dpqr_torch.sites import listing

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
    return "\n".join(
        [
            f"Quantile regression ({settings.method}) on {roster.rows:,} rows at {sites}, in {result.rounds} rounds",
            table,
            f"{len(used)} of {len(roster.columns)} columns have a non-zero coefficient.",
            *(
                line
                for level, intervals in zip(settings.levels, result.intervals, strict=False)
                for line in _inference_lines(intervals, level, settings.alpha)
            ),
            str(result.ledger),
            *(f"Warning: {note}" for note in result.warnings),
        ]
    )


def _inference_lines(intervals: Intervals, quantile: float, alpha: float) -> list[str]:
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
