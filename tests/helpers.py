"""Shared data and independent references."""

import numpy as np
from scipy.optimize import linprog

from dpqr_torch.engine.coordinator import Coordinator
from dpqr_torch.settings import Settings
from dpqr_torch.sites import Roster
from dpqr_torch.tables.arrays import numbered


def check_loss(residuals, quantile):
    return np.mean(residuals * (quantile - (residuals <= 0)))


def exact_fit(x, y, quantile):
    """Return the intercept and slopes that minimise the check loss, from the LP's dual."""
    design = np.c_[np.ones(len(y)), x]
    sizes, unit = abs(design).max(0), abs(y).mean()
    solved = linprog(-y / unit, A_eq=(design / sizes).T, b_eq=np.zeros(len(sizes)), bounds=(quantile - 1, quantile))
    return -solved.eqlin.marginals / sizes * unit


def coefficients(fit):
    return np.r_[fit.intercept_, fit.coef_]


def raw_table(rows=12_000, seed=0):
    """Return columns as real tables have them, a skewed response, and its true median's slopes."""
    rng = np.random.default_rng(seed)
    x = np.c_[
        rng.uniform(18, 85, rows),
        rng.random(rows) < 0.3,
        rng.lognormal(10, 0.7, rows),
        rng.poisson(0.6, rows),
        rng.integers(2015, 2023, rows),
        rng.normal(0, 1e-5, rows),
        1 + (rng.random(rows) < 0.85),
        rng.normal(50, 10, (rows, 5)),
    ]
    slopes = np.r_[20, 900, 0.02, 500, 150, 4e7, -800, np.zeros(5)]
    return x, -300_000 + x @ slopes + 600 * (rng.exponential(size=rows) - np.log(2)), slopes


def coordinator_for(x, replay=(), **settings):
    return Coordinator(Settings(**settings), Roster({"all": len(x)}, tuple(numbered(x.shape[1]))), replay)
