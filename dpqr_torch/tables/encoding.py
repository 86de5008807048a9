"""From a sheet to the model's columns. A row's values depend on that row and the schema alone.

No row is dropped. An error names a column, never a value.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import tomli_w
from numpy.typing import NDArray

from dpqr_torch.errors import InputError
from dpqr_torch.schema import MOST_TERMS, Code, Column, Layout, Numeric, Term, label
from dpqr_torch.sites import folded, listing, matched, repeated
from dpqr_torch.statistics.rows import Floats
from dpqr_torch.tables.cells import BLANKS, NumberReader, distinct, parse
from dpqr_torch.tables.sheet import Sheet

if TYPE_CHECKING:
    import pandas as pd

_MISSING, _UNKNOWN = -1, -2
_UNDECLARED = Column()


@dataclass(frozen=True)
class Findings:
    """What happened to one column. It is exact, so it is for the data holder's eyes only.

    `unknown` holds the cells that are no declared level, or no number.
    """

    category: bool
    missing: int
    clipped: int
    unknown: pd.Series[Any]


@dataclass
class Encoder:
    """Encodes one sheet. With `audit`, it notes `findings` and `refusals` where it would raise."""

    sheet: Sheet
    layout: Layout
    audit: bool = False
    findings: dict[str, Findings] = field(default_factory=dict)
    refusals: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._numbers = NumberReader(self.layout.rules.decimal, self.sheet.usual_decimal)

    def response(self, name: str, cells: pd.Series[Any]) -> Floats:
        values = self._numeric(name, cells, self.layout.rules.response, None)
        self._check_marks()
        return values

    def covariates(
        self, without: Collection[str] = (), wanted: Sequence[str] | None = None
    ) -> tuple[Floats, list[str]]:
        """Return the schema's terms and then the undeclared columns, or else the `wanted` terms of a fit."""
        layout, header = self.layout, list(self.sheet.columns)
        declared = {term.name: term for term in layout.terms}
        if wanted is None:
            names = [term.name for term in layout.terms] + self._undeclared(without)
            if twice := repeated(names):
                raise InputError(f"more than one column is named {listing(twice)} once the schema is applied")
            if len(names) > MOST_TERMS:
                raise InputError(f"it expands to more than {MOST_TERMS:,} columns, the limit")
        else:
            names = list(wanted)
        sources = [*layout.columns, *(name for name in names if name not in declared)]
        found = matched(sources, header)
        if lacking := [name for name in sources if name not in found]:
            raise InputError(f"the table lacks the column {listing(lacking)}")

        matrix = np.empty((self.sheet.rows, len(names)), order="F")
        values = {name: self._column(name, found[name]) for name in layout.columns}
        for position, name in enumerate(names):
            term = declared.get(name)
            matrix[:, position] = _product(term, values) if term else self._column(name, found[name])
        self._check_marks()
        return matrix, names

    def _undeclared(self, without: Collection[str]) -> list[str]:
        rules, header = self.layout.rules, list(self.sheet.columns)
        if rules.undeclared == "ignore":
            return []
        spoken_for = [*self.layout.columns, *rules.ignore, *filter(None, [rules.response.column])]
        taken = {*without, *matched(spoken_for, header).values()}
        return [name for name in header if name not in taken]

    def _column(self, name: str, heading: str) -> Floats:
        """Return a column's numbers, or each row's position among its levels. NaN is missing."""
        column, cells = self.layout.columns.get(name, _UNDECLARED), self.sheet.columns[heading]
        if column.levels:
            return self._category(name, cells, column, column.levels)
        return self._numeric(name, cells, column, None if column.fill is None else float(column.fill))

    def _numeric(self, name: str, cells: pd.Series[Any], rule: Numeric, fill: float | None) -> Floats:
        values, unreadable = self._numbers.read(name, cells, self._codes(rule))
        if self.layout.rules.unreadable == "refuse" and unreadable.any():
            self._refuse(_how_to_declare(name, undeclared=rule is _UNDECLARED))
        lowest, highest = rule.bounds or (-math.inf, math.inf)
        outside = (values < lowest) | (values > highest)
        values = values.clip(lowest, highest)
        values[values <= rule.floor] = np.nan
        self._note(name, cells, False, np.isnan(values) & ~unreadable, outside, unreadable)
        if fill is not None:
            values[np.isnan(values)] = min(max(fill, lowest), highest)
        return {"log1p": np.log1p, "log": np.log}[rule.transform](values) if rule.transform else values

    def _category(self, name: str, cells: pd.Series[Any], column: Column, levels: list[Code]) -> Floats:
        lookup: dict[str | float, int] = dict.fromkeys(BLANKS, _MISSING)
        lookup |= _positions([(code, _MISSING) for code in self._codes(column)])
        lookup |= _positions([(level, position) for position, level in enumerate(levels)])
        rows, values = distinct(cells)
        found = np.array([_level(cell, lookup, self.layout.rules.decimal) for cell in values])
        if self.sheet.guessed_encoding and not all(label(level).isascii() for level in levels):
            strangers = (str(cell) for cell, position in zip(values, found, strict=True) if position == _UNKNOWN)
            if not all(map(str.isascii, strangers)):
                self._refuse(
                    f"it is not UTF-8, and column {name!r} does not match its levels in Windows-1252. "
                    'Save it as UTF-8, or name its code page in the schema, as in encoding = "cp1250"'
                )
        found = found[rows]
        self._note(name, cells, True, found == _MISSING, np.zeros(0, bool), found == _UNKNOWN)
        return np.where(found >= 0, found, np.nan if column.fill is None else levels.index(column.fill))

    def _codes(self, rule: Numeric) -> list[Code]:
        return self.layout.rules.missing if rule.missing is None else rule.missing

    def _note(self, name: str, cells: pd.Series[Any], category: bool, *rows: NDArray[np.bool_]) -> None:
        if self.audit:
            missing, clipped, unknown = rows
            self.findings[name] = Findings(category, int(missing.sum()), int(clipped.sum()), cells[unknown])

    def _check_marks(self) -> None:
        try:
            self._numbers.check_marks()
        except InputError as error:
            self._refuse(str(error))

    def _refuse(self, reason: str) -> None:
        if not self.audit:
            raise InputError(reason) from None
        if reason not in self.refusals:
            self.refusals.append(reason)


