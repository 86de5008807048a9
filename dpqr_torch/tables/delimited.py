"""CSV and TSV files. The header settles how one is read, never the records.

A quote or a line break in one record can move the bounds of others. Where the text could be read either way,
it is refused. The csv module defines the reading, and Arrow takes over for blocks in which nothing is in doubt.
"""

from __future__ import annotations

import csv
import itertools
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import IO, Any

from dpqr_torch.errors import InputError
from dpqr_torch.sites import matched
from dpqr_torch.tables.bulk import plain_columns
from dpqr_torch.tables.grid import DELIMITERS, HEADER_WITHIN, TOO_MANY_FIELDS, Grid, Header, Row, find_header, no_header
from dpqr_torch.tables.limits import FIELD_TOO_LONG
from dpqr_torch.tables.numbers import is_blank, parse, text_codes
from dpqr_torch.tables.sheet import Request, Sheet
from dpqr_torch.tables.text import Text

_BLOCK = 2**20  # characters
_BLOCK_FOR_A_COLUMN = 2**9  # each block has a cost for each column, so a wide file has larger ones
_SPACE_AFTER_QUOTE = re.compile(r'(?<=[^"]") +(?=[,;\t|\n])')
_ENDINGS = ("```", "\x1a")  # of a pasted block, and of an old Windows file
_OPEN_QUOTE = "a quote is left open, or text follows a closing quote. Put the cell in quotes, and double its own"
_SWALLOWS = (
    "a quote that opens here takes in later lines that look like records. "
    "If it is a stray quote, remove it. If they are one note, remove its line breaks"
)
_BROKEN = (
    "it has so few fields that it may be part of the record beside it. "
    "Quote any value that holds a line break, and give each record all its fields"
)
_MOVED = (
    "it lacks a field, and a stray quote or a cell that is cut in mid-character may have taken in a delimiter. "
    "Give each record all its fields"
)


def read_delimited(file: IO[bytes], request: Request) -> Sheet:
    import pandas as pd
    import pyarrow as pa

    text = Text(file, request.layout.rules.encoding)
    top = list(itertools.islice(text, HEADER_WITHIN))
    header = _header(top, request)
    text.put_back("".join(top[header.line :]))
    body = _Body(text, header, request)
    start = max((line for line, _ in _top_rows(top, header.source) if line < header.line), default=0)
    if body.swallows(top[start : header.line]):
        raise InputError(f"line {start + 1}: {_SWALLOWS}")
    if not request.header_only:
        body.read()
    columns = {
        name: pd.Series(pd.arrays.ArrowExtensionArray(pa.chunked_array(body.chunks[position], pa.string())))
        for position, name in body.grid.used.items()
    }
    sheet = Sheet(columns, body.rows, body.grid.names, problems=body.grid.problems())
    sheet.usual_decimal, sheet.guessed_encoding = "," if header.source == ";" else ".", text.decoder.guessed
    return sheet


