"""`dpqr fit --study`: the Strategy runs in that command's own process, over the study's SuperLink."""

from __future__ import annotations

import json
import logging
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from datetime import UTC, datetime
from pathlib import Path

import httpx
from filelock import FileLock
from flwr.serverapp import Grid

from dpqr_torch.engine.resuming import RESTART, command_key, holding, is_held
from dpqr_torch.errors import InputError, RunError
from dpqr_torch.estimator import PrivateQuantileRegressor
from dpqr_torch.results.result import Result
from dpqr_torch.settings import Settings
from dpqr_torch.sites import listing
from dpqr_torch.storage import write_whole
from flower_app.coordinator.overview import RECORD, RESULT, known_budgets
from flower_app.coordinator.strategy import DPQRStrategy
from flower_app.coordinator.study import Study
from flower_app.enrolment import Card
from flower_app.internals import Link, Tasks, project_file
from flower_app.launch.processes import POLL_SECONDS
from flower_app.launch.proxies import spare_loopback_from_proxies
from flower_app.signatures import signer

_SERVE_SECONDS = 5  # allowed for a `dpqr study serve` that was started at the same moment


@dataclass(frozen=True)
class Fit:
    """One command. Its run lives in a folder of the study that is named after all of these."""

    study: Study
    settings: Settings
    response: str
    mask: bool
    out: Path

    def run(
        self, timeout: float, restart: bool, say: Callable[[str], object], on_round: Callable[[int], object]
    ) -> Result:
        cards = list(self.study.cards().values())
        if not cards:
            raise InputError("the study has no sites. `dpqr study add` enrols them")
        folder = self.study.runs / command_key(asdict(self.settings), self.response, self.mask, str(self.out.resolve()))
        with holding(folder, "the same fit is already running"):
            if restart and (folder / RECORD).exists():
                _set_aside(folder)
            if (folder / RESULT).exists():
                say("This fit has been run before, so its result is given again at no cost. --restart runs it anew.")
                return Result.load(folder / RESULT)
            link = self._wait_for(cards, timeout, say)
            if resuming := (folder / RECORD).exists():
                say("Resuming this command's unfinished run, which is not charged again.")
            try:
                with _warnings_to(say), self._grid(link, cards) as grid:
                    self._drive(grid, [card.name for card in cards], folder, timeout, on_round)
            except InputError as error:
                if resuming:
                    raise InputError(f"the unfinished run cannot resume: {error}. {RESTART}") from None
                raise
            except (RunError, httpx.HTTPError) as error:
                cause = error if isinstance(error, RunError) else "the study's server has stopped"
                raise RunError(f"{cause}. The same command resumes the run") from None
            return Result.load(folder / RESULT)

    def _drive(
        self, grid: Grid, sites: Sequence[str], folder: Path, timeout: float, on_round: Callable[[int], object]
    ) -> None:
        def round_done(number: int) -> None:
            self._note_budgets(strategy)
            on_round(number)

        estimator = PrivateQuantileRegressor(**vars(self.settings))
        strategy = DPQRStrategy(
            estimator, sites=sites, record=folder / RECORD, on_round=round_done, mask=self.mask, response=self.response
        )
        try:
            strategy.start(grid, timeout=timeout)
        finally:
            self._note_budgets(strategy)
        estimator.save(folder / RESULT)

    @contextmanager
    def _grid(self, link: Link, cards: Sequence[Card]) -> Iterator[Grid]:
        """Start a Flower run whose app holds no code."""
        tasks = Tasks(link.address, self.study.secret.read_bytes(), link.certificate)
        with FileLock(self.study.runs / "starting.lock", mode=0o600) as starting:  # or two fits take each other's run
            run = link.submit({"pyproject.toml": project_file({"response": self.response}).encode()})
            with tasks.grid(run, {card.identity for card in cards}, signer(self.study.key, run)) as grid:
                starting.release()
                yield grid

    def _wait_for(self, cards: Sequence[Card], timeout: float, say: Callable[[str], object]) -> Link:
        """Return the SuperLink, once every enrolled site is connected to it."""
        spare_loopback_from_proxies()
        began, told = time.monotonic(), ""
        while True:
            waited, awaited = time.monotonic() - began, "the study's server to start"
            if (address := self.study.link_address()) is not None:
                with suppress(httpx.HTTPError):
                    online = (link := Link(address, self.study.certificate.read_bytes())).nodes()
                    if not (missing := [card.name for card in cards if not online.get(card.identity)]):
                        return link
                    awaited = f"site {listing(missing)} to connect"
            elif waited > _SERVE_SECONDS and not is_held(self.study.home):
                raise InputError("the study is not being served. Start `dpqr study serve` first")
            if waited > timeout:
                raise RunError(f"waited {timeout:g} seconds for {awaited}")
            if awaited != told:
                say(f"Waiting for {(told := awaited)}.")
            time.sleep(POLL_SECONDS)

    def _note_budgets(self, strategy: DPQRStrategy) -> None:
        now = datetime.now(UTC).isoformat(timespec="seconds")
        news = {name: {"rho": rho, "unit": strategy.unit, "time": now} for name, rho in strategy.rho_left.items()}
        write_whole(self.study.budgets, json.dumps({**known_budgets(self.study), **news}), private=True)


@contextmanager
def _warnings_to(say: Callable[[str], object]) -> Iterator[None]:
    """Show Flower's warnings as the command's own, and none of its other news."""

    class Teller(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            say(f"Warning: {record.getMessage()}")

    logger = logging.getLogger("flwr")
    usual, logger.handlers = logger.handlers, [Teller(logging.WARNING)]
    try:
        yield
    finally:
        logger.handlers = usual


def _set_aside(folder: Path) -> None:
    """Keep a run's files in another folder, and so free the command's for a new run."""
    aside = Path(tempfile.mkdtemp(prefix=f"{folder.name}-", dir=folder.parent))
    for name in (RESULT, RECORD):
        with suppress(FileNotFoundError):
            (folder / name).rename(aside / name)