def _product(term: Term, values: dict[str, Floats]) -> Floats:
    factors = [
        values[name] if level is None else np.where(np.isnan(values[name]), np.nan, values[name] == level)
        for name, level in term.factors
    ]
    with np.errstate(over="ignore"):  # infinity is a missing value
        return np.prod(factors, axis=0)


def _positions(codes: list[tuple[Code, int]]) -> dict[str | float, int]:
    """Key each code by its text, and by its number, so that 1, "1" and "1.0" agree."""
    by_number = {number: position for code, position in codes[::-1] if (number := parse(code)[0]) is not None}
    return {**by_number, **{folded(label(code)): position for code, position in codes}}  # type: ignore[dict-item]


def _level(cell: Any, lookup: dict[str | float, int], decimal: str | None) -> int:
    if isinstance(cell, str) and folded(cell) in lookup:
        return lookup[folded(cell)]
    number = parse(cell, decimal)[0]
    return lookup.get(folded(str(cell)).removesuffix(".") if number is None else number, _UNKNOWN)


def _how_to_declare(name: str, undeclared: bool) -> str:
    problem = f"column {name!r} holds text or other values that are not numbers, which `dpqr check` lists."
    codes = 'If they mean "missing", list them in the schema, as in missing = ["?"].'
    if not undeclared:
        return f"{problem} {codes}"
    table = tomli_w.dumps({"columns": {name: {}}}).strip()
    quoted = tomli_w.dumps({"a": name}).removeprefix("a = ").strip()
    return (
        f"{problem} If it is a category, declare it in the schema (`dpqr schema` drafts one):\n\n"
        f'    {table}\n    levels = ["first level", "second level"]\n\n'
        f"To leave it out, write ignore = [{quoted}]. {codes}"
    )
