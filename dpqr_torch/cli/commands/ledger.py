"""`dpqr ledger`."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any


def register(commands: Any) -> None:
    parser = commands.add_parser("ledger", help="show what a lasting ledger has spent and what is left")
    parser.set_defaults(run=run)
    parser.add_argument("file", type=Path, metavar="FILE", help="the file of --ledger, or of a site's ledger-path")


def run(arguments: argparse.Namespace) -> None:
    from dpqr_torch.privacy.accounting import epsilon_for
    from dpqr_torch.privacy.lasting import LastingLedger, epsilon_left
    from dpqr_torch.results.summary import printable, text_table

    account = LastingLedger(arguments.file).read()
    rows = [
        [charge.time, name[:8], f"{charge.epsilon:.6g}", f"{charge.delta:.3g}", f"{charge.rho:.4g}"]
        for name, charge in account.runs.items()
    ]
    print(text_table(["time", "run", "epsilon", "delta", "rho"], rows) if rows else "No run has been charged.")
    spent, left, delta = account.rho_spent(), account.rho_left(), account.delta
    unit = f" for each {printable(account.unit)}" if account.unit else ""
    print(f"Total: epsilon = {account.epsilon:g} at delta = {delta:g} (rho = {account.rho:.4g}){unit}")
    print(f"Spent: epsilon = {epsilon_for(spent, delta):.4g} (rho = {spent:.4g})")
    print(f"Left:  one run of epsilon = {epsilon_left(left, delta):g}, or several smaller ones (rho = {left:.4g})")
