"""Runs a fit on the chosen engine, with a progress bar on standard error."""

from __future__ import annotations

import argparse
from collections.abc import Sequence

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from dpqr_torch.engine.coordinator import Coordinator
from dpqr_torch.engine.local import run_local
from dpqr_torch.errors import InputError
from dpqr_torch.privacy.lasting import Cost, LastingLedger, new_run_id
from dpqr_torch.results.result import Result
from dpqr_torch.settings import Settings, check_number
from dpqr_torch.sites import Roster, Table
from dpqr_torch.tables.files import SiteFiles


def run_engine(
    flags: argparse.Namespace, settings: Settings, tables: Sequence[Table], files: SiteFiles | None = None
) -> Result:
    """Fit `tables`. Flower's clients read them again from `files`, or draw the demo's if there are none."""
    timeout = check_number("timeout", flags.timeout)
    # For Flower too: this finds bad input before the engine takes its time to start.
    coordinator = Coordinator(settings, Roster.of([table.info for table in tables]))
    _charge(flags, Cost.of(coordinator.gate.ledger))
    console = Console(stderr=True, markup=False, highlight=False, soft_wrap=True)
    for note in coordinator.warnings:
        console.print(f"Warning: {note}")
    with Progress(TextColumn("{task.description}"), BarColumn(), TimeElapsedColumn(), console=console) as progress:
        task = progress.add_task("starting", total=coordinator.most_rounds + 1)

        def show(rounds: int) -> None:
            progress.update(task, completed=rounds, description=f"round {rounds}")

        if flags.engine == "flower":
            from flower_app.launch.simulation import simulate

            result = simulate(settings, files, len(tables), timeout, show)
        else:
            result = run_local(coordinator, [table.rows(coordinator.roster.columns) for table in tables], show)
        progress.update(task, total=result.rounds, completed=result.rounds, description=f"{result.rounds} rounds")
    return result


def _charge(flags: argparse.Namespace, cost: Cost) -> None:
    if flags.ledger is None:
        if (flags.total_epsilon, flags.total_delta) != (None, None):
            raise InputError("a total needs --ledger FILE, which keeps it")
        return
    ledger = LastingLedger(flags.ledger, flags.total_epsilon, flags.total_delta)
    if "out" in flags and flags.out.resolve() == ledger.path:
        raise InputError(f"--out would overwrite the ledger {flags.ledger}")
    ledger.charge(new_run_id(), cost)
