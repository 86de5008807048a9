"""The record of a run, from which it resumes. It holds public and released values only.

It is a file of JSON lines: a head with the run's settings, sites and cost, then each release, and a
digest of each round's queries. A line is on the disk before anything that depends on it is seen.
"""

from __future__ import annotations

import hashlib
import json
from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock, Timeout
from numpy.typing import NDArray

from dpqr_torch.engine.coordinator import Coordinator
from dpqr_torch.errors import InputError, RunError
from dpqr_torch.privacy.lasting import Cost, new_run_id
from dpqr_torch.settings import Settings
from dpqr_torch.sites import Roster, listing
from dpqr_torch.statistics import wire
from dpqr_torch.storage import check_writable, flush_to_disk, parse_stored, write_stored
from dpqr_torch.version import __version__

_KIND, _VERSION = "record", 1
MADE_BY = "dpqr-torch version"


class Record:
    """A run as far as it has come. A record of any release opens, and only its own release resumes it.

    Attributes:
        about: The settings and the sites, or None until the run begins. Before that, a file holds its id alone.
        cost: The run's epsilon, delta, rho and unit. Release 0.1.0 did not keep them.
        steps: For each round that was begun and for the end, the queries' digest and the releases before it.
    """

    def __init__(self, path: Path, response: str = "") -> None:
        self.path, self.run, self._response = path, new_run_id(), response
        self.about: dict[str, Any] | None = None
        self.cost: dict[str, Any] | None = None
        self.releases: list[NDArray[Any]] = []
        self.steps: list[tuple[str, int]] = []
        self._size = 0
        if path.exists():
            self._read()

    @property
    def finished(self) -> bool:
        """Whether every release is on record, so that the result needs no site's rows."""
        return bool(self.steps) and self.steps[-1][0] == _digest("[]")

    @property
    def roster(self) -> Roster:
        about = self.about or {}
        try:
            stored = {field.name: about[field.name] for field in fields(Roster) if field.name in about}
            return Roster(**{**stored, "columns": tuple(stored["columns"])})
        except (KeyError, TypeError):
            raise InputError(f"the record {self.path} is damaged") from None

    def reserve(self) -> None:
        """Keep the id of a run that has not begun, so that an approval for it outlasts this process."""
        if self.about is None:
            write_stored(self.path, _KIND, _VERSION, {"run": self.run, "about": None})

    def begin(self, settings: Settings, roster: Roster, cost: Cost) -> None:
        """Start the file, or check that it is the record of this very run."""
        about = {**self._about(settings), **_plain(asdict(roster))}
        if self.about is None:
            self.about, self.cost = about, _plain(asdict(cost))
            write_stored(self.path, _KIND, _VERSION, {"run": self.run, "about": about, "cost": self.cost})
            self._size = self.path.stat().st_size
        self._check({**dict.fromkeys(self.about), **about})

    def check(self, settings: Settings, sites: Collection[str]) -> None:
        """Check as much as is known before the sites are greeted."""
        if self.about is not None:
            self._check({**self._about(settings), "sites": {name: self.roster.sites.get(name) for name in sites}})

    def _about(self, settings: Settings) -> dict[str, Any]:
        about = _plain({**asdict(settings), "response": self._response, MADE_BY: __version__})
        about["seed"] = about.pop("random_state") is not None  # the seed would let a reader remove the noise
        return about

    def _check(self, about: dict[str, Any]) -> None:
        if changed := [name for name, value in about.items() if value != (self.about or {}).get(name)]:
            raise InputError(
                f"{self.path} is the record of a run that differs in {listing(changed)}. "
                "Resume that run as it was, or name a new record"
            )

    def keep(self, transcript: Sequence[NDArray[Any]]) -> None:
        """Write the releases that are new."""
        for value in transcript[len(self.releases) :]:
            self._append({"release": value.ravel().tolist(), "shape": value.shape, "type": value.dtype.name})
            self.releases.append(value)

    def step(self, index: int, queries: str, transcript: Sequence[NDArray[Any]]) -> None:
        """Write that a round begins, or check that it begins as it did before."""
        step = _digest(queries), len(transcript)
        if index == len(self.steps) and len(transcript) >= len(self.releases):
            self.keep(transcript)
            self._append({"queries": step[0]})
            self.steps.append(step)
        elif self.steps[index : index + 1] != [step]:
            raise self.mismatch()

    def mismatch(self) -> InputError:
        return InputError(
            f"{self.path} does not lead to the queries that it lists. "
            "It is damaged, or was made with other versions of the libraries or on another kind of machine"
        )

    def _append(self, entry: dict[str, Any]) -> None:
        try:
            with self.path.open("r+b") as file:
                file.truncate(self._size)  # a crash may have left part of a line, which nobody has seen
                file.seek(self._size)
                file.write(json.dumps(entry).encode() + b"\n")
                flush_to_disk(file)
                self._size = file.tell()
        except OSError as error:
            raise RunError(f"cannot write {self.path}: {error.strerror}") from None

    def _read(self) -> None:
        try:
            text = self.path.read_bytes()
        except OSError as error:
            raise InputError(f"cannot read {self.path}: {error.strerror}") from None
        self._size = text.rfind(b"\n") + 1
        first, *lines = text[: self._size].splitlines() or [b""]
        head = parse_stored(first, self.path, _KIND, _VERSION)
        try:
            self.run, self.cost = str(head["run"]), head.get("cost")
            self.about = None if head["about"] is None else dict(head["about"])
            for entry in map(json.loads, lines):
                if "queries" in entry:
                    self.steps.append((entry["queries"], len(self.releases)))
                else:
                    self.releases.append(np.array(entry["release"], entry["type"]).reshape(entry["shape"]))
        except (KeyError, TypeError, ValueError):
            raise InputError(f"the record {self.path} is damaged") from None


