"""The model's terms: each column's own, and their products."""

from __future__ import annotations

import itertools
import math
from collections import Counter
from dataclasses import dataclass

from dpqr_torch.errors import InputError
from dpqr_torch.schema.rules import Column, label

MOST_TERMS = 200_000  # columns after levels and interactions are expanded


@dataclass(frozen=True)
class Term:
    """One column of the model: the product of its `factors`, each a column and perhaps a position.

    The position is that of a level, a band or a knot. `centre` and `scale` are NaN unless they were declared.
    An `indicator` can only be 0 or 1.
    """

    name: str
    factors: tuple[tuple[str, int | None], ...]
    centre: float = math.nan
    scale: float = math.nan
    indicator: bool = False

    def times(self, other: Term) -> Term:
        """The centre and scale are those of a product of independent variables."""
        scale = math.hypot(self.scale * other.scale, self.centre * other.scale, other.centre * self.scale)
        name, factors = f"{self.name}:{other.name}", self.factors + other.factors
        return Term(name, factors, self.centre * other.centre, scale, self.indicator and other.indicator)

    @property
    def sources(self) -> tuple[str, ...]:
        """The columns that it is made of."""
        return tuple(name for name, _ in self.factors)


def expand(columns: dict[str, Column], groups: list[list[str]]) -> list[Term]:
    """Return each column's terms, then the products of every pair of columns within each group."""
    for name, times in itertools.chain.from_iterable(Counter(group).items() for group in groups):
        if times > 2:
            raise InputError(
                f"an interaction names {name!r} {times} times, but only pairs are multiplied, which gives a square. "
                "For a curve, give the column knots, as in knots = [20, 40, 60, 85]"
            )
    main = {name: _own_terms(name, column) for name, column in columns.items()}
    count, pairs = sum(map(len, main.values())), dict[frozenset[str], tuple[str, str]]()
    for a, b in itertools.chain.from_iterable(itertools.combinations(group, 2) for group in groups):
        if count > MOST_TERMS:
            break
        if a == b and (columns[a].level_names or columns[a].knots):
            raise InputError(f"the {'curve' if columns[a].knots else 'category'} {a!r} cannot interact with itself")
        if frozenset((a, b)) not in pairs:
            pairs[frozenset((a, b))] = a, b
            count += len(main[a]) * len(main[b])
    if count > MOST_TERMS:
        raise InputError(f"the schema's levels and interactions expand to more than {MOST_TERMS:,} columns, the limit")
    products = [left.times(right) for a, b in pairs.values() for left in main[a] for right in main[b]]
    return [*itertools.chain(*main.values()), *products]


def _own_terms(name: str, column: Column) -> list[Term]:
    if levels := column.level_names:
        return [Term(f"{name}={level}", ((name, j),), indicator=True) for j, level in enumerate(levels) if j]
    if column.knots:
        return [Term(f"{name}@{label(knot)}", ((name, j),)) for j, knot in enumerate(column.knots) if j]
    if column.centre is None or column.scale is None:
        return [Term(name, ((name, None),))]
    return [Term(name, ((name, None),), column.centre, column.scale)]
