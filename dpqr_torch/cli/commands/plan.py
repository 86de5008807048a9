"""`dpqr plan`."""

from __future__ import annotations

import argparse
import math
from typing import TYPE_CHECKING, Any

from dpqr_torch.errors import InputError

if TYPE_CHECKING:
    from dpqr_torch.engine.coordinator import Coordinator
    from dpqr_torch.settings import Settings
    from dpqr_torch.simulation.planning import Scenario


def register(commands: Any) -> None:
    parser = commands.add_parser("plan", help="simulate what several budgets would buy, before any is spent")
    parser.set_defaults(run=run)
    add = parser.add_argument
    add("--rows", type=int, required=True, help="at all sites together")
    add("--columns", type=int, help="after levels and interactions are expanded (default: the schema's)")
    add("--schema", metavar="FILE", help="simulate these columns, and ask for the intervals of all")
    add("--sparsity", type=int, help="how many columns matter (default 5)")
    add("--complete", type=float, default=1.0, metavar="SHARE", help="the share of rows that are complete (default 1)")
    add("--weight-ratio", type=float, metavar="R", help="with survey weights: the largest over their mean")
    add("--noise", choices=["coordinator", "sites"], default="coordinator", help="who adds it (default coordinator)")
    add(
        "--sites", type=int, metavar="M", help="how many sites share the rows (default 3 if they add the noise, else 1)"
    )
    add("--quantile", default="0.5", help="a level between 0 and 1, or several with commas (default 0.5)")
    add("--epsilon", default="0.25,0.5,1,2,inf", help="the budgets to compare (default 0.25,0.5,1,2,inf)")
    add("--delta", type=float, help="default: the smaller of 1e-6 and 0.01/rows")
    add(
        "--signal",
        type=float,
        default=0.5,
        help="each true slope, in error deviations a column deviation (default 0.5)",
    )
    add(
        "--max-nonzero",
        type=int,
        metavar="S",
        help="the most non-zero slopes (default: twice the sparsity, or all terms)",
    )
    add("--no-inference", action="store_true", help="give the whole budget to the fit, and none to intervals")
    add("--runs", type=int, default=5, help="simulated fits for each budget (default 5)")


def run(arguments: argparse.Namespace) -> None:
    from dpqr_torch.settings import check_whole

    scenario, budgets = _study(arguments)
    planned = [scenario.coordinator(settings) for settings in budgets]
    runs = check_whole("runs", arguments.runs, 1)
    print(
        f"{scenario.rows:,} rows and {scenario.columns:,} columns, {scenario.sparsity} of them with a slope of "
        f"{scenario.signal:g}. Each budget had {runs} simulated fits."
    )
    print(_outlook_table(scenario, budgets, runs))
    for coordinator in planned:
        for warning in coordinator.warnings:
            print(f"Warning: {warning}")
    if arguments.noise == "sites":
        print(_noise_note(scenario.sites))
    print("The error is relative to the true slopes, so answering zero scores 100%. Epsilon inf adds no noise.")
    print("The numbers and errors are normal, with deviation 1. Rare or skewed columns need more rows.")
    print(f"\nWhere the budget goes. What a stage does not need goes to those after it.\n{_schedule_table(planned)}")


def _study(arguments: argparse.Namespace) -> tuple[Scenario, list[Settings]]:
    from dpqr_torch.schema import layout_of, schema_text
    from dpqr_torch.settings import Settings, parse_quantile
    from dpqr_torch.simulation.planning import Scenario

    schema = schema_text(arguments.schema)
    layout = layout_of(schema)
    columns = len(layout.terms) if arguments.columns is None else arguments.columns
    if arguments.columns is None and not columns:
        raise InputError("give --columns, or a --schema that declares its columns")
    if layout.rules.weight.column and arguments.weight_ratio is None:
        raise InputError("the schema has survey weights, so give --weight-ratio: the largest over their mean")
    sparsity = min(5, columns) if arguments.sparsity is None else arguments.sparsity
    sites = (3 if arguments.noise == "sites" else 1) if arguments.sites is None else arguments.sites
    scenario = Scenario(
        arguments.rows, columns, sparsity, arguments.signal, sites, arguments.complete, arguments.weight_ratio
    )
    most, inference = (columns, "all") if schema else (2 * sparsity, "selected")
    return scenario, [
        Settings(
            quantile=parse_quantile(arguments.quantile),
            epsilon=epsilon,
            delta=arguments.delta,
            max_nonzero=most if arguments.max_nonzero is None else arguments.max_nonzero,
            inference=None if arguments.no_inference else inference,
            schema=schema,
            noise=arguments.noise,
        )
        for epsilon in _epsilons(arguments.epsilon)
    ]


def _outlook_table(scenario: Scenario, budgets: list[Settings], runs: int) -> str:
    from rich.console import Console
    from rich.progress import track

    from dpqr_torch.results.summary import text_table

    rows = []
    for settings in track(budgets, "simulating", console=Console(stderr=True), transient=True):
        for level, outlook in zip(settings.levels, scenario.outlook(settings, runs), strict=True):
            row = {"epsilon": f"{settings.epsilon:g}", "quantile": f"{level:g}", "error": f"{outlook.error:.0%}"}
            row |= {"true columns found": f"{outlook.found:.0%}", "false columns": f"{outlook.false:.1f}"}
            if settings.infers:
                row["95% interval width"] = f"{outlook.width:.3g}" if math.isfinite(outlook.width) else "none"
            if settings.inference == "all":
                row["intervals given"] = f"{outlook.given:.0f} of {scenario.columns + 1}"
            rows.append(row | {"warned": f"{outlook.warned:.0%}"})
    return text_table(list(rows[0]), [list(row.values()) for row in rows])


def _schedule_table(planned: list[Coordinator]) -> str:
    from dpqr_torch.protocol.schedule import STAGES
    from dpqr_torch.results.summary import text_table

    shares = [coordinator.plan.schedule.shares for coordinator in planned]
    rows = [
        [purpose, *(f"{own[stage]:.0%}" if stage in own else "-" for own in shares)]
        for stage, purpose in STAGES.items()
        if any(stage in own for own in shares)
    ]
    return text_table(["at epsilon", *(f"{coordinator.settings.epsilon:g}" for coordinator in planned)], rows)


def _noise_note(sites: int) -> str:
    if sites < 3:
        return f"With fewer than three sites, each adds the whole noise, so its variance is {sites} times the least."
    return (
        f"The {sites} sites are taken to hold each other's cards, so the noise's variance is {sites / (sites - 1):.2f} "
        f"times the least. Without cards it is {sites} times. The cure is `dpqr site trust` at each site."
    )


def _epsilons(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise InputError(f"epsilon must be numbers with commas between them, not {text!r}") from None
