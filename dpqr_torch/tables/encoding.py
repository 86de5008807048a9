"""From a sheet to the model's columns. A row's values depend on that row and the schema alone.

No row is dropped. An error names a column, never a value.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import tomli_w
from numpy.typing import NDArray

from dpqr_torch.errors import InputError
from dpqr_torch.schema import MOST_TERMS, Code, Column, Layout, Numeric, Person, Response, label, toml_value
from dpqr_torch.schema.values import expanded, term_values
from dpqr_torch.sites import folded, listing, matched, repeated
from dpqr_torch.statistics.rows import Floats
from dpqr_torch.tables.cells import as_stored, as_text, distinct
from dpqr_torch.tables.dates import read_days
from dpqr_torch.tables.levels import MISSING, UNKNOWN, Levels
from dpqr_torch.tables.limits import check_memory
from dpqr_torch.tables.numbers import NumberReader, text_codes
from dpqr_torch.tables.persons import person_keys
from dpqr_torch.tables.sheet import Sheet, undeclared

_UNDECLARED = Column()
_MOST_LISTED = 100  # problems in one error


@dataclass(frozen=True)
class Findings:
    """What happened to one column. It is exact, so it is for the data holder's eyes only.

    Attributes:
        unknown: How often each cell occurs that is no declared level, no date or no number.
        matches: The level of each cell that is spelt otherwise, and whether a value label led to it.
        labelled: Each value that was read as a number though the file has a label for it, with that label.
    """

    rule: Numeric
    missing: int
    clipped: int
    unknown: dict[str, int]
    matches: list[tuple[str, Code, bool]] = field(default_factory=list)
    labelled: dict[Code, str] = field(default_factory=dict)


class Encoder:
    """Encodes one sheet, and notes its `problems` for `finish` to raise. With `audit` it notes `findings` too."""

    def __init__(self, sheet: Sheet, layout: Layout, audit: bool = False) -> None:
        self.sheet, self.layout, self._audit = sheet, layout, audit
        self.problems = list(sheet.problems)
        self.findings: dict[str, Findings] = {}
        self.numbers = NumberReader(layout.rules.decimal, sheet.usual_decimal)
        self._example = ""

    def find(self, name: str, role: str) -> str | None:
        """Return the heading of a column that has a role beside the covariates, or note that there is none."""
        if (heading := matched([name], self.sheet.header).get(name)) is None:
            self.problems.append(f"it has no column {name!r} for {role}. {self.sheet.lacks(name)}")
        return heading

    @np.errstate(all="ignore")  # here and below, a warning would tell of a row
    def number(self, heading: str, rule: Numeric) -> Floats:
        """Read a column that is no covariate, such as the response."""
        return self._numeric(heading, heading, rule)

    @np.errstate(all="ignore")
    def names(self, heading: str) -> NDArray[np.object_]:
        """Read a column of names, each as the schema spells it or else folded, so that no row chooses a spelling."""
        positions, texts = as_text(self.sheet.columns[heading])
        names = [folded(text) for text in texts]
        for name, column in self.layout.columns.items():
            if column.levels and folded(name) == folded(heading):
                places = self._levels(heading, column, column.levels)[1]
                names = [label(column.levels[p]) if p >= 0 else own for (p, _), own in zip(places, names, strict=True)]
        return np.array(names, object)[positions]

    @np.errstate(all="ignore")
    def persons(self) -> NDArray[np.object_] | None:
        """Read the key of each row's person, if the schema names a person column."""
        rule = self.layout.rules.person
        if not (heading := rule.column and self.find(rule.column, "the person")):
            return None
        keys = person_keys(self.sheet.columns[heading], codes := self._codes(rule))
        if (keys == "").any():  # they could be anyone's, so no guarantee could be given for them
            cure = ". If a missing code is also an identifier, write missing = [] under [person]" * bool(codes)
            self.problems.append(
                f"it has rows with no person in column {rule.column!r}. Give each its person, or remove them{cure}"
            )
        return keys

    def weights(self) -> Floats | None:
        """Read the survey weights, if the schema names their column."""
        rule = self.layout.rules.weight
        heading = rule.column and self.find(rule.column, "the weight")
        return self.number(heading, Numeric(missing=rule.missing)) if heading else None

    @np.errstate(all="ignore")
    def covariates(
        self, without: Collection[str] = (), wanted: Sequence[str] | None = None
    ) -> tuple[Floats, list[str]]:
        """Return the schema's terms and then the undeclared columns, or else the `wanted` terms of a fit."""
        layout, header = self.layout, self.sheet.header
        declared = {term.name: term for term in layout.terms}
        if wanted is None:
            names = [term.name for term in layout.terms]
            names += [name for name in undeclared(layout, header) if name not in without]
            if twice := repeated(names):
                raise InputError(f"more than one column is named {listing(twice)} once the schema is applied")
            if len(names) > MOST_TERMS:
                raise InputError(f"it expands to more than {MOST_TERMS:,} columns, the limit")
        else:
            names = list(wanted)
        sources = [*layout.columns, *(name for name in names if name not in declared)]
        found = matched(sources, header)
        taken = {*without, *(found[name] for name in [*layout.columns, *(wanted or ())] if name in found)}
        for name in [name for name in sources if name not in found][:_MOST_LISTED]:
            cure = self.sheet.lacks(name, taken)
            self.problems.append(f"the table lacks the column {name!r}. {cure}")

        check_memory(self.sheet.rows, len(names))
        matrix = np.empty((self.sheet.rows, len(names)), order="F")
        values = {name: self._column(name, found.get(name)) for name in layout.columns}
        for position, name in enumerate(names):
            term = declared.get(name)
            matrix[:, position] = term_values(term, layout, values) if term else self._column(name, found.get(name))
        return matrix, names

    def finish(self, more: Sequence[str] = ()) -> None:
        """Refuse the table if it has any problem, and list them all."""
        problems = [*self.problems, *self.numbers.doubts(), *more]
        if not problems:
            return
        first, *others = problems
        lines = [first, f"It has {len(others):,} more problem{'s' * (len(others) > 1)}:"] if others else [first]
        lines += [f"- {problem}" for problem in others[:_MOST_LISTED]] + ["- ..."] * (len(others) > _MOST_LISTED)
        raise InputError("\n".join(lines) + self._example)

    def _column(self, name: str, heading: str | None) -> Floats:
        """Return a column's numbers, each row's position among its levels or bands, or its spline's basis.

        NaN is missing.
        """
        column = self.layout.columns.get(name, _UNDECLARED)
        if heading is None:
            return _shaped(column, np.full(self.sheet.rows, np.nan))
        if column.levels:
            return self._category(name, heading, column, column.levels)
        return _shaped(column, self._numeric(name, heading, column))

    def _numeric(self, name: str, heading: str, rule: Numeric) -> Floats:
        cells, codes, labels = self.sheet.columns[heading], self._codes(rule), self.sheet.value_labels.get(heading, {})
        if isinstance(rule, Column) and rule.date:
            values, unreadable = read_days(cells, rule.date, rule.since, codes)
        else:
            named = text_codes(codes)
            codes = codes + [code for code, text in labels.items() if folded(text) in named]
            values, unreadable = self.numbers.read(name, cells, codes)
        if self.layout.rules.unreadable == "refuse":
            if unreadable.any():
                self._note_text(name, rule)
            if len(self.numbers.units.get(name, ())) > 1:
                self.problems.append(
                    f"column {name!r} mixes currencies, or percentages with other numbers. Write all of it in one unit"
                )
        lowest, highest = rule.bounds or (-math.inf, math.inf)
        clipped = int(((values < lowest) | (values > highest)).sum()) if self._audit else 0
        labelled = {code: text for code, text in labels.items() if self._audit and code in values}
        values.clip(lowest, highest, out=values)
        for edge in _edges(rule):  # in single precision, a value that is meant to be at one may lie beside it
            values[values == as_stored(edge, cells)] = edge
        if isinstance(rule, Response) and rule.censored:
            values.clip(*rule.censored, out=values)
        values[values <= rule.floor] = np.nan
        if self._audit:
            positions, texts = as_text(cells[unreadable])
            missing = int((np.isnan(values) & ~unreadable).sum())
            self.findings[name] = Findings(rule, missing, clipped, _counts(texts, positions), labelled=labelled)
        if isinstance(rule, Column) and rule.fill is not None:
            values[np.isnan(values)] = min(max(float(rule.fill), lowest), highest)
        return rule.transformed(values)

    def _category(self, name: str, heading: str, column: Column, levels: list[Code]) -> Floats:
        positions, places = self._levels(heading, column, levels)
        if self.sheet.guessed_encoding and not all(label(level).isascii() for level in levels):
            strangers = (label(cell) for place, cell in places if place == UNKNOWN)
            if not all(map(str.isascii, strangers)):
                self.problems.append(
                    f"it is not UTF-8, and column {name!r} does not match its levels in Windows-1252. "
                    'Save it as UTF-8, or name its code page in the schema, as in encoding = "cp1250"'
                )
        found = np.array([place for place, _ in places], np.intp)[positions]
        if self._audit:
            cells, labels = self.sheet.columns[heading], set(self.sheet.value_labels.get(heading, {}).values())
            matches = [
                (text, levels[place], matched_as in labels)
                for text, (place, matched_as) in zip(as_text(cells)[1], places, strict=True)
                if place >= 0 and folded(text) != folded(label(levels[place]))
            ]
            unknown = _counts([label(cell) for _, cell in places], positions[found == UNKNOWN])
            self.findings[name] = Findings(column, int((found == MISSING).sum()), 0, unknown, matches)
        return np.where(found >= 0, found, np.nan if column.fill is None else levels.index(column.fill))

    def _levels(self, heading: str, column: Column, levels: list[Code]) -> tuple[Any, list[tuple[int, Code]]]:
        """Return each row's position among the different cells, and what `Levels.find` makes of each of those."""
        cells, labels = self.sheet.columns[heading], self.sheet.value_labels.get(heading, {})
        among = Levels(levels, self._codes(column), labels, lambda code: as_stored(code, cells), self.numbers.declared)
        positions, values = distinct(cells)
        return positions, [among.find(cell) for cell in values]

    def _codes(self, rule: Numeric | Person) -> list[Code]:
        return self.layout.rules.missing if rule.missing is None else rule.missing

    def _note_text(self, name: str, rule: Numeric) -> None:
        problem = f"column {name!r} holds text or other values that are not numbers."
        cure = 'List any that mean "missing" in the schema, as in missing = ["?"]'
        if isinstance(rule, Column) and rule.date:
            problem = f"column {name!r} holds values that are not dates in the form {rule.date!r}."
            cure = "Correct its date in the schema, or list them there as missing codes"
        elif isinstance(rule, Column):
            cure = "Declare its levels, its date or its missing codes in the schema, or ignore it"
            self._example = self._example or _example_for(name)
        self.problems.append(f"{problem} {cure}")