class _Body:
    """Reads the records into `chunks` of text for each column."""

    def __init__(self, text: Text, header: Header, request: Request) -> None:
        self._text, self._header, self._rules = text, header, request.layout.rules
        self.grid = Grid(header, request, "line")
        self.chunks: dict[int, list[Any]] = {position: [] for position in self.grid.used}
        self.rows = 0
        numeric = set(request.numeric(self.grid.names))
        self._numeric = [position for position, name in header.named.items() if name in numeric]
        names = set(matched(request.names, self.grid.names).values())
        self._names_end = max((position + 1 for position, name in header.named.items() if name in names), default=0)
        lists = [self._rules.missing, self._rules.response.missing, self._rules.weight.missing]
        lists += [column.missing for column in request.layout.columns.values()]
        self._codes = text_codes([code for codes in lists for code in codes or ()])
        self._fields = max(header.named) + 1  # of a whole record
        self._before: Row | None = None
        self._ending = 0

    def read(self) -> None:
        size = max(_BLOCK, _BLOCK_FOR_A_COLUMN * len(self._header.cells))
        while self._one_by_one() and (block := self._text.block(size)):
            if (columns := plain_columns(block, self._header)) is None:
                self._text.put_back(block)
                continue
            first = self._text.line - len(columns[0]) + 1
            for line in sorted({first, self._text.line}):  # the rules that look at a neighbour or at the last row
                self._admit(line, [column[line - first].as_py() for column in columns])
            for position, parts in self.chunks.items():
                parts += columns[position].chunks
            self.rows += len(columns[0])

    def swallows(self, lines: list[str]) -> bool:
        """Say whether the lines of one record could as well be several records, one of them with a stray quote."""
        if len(lines) < 2:
            return False
        whole_before_last = "".join(lines[:-1]).count(self._header.source) + 1 >= self._fields
        return any(map(self._could_be_record, lines[1:] if whole_before_last else lines[1:-1]))

    def _one_by_one(self) -> bool:
        """Read the lines that wait, and on to the end of their last record. Say whether the rest can be read."""
        import pyarrow as pa

        lines: list[str] = []
        reader, records = _reader(_noting(self._text, lines), self._header.source, strict=True), []
        while self._text.waiting:
            start = self._text.line + 1
            try:
                row = next(reader)
            except csv.Error as error:
                too_long = "field limit" in str(error)
                self.grid.refuse(start, f"{FIELD_TOO_LONG}. Is a quote left open?" if too_long else _OPEN_QUOTE)
                return False
            if self.swallows(lines):
                self.grid.refuse(start, _SWALLOWS)
            elif self._may_have_moved(row, range(start, start + len(lines))):
                self.grid.refuse(start, _MOVED)
            elif lines[0].strip() in _ENDINGS:
                self._ending = start
            elif self._admit(start, row):
                records.append(row + [""] * (self._fields - len(row)))
            lines.clear()
        for position, parts in self.chunks.items():
            parts.append(pa.array([row[position] for row in records], pa.string()))
        self.rows += len(records)
        return True

    def _may_have_moved(self, row: list[str], lines: range) -> bool:
        """Say whether a short record may have lost a delimiter, so that another cell names its person or site."""
        if len(row) >= self._fields:
            return False
        quoted = any(self._header.source in cell for cell in row[: self._names_end])
        return quoted or not self._text.hiding.isdisjoint(lines)

    def _admit(self, line: int, row: list[str]) -> bool:
        if not self.grid.admit(line, row):
            return False
        if self._ending:
            self.grid.refuse(self._ending, "it marks the end of the table, but records follow. Remove it")
        if self._before and not len(self._before[1]) == len(row) >= self._fields:
            self._compare(self._before, (line, row))
        self._before = line, row
        return True

    def _compare(self, first: Row, second: Row) -> None:
        """Refuse the traces that a line break or a delimiter outside quotes leaves in a record's count of fields."""
        (short_line, short), (long_line, long) = sorted([first, second], key=lambda row: len(row[1]))
        rest = _filled_width(second[1]) if len(second[1]) < self._fields else self._fields
        if len(short) < self._fields and min(len(first[1]), self._fields) + rest - 1 <= self._fields:
            self.grid.refuse(short_line, _BROKEN)  # the two together are no more than one record
        elif len(long) > max(len(short), len(self._header.cells)):
            self.grid.refuse(long_line, TOO_MANY_FIELDS)  # its last field is empty, but the others may have moved

    def _could_be_record(self, line: str) -> bool:
        """Prose has commas too, so a short line counts only if it reaches a number or the last record was short."""
        row = next((row for _, row in _top_rows([line], self._header.source)), [])
        cells = [row[position] for position in self._numeric if position < len(row)]
        may_be_short = any(map(str.strip, cells)) or (self._before and len(self._before[1]) < self._fields)
        # Of two records in a row, one has more than half of the fields, or `_compare` would refuse them.
        fewest = min(self._fields, (self._fields + 3) // 2) if may_be_short else self._fields
        if len(row) < fewest or not any(map(str.strip, row)) or self._header.misfit(row):
            return False
        return all(is_blank(cell, self._codes) or parse(cell, self._rules.decimal).value is not None for cell in cells)


def _header(top: list[str], request: Request) -> Header:
    if not any(map(str.strip, top)):
        raise InputError("it is empty")
    readings = {delimiter: _top_rows(top, delimiter) for delimiter in DELIMITERS}
    if header := find_header(readings, request.known):
        return header
    try:
        list(_reader(top, max(DELIMITERS, key="".join(top).count), strict=False))
    except csv.Error:
        raise InputError(FIELD_TOO_LONG) from None
    raise no_header(readings.values(), request.known)


def _top_rows(lines: list[str], delimiter: str) -> list[Row]:
    reader, rows = _reader(lines, delimiter, strict=False), []
    with suppress(csv.Error):  # under the wrong delimiter, a wide line is one long field
        for row in reader:
            rows.append((reader.line_num, row))
    return rows


def _reader(lines: Iterable[str], delimiter: str, strict: bool) -> Any:
    trimmed = (_SPACE_AFTER_QUOTE.sub("", line) if '" ' in line else line for line in lines)
    return csv.reader(trimmed, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _noting(lines: Iterable[str], seen: list[str]) -> Iterator[str]:
    for line in lines:
        seen.append(line)
        yield line


def _filled_width(row: list[str]) -> int:
    return max(position for position, cell in enumerate(row) if cell.strip()) + 1
