"""A table inside a compressed file or a zip archive."""

from __future__ import annotations

import bz2
import gzip
import lzma
import tempfile
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import IO, Any
from zipfile import ZipFile, ZipInfo

from dpqr_torch.errors import InputError
from dpqr_torch.sites import listing
from dpqr_torch.tables.limits import check_growth

_STREAMS: dict[str, Callable[[IO[bytes]], Any]] = {
    ".gz": gzip.open,
    ".gzip": gzip.open,
    ".bz2": bz2.open,
    ".xz": lzma.open,
}
PACKED = (*_STREAMS, ".zip")


def table_name(path: Path) -> str:
    """Return a file's name without its endings: north for north.csv and for north.csv.gz."""
    return Path(path.stem).stem if path.suffix.lower() in PACKED else path.stem


@contextmanager
def unpacked(path: Path, endings: Collection[str]) -> Iterator[tuple[IO[bytes], str]]:
    """Open a file, and give its format's ending. A packed one goes to a temporary file that no other user can open.

    The table of an archive is its only file, or else its only file with one of the `endings`.
    """
    ending = path.suffix.lower()
    with path.open("rb") as file:
        if path.is_file() and not file.peek(1):
            raise InputError("it is empty")
        if ending not in PACKED:
            yield file, ending
            return
        if file.peek(4).startswith(b"PAR1"):  # Parquet is often named after the codec within it
            yield file, ".parquet"
            return
        if ending == ".zip":
            archive = ZipFile(file)
            member = _member(archive, endings)
            check_growth(member.compress_size, member.file_size)
            name, stream = member.filename, archive.open(member)
        else:
            name, stream = path.stem, _STREAMS[ending](file)
        with stream, tempfile.TemporaryFile() as copy:
            while block := stream.read(2**20):
                copy.write(block)
                check_growth(file.tell(), copy.tell())
            copy.seek(0)
            yield copy, PurePosixPath(name).suffix.lower()


def _member(archive: ZipFile, endings: Collection[str]) -> ZipInfo:
    files = [
        member
        for member in archive.infolist()
        if not member.is_dir() and not PurePosixPath(member.filename).name.startswith(".")  # as macOS adds
    ]
    tables = [member for member in files if PurePosixPath(member.filename).suffix.lower() in endings] or files
    if len(tables) != 1:
        held = listing([member.filename for member in tables]) or "no file"
        raise InputError(f"it holds {held}, and must hold one table. Unpack the one that you need")
    if tables[0].flag_bits & 1:
        raise InputError("it needs a password. Unpack it first")
    return tables[0]
