"""From rows of text, as a CSV file or a worksheet holds them, to a sheet."""

from __future__ import annotations

import itertools
import re
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

from dpqr_torch.errors import InputError
from dpqr_torch.sites import folded, listing, tidy
from dpqr_torch.tables.limits import check_width
from dpqr_torch.tables.sheet import Sheet, check_distinct

HEADER_WITHIN = 50  # rows from the top

_WIDER_THAN_A_TITLE = 3
_CHUNK_CELLS = 2**18
_TOTAL = re.compile(r"((grand|sub) ?)?(totals?|sum):?")


class Header(NamedTuple):
    """A row that names `known` of the known columns, and `named` in all."""

    row: int
    cells: list[str]
    known: int
    named: int


def find_header(top: Iterable[Sequence[str]], known: Collection[str]) -> Header | None:
    """Return the first row that names a `known` column and one more, so that no record can take its place.

    A lone name is a title, unless no such row follows. A row under one that is as wide is a record,
    even if one of its values is the name that was asked for.
    """
    wanted, lone, widest = {folded(name) for name in known}, None, 0
    for position, row in enumerate(top):
        check_width(len(row))
        filled = [folded(cell) for cell in row if cell.strip()]
        header = Header(position, [tidy(cell) for cell in row], len(wanted.intersection(filled)), len(filled))
        above, widest = widest, max(widest, header.named)
        if (header.known or (filled and not wanted)) and above < max(header.named, _WIDER_THAN_A_TITLE):
            if header.named > 1:
                return header
            lone = lone or header
    return lone


def no_header(known: Sequence[str]) -> InputError:
    return InputError(f"it has no column {listing(known)}: no header in its first {HEADER_WITHIN} rows says so")


def gather(header: list[str], body: Iterable[list[str]]) -> Sheet:
    """Collect the named columns. Empty rows are no records, and a nameless first column holds row labels."""
    import pandas as pd
    import pyarrow as pa

    named = {position: name for position, name in enumerate(header) if name}
    check_distinct(list(named.values()))
    nameless = [position for position in range(1, len(header)) if position not in named]
    chunks: dict[int, list[pa.Array]] = {position: [] for position in named}
    width, rows, last = len(header), 0, [""]
    records = (row for row in body if any(map(str.strip, row)))
    while chunk := list(itertools.islice(records, max(64, _CHUNK_CELLS // width))):
        for row in chunk:
            if len(row) != width:
                if any(map(str.strip, row[width:])):
                    raise InputError(
                        "a row has more fields than the header. Quote any value or title that holds the delimiter"
                    )
                row[:] = row[:width] + [""] * (width - len(row))
        columns = list(zip(*chunk, strict=True))
        for position in nameless:
            if any(map(str.strip, columns[position])):
                raise InputError(f"column number {position + 1} has values but no name in the header")
        for position, parts in chunks.items():
            parts.append(pa.array(columns[position], pa.string()))
        rows, last = rows + len(chunk), chunk[-1]
    _check_last(last)
    text = {name: pa.chunked_array(chunks[position], pa.string()) for position, name in named.items()}
    return Sheet({name: pd.Series(pd.arrays.ArrowExtensionArray(cells)) for name, cells in text.items()}, rows)


def _check_last(row: list[str]) -> None:
    first, *others = [folded(cell) for cell in row if cell.strip()] or [""]
    if _TOTAL.fullmatch(first) or (len(row) > 2 and not others and first.count(" ") > 1):
        raise InputError("its last row looks like a total or a note, not a record. Remove that row")
