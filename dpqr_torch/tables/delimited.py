"""CSV and TSV files. The first bytes and the header settle how one is read, never the records."""

from __future__ import annotations

import codecs
import csv
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TextIO

from dpqr_torch.errors import InputError
from dpqr_torch.tables.grid import HEADER_WITHIN, Header, find_header, gather, no_header
from dpqr_torch.tables.limits import LONGEST_LINE, field_too_long
from dpqr_torch.tables.sheet import Sheet

_DELIMITERS = ",;\t|"
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_SPACE_AFTER_QUOTE = re.compile(r'(?<=[^"]") +(?=[,;\t|\r\n]|$)')


def read_delimited(path: Path, known: Sequence[str], encoding: str | None, header_only: bool) -> Sheet:
    encoding = _marked_encoding(path) or encoding
    try:
        with path.open(encoding=encoding or "latin-1", newline="") as file:
            source = _Lines(file, guess=encoding is None)
            lines = iter(source)
            top = list(itertools.islice(lines, HEADER_WITHIN))
            delimiter, header = _header(top, known)
            rows = itertools.islice(_rows(top, delimiter, strict=False), header.row + 1)
            body = _rows(itertools.chain(top[_lines_in(rows) :], lines), delimiter, strict=True)
            sheet = gather(header.cells, () if header_only else body)
    except UnicodeError:
        raise InputError(f"it is not {encoding} text. Save it as UTF-8, or set encoding in the schema") from None
    except csv.Error as error:
        if "field limit" in str(error):
            raise field_too_long() from None
        raise InputError("a quote is left open, or text follows a closing quote") from None
    sheet.usual_decimal, sheet.guessed_encoding = "," if delimiter == ";" else ".", source.guessed
    return sheet


class _Lines:
    """A file's lines. With `guess`, each line is UTF-8 if it can be, and otherwise Windows-1252."""

    def __init__(self, file: TextIO, guess: bool) -> None:
        self._file, self._guess, self.guessed = file, guess, False

    def __iter__(self) -> Iterator[str]:
        while line := self._file.readline(LONGEST_LINE):
            if len(line) == LONGEST_LINE:
                raise InputError(f"a line is longer than {LONGEST_LINE:,} characters, the limit")
            if "\0" in line:
                raise InputError("it is not a text file. If it is not CSV, give it its format's usual ending")
            if self._guess and not line.isascii():
                data = line.encode("latin-1")
                try:
                    line = data.decode("utf-8")
                except UnicodeError:
                    line, self.guessed = data.decode("cp1252", "replace"), True
            if line.strip() not in ("```", "\x1a"):  # the end of a pasted block, or of an old Windows file
                yield line


def _marked_encoding(path: Path) -> str | None:
    with path.open("rb") as file:
        start = file.read(4)
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    zeros = [byte == 0 for byte in start[:2]]
    return "utf-16-le" if zeros == [False, True] else "utf-16-be" if zeros == [True, False] else None


def _rows(lines: Iterable[str], delimiter: str, strict: bool) -> Iterator[list[str]]:
    trimmed = (_SPACE_AFTER_QUOTE.sub("", line) if '" ' in line else line for line in lines)
    return csv.reader(trimmed, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _lines_in(rows: Iterable[list[str]]) -> int:
    """Count the lines that these rows took, with the line breaks inside quotes."""
    return sum(1 + len(re.findall(r"\r\n|\r|\n", ",".join(row))) for row in rows)


def _header(top: list[str], known: Sequence[str]) -> tuple[str, Header]:
    if not any(map(str.strip, top)):
        raise InputError("it is empty")
    found = {}
    for delimiter in _DELIMITERS:
        with suppress(csv.Error):  # under the wrong delimiter, a wide line is one long field
            if header := find_header(_rows(top, delimiter, strict=False), known):
                found[delimiter] = header
    if not found:
        list(_rows(top, max(_DELIMITERS, key="".join(top).count), strict=False))  # names a long field, if that is why
        raise no_header(known)
    return max(found.items(), key=lambda item: (item[1].named > 1, -item[1].row, item[1].known, item[1].named))
