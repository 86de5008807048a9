"""Rows of text, as a CSV file or a worksheet holds them: which is the header, and which cannot be records."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

from dpqr_torch.errors import InputError
from dpqr_torch.sites import folded, listing, tidy
from dpqr_torch.tables.limits import check_width
from dpqr_torch.tables.numbers import parse
from dpqr_torch.tables.sheet import Request, check_distinct, suggestion

HEADER_WITHIN = 50  # rows from the top
DELIMITERS = ",;\t|"
TOO_MANY_FIELDS = (
    "it has more fields than the header. Quote any value or title that holds the delimiter. "
    "If the rows start with row names, as R can write them, save it without those"
)
TOTAL = "it looks like a total or a note, not a record. Remove it"

Row = tuple[int, list[str]]  # the number of the line on which it ends, and its cells

_TOTAL = re.compile(r"((grand|sub) ?)?(totals?|sum):?")
_MOST_SHOWN = 5


@dataclass(frozen=True)
class Header:
    """A row that names `known` of the known columns, under the delimiter or in the worksheet `source`."""

    source: str
    line: int
    cells: list[str]
    known: int

    @cached_property
    def named(self) -> dict[int, str]:
        return {position: name for position, name in enumerate(self.cells) if name}

    @cached_property
    def nameless(self) -> list[int]:
        """A nameless first column holds row labels, so it is not among these."""
        return [position for position in range(1, len(self.cells)) if position not in self.named]

    @property
    def wide(self) -> bool:
        return len(self.named) > 1

    def misfit(self, row: Sequence[str]) -> str | None:
        """Return why this row cannot be a record under the header."""
        split = not self.wide and any(mark in cell.strip() for cell in row for mark in DELIMITERS[1:])
        if split or any(map(str.strip, row[len(self.cells) :])):
            return TOO_MANY_FIELDS
        for position in self.nameless:
            if position < len(row) and row[position].strip():
                return f"column number {position + 1} has values but no name in the header"
        return None


def find_header(readings: dict[str, list[Row]], known: Sequence[str]) -> Header | None:
    """Return the first row, under any of the readings, that names a `known` column.

    Every record comes after it, so none can take its place. A lone name is a title only if two of the rows below
    cannot be its records: with one, the table would be a step away from a table of one column.
    """
    found = [header for source, rows in readings.items() for header in _candidates(source, rows, known)]
    found.sort(key=lambda header: (header.line, not header.wide, -header.known, -len(header.named)))
    if not found:
        return None
    first = found[0]
    misfits = sum(line > first.line and first.misfit(row) is not None for line, row in readings[first.source])
    return next((header for header in found if header.wide), first) if misfits > 1 else first


def no_header(readings: Iterable[list[Row]], known: Sequence[str]) -> InputError:
    """A near match comes only from the first row, or the first of several cells, since any below may be records."""
    filled = [(line, row) for rows in readings for line, row in rows if _span(row)]
    line = min([line for line, row in filled if _span(row) > 1] or [line for line, _ in filled], default=0)
    names = [tidy(cell) for at, row in filled if at == line for cell in row if not set(cell) & set(DELIMITERS)]
    if any(_has_number(row) for at, row in filled if at <= line):
        names = []  # the file may have no header at all
    cure = suggestion(known[0], names) if known else "Add one"
    return InputError(f"it has no column {listing(known)}: no header in its first {HEADER_WITHIN} rows says so. {cure}")


class Grid:
    """The columns to read under a header, and the problems of the rows, each with the `unit`s that have it."""

    def __init__(self, header: Header, request: Request, unit: str) -> None:
        self.header, self._unit = header, unit
        self.names = list(header.named.values())
        check_distinct(self.names)
        used = set(request.used(self.names))
        self.used = {position: name for position, name in header.named.items() if name in used}
        self._lines: dict[str, list[int]] = {}
        self._last: Row = 0, []

    def admit(self, line: int, row: list[str]) -> bool:
        """Say whether a row is a record. An empty row is none."""
        if not any(map(str.strip, row)):
            return False
        if reason := self.header.misfit(row):
            self.refuse(line, reason)
            return False
        self._last = line, row
        return True

    def refuse(self, line: int, reason: str) -> None:
        lines = self._lines.setdefault(reason, [])
        if len(lines) <= _MOST_SHOWN and line not in lines:
            lines.append(line)

    def problems(self) -> list[str]:
        """Return what is wrong, once all rows have been seen."""
        line, row = self._last
        first, *others = [folded(cell) for cell in row if cell.strip()] or [""]
        if _TOTAL.fullmatch(first) or (len(self.header.cells) > 2 and not others and first.count(" ") > 1):
            self._lines = {reason: rest for reason, at in self._lines.items() if (rest := [n for n in at if n != line])}
            self.refuse(line, TOTAL)
        return [f"{self._places(lines)}: {reason}" for reason, lines in self._lines.items()]

    def _places(self, lines: list[int]) -> str:
        shown = ", ".join(map(str, lines[:_MOST_SHOWN]))
        return f"{self._unit}{'s' * (len(lines) > 1)} {shown}{' and more' * (len(lines) > _MOST_SHOWN)}"


def _candidates(source: str, rows: list[Row], known: Sequence[str]) -> Iterable[Header]:
    """A row under one that is as wide is a record, even if one of its values is the name that was asked for.

    So is one with a number that is a cell wider, since R leaves the name of its row labels out.
    """
    wanted, widest = {folded(name) for name in known}, 0
    for line, row in rows:
        check_width(len(row))
        cells = [tidy(cell) for cell in row]
        header, span = Header(source, line, cells, len(wanted.intersection(map(folded, cells)))), _span(cells)
        above, widest = widest, max(widest, span if header.wide else min(span, 2))  # a title may stand in any cell
        asked = header.known or (header.named and not wanted)
        if asked and (not above or (span > above + 1 if _has_number(cells) else above < max(span, 2))):
            yield header
            if header.wide:
                return


def _span(cells: Sequence[str]) -> int:
    """Count up to the last filled cell, so that a nameless column of row labels counts too."""
    return max((position + 1 for position, cell in enumerate(cells) if cell.strip()), default=0)


def _has_number(cells: Sequence[str]) -> bool:
    return any(parse(part).value is not None for part in re.split(f"[{DELIMITERS}]", ",".join(cells)))
