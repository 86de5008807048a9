"""Private files that must outlive a crash."""

from __future__ import annotations

import json
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from dpqr_torch.errors import InputError


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """Open a file that only its owner can read. It replaces `path` once all of it is on the disk."""
    handle, draft = tempfile.mkstemp(prefix=f".{path.name}.", dir=path.parent)
    try:
        with os.fdopen(handle, "wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    finally:
        Path(draft).unlink(missing_ok=True)
    if os.name == "posix":  # the new name is durable only once its folder is
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def write_stored(path: Path, kind: str, version: int, fields: dict[str, Any], indent: int | None = None) -> None:
    text = json.dumps({"format": f"dpqr-{kind}", "version": version, **fields}, indent=indent, allow_nan=False)
    with replacing(path) as file:
        file.write(text.encode() + b"\n")


def parse_stored(text: bytes, path: Path, kind: str, version: int) -> dict[str, Any]:
    """Return the fields that `write_stored` was given."""
    try:
        fields = json.loads(text)
    except ValueError:
        fields = None
    if not isinstance(fields, dict) or fields.pop("format", None) != f"dpqr-{kind}":
        raise InputError(f"{path} is not a dpqr {kind}, or it is damaged")
    if (found := fields.pop("version", None)) != version:
        raise InputError(f"{path} has format version {found!r}, and this dpqr-torch reads version {version}")
    return fields
