"""The flags that say where and how a fit runs. `engines.run_engine` reads them."""

from __future__ import annotations

import argparse
from pathlib import Path


def add_run_flags(parser: argparse.ArgumentParser, engine: str) -> None:
    add = parser.add_argument_group("where the fit runs").add_argument
    add(
        "--engine",
        choices=("local", "flower"),
        default=engine,
        help=f"one process, or Flower's Simulation Engine (default {engine})",
    )
    add(
        "--noise",
        choices=("coordinator", "sites"),
        help="who adds the noise (default: the coordinator, unless a study's site requires that the sites do)",
    )
    add(
        "--timeout",
        type=float,
        default=600.0,
        metavar="SECONDS",
        help="the wait for a site or its approval (default 600)",
    )
    add("--no-mask", action="store_true", help="let Flower's server see each site's sums, and not only their total")
    add = parser.add_argument_group("a budget that lasts across runs").add_argument
    add("--ledger", type=Path, metavar="FILE", help="charge the run to this file, and refuse it if it passes the total")
    add("--total-epsilon", type=float, metavar="E", help="the total of a new ledger")
    add("--total-delta", type=float, metavar="D", help="the delta of a new ledger's total (default 1e-6)")
