"""Coverage and width of the intervals and the band, with default settings and delta = 1/rows.

The noise is seeded, which gives the law of secure noise in less time.
"""

import argparse
import itertools
import math
import warnings
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from common import FIGURES, l2_error, print_table, resumable
from scipy import stats

from dpqr_torch import PaperOptions, PrivateQuantileRegressor
from dpqr_torch.simulation.designs import ERROR_LAWS, paper_design, paper_response, paper_truth

SIZES, QUANTILES = (5_000, 20_000), (0.5, 0.8)
NON_ZERO, ZERO, WEAK = 2, 99, 0.025


def fitted(x: np.ndarray, y: np.ndarray, sites: int = 40, **options) -> PrivateQuantileRegressor:
    estimator = PrivateQuantileRegressor(**{"delta": 1 / len(y), **options})
    return estimator.fit(x, y, np.arange(len(y)) % sites)


def standardised(fit: PrivateQuantileRegressor, truth: np.ndarray) -> dict:
    table = fit.conf_int()
    z = np.where(np.isfinite(table["std_error"]), (table["estimate"] - truth) / table["std_error"], np.nan)
    return {"z": z.tolist(), "std_error": table["std_error"].tolist(), "rounds": fit.n_rounds_}


def pointwise(rows: int, seed: int) -> list[dict]:
    x, truth, records = paper_design(rows, seed=seed).x, paper_truth(500), []
    for model, law, quantile in itertools.product((1, 2), ERROR_LAWS, QUANTILES):
        y = paper_response(x, truth, law, model == 2, quantile, np.random.default_rng([seed, len(records)]))
        fit = fitted(
            x, y, random_state=rows * 1000 + 12 * seed + len(records), quantile=quantile, inference=[NON_ZERO, ZERO]
        )
        setting = {"rows": rows, "model": model, "law": law, "quantile": quantile}
        records.append(setting | standardised(fit, truth[[NON_ZERO + 1, ZERO + 1]]))
        if rows == SIZES[1] and quantile == 0.5 and seed < 20:
            # The true support, with the zero column alone, and with its two true neighbours as well.
            for name, extra in (("alone", [ZERO]), ("adjusted", [ZERO, ZERO - 1, ZERO + 1])):
                oracle = fitted(x[:, [*range(5), *extra]], y, epsilon=math.inf, inference=[NON_ZERO, 5])
                records[-1][name] = oracle.conf_int()["std_error"].tolist()
    return records


def weak_neighbours(seed: int) -> list[dict]:
    truth = paper_truth(500)
    truth[[ZERO, ZERO + 2]] = WEAK
    x, y, _ = paper_design(SIZES[1], errors="normal", truth=truth, seed=seed)
    return [standardised(fitted(x, y, random_state=seed, inference=[ZERO]), np.zeros(1))]


def band(sites: int, weak: int, seed: int) -> list[dict]:
    truth = paper_truth(500)
    truth[100 : 100 + weak] = WEAK
    x, y, _ = paper_design(SIZES[1], errors="normal", truth=truth, seed=seed)
    fit = fitted(x, y, sites, random_state=seed, inference="all")
    table = fit.conf_int(simultaneous=True)
    return [
        {
            "sites": sites,
            "weak": weak,
            "covers": bool(((table["lower"] <= truth) & (truth <= table["upper"])).all()),
            "half_width": float((table["upper"] - table["estimate"]).median()),
            "unavailable": len(fit.unavailable_),
            "rounds": fit.n_rounds_,
        }
    ]


def papers_method(seed: int) -> list[dict]:
    """Steps of no size leave Algorithm 2 at its private start."""
    x, y, truth = paper_design(SIZES[1], seed=seed)
    paper = partial(fitted, x, y, method="paper", random_state=seed)
    errors = {"error": paper(), "start": paper(paper_options=PaperOptions(step_size=1e-9))}
    found = standardised(paper(inference=[NON_ZERO, ZERO]), truth[[NON_ZERO + 1, ZERO + 1]])
    return [found | {name: l2_error(fit, truth) for name, fit in errors.items()}]


def coverage(z: np.ndarray) -> np.ndarray:
    """Return the percentage covered among the intervals that were available."""
    return 100 * np.sum(abs(z) <= 1.959964, axis=0) / np.isfinite(z).sum(0)


