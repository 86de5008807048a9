"""Excel workbooks. Cells become text, and are then read like those of a CSV file."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Iterator, Sequence
from contextlib import closing
from decimal import Decimal
from pathlib import Path
from typing import Any

from dpqr_torch.errors import InputError
from dpqr_torch.sites import listing, matched
from dpqr_torch.tables.grid import HEADER_WITHIN, find_header, gather, no_header
from dpqr_torch.tables.limits import LONGEST_FIELD, field_too_long
from dpqr_torch.tables.sheet import Sheet


def read_workbook(path: Path, known: Sequence[str], title: str | None, header_only: bool) -> Sheet:
    """Read the worksheet named `title`, or else the only visible one that has the `known` columns."""
    from openpyxl import load_workbook

    with (
        warnings.catch_warnings(action="ignore"),  # they are about styles, or quote a cell
        path.open("rb") as file,
        closing(load_workbook(file, read_only=True)) as formulas,
        closing(load_workbook(file, read_only=True, data_only=True)) as values,
    ):
        titles = [sheet.title for sheet in formulas.worksheets if title or sheet.sheet_state == "visible"]
        if title and not (titles := list(matched([title], titles).values())):
            raise InputError(f"it has no worksheet {title!r}")
        tops = {name: itertools.islice(_rows(values[name]), HEADER_WITHIN) for name in titles}
        headers = {name: header for name, top in tops.items() if (header := find_header(top, known))}
        if not headers:
            raise no_header(known)
        most = max((header.known, header.named > 1) for header in headers.values())
        best = [name for name, header in headers.items() if (header.known, header.named > 1) == most]
        if len(best) > 1:
            raise InputError(f'the worksheets {listing(best)} all fit. Name one in the schema, as in sheet = "Data"')
        header = headers[best[0]]
        body = itertools.islice(_rows(formulas[best[0]], values[best[0]]), header.row + 1, None)
        return gather(header.cells, () if header_only else body)


def _rows(sheet: Any, results: Any = None) -> Iterator[list[str]]:
    """Yield the rows as text. The formulas' saved `results` are only parsed once there is a formula."""
    sheet.reset_dimensions()  # some programs declare the wrong size
    saved = None
    for position, row in enumerate(sheet.iter_rows()):
        formulas = [index for index, cell in enumerate(row) if cell.data_type == "f"]
        if formulas and saved is None:
            results.reset_dimensions()
            saved = itertools.islice(results.iter_rows(), position, None)
        if saved is not None:
            row = next(saved)
        if any(row[index].value is None and row[index].data_type == "n" for index in formulas):
            raise InputError("it has formulas with no saved result. Open it in a spreadsheet and save it again")
        yield [_text(cell.value) for cell in row]


def _text(value: Any) -> str:
    text = "" if value is None else str(value)
    if len(text) > LONGEST_FIELD:
        raise field_too_long()
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    if isinstance(value, float):  # with no decimal mark, it reads the same under any rule for them
        sign, digits, exponent = Decimal(text).as_tuple()
        return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"
    return text
