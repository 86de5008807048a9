"""`dpqr fit --study`: the Strategy runs in that command's own process, over the study's SuperLink."""

from __future__ import annotations

import json
import logging
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path

import httpx
from filelock import FileLock
from flwr.serverapp import Grid

from dpqr_torch.engine.commands import Command, command_key, given
from dpqr_torch.engine.record import open_record
from dpqr_torch.engine.resuming import HOW_TO_RESUME, RECORD, RESTART, holding, is_held
from dpqr_torch.errors import InputError, RunError
from dpqr_torch.estimator import PrivateQuantileRegressor
from dpqr_torch.results.result import Result
from dpqr_torch.settings import Settings
from dpqr_torch.sites import absent, listing, matched, repeated
from dpqr_torch.storage import move, write_whole
from flower_app.coordinator.overview import RESULT, known_budgets
from flower_app.coordinator.strategy import DPQRStrategy
from flower_app.coordinator.study import Study
from flower_app.enrolment import Card
from flower_app.internals import Link, Tasks, project_file
from flower_app.launch.processes import POLL_SECONDS
from flower_app.launch.proxies import spare_loopback_from_proxies
from flower_app.signatures import signer

_SERVE_SECONDS = 5  # allowed for a `dpqr study serve` that was started at the same moment
_COMMAND = "command.json"


@dataclass(frozen=True)
class Fit:
    """One command. Its run lives in a folder of the study that is named after all of these.

    `noise` and `sites` are None unless the command names them. The sites' rules then decide who adds
    the noise, and a new run is at all the enrolled sites.
    """

    study: Study
    settings: Settings
    response: str
    mask: bool
    out: Path
    noise: str | None = None
    sites: Sequence[str] | None = None

    def run(
        self, timeout: float, restart: bool, say: Callable[[str], object], on_round: Callable[[int], object]
    ) -> Result:
        enrolled = {card.name: card for card in self.study.cards().values()}
        if not enrolled:
            raise InputError("the study has no sites. `dpqr study add` enrols them")
        sites, out = self._chosen(list(enrolled)), str(self.out.resolve())
        asked = given(self.settings, noise=self.noise, sites=self.sites and sites), self.response, self.mask
        folder = self.study.runs / command_key(*asked, out)
        command = Command(command_key(*asked), out, str(folder), sites)
        if not (restart or (folder / RECORD).exists() or (folder / RESULT).exists()):
            command.check_no_twin(self.study.runs.glob(f"*/{_COMMAND}"))
        with holding(folder, "the same fit is already running"):
            if restart and (folder / RECORD).exists():
                _set_aside(folder)
            if (folder / RESULT).exists():
                return _earlier_result(folder, sites, say)
            if resuming := (folder / RECORD).exists():
                command = replace(command, sites=_own_sites(folder, list(enrolled)) or sites)
                say(
                    f"Resuming this command's unfinished run at site {listing(command.sites)}. It is charged only once."
                )
            try:
                self._fit(command, [enrolled[name] for name in command.sites], timeout, say, on_round)
            except InputError as error:
                if resuming:
                    raise InputError(f"the unfinished run cannot resume: {error}. {RESTART}") from None
                raise
            except KeyboardInterrupt:
                if (folder / RECORD).exists():
                    say(HOW_TO_RESUME)
                raise
            return Result.load(folder / RESULT)

    def _chosen(self, enrolled: Sequence[str]) -> list[str]:
        if self.sites is None:
            return sorted(enrolled)
        if twice := repeated(self.sites):
            raise InputError(f"--sites names {listing(twice)} twice")
        found = matched(self.sites, enrolled)
        if unknown := absent(self.sites, list(found)):
            raise InputError(f"--sites names {listing(unknown)}, and the study's sites are {listing(enrolled)}")
        return sorted(found.values())

    def _fit(
        self,
        command: Command,
        cards: Sequence[Card],
        timeout: float,
        say: Callable[[str], object],
        on_round: Callable[[int], object],
    ) -> None:
        folder, link = Path(command.folder), self._wait_for(cards, timeout, say)
        command.save(folder / _COMMAND)

        def round_done(number: int) -> None:
            self._note_budgets(strategy)
            on_round(number)

        estimator = PrivateQuantileRegressor(**vars(self.settings))
        strategy = DPQRStrategy(
            estimator,
            sites=command.sites,
            record=folder / RECORD,
            on_round=round_done,
            mask=self.mask,
            response=self.response,
            follow_sites=self.noise is None,
            on_wait=say,
        )
        try:
            with _warnings_to(say), self._grid(link, cards) as grid:
                strategy.start(grid, timeout=timeout)
                estimator.save(folder / RESULT)
        except (RunError, httpx.HTTPError) as error:
            cause = error if isinstance(error, RunError) else "the study's server has stopped"
            raise RunError(f"{cause}. The same command resumes the run") from None
        finally:
            self._note_budgets(strategy)
        replace(command, finished=_time(datetime.now(UTC))).save(folder / _COMMAND)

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
        now = _time(datetime.now(UTC))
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


def _time(moment: datetime) -> str:
    return moment.isoformat(timespec="seconds")


def _earlier_result(folder: Path, sites: Sequence[str], say: Callable[[str], object]) -> Result:
    """Return a finished run's result, and say when and where it was fitted. A new run would be at these `sites`."""
    result, command = Result.load(folder / RESULT), Command.load(folder / _COMMAND)
    if command is not None and command.finished:
        when = command.finished
    else:  # release 0.2.0 kept no note
        when = _time(datetime.fromtimestamp((folder / RESULT).stat().st_mtime, UTC))
    then = list(result.roster.sites)
    say(f"This fit was run on {when} at site {listing(then)}, on their files as they were then.")
    say("Its result is given again at no cost. --restart runs it anew, at a new charge.")
    if sorted(then) != sorted(sites):
        say(f"Warning: the study's sites have changed since. They are now {listing(sites)}.")
    return result


def _own_sites(folder: Path, enrolled: Sequence[str]) -> list[str]:
    """Return the sites of an unfinished run, whoever has been enrolled since."""
    try:
        with open_record(folder / RECORD) as record:
            if record.about is not None:
                sites = list(record.roster.sites)
            else:  # it has only been put to the operators
                sites = command.sites if (command := Command.load(folder / _COMMAND)) else []
        if gone := absent(sites, enrolled):
            raise InputError(f"site {listing(gone)} is no longer enrolled")
    except InputError as error:
        raise InputError(f"the unfinished run cannot resume: {error}. {RESTART}") from None
    return sites


def _set_aside(folder: Path) -> None:
    """Keep a run's files in another folder, and so free the command's for a new run."""
    aside = Path(tempfile.mkdtemp(prefix=f"{folder.name}-", dir=folder.parent))
    for name in (RESULT, RECORD):
        with suppress(FileNotFoundError):
            move(folder / name, aside / name)
