"""The paper's four estimation tables, with default settings, delta = 1/rows and secure noise.

Each column is in a random unit from 1e-3 to 1e5, and offset by up to 2 deviations. The error is that
of the standardised coefficients. With --standardised, the columns stay as they are, and scaling="none".
The fit does not depend on how rows are split among sites, so cells that differ only in that share their runs.
"""

import argparse
import itertools
import warnings
from functools import partial

import numpy as np
from common import print_table, resumable
from printed import EPSILONS, PRINTED

from dpqr_torch import PrivateQuantileRegressor
from dpqr_torch.simulation.designs import ERROR_LAWS, paper_design, paper_response


def run(standardised: bool, rows: int, seed: int) -> list[dict]:
    (x, _, truth), records = paper_design(rows, seed=seed), []
    rng = np.random.default_rng([seed, rows])
    unit, offset = 10 ** (rng.uniform(-3, 5, 500) * (not standardised)), rng.uniform(-2, 2, 500) * (not standardised)
    given, scaling = ((x + offset) * unit).astype(np.float32), "none" if standardised else "auto"
    for model, law in itertools.product((1, 2), ERROR_LAWS):
        y = paper_response(x, truth, law, model == 2, 0.5, np.random.default_rng([seed, len(records)]))
        for epsilon in EPSILONS:
            fit = PrivateQuantileRegressor(epsilon=epsilon, delta=1 / rows, scaling=scaling).fit(given, y)
            error = np.linalg.norm(np.r_[fit.intercept_ + fit.coef_ @ (unit * offset), fit.coef_ * unit] - truth)
            cell = {"model": model, "law": law, "rows": rows, "epsilon": epsilon}
            records.append(cell | {"error": error, "rounds": fit.n_rounds_})
    return records


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=50)
    parser.add_argument("--standardised", action="store_true")
    arguments = parser.parse_args()
    jobs = [(rows, seed) for seed in range(arguments.runs) for rows in (5_000, 10_000, 20_000)]
    runs = resumable("tables" + "-standardised" * arguments.standardised, jobs, partial(run, arguments.standardised))
    means = runs.groupby(["model", "law", "rows", "epsilon"])["error"].mean()
    for table in (1, 2, 3, 4):
        lines, wins = [], 0
        for (number, law, rows, each), printed in PRINTED.items():
            if number == table:
                pairs = list(zip(means[2 - table % 2, law, rows], printed, strict=True))
                wins += sum(ours < theirs for ours, theirs in pairs)
                cells = [(f"{a:.3f} ({b:.3f})" if a < b else f"**{a:.3f} ({b:.3f})**") for a, b in pairs]
                lines.append([law, f"{rows:,}", f"{each:,}", *cells])
        print(f"Table {table}, Model {2 - table % 2}: ours is lower in {wins} of 45 cells.\n")
        print_table(["errors", "rows", "rows a site", *(f"epsilon {epsilon:g}" for epsilon in EPSILONS)], lines)
    by_epsilon = means.unstack().to_numpy()
    worst = np.max(by_epsilon[:, 1:] / np.minimum.accumulate(by_epsilon, axis=1)[:, :-1])
    print(f"No cell's error is over {worst:.2f} times that of its design at a smaller epsilon.")
    print(f"No fit took more than {runs['rounds'].max()} rounds.")


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)  # the smallest cells have too few rows, and say so
    main()
