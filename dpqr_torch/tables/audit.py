"""What reading did to a file, as text for its holder. It is exact, and no run sends it."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from dpqr_torch.errors import InputError
from dpqr_torch.schema import Column, Layout, Weight, label, toml_value
from dpqr_torch.sites import Table, absent, counted, matched, repeated
from dpqr_torch.statistics.rows import Floats, Indices
from dpqr_torch.tables.cells import distinct
from dpqr_torch.tables.completeness import Completeness, examples
from dpqr_torch.tables.dates import ISO_PATTERN, moment
from dpqr_torch.tables.encoding import Encoder, Findings
from dpqr_torch.tables.files import SiteFiles
from dpqr_torch.tables.numbers import plain_number
from dpqr_torch.tables.sheet import near_name

_MOST_EXAMPLES = 5
_FEWEST_NUMBERED = 10  # rows, for a column that counts up not to do so by chance
_LOW_SHARE = 0.5  # of complete rows or persons, below which the holder is asked to look
_MOST_LEVELS = 20  # that are suggested
_DATE_PATTERNS = ("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%Y/%m/%d", "%d-%m-%Y", "%d%b%Y", "%d %b %Y", "%d-%b-%Y")


@dataclass(frozen=True)
class FileCheck:
    """What `check_file` found.

    Attributes:
        complete: None if the file cannot be read as a table.
        refusal: Why a fit would refuse or misread the file, if it would. Like the `doubts`, it may quote cells.
    """

    complete: Completeness | None
    refusal: str
    doubts: Sequence[str]

    def lines(self, values: bool = False) -> list[str]:
        """Describe it in sentences. Without `values` they quote no cell, and so suit a log."""
        lines = [] if self.complete is None else self.complete.lines(values)
        if values:
            return [*lines, *self.refusal.splitlines(), *self.doubts]
        if self.refusal:
            lines.append("A fit would refuse or misread the file. `dpqr site check` says why.")
        return lines


def check_file(path: Path, response: str, schema: str | None) -> FileCheck:
    """Read one site's file as a fit would, and return what its holder should know."""
    audit, refusal = Audit(lambda *shown: None), ""
    try:
        SiteFiles((path,), response, None, schema).read(audit)
    except InputError as error:
        refusal = str(error)
    return FileCheck(next(iter(audit.complete.values()), None), refusal, audit.doubts)


@dataclass
class Audit:
    """An `Auditor` that passes each file's table, number of rows, counts and notes to `show`.

    Attributes:
        misleads: Some file has a fault that would not stop a fit, and would make its result wrong.
        doubts: A fit would run on these, and only the holder can say whether it should.
        complete: By the name of each file's table.
        by_site: The same for each site, if a column splits the files into sites.
    """

    show: Callable[[Table, int, list[list[str]], list[str]], None]
    misleads: bool = False
    doubts: list[str] = field(default_factory=list)
    complete: dict[str, Completeness] = field(default_factory=dict)
    by_site: dict[str, Completeness] = field(default_factory=dict)

    def file(self, table: Table, encoder: Encoder, response: str) -> Sequence[str]:
        rows, lenient = encoder.sheet.rows, encoder.layout.rules.unreadable == "missing"
        counts, faults, doubts = [], [], [*_misspelt_ignores(table, encoder), *_row_numbers(table)]
        for name, found in encoder.findings.items():
            unknown = sum(found.unknown.values())
            if found.missing or found.clipped or unknown:
                counts.append([name, *(f"{count:,}" for count in (found.missing, found.clipped, unknown))])
            if fault := _fault(name, found, rows, name == response, lenient):
                faults.append(fault)
            elif unknown or found.missing > rows / 2:
                doubts.append(f"{name!r} is missing or unknown in {found.missing + unknown:,} of {rows:,} rows")
            if set(found.labelled) - {0, 1}:  # those two are a category's own terms
                doubts.append(_unused_labels(name, found))
        complete = self.complete[table.info.name] = Completeness.of(table, encoder)
        if rows and complete.share < _LOW_SHARE:
            doubts.append(f"only {complete.headline}")
        notes = complete.lines()
        for name, found in encoder.findings.items():
            notes += _notes(name, found, encoder.numbers.units.get(name, set()))
        if encoder.sheet.guessed_encoding:
            notes.append("Some of its text is not UTF-8, and was read as Windows-1252.")
        own = table.rows(table.info.columns)
        notes += _censoring(own.y, encoder.layout)
        if own.persons is not None and rows:
            _judge_persons(own.persons, encoder, notes, doubts)
        if own.weights is not None and rows:
            _judge_weights(own.weights, encoder.layout.rules.weight, doubts, faults)
        self.show(table, rows, counts, notes)
        self.misleads |= bool(faults)
        self.doubts += [f"{table.info.name}: {doubt}" for doubt in doubts]
        return faults

    def sites(self, tables: Sequence[Table]) -> None:
        for table in tables:
            complete = self.by_site[table.info.name] = Completeness.of(table)
            if complete.share < _LOW_SHARE:
                self.doubts.append(f"site {table.info.name!r}: only {complete.headline}")

    def persons(self, by_site: Sequence[NDArray[np.object_]]) -> None:
        if shared := len(repeated([key for keys in by_site for key in set(keys)])):
            self.doubts.append(
                f"the sites share {counted(shared, 'identifier')}. The guarantee covers a person's rows at one site, "
                "and is weaker for anyone at several. Files of one site can be joined with --site-column"
            )


