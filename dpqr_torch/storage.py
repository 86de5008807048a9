"""Files that are written whole or not at all, and the versioned JSON in them."""

from __future__ import annotations

import json
import os
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from dpqr_torch.errors import InputError


@contextmanager
def replacing(path: Path, private: bool = True) -> Iterator[IO[bytes]]:
    """Open a file that replaces `path` once all of it is on the disk. Only its owner can read a `private` one."""
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}")
    handle = os.open(
        draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL | getattr(os, "O_BINARY", 0), 0o600 if private else 0o666
    )
    try:
        with os.fdopen(handle, "wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)
    if os.name == "posix":  # the new name is durable only once its folder is
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def check_writable(path: Path) -> None:
    """Fail now, rather than after the budget is spent, if `path` cannot be written."""
    if path.is_dir():
        raise InputError(f"cannot write {path}: it is a folder")
    try:
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def write_whole(path: Path, text: str, private: bool = False) -> None:
    with replacing(path, private) as file:
        file.write(text.encode())


def write_stored(
    path: Path, kind: str, version: int, fields: dict[str, Any], indent: int | None = None, private: bool = True
) -> None:
    text = json.dumps({"format": f"dpqr-{kind}", "version": version, **fields}, indent=indent, allow_nan=False)
    write_whole(path, text + "\n", private)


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
