"""What a budget is likely to buy, from fits on simulated rows. No real row is read."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dpqr_torch.engine.coordinator import Coordinator
from dpqr_torch.engine.local import run_local
from dpqr_torch.errors import InputError
from dpqr_torch.results.intervals import Intervals
from dpqr_torch.schema import Layout, layout_of
from dpqr_torch.schema.rules import Column
from dpqr_torch.schema.values import expanded, term_values
from dpqr_torch.settings import Settings, check_number, check_whole
from dpqr_torch.simulation.designs import paper_design
from dpqr_torch.sites import Roster
from dpqr_torch.statistics import Rows
from dpqr_torch.statistics.fields import MOST_SITES
from dpqr_torch.statistics.rows import Floats
from dpqr_torch.tables.arrays import numbered

MOST_CELLS = 10**9

_TOP = 2.58  # weights are lognormal up to this many deviations, their 99.5th percentile


class Outlook(NamedTuple):
    """Means over the runs, for one level. Slopes are those of standardised columns.

    Attributes:
        error: The l2 error of the slopes, relative to their size. Answering zero scores 1.
        found: The share of the true columns that were selected.
        false: How many other columns were.
        width: The median width of the true columns' intervals, infinite if most had none.
        warned: The share of the fits that gave a warning, at any level.
        given: How many intervals were not withheld.
    """

    error: float
    found: float
    false: float
    width: float
    warned: float
    given: float


@dataclass(frozen=True)
class Scenario:
    """Standard normal columns, each correlated 0.5 with the next, and standard normal errors.

    `sparsity` evenly spaced columns have a slope of `signal`. A schema's terms take the place of the first
    columns. The share `complete` of the rows has a response. The largest weight is `weight_ratio` times their mean.
    """

    rows: int
    columns: int
    sparsity: int
    signal: float
    sites: int = 1
    complete: float = 1.0
    weight_ratio: float | None = None

    def __post_init__(self) -> None:
        for name in ("rows", "columns", "sparsity", "sites"):
            check_whole(name, getattr(self, name), 1)
        check_number("signal", self.signal)
        if check_number("complete", self.complete) > 1:
            raise InputError(f"complete is a share of the rows, so it must be at most 1, not {self.complete:g}")
        if self.weight_ratio is not None and check_number("weight-ratio", self.weight_ratio) < 1:
            raise InputError("weight-ratio is the largest weight over the mean weight, so it must be at least 1")
        if self.sparsity > self.columns:
            raise InputError(f"sparsity must be at most the {self.columns} columns, not {self.sparsity}")
        if self.sites > min(self.rows, MOST_SITES):
            raise InputError(f"sites must be at most {min(self.rows, MOST_SITES):,}, not {self.sites:,}")
        if self.rows * self.columns > MOST_CELLS:
            raise InputError(f"rows times columns must be at most {MOST_CELLS:,} to be simulated")

    def coordinator(self, settings: Settings) -> Coordinator:
        """Return a run of this size, with its schedule and the warnings that it gets whatever its rows hold."""
        layout = layout_of(settings.schema)
        if len(layout.terms) > self.columns:
            raise InputError(f"columns must be at least the schema's {len(layout.terms)} terms, not {self.columns}")
        names = (*(term.name for term in layout.terms), *numbered(self.columns)[len(layout.terms) :])
        sites = {f"site {at:04}": int(size) for at, size in enumerate(np.bincount(np.arange(self.rows) % self.sites))}
        # The simulated weights are in their own unit, and a row stands for a person.
        settings = replace(settings)
        vars(settings).update(max_weight=None, max_rows_per_person=None)
        return Coordinator(settings, Roster(sites, names, weighted=self.weight_ratio is not None))

    def outlook(self, settings: Settings, runs: int) -> list[Outlook]:
        """Return an outlook for each level. Every budget sees the same simulated tables."""
        truth = np.zeros(self.columns)
        truth[np.linspace(0, self.columns, self.sparsity, endpoint=False).astype(int)] = self.signal
        return [
            _averaged(level) for level in zip(*(self._run(settings, truth, seed) for seed in range(runs)), strict=True)
        ]

    def _run(self, settings: Settings, truth: Floats, seed: int) -> list[Outlook]:
        coordinator = self.coordinator(replace(settings, random_state=seed))
        rows, units = self._simulate(layout_of(settings.schema), truth, seed)
        result = run_local(
            coordinator, [rows.held_by(list(coordinator.roster.sites), np.arange(self.rows) % self.sites)]
        )
        true = {coordinator.roster.columns[j]: units[j] for j in np.flatnonzero(truth)}
        return [
            Outlook(
                float(np.linalg.norm(slopes * units - truth) / np.linalg.norm(truth)),
                float(np.mean(slopes[truth != 0] != 0)),
                int(np.count_nonzero(slopes[truth == 0])),
                _width(result.intervals[level], true) if result.intervals else math.inf,
                bool(result.warnings),
                int(np.isfinite(result.intervals[level].std_error).sum()) if result.intervals else 0,
            )
            for level, slopes in enumerate(result.slopes)
        ]

    def _simulate(self, layout: Layout, truth: Floats, seed: int) -> tuple[Rows, Floats]:
        """Return the rows, and what a deviation of each column does to the response at a slope of 1."""
        x, errors, _ = paper_design(
            self.rows, self.columns, errors="normal", truth=np.zeros(self.columns + 1), seed=seed
        )
        rng, deviations = np.random.default_rng([seed, 1]), np.ones(self.columns)
        values = {name: _values(column, x[:, j], rng) for j, (name, column) in enumerate(layout.columns.items())}
        for j, term in enumerate(layout.terms):
            x[:, j] = term_values(term, layout, values)
            deviations[j] = x[:, j].std() or 1
        y = errors + x[:, truth != 0] @ (truth / deviations)[truth != 0]
        unit, y = _within_limits(y, layout)
        y[rng.random(self.rows) > self.complete] = np.nan
        weights = None if self.weight_ratio is None else _weights(self.weight_ratio, self.rows, rng)
        return Rows(x, y, weights=weights), deviations / unit


def _values(column: Column, normal: Floats, rng: np.random.Generator) -> Floats:
    """The k-th level has a share in proportion to 1 / k. A curve's values are even between its outer knots."""
    if levels := len(column.level_names):
        shares = 1 / np.arange(1, levels + 1)
        return rng.choice(levels, len(normal), p=shares / shares.sum()).astype(float)
    if column.knots:
        return expanded(column, column.transformed(rng.uniform(column.knots[0], column.knots[-1], len(normal))))
    return (column.centre or 0) + (column.scale or 1) * normal.astype(float)