def _judge_persons(persons: Indices, encoder: Encoder, notes: list[str], doubts: list[str]) -> None:
    sizes, column = np.bincount(persons), encoder.layout.rules.person.column or ""
    notes.append(f"A person has {sizes.min():,} to {sizes.max():,} rows, and {sizes.mean():.1f} on average.")
    cells = encoder.sheet.columns[matched([column], encoder.sheet.header)[column]]
    positions, values = distinct(cells)
    if (spellings := len(np.unique(positions))) > len(sizes):
        doubts.append(
            f"{column!r} has {spellings:,} identifiers for {len(sizes):,} persons, because case, spaces and the "
            "spelling of a number do not tell persons apart"
        )
    exact = 2**24 if cells.dtype == np.float32 else 2**53
    if any(isinstance(value, float) and abs(value) >= exact for value in values):
        doubts.append(f"{column!r} has numbers too long for their type, so persons may have merged. Store them as text")


def _judge_weights(weights: Floats, rule: Weight, doubts: list[str], faults: list[str]) -> None:
    if not (weights > 0).any():
        faults.append(f"the weight {rule.column!r} is positive in no row. Check the column, and the missing codes")
    elif idle := int((~(weights > 0)).sum()):
        doubts.append(f"{rule.column!r} is zero, negative or missing in {counted(idle, 'row')}, which will add nothing")
    if rule.max is not None and (above := int((weights > rule.max).sum())):
        doubts.append(
            f"{rule.column!r} is above its bound of {rule.max:g} in {counted(above, 'row')}, and will count as that"
        )


def _censoring(y: Floats, layout: Layout) -> Iterator[str]:
    """No quantile can be estimated among the responses at a limit, so say how many they are."""
    for side, limit in zip(("lower", "upper"), layout.censored, strict=True):
        if np.isfinite(limit):
            censored, known = int((y == limit).sum()), int(np.isfinite(y).sum())
            yield f"The response is censored at its {side} limit in {censored:,} of {counted(known, 'row')}."


def _misspelt_ignores(table: Table, encoder: Encoder) -> Iterator[str]:
    ignored, unnamed = encoder.layout.rules.ignore, table.info.columns[len(encoder.layout.terms) :]
    for name in absent(ignored, list(matched(ignored, encoder.sheet.header))):
        if near := near_name(name, unnamed):
            yield f"the schema ignores {name!r}, which is not there, and {near!r} is in the model"


