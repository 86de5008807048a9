"""The error by round and by epsilon on Model 1 with 10,000 rows at 20 sites. The noise is seeded, for speed."""

import argparse
import math
import warnings

import matplotlib.pyplot as plt
import numpy as np
from common import FIGURES, print_table, resumable
from printed import EPSILONS, PRINTED
from scipy import stats

from dpqr_torch import PaperOptions, noisy_hard_threshold
from dpqr_torch.engine.coordinator import Coordinator
from dpqr_torch.privacy.accounting import epsilon_for, rho_for
from dpqr_torch.settings import Settings
from dpqr_torch.simulation.designs import ERROR_LAWS, paper_design, paper_truth
from dpqr_torch.sites import Roster
from dpqr_torch.statistics import Rows, wire
from dpqr_torch.tables.arrays import numbered

ROWS, SITES, DELTA, LAWS = 10_000, 20, 1e-4, ("normal", "cauchy")
TRUTH = paper_truth(500)
# The paper's step and bandwidth, the best possible start, and the B0 at which its printed errors appear.
AS_PRINTED = PaperOptions(
    start=TRUTH, step_size=0.5, bandwidth=0.5 * (math.log(500) / ROWS) ** (1 / 3), clip=2, noise_scale=0.001
)
PAPER = {"method": "paper", "max_nonzero": 6, "scaling": "none"}
METHODS = {
    "pursuit": {},
    "paper, true epsilon": PAPER,
    "paper, printed noise": {**PAPER, "paper_options": AS_PRINTED},
    "non-private": {"epsilon": math.inf},
}
LEAST_SQUARES = "private least squares"


def fit_in(query):
    """Return the fit that a statistic is taken at, if it has one."""
    query = getattr(query, "gradient", query)
    return getattr(query, "current", None) or getattr(query, "predictor", None)


def trajectory(x, y, **settings):
    """Return the error of the coefficients that each round sends out, then of the result, and the true epsilon."""
    roster = Roster({f"{site:02}": ROWS // SITES for site in range(SITES)}, tuple(numbered(500)))
    run, rows, errors = Coordinator(Settings(delta=DELTA, **settings), roster), Rows(x, y), []
    rows.held_by(list(roster.sites), np.arange(ROWS) % SITES)
    dense = np.zeros(501)
    while run.result is None:
        if fit := fit_in(run.queries[-1]):
            slopes = np.zeros(500)
            slopes[fit.columns] = fit.coefficients[1:] / fit.scale
            dense = np.r_[fit.coefficients[0] - slopes[fit.columns] @ fit.centre, slopes]
        errors.append(np.linalg.norm(dense - TRUTH))
        run.receive_total(wire.answer(run.queries, rows))
    return [
        *errors,
        np.linalg.norm(np.r_[run.result.intercept, run.result.slopes[0]] - TRUTH),
    ], run.result.ledger.epsilon


def least_squares(x, y, law, epsilon, seed, steps=20, step_size=0.5):
    """Noisy iterative hard thresholding. To stay least squares, it clips residuals beyond all but about one error."""
    design, beta, errors = np.c_[np.ones(ROWS), x], np.zeros(501), []
    clipped, each = design.clip(-2, 2), epsilon_for(rho_for(epsilon, DELTA) / steps, DELTA)
    for step in range(steps):
        errors.append(np.linalg.norm(beta - TRUTH))
        bound = stats.t.isf(1 / ROWS, ERROR_LAWS[law]) + 20 * 0.7**step
        moved = beta + step_size * clipped.T @ (y - design @ beta).clip(-bound, bound) / ROWS
        sensitivity = step_size * 4 * bound / ROWS
        beta = noisy_hard_threshold(
            moved, 7, epsilon=each, delta=DELTA, sensitivity=sensitivity, random_state=100 * seed + step
        )
    return [*errors, np.linalg.norm(beta - TRUTH)], epsilon


def run(law, epsilon, seed):
    x, y, _ = paper_design(ROWS, errors=law, seed=seed)
    outcomes = {
        name: trajectory(x, y, **{"epsilon": epsilon, "random_state": seed, **options})
        for name, options in METHODS.items()
    }
    outcomes[LEAST_SQUARES] = least_squares(x, y, law, epsilon, seed)
    return [
        {"law": law, "epsilon": epsilon, "method": name, "path": path, "error": path[-1], "true_epsilon": cost}
        for name, (path, cost) in outcomes.items()
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=3)
    jobs = [(law, epsilon, seed) for seed in range(parser.parse_args().runs) for law in LAWS for epsilon in EPSILONS]
    runs = resumable("figures", jobs, run)
    figure, axes = plt.subplots(2, 2, figsize=(9, 7), layout="constrained", sharey="col")
    for law, (by_round, by_epsilon) in zip(LAWS, axes.T, strict=True):
        for name in [*METHODS, LEAST_SQUARES]:
            own = runs[(runs["law"] == law) & (runs["method"] == name)]
            paths = own[own["epsilon"] == 1]["path"]
            longest = max(map(len, paths))
            by_round.semilogy(
                range(2, longest + 1),
                np.mean([np.pad(path, (0, longest - len(path)), "edge") for path in paths], 0)[1:].clip(0.01),
            )
            by_epsilon.semilogy(own.groupby("epsilon")["error"].mean(), "o-", label=name)
        by_epsilon.semilogy(EPSILONS, PRINTED[1, law, ROWS, 500], "kx", label="printed in the paper")
        by_round.set(title=f"{law.capitalize()} errors, epsilon 1", xlabel="round", ylabel="l2 error", xscale="log")
        by_epsilon.set(title=f"{law.capitalize()} errors", xlabel="stated epsilon", ylabel="l2 error")
    figure.legend(*axes[1, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(FIGURES / "errors.png", dpi=85)

    normal = runs[runs["law"] == "normal"].groupby(["method", "epsilon"])[["error", "true_epsilon"]].mean()
    print_table(
        ["stated epsilon", "printed error", "error at the printed noise", "its true epsilon", "error when true"],
        [
            [epsilon, printed, *map(str.format, ("{:.3f}", "{:,.0f}"), normal.loc["paper, printed noise", epsilon]),
             f"{normal.loc['paper, true epsilon', epsilon]['error']:.3f}"]
            for epsilon, printed in zip(EPSILONS, PRINTED[1, "normal", ROWS, 500], strict=True)
        ],
    )  # fmt: skip


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    main()