def _shaped(column: Column, numbers: Floats) -> Floats:
    if column.bands:
        return np.where(np.isnan(numbers), np.nan, np.digitize(numbers, column.bands))
    return expanded(column, numbers)


def _edges(rule: Numeric) -> list[float]:
    """Return the declared values at which it matters on which side a number lies."""
    if isinstance(rule, Response):
        return list(filter(math.isfinite, rule.censored or ()))
    return (rule.bands or []) if isinstance(rule, Column) else []


def _counts(texts: list[str], positions: NDArray[np.intp]) -> dict[str, int]:
    """Count the texts at these positions, the commonest first."""
    counts: dict[str, int] = {}
    for position, count in zip(*np.unique(positions, return_counts=True), strict=True):
        counts[texts[position]] = counts.get(texts[position], 0) + int(count)
    return dict(sorted(counts.items(), key=lambda item: -item[1]))


def _example_for(name: str) -> str:
    table = tomli_w.dumps({"columns": {name: {}}}).strip()
    return (
        "\n`dpqr check` lists such values, and `dpqr schema` drafts a schema. A category is declared like this:\n\n"
        f'    {table}\n    levels = ["first level", "second level"]\n\n'
        f'A date has date = "%Y-%m-%d" in place of levels, and missing codes have missing = ["?"]. '
        f"To leave a column out, use --ignore or write ignore = {toml_value([name])}."
    )
