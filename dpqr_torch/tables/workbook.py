"""Excel workbooks, read as the sheet shows them or else refused."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator
from contextlib import closing
from typing import IO, Any
from zipfile import ZipFile

from dpqr_torch.errors import InputError
from dpqr_torch.schema import Code, label
from dpqr_torch.sites import folded, listing, matched
from dpqr_torch.tables.cells import simple
from dpqr_torch.tables.grid import HEADER_WITHIN, TOTAL, Grid, Header, find_header, no_header
from dpqr_torch.tables.limits import FIELD_TOO_LONG, LONGEST_FIELD, check_growth
from dpqr_torch.tables.sheet import Request, Sheet, suggestion

_MOST_ROWS = 2**20  # Excel's own limit
_MERGED = re.compile(rb"""<(?:\w+:)?mergeCell\s[^>]*?ref=["']([A-Z]+\d+:[A-Z]+\d+)""")
_STALE = re.compile(rb"""fullCalcOnLoad=["'](1|true)""")
_COLUMN_RANGE = re.compile(r"(?<![\w!$:])\$?([A-Z]+)\$?\d+:\$?\1\$?\d+")  # in the formula's own worksheet
_OF_NAMED_COLUMN = re.compile(r"=[\w.]+\((?:\d+, ?)*[\w.]*\[([^][@]+)\]\)")  # as in =SUM(Claims[cost])
_UNSAVED = "it has formulas with no saved result. Open it in a spreadsheet and save it again"


def read_workbook(file: IO[bytes], request: Request) -> Sheet:
    """Read the worksheet that the schema names, or else the only visible one that has the known columns."""
    import pandas as pd
    from openpyxl import load_workbook

    parts = ZipFile(file)
    check_growth(file.seek(0, 2), sum(part.file_size for part in parts.infolist()))
    with (
        closing(load_workbook(file, read_only=True)) as formulas,
        closing(load_workbook(file, read_only=True, data_only=True)) as values,
    ):
        grid = Grid(header := _header(values, request), request, "row")
        sheet = formulas[header.source]
        records = [] if request.header_only else list(_records(sheet, values[header.source], grid, parts))
    columns = {
        name: pd.Series([row[at] for row in records], dtype=object) for at, name in enumerate(grid.used.values())
    }
    return Sheet(columns, len(records), grid.names, problems=grid.problems())


def _header(book: Any, request: Request) -> Header:
    title = request.layout.rules.sheet
    present = [sheet.title for sheet in book.worksheets if title or sheet.sheet_state == "visible"]
    titles = list(matched([title], present).values()) if title else present
    if title and not titles:
        raise InputError(f"it has no worksheet {title!r}. {suggestion(title, present)}")
    tops = {}
    for name in titles:
        rows = enumerate(itertools.islice(_rows(book[name]), HEADER_WITHIN), 1)
        tops[name] = [(number, [label(simple(cell.value)) for cell in row]) for number, row in rows]
    headers = [header for name, top in tops.items() if (header := find_header({name: top}, request.known))]
    if not headers:
        raise no_header(tops.values(), request.known)
    most = max((header.known, header.wide) for header in headers)
    best = [header for header in headers if (header.known, header.wide) == most]
    if len(best) > 1:
        names = listing([header.source for header in best])
        raise InputError(f'the worksheets {names} all fit. Name one in the schema, as in sheet = "Data"')
    return best[0]


def _records(sheet: Any, results: Any, grid: Grid, parts: ZipFile) -> Iterator[list[Code]]:
    """Yield the used cells of each record. The formulas' saved `results` are only parsed once there is a formula."""
    stale = any(_STALE.search(parts.read(name)) for name in parts.namelist() if name.endswith("workbook.xml"))
    merged, totals, saved = _merged(parts, sheet._worksheet_path), _totals_rows(parts, sheet._worksheet_path), None
    for number, written in itertools.islice(enumerate(_rows(sheet), 1), grid.header.line, None):
        if number > _MOST_ROWS:
            raise InputError(f"it has more than {_MOST_ROWS:,} rows, which no spreadsheet can hold")
        formulas = [position for position, cell in enumerate(written) if cell.data_type == "f"]
        used = [position for position in formulas if position in grid.used]
        if formulas and saved is None:
            saved = itertools.islice(_rows(results), number - 1, None)
        shown = written if saved is None else next(saved)
        row = [simple(cell.value) for cell in shown] + [""] * (len(grid.header.cells) - len(shown))
        text = [label(cell) for cell in row]
        if number in totals or any(_sums_its_column(written[position], grid.used[position]) for position in used):
            grid.refuse(number, TOTAL)
        elif any(_is_unsaved(shown[position], stale) for position in used):
            grid.refuse(number, _UNSAVED)
        elif max(map(len, text)) > LONGEST_FIELD:
            grid.refuse(number, FIELD_TOO_LONG)
        elif grid.admit(number, text):
            for name in {grid.used[at] for span in merged.get(number, ()) for at in span if at in grid.used}:
                grid.refuse(number, f"column {name!r} has merged cells. Unmerge them, and give each row its own value")
            yield [row[position] for position in grid.used]


def _rows(sheet: Any) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # some programs declare the wrong size
    return sheet.iter_rows()


def _is_unsaved(result: Any, stale: bool) -> bool:
    """A program that cannot calculate saves nothing, or saves 0 and asks the spreadsheet to calculate on loading."""
    return (result.value is None and result.data_type == "n") or (stale and result.value == 0)


def _sums_its_column(cell: Any, name: str) -> bool:
    formula = str(getattr(cell.value, "text", cell.value))
    named = _OF_NAMED_COLUMN.fullmatch(formula)
    return cell.column_letter in _COLUMN_RANGE.findall(formula) or bool(named and folded(named[1]) == folded(name))


def _merged(parts: ZipFile, path: str) -> dict[int, list[range]]:
    """Return the columns of each merged range, by its first row. openpyxl gives them only with all cells in memory."""
    from openpyxl.utils import range_boundaries

    ranges, text = set(), b""
    with parts.open(path) as part:
        while block := part.read(2**20):
            text = text[-200:] + block  # an element may lie across two blocks
            ranges.update(_MERGED.findall(text[: text.rfind(b">") + 1]))
    merged: dict[int, list[range]] = {}
    for left, top, right, _ in (range_boundaries(found.decode()) for found in ranges):
        merged.setdefault(top, []).append(range(left - 1, right))
    return merged


def _totals_rows(parts: ZipFile, path: str) -> set[int]:
    """Return the rows that the worksheet's tables declare to be totals."""
    from openpyxl.packaging.relationship import get_dependents, get_rels_path
    from openpyxl.utils import range_boundaries
    from openpyxl.xml.functions import fromstring

    links = get_dependents(parts, get_rels_path(path)) if get_rels_path(path) in parts.namelist() else None
    found = links.find("http://schemas.openxmlformats.org/officeDocument/2006/relationships/table") if links else ()
    tables = (fromstring(parts.read(link.target)) for link in found)
    return {range_boundaries(table.get("ref"))[3] for table in tables if int(table.get("totalsRowCount", 0))}
