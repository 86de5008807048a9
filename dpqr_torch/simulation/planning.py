"""What a budget is likely to buy, from fits on simulated rows. No real row is read."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dpqr_torch.engine.coordinator import Coordinator
from dpqr_torch.errors import InputError, PrivacyWarning
from dpqr_torch.estimator import PrivateQuantileRegressor
from dpqr_torch.settings import Settings, check_number, check_whole
from dpqr_torch.simulation.designs import paper_design
from dpqr_torch.sites import Roster
from dpqr_torch.tables.arrays import numbered

MOST_CELLS = 10**9


class Outlook(NamedTuple):
    """Means over the runs, for one level.

    Attributes:
        error: The l2 error of the slopes, relative to their size. Answering zero scores 1.
        found: The share of the true columns that were selected.
        false: How many other columns were.
        width: The median width of the true columns' intervals, infinite if most had none.
        warned: The share of the fits that gave a warning, at any level.
    """

    error: float
    found: float
    false: float
    width: float
    warned: float


@dataclass(frozen=True)
class Scenario:
    """Standard normal columns, each correlated 0.5 with the next, and standard normal errors.

    `sparsity` evenly spaced columns have a slope of `signal`.
    """

    rows: int
    columns: int
    sparsity: int
    signal: float

    def __post_init__(self) -> None:
        for name in ("rows", "columns", "sparsity"):
            check_whole(name, getattr(self, name), 1)
        check_number("signal", self.signal)
        if self.sparsity > self.columns:
            raise InputError(f"sparsity must be at most the {self.columns} columns, not {self.sparsity}")
        if self.rows * self.columns > MOST_CELLS:
            raise InputError(f"rows times columns must be at most {MOST_CELLS:,} to be simulated")

    def warnings_for(self, settings: Settings) -> list[str]:
        """Return the warnings that any fit of this size gets, whatever its rows hold."""
        return Coordinator(settings, Roster({"all": self.rows}, tuple(numbered(self.columns)))).warnings

    def outlook(self, settings: Settings, runs: int) -> list[Outlook]:
        """Return an outlook for each level. Every budget sees the same simulated tables."""
        true = np.linspace(0, self.columns, self.sparsity, endpoint=False).astype(int)
        truth = np.zeros(self.columns)
        truth[true] = self.signal
        slopes, widths, warned = [], [], 0
        for run in range(runs):
            x, y, _ = paper_design(self.rows, self.columns, errors="normal", truth=np.r_[0, truth], seed=run)
            with warnings.catch_warnings(record=True, action="always", category=PrivacyWarning) as caught:
                fit = PrivateQuantileRegressor(**vars(replace(settings, random_state=run))).fit(x, y)
            warned += any(each.category is PrivacyWarning for each in caught)
            slopes.append(np.atleast_2d(fit.coef_))
            widths.append([_widths(fit, level, true) for level in settings.levels] if settings.infers else [])
        return [
            Outlook(
                float(np.linalg.norm(each - truth, axis=1).mean() / np.linalg.norm(truth)),
                float(np.mean(each[:, true] != 0)),
                float(np.count_nonzero(each[:, truth == 0]) / runs),
                float(np.median([run[level] for run in widths])) if settings.infers else math.inf,
                warned / runs,
            )
            for level, each in enumerate(np.swapaxes(slopes, 0, 1))
        ]


def _widths(fit: PrivateQuantileRegressor, level: float, columns: np.ndarray) -> list[float]:
    table = fit.conf_int()
    widths = table["upper"] - table["lower"]
    widths = widths.loc[level] if table.index.nlevels > 1 else widths
    return widths.reindex([fit.terms_[j] for j in columns], fill_value=math.inf).tolist()
