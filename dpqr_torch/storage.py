"""Files that are written whole or not at all, and the versioned JSON in them."""

from __future__ import annotations

import filecmp
import io
import itertools
import json
import os
import re
import shutil
import stat
import sys
import tempfile
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from dpqr_torch.errors import InputError

_KIND = re.compile(rb'\s*\{\s*"format":\s*"dpqr-([a-z-]+)"')
_LONGEST_STEM = 200  # bytes; with a number and an ending, it is within the usual 255
_BUSY_SECONDS, _BUSY_PAUSE = 5.0, 0.02  # for how long a file that another program has open is waited for, and how


@contextmanager
def replacing(path: Path, private: bool = True) -> Iterator[IO[bytes]]:
    """Open a file that replaces `path` once all of it is on the disk.

    Only its owner can read a `private` file, and any other keeps the mode that it had. A link is
    followed, and a pipe or a device is written to. A result has cost budget, so one that would be
    replaced is first copied to its `spare_name`.
    """
    old = _status(path)
    if old and not stat.S_ISREG(old.st_mode):
        yield (whole := io.BytesIO())
        path.write_bytes(whole.getvalue())
        return
    path = path.resolve()
    draft = path.with_name(f".dpqr-{uuid.uuid4().hex}")
    try:
        with _created(draft, private, like=old) as file:
            yield file
        if stored_kind(path) == "result" and not filecmp.cmp(path, draft, shallow=False):
            with path.open("rb") as earlier, _created(spare_name(path), private, like=old) as file:
                shutil.copyfileobj(earlier, file)
        move(draft, path)
    finally:
        draft.unlink(missing_ok=True)
    if sys.platform != "win32":  # the new name is durable only once its folder is, which Windows cannot open
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            _sync(folder)
        finally:
            os.close(folder)


def move(source: Path, target: Path) -> None:
    """Rename a file over any other. Windows refuses while either is open, as in a virus scanner, so wait a little."""
    deadline = time.monotonic() + _BUSY_SECONDS
    while sys.platform == "win32" and time.monotonic() < deadline:
        with suppress(PermissionError):
            return os.replace(source, target)
        time.sleep(_BUSY_PAUSE)
    os.replace(source, target)


def flush_to_disk(file: IO[bytes]) -> None:
    """Return once what was written would outlast a power cut."""
    file.flush()
    _sync(file.fileno())


def privacy_caveat(folder: Path) -> str | None:
    """Return a warning if file modes cannot keep the secrets in this folder to their owner."""
    if sys.platform == "win32":
        return (
            f"Windows ignores file modes, so whoever may open {folder} can read its keys and other secrets. "
            "Allow only this account, in the folder's security settings."
        )
    with suppress(OSError), tempfile.NamedTemporaryFile(dir=folder, prefix=".dpqr-") as trial:
        if os.stat(trial.name).st_mode & (stat.S_IRWXG | stat.S_IRWXO):
            return (
                f"The disk of {folder} ignores file modes, so other accounts may read its keys and other secrets. "
                "Move the folder to a disk that keeps them."
            )
    return None


def spare_name(path: Path) -> Path:
    """Return the first of result.1.json, result.2.json and so on that is free beside result.json."""
    path = path.resolve()
    stem = os.fsencode(path.stem)[:_LONGEST_STEM].decode(errors="ignore")
    names = (path.with_name(f"{stem}.{number}.json") for number in itertools.count(1))
    return next(name for name in names if not os.path.lexists(name))


def check_writable(path: Path) -> None:
    """Fail now, rather than after the budget is spent, if `path` cannot be written."""
    try:
        old = _status(path)
        if old and stat.S_ISDIR(old.st_mode):
            raise InputError(f"cannot write {path}: it is a folder")
        if old and (stat.S_ISSOCK(old.st_mode) or not os.access(path, os.W_OK)):
            raise InputError(f"cannot write {path}: it is not a file that you may write to")
        if not old or stat.S_ISREG(old.st_mode):
            target = path.resolve()
            with tempfile.TemporaryDirectory(dir=target.parent) as trial:  # only its own disk can judge a name
                Path(trial, target.name).write_bytes(b"\n")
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


def parse_stored(text: bytes, path: Path, kind: str, version: int, oldest: int | None = None) -> dict[str, Any]:
    """Return the fields that `write_stored` was given, in this `version` or any from the `oldest` on."""
    try:
        fields = json.loads(text)
    except ValueError:
        fields = None
    if not isinstance(fields, dict) or fields.pop("format", None) != f"dpqr-{kind}":
        raise InputError(f"{path} is not a dpqr {kind}, or it is damaged")
    if (found := fields.pop("version", None)) not in range(oldest or version, version + 1):
        raise InputError(f"{path} has format version {found!r}, and this dpqr-torch reads version {version}")
    return fields


def stored_kind(path: Path) -> str | None:
    """Return the `kind` with which `write_stored` wrote this file, if it did."""
    if not path.is_file():
        return None
    with suppress(OSError), path.open("rb") as file:
        if found := _KIND.match(file.read(100)):
            return found[1].decode()
    return None


def _status(path: Path) -> os.stat_result | None:
    try:
        return path.stat()
    except FileNotFoundError:
        return None


@contextmanager
def _created(path: Path, private: bool, like: os.stat_result | None) -> Iterator[IO[bytes]]:
    flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL | getattr(os, "O_BINARY", 0)
    with os.fdopen(os.open(path, flags, 0o600 if private or like else 0o666), "wb") as file:
        if like and not private and sys.platform != "win32":
            with suppress(PermissionError):  # a mode is meant for its own group, so without that it stays 0600
                os.fchown(file.fileno(), like.st_uid if os.geteuid() == 0 else -1, like.st_gid)
                os.fchmod(file.fileno(), stat.S_IMODE(like.st_mode))
        yield file
        flush_to_disk(file)


def _sync(descriptor: int) -> None:
    if sys.platform == "darwin":  # where fsync leaves the data in the drive's cache
        import fcntl

        with suppress(OSError):  # not every kind of disk can do this
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
    os.fsync(descriptor)
