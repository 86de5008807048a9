"""Coverage and width of the intervals on real tables, with default settings and secure noise.

Every slope is a target, except on MEPS, where four are. "Width" is the median standard error over
statsmodels' for a study of the same size.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import coverage, print_table, resumable, three_sites
from populations import HELD_BACK, MEPS, population

from dpqr_torch import PrivateQuantileRegressor

MEPS_TARGETS = ["age", "OBTOTV22", "ERTOT22", "IPDIS22"]
MAIN = [("cps", 0.5), ("cps", 0.9), ("earnings", 0.5), ("diamonds", 0.5), ("vietnam", 0.75), *((n, 0.5) for n in MEPS)]
PARTS = {  # each setting is a table, a quantile, the rows and epsilon
    "main": [(*setting, 20_000, 1.0) for setting in MAIN],
    "held-back": [(name, quantile, 20_000, 1.0) for name in HELD_BACK for quantile in (0.5, 0.9)],
    "budgets": [(*setting, *size) for size in [(5_000, 1.0), (20_000, 0.3), (20_000, 3.0)] for setting in MAIN],
    "large": [("curved", quantile, rows, 1.0) for quantile in (0.5, 0.9) for rows in (20_000, 200_000)],
}


def study(
    name: str, quantile: float, rows: int, epsilon: float, seed: int, meps: Path | None, noise: str
) -> list[dict]:
    table = population(name, meps)
    targets = MEPS_TARGETS if name in MEPS else list(table.x.columns)
    fit = PrivateQuantileRegressor(quantile, epsilon=epsilon, inference=targets, noise=noise)
    fit.fit(*table.study(rows, seed), three_sites(noise, rows))
    band = fit.conf_int(simultaneous=True)
    truth = table.truth(quantile).loc[band.index]
    return [
        {
            "setting": f"{name}, {quantile}, {rows:,}, {epsilon:g}",
            "error": list(band["estimate"] - truth["value"]),
            "std_error": list(band["std_error"]),
            "width": list(band["std_error"] / truth["deviation"] * rows**0.5),
            "band": bool(truth["value"].between(band["lower"], band["upper"]).all()),
            "rounds": fit.n_rounds_,
        }
    ]


def line(setting: str, runs: pd.DataFrame) -> list[str]:
    error, std_error, width = (np.stack(runs[name]) for name in ("error", "std_error", "width"))
    given = np.isfinite(width)
    rest = [f"{np.median(width[given]):.2f}", f"{runs['band'][given.any(1)].mean():.0%}"] if given.any() else ["-"] * 2
    return [*setting.split(", "), *coverage(error, std_error), *rest]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--meps", type=Path, help="the MEPS extract; without it, those settings are left out")
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--part", choices=PARTS, default="main")
    parser.add_argument("--noise", choices=("coordinator", "sites"), default="coordinator")
    arguments = parser.parse_args()
    settings = [setting for setting in PARTS[arguments.part] if arguments.meps or setting[0] not in MEPS]
    jobs = [(*setting, seed) for seed in range(arguments.runs) for setting in settings]
    runs = resumable(
        f"real-{arguments.part}-{arguments.noise}", jobs, lambda *job: study(*job, arguments.meps, arguments.noise)
    )
    header = ["table", "quantile", "rows", "epsilon", "cover", "worst term missed", "given", "width", "band covers"]
    print_table(header, [line(*each) for each in runs.groupby("setting", sort=False)])
    print(f"No study took more than {runs['rounds'].max()} rounds.")


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    main()
