"""`dpqr demo`."""

from __future__ import annotations

import argparse
from typing import Any

from dpqr_torch.cli.run_flags import add_run_flags


def register(commands: Any) -> None:
    parser = commands.add_parser("demo", help="fit the paper's simulated design and show the truth beside the estimate")
    parser.set_defaults(run=run)
    add = parser.add_argument
    add("--epsilon", type=float, default=1.0, help="the total privacy budget (default 1)")
    add("--sites", type=int, default=40, help="how many sites share the 20,000 rows (default 40)")
    add("--seed", type=int, metavar="N", help="repeatable noise, which is not secure")
    add_run_flags(parser, "flower")


def run(arguments: argparse.Namespace) -> None:
    import numpy as np

    from dpqr_torch.cli.engines import run_engine
    from dpqr_torch.results.summary import text_table
    from dpqr_torch.settings import Settings, check_whole
    from dpqr_torch.simulation.designs import DEMO_COLUMNS, DEMO_ROWS, demo_table, paper_truth

    sites = check_whole("sites", arguments.sites, 1)
    settings = Settings(
        epsilon=arguments.epsilon,
        delta=1 / DEMO_ROWS,
        scaling="none",
        noise=arguments.noise or "coordinator",
        random_state=arguments.seed,
    )
    print(f"The paper's Model 1: {DEMO_ROWS:,} rows, {DEMO_COLUMNS} columns, t(3) errors, {sites} sites", flush=True)
    result = run_engine(arguments, settings, [demo_table(site, sites) for site in range(sites)])

    names = ["intercept", *result.roster.columns]
    truth, estimate = paper_truth(DEMO_COLUMNS), np.r_[result.intercept, result.slopes[0]]
    rows = [[names[j], f"{truth[j]:g}", f"{estimate[j]:.4f}"] for j in np.flatnonzero(abs(truth) + abs(estimate))]
    print(text_table(["term", "truth", "estimate"], rows))
    print(f"The other {len(names) - len(rows)} coefficients are zero in both.")
    print(f"l2 error {np.linalg.norm(estimate - truth):.4f}, in {result.rounds} rounds")
    print(result.ledger)
