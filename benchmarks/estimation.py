"""The l2 error on the paper's Model 1: 20,000 rows, 500 columns, 40 sites, t(3) errors."""

import argparse

import numpy as np

from dpqr_torch import PrivateQuantileRegressor
from dpqr_torch.designs import paper_design

ROWS, SITES = 20_000, 40
PRINTED = {1.0: 0.053, 0.2: 0.187}  # Table 1 of Shen, Wang, Wang and Yan


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--method", default="pursuit")
    arguments = parser.parse_args()
    outcomes = {epsilon: [] for epsilon in PRINTED}
    for seed in range(arguments.runs):
        x, y, truth = paper_design(ROWS, seed=seed)
        for epsilon, runs in outcomes.items():
            estimator = PrivateQuantileRegressor(
                epsilon=epsilon, delta=1 / ROWS, scaling="none", method=arguments.method
            )
            fit = estimator.fit(x, y, sites=np.arange(ROWS) % SITES)
            runs.append((np.linalg.norm(np.r_[fit.intercept_, fit.coef_] - truth), fit.n_rounds_))
    print("| epsilon | mean l2 error | sd | most rounds | the paper prints |\n| --- | --- | --- | --- | --- |")
    for epsilon, runs in outcomes.items():
        errors, rounds = np.transpose(runs)
        print(f"| {epsilon:g} | {errors.mean():.3f} | {errors.std():.3f} | {rounds.max():.0f} | {PRINTED[epsilon]} |")


if __name__ == "__main__":
    main()