@contextmanager
def open_record(path: Path, response: str = "") -> Iterator[Record]:
    """Hold a record, new or old. Two servers on one record would each draw its next release."""
    path = path.resolve()
    check_writable(path)
    with ExitStack() as held:
        try:
            held.enter_context(FileLock(f"{path}.lock", timeout=0))
        except Timeout:
            raise InputError(f"another server is still running with the record {path}") from None
        record = Record(path, response)
        if record.about is not None and (version := record.about.get(MADE_BY)) != __version__:
            raise InputError(
                f"{path} was made by dpqr-torch {version}, and only that version can resume it: this is {__version__}. "
                "`dpqr record` shows what it released and spent"
            )
        yield record


def history(transcript: Sequence[NDArray[Any]]) -> str:
    """Return a digest of released values, by which a site tells two copies of a record apart."""
    digest = hashlib.sha256()
    for value in transcript:
        digest.update(value.tobytes())
    return digest.hexdigest()


def _digest(queries: str) -> str:
    return hashlib.sha256(queries.encode()).hexdigest()


def _plain(values: dict[str, Any]) -> dict[str, Any]:
    return json.loads(json.dumps(values), parse_constant=str)


class RecordedCoordinator(Coordinator):
    """A coordinator that starts where its record ends, and writes each release before using it.

    A round that was cut short is asked again. Its recorded releases are handed out as they were,
    and only the others are drawn.
    """

    def __init__(self, settings: Settings, roster: Roster, record: Record) -> None:
        self._record = record
        super().__init__(settings, roster, tuple(record.releases))
        self.gate.on_draw = record.keep
        try:
            while self.gate.round + 1 < len(record.steps):
                self.receive_total(None)
        except (LookupError, ValueError):
            raise record.mismatch() from None

    def _advance(self) -> None:
        if not self.gate.round:
            self._record.begin(self.settings, self.roster, Cost.of(self.gate.ledger, self.settings.schema))
        super()._advance()
        self._record.step(self.gate.round, wire.encode(self.queries), self.gate.transcript)
