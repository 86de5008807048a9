"""The share of gain on real tables, and whether bad fits are warned about. Epsilon 1, max_nonzero=15, secure noise.

The share is (constant - private) / (constant - pooled), in check loss on the whole table.
"""

import argparse
import itertools
import warnings
from pathlib import Path

import numpy as np
from common import print_table, resumable, three_sites
from populations import HELD_BACK, MEPS, population

from dpqr_torch import PrivateQuantileRegressor

SIZES = list(itertools.product((15_000, 3_000), (0.5, 0.9, 0.99)))
BAD, GOOD = -0.1, 0.5


def study(name: str, rows: int, quantile: float, seed: int, meps: Path | None, noise: str) -> list[dict]:
    table = population(name, meps)
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = PrivateQuantileRegressor(quantile, max_nonzero=15, noise=noise)
        fit.fit(*table.study(rows, seed), three_sites(noise, rows))
    share = table.share_of_gain(fit.predict(table.x), quantile)
    return [{"table": name, "rows": rows, "quantile": quantile, "share": share, "warned": bool(caught)}]


def rare_dummy(columns: int, seed: int) -> list[dict]:
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(20_000, columns))
    x[:, 3] = rng.random(len(x)) < 0.01
    fit = PrivateQuantileRegressor().fit(x, x[:, 0] + x[:, 1] + 3 * x[:, 3] + rng.normal(size=len(x)))
    return [{"columns": columns, "found": bool(fit.coef_[3] > 1.5)}]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--meps", type=Path, help="the MEPS extract; without it, that table is left out")
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--held-back", action="store_true", help="use the tables that nothing was tuned on")
    parser.add_argument("--noise", choices=("coordinator", "sites"), default="coordinator")
    arguments = parser.parse_args()
    names = list(HELD_BACK) if arguments.held_back else ["cps", "vietnam", *MEPS[1:] * bool(arguments.meps)]
    jobs = [(name, *size, seed) for seed in range(arguments.runs) for name in names for size in SIZES]
    runs = resumable(f"gain-{arguments.noise}", jobs, lambda *job: study(*job, arguments.meps, arguments.noise))
    means = runs.groupby(["table", "rows", "quantile"])[["share", "warned"]].mean()
    print_table(
        ["table", *(f"{rows:,} rows, {quantile}" for rows, quantile in SIZES)],
        [[name, *("{:.3f} ({:.0%})".format(*means.loc[(name, *size)]) for size in SIZES)] for name in names],
    )
    silent, good = (runs["share"] < BAD) & ~runs["warned"], runs[runs["share"] > GOOD]
    print(
        f"Of {len(runs)} fits, {(runs['share'] < BAD).sum()} have a share below {BAD}, and {silent.sum()} of those "
        f"have no warning. The lowest is {runs['share'].min():.3g}."
    )
    warned = good.groupby("quantile")["warned"].mean()
    print(f"Of those above {GOOD}, these are warned about, by quantile: {warned.map('{:.1%}'.format).to_dict()}.\n")
    if not arguments.held_back and arguments.noise == "coordinator":
        found = resumable("rare-dummy", itertools.product((10, 100, 500), range(arguments.runs)), rare_dummy)
        print_table(
            ["columns", "a 1% dummy is found"], found.groupby("columns")["found"].mean().map("{:.0%}".format).items()
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    main()
