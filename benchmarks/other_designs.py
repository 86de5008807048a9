"""The l2 error on designs that the paper does not have, with default settings, t(3) errors and delta = 1/rows."""

import argparse
import warnings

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


def run(design: str, seed: int) -> list[dict]:
    x, y, truth, quantile, most = draw(seed, **DESIGNS[design])
    fits = (PrivateQuantileRegressor(quantile, epsilon=each, delta=1 / ROWS, max_nonzero=most) for each in EPSILONS)
    return [{"design": design, "epsilon": fit.epsilon, "error": l2_error(fit.fit(x, y), truth)} for fit in fits]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=20)
    jobs = [(design, seed) for seed in range(parser.parse_args().runs) for design in DESIGNS]
    means = resumable("designs", jobs, run).groupby(["design", "epsilon"])["error"].mean()
    print_table(
        ["design", *(f"epsilon {epsilon:g}" for epsilon in EPSILONS)],
        [[design, *(f"{error:.3f}" for error in means[design])] for design in DESIGNS],
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    main()
