"""The paper's four estimation tables, with scaling="none", delta = 1/rows and default settings.

The fit does not depend on how rows are split among sites, so cells that differ only in that share their runs.
"""

import argparse
import itertools

import numpy as np
from common import l2_error, print_table, resumable
from printed import EPSILONS, PRINTED

from dpqr_torch import PrivateQuantileRegressor
from dpqr_torch.simulation.designs import ERROR_LAWS, paper_design, paper_response


def run(rows: int, seed: int) -> list[dict]:
    (x, _, truth), records = paper_design(rows, seed=seed), []
    for model, law in itertools.product((1, 2), ERROR_LAWS):
        y = paper_response(x, truth, law, model == 2, 0.5, np.random.default_rng([seed, len(records)]))
        for epsilon in EPSILONS:
            fit = PrivateQuantileRegressor(epsilon=epsilon, delta=1 / rows, scaling="none").fit(x, y)
            cell = {"model": model, "law": law, "rows": rows, "epsilon": epsilon}
            records.append(cell | {"error": l2_error(fit, truth), "rounds": fit.n_rounds_})
    return records


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=50)
    jobs = [(rows, seed) for seed in range(parser.parse_args().runs) for rows in (5_000, 10_000, 20_000)]
    runs = resumable("tables", jobs, run)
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
    print(f"No fit took more than {runs['rounds'].max()} rounds.")


if __name__ == "__main__":
    import warnings

    warnings.simplefilter("ignore", UserWarning)  # the smallest cells have too few rows, and say so
    main()
