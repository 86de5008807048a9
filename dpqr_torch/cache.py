"""A site's parsed file, kept on its own disk, because a deployed client starts afresh for every message."""

from __future__ import annotations

import hashlib
import json
from contextlib import suppress
from pathlib import Path
from zipfile import BadZipFile

import numpy as np

from dpqr_torch import __version__
from dpqr_torch.errors import InputError
from dpqr_torch.privacy.consent import rows_digest
from dpqr_torch.sites import Table
from dpqr_torch.statistics import Rows
from dpqr_torch.storage import replacing


def cached_table(name: str, path: Path, response: str, schema: str | None, folder: Path) -> tuple[Table, str]:
    """Return the file's table and its `rows_digest`. It is parsed again only if it or the question changed."""
    stamp = _stamp(path)
    key = json.dumps([__version__, stamp, response, schema])
    cache = folder / f"rows-{hashlib.sha256(bytes(path.absolute())).hexdigest()[:32]}.npz"
    with suppress(OSError, ValueError, KeyError, EOFError, BadZipFile), cache.open("rb") as file:
        kept = np.load(file)
        about = json.loads(kept["about"].tobytes())
        if about["key"] == key:
            return Table(name, about["columns"], Rows(kept["x"], kept["y"])), about["digest"]

    from dpqr_torch.tables.files import SiteFiles

    table = SiteFiles((path,), response, None, schema).read_file(0)
    if _stamp(path) != stamp:
        raise InputError(f"{path} changed while it was being read")
    columns, digest = table.info.columns, rows_digest(table)
    rows, text = table.rows(columns), json.dumps({"key": key, "columns": columns, "digest": digest})
    with replacing(cache) as draft:
        np.savez(draft, about=np.frombuffer(text.encode(), np.uint8), x=rows.x, y=rows.y)
    return Table(name, columns, rows), digest


def _stamp(path: Path) -> list[int]:
    try:
        status = path.stat()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    return [status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns]
