"""A small file in which the server says how a run stands, because `flwr run` exits 0 either way."""

from __future__ import annotations

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path

from dpqr_torch.errors import InputError, RunError
from dpqr_torch.storage import write_whole


@dataclass
class Status:
    """`state` is "running", "finished", "refused" (bad input, nothing spent) or "failed"."""

    state: str = "running"
    rounds: int = 0
    error: str = ""


class StatusFile:
    """With an empty path, nothing is written."""

    def __init__(self, path: str) -> None:
        self._path, self._status = path, Status()

    def read(self) -> Status:
        try:
            return Status(**json.loads(Path(self._path).read_text(encoding="utf-8")))
        except (FileNotFoundError, PermissionError):  # on Windows, the second while the file is being replaced
            return Status()

    def round_done(self, rounds: int) -> None:
        self._write(Status("running", rounds))

    @contextmanager
    def recording(self) -> Iterator[None]:
        """Record whether the enclosed run finishes."""
        self._write(Status())  # the file may still tell of an earlier run
        try:
            yield
        except Exception as error:
            text = str(error) if isinstance(error, InputError | RunError) else f"{type(error).__name__}: {error}"
            self._write(Status("refused" if isinstance(error, InputError) else "failed", self._status.rounds, text))
            raise
        self._write(Status("finished", self._status.rounds))

    def _write(self, status: Status) -> None:
        self._status = status
        if self._path:
            write_whole(Path(self._path), json.dumps(asdict(status)))
