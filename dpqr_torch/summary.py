"""A result as plain text."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from dpqr_torch.result import Result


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
            str(result.ledger),
            *(f"Warning: {note}" for note in result.warnings),
        ]
    )


def text_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Lay out a table, the first column to the left and the others to the right."""
    cells = [[printable(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    head, *body = ("  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in cells)
    return "\n".join(["=" * len(head), head, "-" * len(head), *body, "=" * len(head)])


def printable(text: str) -> str:
    """Escape control characters, so that a column's name cannot steer a terminal."""
    return "".join(character if character.isprintable() else ascii(character)[1:-1] for character in text)
