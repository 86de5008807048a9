"""How many of a table's rows a fit can use in full, and which columns cost the others. All of it is exact."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from dpqr_torch.schema import Column
from dpqr_torch.sites import Table, counted, listing, matched
from dpqr_torch.tables.encoding import Encoder, Findings

_MOST_COSTS = 5
_MOST_EXAMPLES = 5
_LONGEST_EXAMPLE = 30


@dataclass(frozen=True)
class Cost:
    """The `rows` that a column makes incomplete, with the `unknown` cells among them, the commonest first."""

    column: str
    rows: int
    reason: str
    unknown: Sequence[str] = ()


@dataclass(frozen=True)
class Completeness:
    """A complete row has the response, every column of the model, and a positive weight if there are weights.

    A person is complete if one of their rows is. The dearest of the `costs` comes first.
    """

    complete: int
    total: int
    unit: str
    costs: Sequence[Cost] = ()

    @classmethod
    def of(cls, table: Table, encoder: Encoder | None = None) -> Completeness:
        """Count a table's complete units. The `encoder` that audited it adds the costs."""
        rows = table.rows(table.info.columns)
        usable = np.isfinite(rows.y)
        for column in rows.x.T:
            usable &= np.isfinite(column)
        if rows.weights is not None:
            usable &= rows.weights > 0
        complete = int(usable.sum()) if rows.persons is None else len(np.unique(rows.persons[usable]))
        costs = [] if encoder is None else [cost for cost in _costs(table, encoder) if cost.rows]
        return cls(complete, table.info.rows, table.info.unit, sorted(costs, key=lambda cost: -cost.rows))

    @property
    def share(self) -> float:
        return self.complete / max(self.total, 1)

    @property
    def headline(self) -> str:
        verb = "have a complete row" if self.unit == "person" else "are complete"
        percent = 100 * self.complete // max(self.total, 1)  # rounded down, so that 100% means all
        return f"{self.complete:,} of {counted(self.total, self.unit)} {verb} ({percent}%)"

    def lines(self, values: bool = False) -> list[str]:
        """Describe it in sentences, which quote cells only with `values`."""
        lines = [f"{self.headline}."]
        for cost in self.costs[:_MOST_COSTS]:
            line = f"{cost.column!r} costs {counted(cost.rows, 'row')}: {cost.reason}"
            if values and cost.unknown:
                line += f", such as {examples(cost.unknown)}"
            lines.append(f"{line}.")
        if others := len(self.costs[_MOST_COSTS:]):
            lines.append(f"{counted(others, 'other column')} cost no more than that each.")
        return lines


def examples(cells: Sequence[str]) -> str:
    return listing([cell[:_LONGEST_EXAMPLE] for cell in cells], most=_MOST_EXAMPLES)


def _costs(table: Table, encoder: Encoder) -> Iterator[Cost]:
    findings, weights = dict(encoder.findings), table.rows(table.info.columns).weights
    if weights is not None and (column := encoder.layout.rules.weight.column):
        heading = matched([column], encoder.sheet.header)[column]
        del findings[heading]
        yield Cost(heading, int((~(weights > 0)).sum()), "the weight is zero, negative or missing")
    for name, found in findings.items():
        if not isinstance(found.rule, Column) or found.rule.fill is None:
            yield _column_cost(name, found)


def _column_cost(name: str, found: Findings) -> Cost:
    unknown, reasons = sum(found.unknown.values()), []
    if found.missing:
        reasons.append(f"{found.missing:,} missing")
    if unknown:
        kind = "with no declared level" if getattr(found.rule, "levels", None) else "unreadable"
        reasons.append(f"{unknown:,} {kind}")
    return Cost(name, found.missing + unknown, " and ".join(reasons), list(found.unknown))
