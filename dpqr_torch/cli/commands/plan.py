"""`dpqr plan`."""

from __future__ import annotations

import argparse
import math
from typing import Any

from dpqr_torch.errors import InputError


def register(commands: Any) -> None:
    parser = commands.add_parser("plan", help="simulate what several budgets would buy, before any is spent")
    parser.set_defaults(run=run)
    add = parser.add_argument
    add("--rows", type=int, required=True, help="at all sites together")
    add("--columns", type=int, required=True, help="after levels and interactions are expanded")
    add("--sparsity", type=int, default=5, help="how many columns matter (default 5)")
    add("--quantile", default="0.5", help="a level between 0 and 1, or several with commas (default 0.5)")
    add("--epsilon", default="0.25,0.5,1,2,inf", help="the budgets to compare (default 0.25,0.5,1,2,inf)")
    add("--delta", type=float, help="default: the smaller of 1e-6 and 0.01/rows")
    add(
        "--signal",
        type=float,
        default=0.5,
        help="each true slope, in error deviations a column deviation (default 0.5)",
    )
    add("--max-nonzero", type=int, metavar="S", help="the most non-zero slopes (default: twice the sparsity)")
    add("--no-inference", action="store_true", help="give the whole budget to the fit, and none to intervals")
    add("--runs", type=int, default=5, help="simulated fits for each budget (default 5)")


def run(arguments: argparse.Namespace) -> None:
    from rich.console import Console
    from rich.progress import track

    from dpqr_torch.results.summary import text_table
    from dpqr_torch.settings import Settings, check_whole, parse_quantile
    from dpqr_torch.simulation.planning import Scenario

    scenario = Scenario(arguments.rows, arguments.columns, arguments.sparsity, arguments.signal)
    runs, intervals = check_whole("runs", arguments.runs, 1), not arguments.no_inference
    budgets = [
        Settings(
            quantile=parse_quantile(arguments.quantile),
            epsilon=epsilon,
            delta=arguments.delta,
            max_nonzero=2 * scenario.sparsity if arguments.max_nonzero is None else arguments.max_nonzero,
            inference="selected" if intervals else None,
        )
        for epsilon in _epsilons(arguments.epsilon)
    ]
    rows = []
    for settings in track(budgets, "simulating", console=Console(stderr=True), transient=True):
        for level, outlook in zip(settings.levels, scenario.outlook(settings, runs), strict=True):
            error, found, false, width, warned = outlook
            row = [f"{settings.epsilon:g}", f"{level:g}", f"{error:.0%}", f"{found:.0%}", f"{false:.1f}"]
            rows.append(row + [f"{width:.3g}" if math.isfinite(width) else "none"] * intervals + [f"{warned:.0%}"])
    print(
        f"{scenario.rows:,} rows and {scenario.columns:,} columns, {scenario.sparsity} of them with a slope of "
        f"{scenario.signal:g}. Each budget had {runs} simulated fits."
    )
    header = ["epsilon", "quantile", "error", "true columns found", "false columns"]
    print(text_table(header + ["95% interval width"] * intervals + ["warned"], rows))
    for settings in budgets:
        for warning in scenario.warnings_for(settings):
            print(f"Warning: {warning}")
    print("The error is relative to the true slopes, so answering zero scores 100%. Epsilon inf adds no noise.")
    print("The columns and errors are normal, with deviation 1. Rare or skewed columns need more rows.")


def _epsilons(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise InputError(f"epsilon must be numbers with commas between them, not {text!r}") from None
