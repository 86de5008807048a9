"""`dpqr fit` on a CSV file of 500,000 rows and 40 columns, beside Arrow's one-thread parse of that file.

The fit is a whole process, its start included, and the parse is the one call. Both are timed in processor seconds,
in turn, and the least of three is taken.
"""

import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
from common import print_table
from pyarrow import csv

ROWS, COLUMNS, REPEATS = 500_000, 40, 3


def write(path: Path, decimals: int | None) -> None:
    rng = np.random.default_rng(0)
    x = rng.normal(size=(COLUMNS, ROWS))
    x[0] += x[1:4].sum(0)
    names = ["cost", *(f"x{j}" for j in range(1, COLUMNS))]
    csv.write_csv(pa.table(list(x if decimals is None else x.round(decimals)), names), path)


def parse_seconds(path: Path) -> float:
    start = time.process_time()
    csv.read_csv(path, csv.ReadOptions(use_threads=False))
    return time.process_time() - start


def fit_seconds(path: Path) -> float:
    command = [sys.executable, "-m", "dpqr_torch", "fit", path.name, "--response", "cost", "--epsilon", "1"]
    start = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    subprocess.run(
        command, cwd=path.parent, env={**os.environ, "OMP_NUM_THREADS": "1"}, check=True, capture_output=True
    )
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - start


def measure(decimals: int | None) -> list[str]:
    with tempfile.TemporaryDirectory() as folder:
        write(path := Path(folder, "site.csv"), decimals)
        parse, fit = np.min([(parse_seconds(path), fit_seconds(path)) for _ in range(REPEATS)], axis=0)
        size = path.stat().st_size / 1e6
    return [str(decimals or "all"), f"{size:.0f}", f"{parse:.2f}", f"{fit:.2f}", f"{fit / parse:.1f}"]


if __name__ == "__main__":
    print_table(["decimals", "MB", "Arrow, s", "dpqr fit, s", "ratio"], [measure(decimals) for decimals in (None, 4)])