def _row_numbers(table: Table) -> Iterator[str]:
    x = table.rows(table.info.columns).x
    if len(x) >= _FEWEST_NUMBERED:
        for name, column in zip(table.info.columns, x.T, strict=True):
            if column[0] in (0, 1) and column[-1] == column[0] + len(x) - 1 and (np.diff(column) == 1).all():
                yield f"{name!r} numbers the rows, and is in the model. Ignore it, unless that is meant"


def _unused_labels(name: str, found: Findings) -> str:
    pairs = [f"{label(code)} is {text!r}" for code, text in itertools.islice(found.labelled.items(), _MOST_EXAMPLES)]
    return (
        f"{name!r} has value labels ({', '.join(pairs)}) but is read as a number. "
        "Declare its levels or missing codes, which `dpqr schema` drafts"
    )


def _notes(name: str, found: Findings, units: set[str]) -> Iterator[str]:
    rule = found.rule if isinstance(found.rule, Column) else Column()
    if found.unknown:
        kind = "a declared level" if rule.levels else "a date" if rule.date else "a number"
        yield f"In {name!r}, not {kind}: {examples(list(found.unknown))}"
        if not rule.levels and (patterns := _date_patterns(list(found.unknown))):
            yield f"  These could be read with {' or '.join(f'date = {toml_value(pattern)}' for pattern in patterns)}."
    for by_label, way in ((True, "by the file's value labels"), (False, "as the same number or word")):
        pairs = [f"{cell!r} is {label(level)!r}" for cell, level, how in found.matches if how == by_label]
        if pairs:
            more = f" and {len(pairs) - _MOST_EXAMPLES} more" if pairs[_MOST_EXAMPLES:] else ""
            yield f"In {name!r}, levels were matched {way}: {', '.join(sorted(pairs)[:_MOST_EXAMPLES])}{more}"
    if "%" in units:
        yield f"In {name!r}, a percentage is read as its fraction: 12% is 0.12."


def _fault(name: str, found: Findings, rows: int, is_response: bool, lenient: bool) -> str | None:
    """Return why a fit, which cannot say what it found in the rows, would be misled by this column."""
    unknown, levels = sum(found.unknown.values()), getattr(found.rule, "levels", None)
    if unknown and not (levels or lenient):
        return None  # a fit refuses it
    if is_response and rows and found.missing + unknown == rows:
        return f"the response {name!r} has no usable value. Check the column, and the schema's missing codes"
    if levels:
        return _wrong_levels(name, found, rows, [label(level) for level in levels])
    if unknown > rows / 2:
        return f"most of column {name!r} is unreadable, and would be missing. Declare what it holds"
    return None


def _wrong_levels(name: str, found: Findings, rows: int, levels: list[str]) -> str | None:
    """A few values that are like no level may be meant to be missing. Anything else is a slip."""
    unknown, commonest = sum(found.unknown.values()), list(itertools.islice(found.unknown, _MOST_LEVELS))
    words = [cell for cell in commonest if plain_number(cell).value is None]
    near = {cell: level for cell in words if (level := near_name(cell, levels))}
    if not near and unknown <= rows / 2:
        return None
    sentences = [
        f"in column {name!r}, {counted(unknown, 'value')} would be missing, being no declared level.",
        *(f"Is {cell!r} the level {near[cell]!r}?" for cell in itertools.islice(near, _MOST_EXAMPLES)),
        "Correct the file, or declare each as a level or a missing code.",
    ]
    if unknown + found.missing == rows and len(commonest) == len(found.unknown) > 1:
        place = {cell: levels.index(level) for cell, level in near.items()}  # so that the reference stays first
        ordered = sorted(commonest, key=lambda cell: (place.get(cell, len(levels)), cell))
        sentences.append(f"If the codebook agrees, write levels = {toml_value(ordered)}")
    return " ".join(sentences)


def _date_patterns(cells: list[str]) -> list[str]:
    sample = cells[:200]
    if all(moment(cell, ISO_PATTERN) is not None for cell in sample):
        return [ISO_PATTERN]
    return [pattern for pattern in _DATE_PATTERNS if all(moment(cell, pattern) is not None for cell in sample)]