def _within_limits(y: Floats, layout: Layout) -> tuple[float, Floats]:
    """Return a unit, and the response in that unit, moved clear of its declared limits."""
    low, high = max(layout.censored[0], layout.response_bounds[0]), min(layout.censored[1], layout.response_bounds[1])
    span = 2 * float(np.ptp(y)) or 1.0
    if math.isinf(low) and math.isinf(high):
        return 1.0, y
    low = high - span if math.isinf(low) else low
    high = low + span if math.isinf(high) else high
    unit = (high - low) / span
    return unit, (low + high) / 2 + unit * (y - (y.min() + y.max()) / 2)


def _weights(ratio: float, rows: int, rng: np.random.Generator) -> Floats:
    deviation = _TOP - math.sqrt(max(_TOP**2 - 2 * math.log(ratio), 0))
    return np.exp(deviation * np.minimum(rng.normal(size=rows), _TOP))


def _width(intervals: Intervals, units: dict[str, float]) -> float:
    errors = dict(zip(intervals.terms, intervals.std_error, strict=True))
    return 2 * 1.96 * float(np.median([errors.get(term, math.inf) * unit for term, unit in units.items()]))


def _averaged(runs: tuple[Outlook, ...]) -> Outlook:
    return Outlook(*np.mean(runs, axis=0).tolist())._replace(width=float(np.median([run.width for run in runs])))