def report_pointwise(runs: pd.DataFrame) -> None:
    cells = {key: np.stack(group["z"]) for key, group in runs.groupby(["model", "law", "rows", "quantile"])}
    settings, designs = list(itertools.product(SIZES, QUANTILES)), list(itertools.product((1, 2), ERROR_LAWS))
    print_table(
        ["model", "errors", *(f"N = {rows:,}, tau = {quantile}" for rows, quantile in settings)],
        [[*design, *("{:.1f} / {:.1f}".format(*coverage(cells[design + s])) for s in settings)] for design in designs],
    )
    z = np.stack(runs["z"])
    print(
        f"Pooled coverage {coverage(z).round(1)}, "
        f"unavailable {np.isnan(z).mean():.2%}, most rounds {runs['rounds'].max()}\n"
    )

    def ratios(group: pd.DataFrame) -> list[str]:
        ours, alone, adjusted = (
            np.median(np.stack(group[name].dropna()), 0) for name in ("std_error", "alone", "adjusted")
        )
        return [f"{ratio:.2f}" for ratio in (ours[0] / alone[0], ours[1] / adjusted[1], ours[1] / alone[1])]

    median = runs[(runs["rows"] == SIZES[1]) & (runs["quantile"] == 0.5)].groupby(["model", "law"])
    header = ["model", "errors", "non-zero", "zero, oracle has its neighbours", "zero, oracle lacks them"]
    print_table(header, [[*design, *ratios(median.get_group(design))] for design in designs])
    plot_normality({design: cells[(*design, SIZES[0], 0.5)] for design in designs})


def plot_normality(cells: dict) -> None:
    figure, axes = plt.subplots(4, 3, figsize=(9, 9.5), layout="constrained", sharex=True)
    grid = np.linspace(-4, 4, 200)
    for (model, law), z in cells.items():
        bars, points = axes[2 * model - 2 : 2 * model, list(ERROR_LAWS).index(law)]
        for values, label in zip(z.T, ("non-zero coefficient", "zero coefficient"), strict=True):
            values = np.sort(values[np.isfinite(values)])
            bars.hist(values, np.arange(-4, 4.1, 0.5), density=True, alpha=0.5, label=label)
            points.plot(stats.norm.ppf((np.arange(len(values)) + 0.5) / len(values)), values, ".", markersize=3)
        bars.plot(grid, stats.norm.pdf(grid), "k", linewidth=1, label="standard normal")
        points.plot(grid, grid, "k", linewidth=1)
        bars.set(title=f"Model {model}, {law} errors", ylabel="density of z")
        points.set(xlabel="normal quantile", ylabel="quantile of z")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(FIGURES / "normality.png", dpi=80)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=300)
    parser.add_argument("--only", choices=("pointwise", "neighbours", "paper", "band"))
    arguments = parser.parse_args()
    seeds = range(arguments.runs)
    if arguments.only in (None, "pointwise"):
        report_pointwise(resumable("pointwise", ((rows, seed) for seed in seeds for rows in SIZES), pointwise))
    if arguments.only in (None, "neighbours"):
        z = np.stack(resumable("neighbours", zip(seeds), weak_neighbours)["z"])
        print(f"A zero between two coefficients of {WEAK} is covered in {coverage(z)[0]:.1f}% of runs.\n")
    if arguments.only in (None, "paper"):
        runs = resumable("paper", zip(seeds), papers_method)
        z = np.stack(runs["z"])
        print(
            f"method='paper' has an error of {runs['error'].mean():.3f}, and its start {runs['start'].mean():.3f}. "
            f"{np.isfinite(z).mean():.0%} of its intervals are given, and they cover {coverage(z).round(1)}.\n"
        )
    if arguments.only in (None, "band"):
        jobs = [(sites, 0, seed + sites * 10**4) for seed in seeds for sites in (4, 40)]
        runs = resumable("band", jobs + [(40, 20, seed) for seed in seeds[: len(seeds) // 3]], band)
        print_table(
            ["sites", "weak coefficients", "runs", "coverage", "median half-width", "unavailable", "most rounds"],
            [
                [sites, weak, len(group), f"{group['covers'].mean():.1%}", f"{group['half_width'].median():.3f}",
                 f"{group['unavailable'].mean() / 501:.2%}", group["rounds"].max()]
                for (weak, sites), group in runs.groupby(["weak", "sites"])
            ],
        )  # fmt: skip


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    main()
