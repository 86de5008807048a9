"""The flags that say where and how a fit runs. `engines.run_engine` reads them."""

from __future__ import annotations

import argparse


def add_run_flags(parser: argparse.ArgumentParser, engine: str) -> None:
    add = parser.add_argument_group("where the fit runs").add_argument
    add(
        "--engine",
        choices=("local", "flower"),
        default=engine,
        help=f"one process, or Flower's Simulation Engine (default {engine})",
    )
    add("--timeout", type=float, default=600.0, metavar="SECONDS", help="Flower's wait for a site (default 600)")
