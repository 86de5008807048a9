"""The l2 error on designs that the paper does not have, with t(3) errors and delta = 1/rows.

--baseline names a Python file whose fit(X, y, tau, rho, rng, max_nonzero) returns coefficients,
intercept first. It is run on the same data with the same budget.
"""

import argparse
import runpy

import numpy as np
from common import l2_error, print_table, resumable

from dpqr_torch import PrivateQuantileRegressor
from dpqr_torch.simulation.designs import paper_design, paper_response, paper_truth

DESIGNS = {
    "random support and signs": {},
    "15 non-zeros": {"size": 15},
    "weak signals": {"strength": (0.05, 0.2)},
    "correlation 0.8": {"correlation": 0.8},
    "binary columns": {"binary": True},
    "3,000 columns": {"columns": 3000},
    "quantile 0.1": {"quantile": 0.1},
    "quantile 0.9": {"quantile": 0.9},
    "sites whose covariates differ": {"shifted": True},
    "the paper's design at quantile 0.9": {"quantile": 0.9, "size": None},
}
ROWS, SITES, EPSILONS = 20_000, 40, (0.2, 1.0)


def draw(seed, size=6, strength=(0.5, 3), correlation=0.5, columns=500, quantile=0.5, binary=False, shifted=False):
    rng = np.random.default_rng([seed, 1])
    x, truth = paper_design(ROWS, columns, correlation=correlation, seed=seed).x, paper_truth(columns)
    if size:
        truth[1:] = 0
        truth[1 + rng.choice(columns, size, replace=False)] = rng.choice([-1, 1], size) * rng.uniform(*strength, size)
    if binary:
        ones = x > rng.uniform(0, 1.3, columns)
        x = ((ones - ones.mean(0)) / ones.std(0)).astype(np.float32)
    if shifted:
        site = np.arange(ROWS) % SITES
        x = (0.8 * x * rng.uniform(0.6, 1.4, (SITES, 1))[site] + rng.normal(0, 0.55, (SITES, columns))[site]).astype(
            np.float32
        )
    return x, paper_response(x, truth, "t3", False, quantile, rng), truth, quantile, max(10, (size or 0) + 5)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=20)
    parser.add_argument("--baseline")
    arguments = parser.parse_args()
    baseline = arguments.baseline and runpy.run_path(arguments.baseline)["fit"]

    def run(design: str, seed: int) -> list[dict]:
        x, y, truth, quantile, most = draw(seed, **DESIGNS[design])
        records = []
        for epsilon in EPSILONS:
            fit = PrivateQuantileRegressor(
                quantile, epsilon=epsilon, delta=1 / ROWS, max_nonzero=most, scaling="none"
            ).fit(x, y)
            other = (
                baseline(x, y, quantile, fit.privacy_.rho, np.random.default_rng(seed), most) if baseline else np.nan
            )
            records.append(
                {
                    "design": design,
                    "epsilon": epsilon,
                    "ours": l2_error(fit, truth),
                    "baseline": np.linalg.norm(other - truth),
                }
            )
        return records

    jobs = [(design, seed) for seed in range(arguments.runs) for design in DESIGNS]
    means = resumable("designs-baseline" if baseline else "designs", jobs, run).groupby(["design", "epsilon"]).mean()
    print_table(
        ["design", *(f"{who}, epsilon {epsilon:g}" for epsilon in EPSILONS for who in means)],
        [
            [design, *(f"{error:.3f}" for epsilon in EPSILONS for error in means.loc[design, epsilon])]
            for design in DESIGNS
        ],
    )


if __name__ == "__main__":
    main()
