"""A site's parsed file, kept on its own disk, because a deployed client starts afresh for every message."""

from __future__ import annotations

import hashlib
import json
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from dpqr_torch.errors import InputError
from dpqr_torch.privacy.consent import rows_digest
from dpqr_torch.sites import Table
from dpqr_torch.statistics import Rows
from dpqr_torch.storage import replacing
from dpqr_torch.version import __version__

_READING = 5  # raised whenever the same file may give other rows


def cached_table(name: str, path: Path, response: str, schema: str | None, folder: Path) -> tuple[Table, str]:
    """Return the file's table and its `rows_digest`. It is parsed again only if it or the question changed.

    Each question has a cache of its own name, since Windows cannot replace one that an earlier table still maps.
    """
    stamp, prefix = _stamp(path), f"rows-{_digest(bytes(path.absolute()))}"
    question = json.dumps([__version__, _READING, stamp, response, schema])
    cache = folder / f"{prefix}-{_digest(question.encode())}.cache"
    with suppress(OSError, ValueError, KeyError, EOFError):
        return _load(name, cache)

    from dpqr_torch.tables.files import SiteFiles

    table = SiteFiles((path,), response, None, schema).read_file(0)
    if _stamp(path) != stamp:
        raise InputError(f"{path} changed while it was being read")
    for earlier in folder.glob(f"{prefix}*.cache"):
        with suppress(OSError):  # one that is still mapped goes the next time
            earlier.unlink()
    columns, digest = table.info.columns, rows_digest(table)
    rows = table.rows(columns)
    design = {part: values for part in ("persons", "weights") if (values := getattr(rows, part)) is not None}
    with replacing(cache) as draft:
        for values in (rows.x, rows.y):
            np.save(draft, values)
        draft.write(json.dumps({"columns": columns, "digest": digest, "design": [*design]}).encode() + b"\n")
        for values in design.values():
            np.save(draft, values)
    return Table(name, columns, rows), digest


def _load(name: str, cache: Path) -> tuple[Table, str]:
    with cache.open("rb") as file:
        x = _mapped(file)
        y, about = np.load(file), json.loads(file.readline())
        design = {part: np.load(file) for part in about["design"]}
    return Table(name, about["columns"], Rows(x, y, **design)), about["digest"]


def _mapped(file: IO[bytes]) -> NDArray[Any]:
    """Map the file's next array, so that a round reads only the columns that it needs."""
    np.lib.format.read_magic(file)
    shape, by_column, dtype = np.lib.format.read_array_header_1_0(file)
    start = file.tell()
    array = np.asarray(np.memmap(file, dtype, "r", start, shape, "F" if by_column else "C"))
    file.seek(start + array.nbytes)
    return array


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:32]


def _stamp(path: Path) -> list[int]:
    try:
        status = path.stat()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    return [status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns]
