"""How a `dpqr fit` command finds its own run again, and the unfinished run of a command that is nearly the same."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from dpqr_torch.engine.record import Record
from dpqr_torch.engine.resuming import RECORD, is_held
from dpqr_torch.errors import InputError
from dpqr_torch.settings import Settings
from dpqr_torch.storage import parse_stored, write_stored

_KIND, _VERSION = "command", 1


def command_key(*parts: object) -> str:
    """Name a command by all that it was given."""
    return hashlib.sha256(json.dumps(parts, default=repr).encode()).hexdigest()[:16]


def given(settings: Settings, **newer: object) -> dict[str, Any]:
    """Return the settings for a key. What release 0.2.0 lacked counts only if it is set, so its runs are found."""
    fields = {name: value for name, value in asdict(settings).items() if name != "noise"}
    return {**fields, **{name: value for name, value in newer.items() if value is not None}}


@dataclass(frozen=True)
class Command:
    """A note of the command that began a run.

    Attributes:
        fit: Its `command_key`, without where the result goes.
        out, folder: Where the result goes, and where the run's record is.
        sites: Those that a study's run began with.
        finished: When it gave its result.
    """

    fit: str
    out: str
    folder: str
    sites: list[str] = field(default_factory=list)
    finished: str = ""

    def save(self, path: Path) -> None:
        write_stored(path, _KIND, _VERSION, asdict(self))

    @classmethod
    def load(cls, path: Path) -> Command | None:
        try:
            return cls(**parse_stored(path.read_bytes(), path, _KIND, _VERSION))
        except (OSError, InputError, TypeError):  # the record alone is enough to resume
            return None

    def check_no_twin(self, notes: Iterable[Path]) -> None:
        """Refuse to pay for a fit that was begun with another `--out`, and was then interrupted."""
        for other in filter(None, map(Command.load, notes)):
            if other.fit != self.fit or other.folder == self.folder or other.finished or is_held(Path(other.folder)):
                continue
            if (record := Record(Path(other.folder, RECORD))).about is not None:
                raise InputError(
                    f"the same fit is unfinished as run {record.run[:8]}, with --out {other.out}. "
                    "That --out resumes it at no further charge, and --restart starts a new run at a new one"
                )
