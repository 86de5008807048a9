"""Time, as ratios within one run, at 20,000 rows and 500 columns with secure noise.

Run it with OMP_NUM_THREADS=1. It times the non-private peers that it finds: R's conquer (Debian's
r-cran-conquer), skglm, and quantes (install that one with --no-deps, beside cvxopt).
"""

import importlib.util
import shutil
import subprocess
import tempfile
import time

import cvxpy as cp
import numpy as np
from common import print_table

from dpqr_torch import PrivateQuantileRegressor
from dpqr_torch.protocol.inference.clime import clime
from dpqr_torch.simulation.designs import paper_design

PENALTY = 0.01
CONQUER = """
suppressMessages(library(conquer))
table <- matrix(readBin(commandArgs(TRUE)[1], "double", 20000 * 501), 20000)
x <- table[, -1]
cat(median(replicate(3, system.time(conquer.reg(x, table[, 1], lambda = %g))[["elapsed"]])))
"""


def seconds(work, repeats=7):
    """Return the median time, after one run to warm up."""
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return float(np.median(times[1:]))


def peers(x, y):
    if shutil.which("Rscript"):
        with tempfile.NamedTemporaryFile() as file:
            np.c_[y, x].T.tofile(file.name)
            yield "R conquer", float(subprocess.check_output(["Rscript", "-e", CONQUER % PENALTY, file.name]))
    if importlib.util.find_spec("quantes"):
        from quantes.linear import high_dim

        yield "quantes", seconds(lambda: high_dim(x, y).l1(Lambda=PENALTY), 3)
    if importlib.util.find_spec("skglm"):
        from skglm.experimental.quantile_huber import SmoothQuantileRegressor

        yield "skglm", seconds(lambda: SmoothQuantileRegressor(quantile=0.5, alpha=PENALTY).fit(x, y), 3)


def clime_ratio():
    """Time the whole 500-by-500 programme against three of its rows in plain cvxpy."""
    x = paper_design(4000).x.astype(float)
    matrix, tolerance, w = x.T @ x / len(x), 0.1, cp.Variable(500)
    start = time.perf_counter()
    clime(matrix, tolerance)
    ours, start = time.perf_counter() - start, time.perf_counter()
    for row in (0, 250, 499):
        cp.Problem(cp.Minimize(cp.norm1(w)), [cp.norm_inf(matrix @ w - np.eye(500)[row]) <= tolerance]).solve(cp.HIGHS)
    return (time.perf_counter() - start) / 3 * 500 / ours


def main() -> None:
    x, y, _ = paper_design(20_000)
    x = np.ascontiguousarray(x, float)

    def fit(**options):
        return seconds(lambda: PrivateQuantileRegressor(**options).fit(x, y))

    plain = fit()
    times = {
        "our default fit": plain,
        'the same with `inference="all"`': fit(inference="all"),
        'the same with `scaling="none"`': fit(scaling="none"),
        "one pass over X": seconds(lambda: y @ x, 25),
        **dict(peers(x, y)),
    }
    print_table(
        ["", "seconds", "times our default fit"], [[name, f"{t:.3f}", f"{t / plain:.2f}"] for name, t in times.items()]
    )
    print(f"CLIME at 500 columns is {clime_ratio():.0f} times as fast as plain cvxpy.")


if __name__ == "__main__":
    main()
