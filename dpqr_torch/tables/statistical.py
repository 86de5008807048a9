"""Stata, SPSS and SAS files, with their labels, through ReadStat."""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable
from functools import partial
from typing import IO, Any, NamedTuple

import numpy as np

from dpqr_torch.errors import InputError
from dpqr_torch.tables.cells import simple
from dpqr_torch.tables.limits import check_memory, check_width
from dpqr_torch.tables.sheet import Request, Sheet, series
from dpqr_torch.tables.text import Decoder

_DAY, _SECOND = 86_400_000, 1000  # in milliseconds
_LATEST = 1e16  # milliseconds, some 300,000 years
_CARD = 80  # bytes; a transport file is a stack of these
_HEADER = b"HEADER RECORD*******"
_STATA_CLOCK = {r"%-?t?d.*": _DAY, r"%-?t[cC].*": 1}
_SPSS_CLOCK = {r"([AEJS]?DATE|DATETIME|YMDHMS)[\d.]*": _SECOND}
_SAS_CLOCK = {
    r"(DATE|WEEKDAT[EX]|(DDMMYY|MMDDYY|YYMMDD)[BCDNPS]?|(IS|E|B)8601DA)[\d.]*": _DAY,
    r"(DATETIME|DTDATE|DATEAMPM|MDYAMPM|(IS|E|B)8601D[TN])[\d.]*": _SECOND,
}


class _Format(NamedTuple):
    """`clock` gives the unit of each display format that marks a date, counted from `origin`.

    `states_encoding` is shown the file's first bytes.
    """

    reader: str
    origin: str
    clock: dict[str, int]
    states_encoding: Callable[[bytes], bool]


_SPSS = _Format("read_sav", "1582-10-14", _SPSS_CLOCK, lambda start: True)
_TRANSPORT = _Format("read_xport", "1960-01-01", _SAS_CLOCK, lambda start: False)
FORMATS = {
    ".dta": _Format(
        "read_dta",
        "1960-01-01",
        _STATA_CLOCK,
        lambda start: start.startswith(b"<stata_dta>") and start[28:31] >= b"118",
    ),
    ".sas7bdat": _Format("read_sas7bdat", "1960-01-01", _SAS_CLOCK, lambda start: start[70] != 0),
    ".sav": _SPSS,
    ".zsav": _SPSS,
    ".xpt": _TRANSPORT,
    ".ssp": _TRANSPORT,
}


def read_statistical(file: IO[bytes], request: Request, ending: str) -> Sheet:
    """A file that states its encoding is read in it. In any other, each text is decoded like a cell of a CSV file."""
    import pyreadstat

    form, start = FORMATS[ending], file.read(_CARD)
    if start.startswith((b"**COMPRESSED**", b"LIB CONTROL")):
        raise InputError("it was made by PROC CPORT, which only SAS reads. Save it as .sas7bdat, or with XPORT")
    decoder, stated = Decoder(request.layout.rules.encoding), form.states_encoding(start)
    decode: Callable[[str], str] = str if stated else decoder

    def read(**options: Any) -> Any:
        file.seek(0)
        encoding = None if stated else "ISO-8859-1"  # which has a character for every byte
        return getattr(pyreadstat, form.reader)(file, encoding=encoding, disable_datetime_conversion=True, **options)

    about = read(metadataonly=True)[1]
    check_width(about.number_columns)
    if form is _TRANSPORT and not request.header_only:
        _check_transport(file, sum(about.variable_storage_width.values()))
    stored = {decode(name): name for name in about.column_names}
    used = request.used(list(stored))
    check_memory(about.number_rows or 0, len(used))
    frame = read(metadataonly=request.header_only, usecols=[stored[name] for name in used] or about.column_names[:1])[0]
    sheet = Sheet({}, len(frame), list(stored))
    for name in used:
        own = stored[name]
        sheet.columns[name] = _column(frame[own], own, about, form, decode)
        sheet.labels[name] = decode(about.column_names_to_labels.get(own) or "")
        sheet.value_labels[name] = {
            decode(code) if isinstance(code, str) else simple(code): decode(text)
            for code, text in about.variable_value_labels.get(own, {}).items()
            if isinstance(code, str) == (about.readstat_variable_types[own] == "string")  # not the kinds of missing
        }
    sheet.guessed_encoding = decoder.guessed
    return sheet


def _column(cells: Any, name: str, about: Any, form: _Format, decode: Callable[[str], str]) -> Any:
    """Give a column the type that the file declares, which ReadStat widens, or changes at a missing value."""
    kind, shown = about.readstat_variable_types[name], about.original_variable_types.get(name) or ""
    if kind == "string":
        return series(np.array([decode(cell) if isinstance(cell, str) else "" for cell in cells.tolist()], object))
    values = cells.to_numpy(np.float32 if kind == "float" else np.float64)
    for pattern, unit in form.clock.items():
        if re.fullmatch(pattern, shown):
            elapsed = values.astype(np.float64) * unit
            elapsed = np.where(abs(elapsed) < _LATEST, elapsed.round(), np.nan).astype("m8[ms]")
            return series(np.datetime64(form.origin) + elapsed)
    return series(values)


def _check_transport(file: IO[bytes], row: int) -> None:
    """The format has no count of rows, and ReadStat reads on to the end of the file, whatever it finds."""
    file.seek(0)
    marks, offset = [], 0
    for block in iter(partial(file.read, _CARD * 2**14), b""):
        found = (mark.start() for mark in re.finditer(re.escape(_HEADER), block) if mark.start() % _CARD == 0)
        marks += [(offset + at, block[at + len(_HEADER) : at + _CARD]) for at in itertools.islice(found, 20)]
        offset += len(block)
    if sum(card.startswith(b"MEMB") for _, card in marks) > 1:
        raise InputError("it holds more than one data set. Save the one that you need by itself")
    first = next(at for at, card in marks if card.startswith(b"OBS")) + _CARD
    file.seek(offset - (offset - first) % row)
    rest = file.read()
    if offset % _CARD or rest.strip(b" \0") or len(rest) >= _CARD:
        raise InputError("it is cut short, for it ends in the middle of a record. Copy it again")
