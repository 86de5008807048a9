"""Where a schema's terms lie, and which belong together."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache

from dpqr_torch.schema.public import Schema
from dpqr_torch.schema.rules import Column, Rules
from dpqr_torch.schema.terms import Term


@dataclass(frozen=True)
class Layout:
    """A schema as the rest of the package reads it.

    A table under this schema starts with `terms`, in this order, so the server knows their
    positions without any site's header.

    Attributes:
        kept: The positions that always stay in the model.
        curves: Positions that enter and leave a sparse model together: a spline's basis, or its products
            with another column.
        categories: The positions of each category's own dummies. A column with bands is a category.
        blocks: The positions under each name that stands for several terms: a category, a curve, or an
            interaction such as "age:plan".
        censored, response_bounds: The response's limits after its transform, infinite if they are not declared.
    """

    rules: Rules
    columns: dict[str, Column]
    terms: list[Term]
    kept: list[int]
    curves: list[list[int]]
    categories: dict[str, list[int]]
    blocks: dict[str, list[int]]
    censored: tuple[float, float]
    response_bounds: tuple[float, float]

    def size(self, positions: Iterable[int]) -> int:
        """Return how many these terms count towards `max_nonzero`, where a curve is one."""
        first = {position: curve[0] for curve in self.curves for position in curve}
        return len({first.get(position, position) for position in positions})

    def whole_name(self, term: str) -> str:
        """Return the name of the curve that a term is part of, or else its own."""
        return self._curve_names.get(term, term)

    @cached_property
    def _curve_names(self) -> dict[str, str]:
        return {self.terms[at].name: ":".join(self.terms[at].sources) for curve in self.curves for at in curve}


@lru_cache(maxsize=8)
def layout_of(text: str | None) -> Layout:
    """Return the layout of a schema's TOML text. With no schema, every column is a number."""
    schema = Schema(text or "")
    columns, response = schema._columns, schema._rules.response
    by_sources: dict[tuple[str, ...], list[int]] = {}
    for position, term in enumerate(schema._terms):
        by_sources.setdefault(term.sources, []).append(position)
    curves = [own for sources, own in by_sources.items() if any(columns[name].knots for name in sources)]
    categories = {name: by_sources[name,] for name, column in columns.items() if column.level_names}
    blocks = {
        ":".join(sources): own
        for sources, own in by_sources.items()
        if len(sources) > 1 or sources[0] in categories or columns[sources[0]].knots
    }
    limits = response.transformed_limits(response.censored), response.transformed_limits(response.bounds)
    return Layout(schema._rules, columns, schema._terms, schema._kept, curves, categories, blocks, *limits)
