"""The paper's simulated designs."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dpqr_torch.sites import Table
from dpqr_torch.statistics.rows import Floats, Rows
from dpqr_torch.tables.arrays import numbered

DEMO_ROWS, DEMO_COLUMNS = 20_000, 500
ERROR_LAWS = {"normal": np.inf, "t3": 3, "cauchy": 1}  # degrees of freedom of Student's t


class Design(NamedTuple):
    """`truth` holds the true coefficients at the chosen quantile, intercept first."""

    x: NDArray[np.float32]
    y: Floats
    truth: Floats


def paper_truth(columns: int) -> Floats:
    return np.r_[1.0, 1, 2, 3, 4, 5, np.zeros(columns)][: columns + 1]


def paper_design(
    rows: int,
    columns: int = 500,
    *,
    errors: str = "t3",
    heteroscedastic: bool = False,
    quantile: float = 0.5,
    correlation: float = 0.5,
    truth: Floats | None = None,
    seed: int = 0,
) -> Design:
    """Draw Model 1, or Model 2 if `heteroscedastic`, with the errors' `quantile` at zero."""
    generator = np.random.default_rng(seed)
    x = generator.standard_normal((columns, rows), dtype=np.float32)
    for j in range(1, columns):
        x[j] = correlation * x[j - 1] + (1 - correlation**2) ** 0.5 * x[j]
    truth = paper_truth(columns) if truth is None else truth
    return Design(x.T, paper_response(x.T, truth, errors, heteroscedastic, quantile, generator), truth)


def paper_response(
    x: Floats, truth: Floats, errors: str, heteroscedastic: bool, quantile: float, generator: np.random.Generator
) -> Floats:
    from scipy.special import stdtrit

    freedom = ERROR_LAWS[errors]
    noise = generator.standard_normal(len(x)) if np.isinf(freedom) else generator.standard_t(freedom, len(x))
    noise -= stdtrit(freedom, quantile)
    if heteroscedastic:
        noise *= 1 + 0.4 * x[:, 0]
    used = np.flatnonzero(truth[1:])
    return truth[0] + x[:, used] @ truth[1:][used] + noise


def demo_table(site: int, sites: int) -> Table:
    """Return one site's part of the demo: Model 1 with t(3) errors."""
    design = paper_design(len(range(site, DEMO_ROWS, sites)), DEMO_COLUMNS, seed=site)
    return Table(f"site{site:03}", numbered(DEMO_COLUMNS), Rows(design.x, design.y))
