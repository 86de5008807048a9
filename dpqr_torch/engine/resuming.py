"""What a fit on local files keeps while it runs, so that the same command resumes it and pays once."""

from __future__ import annotations

import hmac
import secrets
import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path

from filelock import FileLock, Timeout

from dpqr_torch.engine.coordinator import Coordinator
from dpqr_torch.engine.local import run_local
from dpqr_torch.engine.record import Record, RecordedCoordinator, history, open_record
from dpqr_torch.errors import InputError
from dpqr_torch.privacy.consent import Consent, rows_digest
from dpqr_torch.privacy.lasting import Cost, LastingLedger
from dpqr_torch.privacy.progress import give_up
from dpqr_torch.privacy.terms import HANDSHAKE_ROUND, Terms
from dpqr_torch.results.result import Result
from dpqr_torch.sites import Table
from dpqr_torch.storage import write_whole

RESTART = "--restart gives it up and starts a new run, at a new charge"
HOW_TO_RESUME = "The same command, with the same --out and without --restart, resumes this run and pays only once."
RECORD = "record"
"""The name of the record in a run's folder."""


@contextmanager
def holding(folder: Path, busy: str) -> Iterator[None]:
    """Make a private folder, and be its only user. `busy` is the error if there is another."""
    with ExitStack() as held:
        try:
            folder.mkdir(mode=0o700, exist_ok=True)
            held.enter_context(FileLock(folder / "lock", timeout=1, mode=0o600))  # `is_held` takes it for a moment
        except Timeout:
            raise InputError(busy) from None
        except OSError as error:
            raise InputError(f"cannot write {folder}: {error.strerror}") from None
        yield


def is_held(folder: Path) -> bool:
    if not folder.is_dir():
        return False
    try:
        with FileLock(folder / "lock", timeout=0.2, mode=0o600):
            return False
    except Timeout:
        return True


@dataclass(frozen=True)
class KeptRun:
    """A run's `folder`, and the ledger that pays for it. This process stands for all its sites."""

    folder: Path
    ledger: LastingLedger | None
    response: str

    @property
    def record(self) -> Path:
        return self.folder / RECORD

    @property
    def state(self) -> Path:
        """Where the sites note how far the run has come. That stays with the ledger if the record is copied."""
        return self.folder if self.ledger is None else self.ledger.path.with_name(f"{self.ledger.path.name}.runs")

    @property
    def note(self) -> Path:
        """Where the run's `Command` is."""
        return self.state / f"command{self.folder.name}.json"

    def notes_nearby(self) -> list[Path]:
        """Return the notes of the ledger's runs, or without one, of those beside this run and in the current folder."""
        if self.ledger is not None:
            return sorted(self.state.glob("command*.json"))
        return [note for place in (self.folder.parent, Path()) for note in sorted(place.glob(".dpqr-*/command*.json"))]

    def begin(self, fresh: Coordinator, tables: Sequence[Table]) -> Callable[[Callable[[int], object]], Result]:
        """Start the record or check the rows against it, and charge once. Return what finishes the run locally."""
        settings, roster, cost = fresh.settings, fresh.roster, Cost.of(fresh.gate.ledger, fresh.settings.schema)
        consent, digest = Consent("", self.state), self._digest(tables)
        with open_record(self.record, self.response) as record:
            if self.ledger is not None:
                (account := self.ledger.read()).check_unit(cost.unit)
                cost.check_within(account.rho_left(without=record.run), f"the total of {self.ledger.path}")
                self.ledger.open()
            self.state.mkdir(mode=0o700, exist_ok=True)
            seeded, private = settings.random_state is not None, fresh.gate.ledger.private
            terms = Terms(record.run, len(tables), settings.schema, seeded, private, bool(record.releases), cost=cost)
            try:
                record.begin(settings, roster, cost)
                if not record.finished:
                    consent.join(terms, digest, cost.unit)
            except InputError as error:
                raise InputError(f"the unfinished run in {self.folder} cannot resume: {error}. {RESTART}") from None
            if self.ledger is not None:
                self.ledger.charge(record.run, cost)

        def finish(on_round: Callable[[int], object]) -> Result:
            def step(rounds: int) -> None:
                now = replace(terms, round=rounds + 1, history=history(coordinator.gate.transcript))
                if coordinator.result is None:
                    consent.admit(now, digest)
                else:
                    consent.close(now)
                on_round(rounds)

            with open_record(self.record, self.response) as record:
                coordinator = RecordedCoordinator(settings, roster, record)
                step(HANDSHAKE_ROUND + coordinator.gate.round)
                return run_local(coordinator, [table.rows(roster.columns) for table in tables], step)

        return finish

    def end(self) -> None:
        """Close the run wherever it is still open, and remove its record."""
        with suppress(InputError):  # a damaged record names no run
            if self.record.exists() and self.state.is_dir():
                give_up(self.state, Record(self.record).run)
        self.record.unlink(missing_ok=True)

    def _digest(self, tables: Sequence[Table]) -> str:
        """The state can outlast the run's folder. Without the key in that, no guess of a cell can be checked."""
        if not (key := self.folder / "rows.key").exists():
            write_whole(key, secrets.token_hex(32), private=True)
        return hmac.new(key.read_bytes(), " ".join(map(rows_digest, tables)).encode(), "sha256").hexdigest()

    def has_spent(self) -> bool:
        """Say whether there is a release or a charge, which starting again would repeat."""
        try:
            record = Record(self.record)
            return bool(record.releases) or (self.ledger is not None and record.run in self.ledger.read().runs)
        except InputError:
            return self.record.exists()


@contextmanager
def kept_run(run: KeptRun, restart: bool) -> Iterator[None]:
    """Hold the run's folder. It goes when the block ends well, or when the run has spent nothing."""
    with holding(run.folder, "the same fit is already running"):
        if restart:
            run.end()
        try:
            yield
            run.end()
        finally:
            if not (run.record.exists() and run.has_spent()):
                run.note.unlink(missing_ok=True)
                shutil.rmtree(run.folder, ignore_errors=True)  # on Windows the open lock stays
