"""The lines of a text file. The first bytes or the schema settle its encoding, or else each cell does for itself."""

from __future__ import annotations

import codecs
import io
import re
from collections import deque
from contextlib import suppress
from typing import IO

from dpqr_torch.errors import InputError
from dpqr_torch.tables.grid import DELIMITERS
from dpqr_torch.tables.limits import LONGEST_LINE

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_PADDING = re.compile(r'(?<=[^\s\0",;|])\0+(?=["\n,;\t|])')  # after a value, as fixed-width exports leave it
_WITHIN_A_CELL = re.compile(rf'[^{DELIMITERS}"\n]+')  # whichever delimiter the file has


class Decoder:
    """Decodes a cell: as declared, or as UTF-8 if it can be and otherwise as Windows-1252."""

    def __init__(self, encoding: str | None) -> None:
        self.encoding, self.guessed = encoding, False

    def __call__(self, latin: str) -> str:
        """`latin` holds the bytes, one to a character."""
        data = latin.encode("latin-1")
        try:
            return data.decode(self.encoding or "utf-8")
        except UnicodeError:
            if self.encoding:
                raise _not_text(self.encoding) from None
        self.guessed = True
        return data.decode("cp1252", "replace")

    def cells(self, latin: str) -> str:
        """Decode lines whose encoding is not declared, so that one cell's bytes change no other cell."""
        with suppress(UnicodeError):
            return latin.encode("latin-1").decode()  # each cell is UTF-8 if the whole is
        return _WITHIN_A_CELL.sub(lambda part: part[0] if part[0].isascii() else self(part[0]), latin)


class Text:
    """Gives a file's lines, singly or in blocks, each ending in a plain line feed.

    Attributes:
        line: How many have been given.
        hiding: The lines in which a delimiter's byte was read as part of another character, as Shift JIS allows.
    """

    def __init__(self, file: IO[bytes], encoding: str | None) -> None:
        start = file.read(4)
        marked = start.startswith(codecs.BOM_UTF8)
        file.seek(len(codecs.BOM_UTF8) if marked else 0)
        encoding = "utf-8" if marked else _wide_encoding(start) or encoding
        self._wide = encoding if encoding and "\n".encode(encoding) != b"\n" else None
        self._file = io.TextIOWrapper(file, self._wide or "latin-1")
        self.decoder, self.line = Decoder(encoding), 0
        self.hiding: set[int] = set()
        self._waiting: deque[str] = deque()

    def __iter__(self) -> Text:
        return self

    def __next__(self) -> str:
        if not self._waiting:
            self.put_back(self.block(0))
        if not self._waiting:
            raise StopIteration
        self.line += 1
        return self._waiting.popleft()

    @property
    def waiting(self) -> bool:
        """Lines that were put back come before the next block."""
        return bool(self._waiting)

    def put_back(self, block: str) -> None:
        lines = block.split("\n")[:-1]
        self._waiting.extendleft(line + "\n" for line in reversed(lines))
        self.line -= len(lines)

    def block(self, size: int) -> str:
        """Return whole lines, of at least `size` characters in all unless the file ends."""
        try:
            block = self._file.read(size) + self._file.readline(LONGEST_LINE)
        except UnicodeError:
            raise _not_text(str(self._wide)) from None
        if len(block) >= LONGEST_LINE and max(map(len, block.split("\n"))) >= LONGEST_LINE:
            raise InputError(f"a line is longer than {LONGEST_LINE:,} characters, the limit")
        if "\0" in block and (at := (block := _PADDING.sub("", block)).find("\0")) >= 0:
            line = self.line + block.count("\n", 0, at) + 1
            raise InputError(
                f"it is not a text file, for line {line} holds a zero byte. "
                "If it is not CSV, give it its format's usual ending"
            )
        if block and not block.endswith("\n"):
            block += "\n"
        if self.decoder.encoding and not self._wide:
            return "".join(map(self._decoded, block.split("\n")[:-1]))
        self.line += block.count("\n")
        return block if self._wide else self.decoder.cells(block)

    def _decoded(self, line: str) -> str:
        self.line += 1
        try:
            text = self.decoder(line)
        except InputError as error:
            raise InputError(f"line {self.line}: {error}") from None
        if len(text) < len(line) and any(text.count(mark) < line.count(mark) for mark in DELIMITERS):
            self.hiding.add(self.line)
        return text.replace("\n", " ").replace("\r", " ") + "\n"  # UTF-7 can spell a line break


def _wide_encoding(start: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    zeros = [byte == 0 for byte in start[:2]]
    return "utf-16-le" if zeros == [False, True] else "utf-16-be" if zeros == [True, False] else None


def _not_text(encoding: str) -> InputError:
    return InputError(f"it is not {encoding} text. Save it as UTF-8, or set encoding in the schema")
