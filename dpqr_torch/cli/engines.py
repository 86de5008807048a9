"""Runs a fit on the chosen engine, with a progress bar on standard error."""

from __future__ import annotations

import argparse
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from importlib.util import find_spec

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from dpqr_torch.engine.commands import Command
from dpqr_torch.engine.coordinator import Coordinator
from dpqr_torch.engine.local import run_local
from dpqr_torch.engine.record import Record
from dpqr_torch.engine.resuming import KeptRun
from dpqr_torch.errors import InputError
from dpqr_torch.privacy.lasting import Cost, LastingLedger, new_run_id
from dpqr_torch.privacy.site_noise import noise_multiple
from dpqr_torch.results.result import Result
from dpqr_torch.settings import Settings, check_number
from dpqr_torch.sites import Roster, Table
from dpqr_torch.tables.files import SiteFiles

_CONSOLE = partial(Console, stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)


def run_engine(
    flags: argparse.Namespace,
    settings: Settings,
    tables: Sequence[Table],
    files: SiteFiles | None = None,
    kept: KeptRun | None = None,
    command: Command | None = None,
) -> Result:
    """Fit `tables`, resumably if `kept`. Flower's clients read them again from `files`, or else draw the demo's."""
    timeout = check_number("timeout", flags.timeout)
    if flags.engine == "flower" and find_spec("ray") is None:
        raise InputError("Flower's Simulation Engine needs Ray, which is not installed. Use --engine local")
    # For Flower too: this finds bad input before the engine takes its time to start.
    roster = Roster.of([table.info for table in tables])
    if settings.noise == "sites" and math.isfinite(settings.epsilon) and flags.engine == "flower" and flags.no_mask:
        roster = replace(roster, noise_multiple=noise_multiple([False] * len(tables)))
    coordinator = Coordinator(settings, roster)
    finish: Callable[[Callable[[int], object]], Result]
    if kept is not None:
        resumed = kept.has_spent()
        finish = kept.begin(coordinator, tables)
        if command is not None:
            command.save(kept.note)
        if resumed:
            _CONSOLE().print(f"Resuming run {Record(kept.record).run[:8]}, which is not charged again.")
    else:
        if (ledger := ledger_of(flags)) is not None:
            ledger.charge(new_run_id(), Cost.of(coordinator.gate.ledger))
        finish = partial(run_local, coordinator, [table.rows(coordinator.roster.columns) for table in tables])
    if flags.engine == "flower":
        from flower_app.launch.simulation import simulate

        finish = partial(simulate, settings, files, len(tables), timeout, mask=not flags.no_mask, kept=kept)
    for note in coordinator.warnings:
        _CONSOLE().print(f"Warning: {note}")
    return _with_progress(finish, coordinator.most_rounds + 1)


def run_study(flags: argparse.Namespace, settings: Settings) -> Result:
    """Fit at the sites of a study that is being served."""
    from flower_app.coordinator.fitting import Fit
    from flower_app.coordinator.study import Study

    fit = Fit(Study(flags.study), settings, flags.response, not flags.no_mask, flags.out, flags.noise, flags.sites)
    timeout = check_number("timeout", flags.timeout)
    return _with_progress(partial(fit.run, timeout, flags.restart, _CONSOLE().print), None)


def ledger_of(flags: argparse.Namespace) -> LastingLedger | None:
    if flags.ledger is None:
        if (flags.total_epsilon, flags.total_delta) != (None, None):
            raise InputError("a total needs --ledger FILE, which keeps it")
        return None
    ledger = LastingLedger(flags.ledger, flags.total_epsilon, flags.total_delta)
    if "out" in flags and flags.out.resolve() == ledger.path:
        raise InputError(f"--out would overwrite the ledger {flags.ledger}")
    return ledger


def _with_progress(finish: Callable[[Callable[[int], object]], Result], most_rounds: int | None) -> Result:
    """A run whose length is not known is a deployed one. It is slow, so a log gets a line for each round."""
    console = _CONSOLE()
    with Progress(TextColumn("{task.description}"), BarColumn(), TimeElapsedColumn(), console=console) as progress:
        task = progress.add_task("starting", total=most_rounds)

        def show(rounds: int) -> None:
            progress.update(task, completed=rounds, description=f"round {rounds}")
            if most_rounds is None and not console.is_terminal:
                console.print(f"round {rounds} is done")

        result = finish(show)
        progress.update(task, total=result.rounds, completed=result.rounds, description=f"{result.rounds} rounds")
    return result
