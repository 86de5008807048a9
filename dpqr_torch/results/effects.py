"""One estimate for each term and level. The summary, the page, the plots and the CSV file all show these."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dpqr_torch.results.intervals import Intervals
from dpqr_torch.results.result import Result

INTERCEPT, CONTRAST = -1, -2
_LONGEST_LIST, _SHORT_LIST = 60, 20


class Interval(NamedTuple):
    """A row of `conf_int`, with the ends of the simultaneous band."""

    estimate: float
    std_error: float
    lower: float
    upper: float
    band_lower: float
    band_upper: float
    p_value: float


@dataclass(frozen=True)
class Estimate:
    """A term at one level. `coefficient` is the sparse fit's, or NaN for a contrast.

    `withheld` is the reason why an interval that was asked for is not given.
    """

    quantile: float
    coefficient: float
    selected: bool
    interval: Interval | None
    withheld: str

    @property
    def value(self) -> float | None:
        """The interval's estimate, or else the fit's. The zero of a term that was not selected estimates nothing."""
        if self.interval:
            return self.interval.estimate
        return self.coefficient if self.selected else None

    @property
    def absence(self) -> str:
        """What stands in place of a value that is None."""
        return "no estimate" if math.isnan(self.coefficient) else "not selected"

    @property
    def clear(self) -> bool:
        """The simultaneous band excludes zero."""
        return self.interval is not None and not self.interval.band_lower <= 0 <= self.interval.band_upper


@dataclass(frozen=True)
class Effect:
    """A term, with its estimates from the lowest level up. `column` is its position, INTERCEPT or CONTRAST."""

    name: str
    column: int
    estimates: tuple[Estimate, ...]

    @property
    def prominent(self) -> bool:
        return self.column == CONTRAST or any(each.selected or each.clear for each in self.estimates)


def effects_of(result: Result) -> list[Effect]:
    """Return the intercept, each column that is selected or a target at any level, and then the contrasts."""
    settings, used = result.settings, set(np.flatnonzero(result.slopes.any(0)).tolist())
    given = [_given(level, settings.alpha) for level in result.intervals] or [{}] * len(settings.levels)
    withheld = [level.unavailable for level in result.intervals] or [{}] * len(settings.levels)
    targets = {term for level in result.intervals for term in level.terms}

    def effect(name: str, column: int, coefficients: Sequence[float]) -> Effect:
        estimates = (
            Estimate(level, value, column == INTERCEPT or abs(value) > 0, intervals.get(name), reasons.get(name, ""))
            for level, value, intervals, reasons in zip(settings.levels, coefficients, given, withheld, strict=True)
        )
        return Effect(name, column, tuple(sorted(estimates, key=lambda each: each.quantile)))

    return [
        effect("intercept", INTERCEPT, result.intercept.tolist()),
        *(
            effect(name, column, result.slopes[:, column].tolist())
            for column, name in enumerate(result.roster.columns)
            if column in used or name in targets
        ),
        *(effect(name, CONTRAST, [math.nan] * len(settings.levels)) for name in settings.contrasts or ()),
    ]


def leading(effects: Sequence[Effect], most: int) -> list[Effect]:
    """Return at most `most` of them, in order. The intercept and contrasts go first, then the prominent ones."""

    def rank(effect: Effect) -> tuple[bool, bool, float]:
        intervals = [each.interval for each in effect.estimates if each.interval]
        clarity = max((abs(each.estimate) / (each.std_error or math.inf) for each in intervals), default=0.0)
        return effect.column < 0, effect.prominent, clarity

    chosen = sorted(range(len(effects)), key=lambda at: rank(effects[at]), reverse=True)[:most]
    return [effects[at] for at in sorted(chosen)]


def shortlist(effects: Sequence[Effect]) -> list[Effect]:
    """Return them all, or of a long list the prominent ones and the best few of the others."""
    prominent = sum(effect.prominent for effect in effects)
    return list(effects) if len(effects) <= _LONGEST_LIST else leading(effects, max(prominent, _SHORT_LIST))


def _given(intervals: Intervals, alpha: float) -> dict[str, Interval]:
    table, band = intervals.table(alpha, simultaneous=False), intervals.table(alpha, simultaneous=True)
    table["band_lower"], table["band_upper"] = band["lower"], band["upper"]
    rows = zip(intervals.terms, table[list(Interval._fields)].to_numpy().tolist(), strict=True)
    return {term: Interval(*row) for term, row in rows if term not in intervals.unavailable}
