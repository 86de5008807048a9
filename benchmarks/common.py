"""What the benchmarks share: Markdown tables, and runs that can be resumed."""

import itertools
import json
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from dpqr_torch import PrivateQuantileRegressor

RUNS = Path(__file__).parent / "runs"
FIGURES = Path(__file__).parent.parent / "docs" / "figures"


def resumable(name: str, jobs: Iterable[Sequence], run: Callable[..., list[dict]]) -> pd.DataFrame:
    """Return the records of every job. Each job is kept in benchmarks/runs as it ends, and not run again."""
    RUNS.mkdir(exist_ok=True)
    path, done, records = RUNS / f"{name}.jsonl", {}, []
    for line in path.read_text().splitlines(keepends=True) if path.exists() else []:
        if line.endswith("]\n"):  # else the write was interrupted
            job, outcome = json.loads(line)
            done[tuple(job)] = outcome
    for job in map(tuple, jobs):
        if job not in done:
            done[job] = run(*job)
            with path.open("a") as file:
                file.write("\n" + json.dumps([job, done[job]], default=np.generic.item) + "\n")
        records += done[job]
    return pd.DataFrame(records)


def three_sites(noise: str, rows: int) -> np.ndarray | None:
    """Deal the rows to three sites, if the sites add the noise."""
    return np.arange(rows) % 3 if noise == "sites" else None


def l2_error(fit: PrivateQuantileRegressor, truth: np.ndarray) -> float:
    return float(np.linalg.norm(np.r_[fit.intercept_, fit.coef_] - truth))


def print_table(header: Sequence, rows: Iterable[Sequence]) -> None:
    for row in itertools.chain([header, ["---"] * len(header)], rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()


def coverage(error: np.ndarray, std_error: np.ndarray) -> list[str]:
    """Score 95% intervals, studies by terms: the share of those given that cover, the share of studies
    in which the worst term is missed, and the share that is given."""
    given = np.isfinite(std_error)
    missed = given & (abs(error) > 1.959964 * std_error)
    covered = f"{1 - missed.sum() / given.sum():.1%}" if given.any() else "-"
    return [covered, f"{missed.mean(0).max():.1%}", f"{given.mean():.0%}"]
