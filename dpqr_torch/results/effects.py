"""One estimate for each term and level. The summary, the page, the plots and the CSV file all show these."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dpqr_torch.results.intervals import Intervals, interval_columns
from dpqr_torch.results.result import Result

INTERCEPT, CONTRAST = -1, -2
TOO_SMALL = "too small to estimate"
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

    @classmethod
    def of(cls, estimate: float, std_error: float, alpha: float, critical: float = math.nan) -> Interval:
        """Without a `critical` value, it has no band."""
        columns = interval_columns(np.array(estimate), np.array(std_error), alpha)
        band = {"band_lower": estimate - critical * std_error, "band_upper": estimate + critical * std_error}
        return cls(**{name: float(value) for name, value in (columns | band).items()})


@dataclass(frozen=True)
class Estimate:
    """A term at one level. `coefficient` is the sparse fit's, or NaN for a contrast.

    `withheld` is the reason why an interval that was asked for is not given, and `set_aside` the reason
    why there is no estimate at all.
    """

    quantile: float
    coefficient: float
    selected: bool
    interval: Interval | None
    withheld: str
    set_aside: str = ""

    @property
    def value(self) -> float | None:
        """The interval's estimate, or else the fit's. The zero of a term that was not selected estimates nothing."""
        if self.set_aside:
            return None
        if self.interval:
            return self.interval.estimate
        return self.coefficient if self.selected else None

    @property
    def absence(self) -> str:
        """What stands in place of a value that is None."""
        if self.set_aside:
            return "set aside"
        return "no estimate" if math.isnan(self.coefficient) else "not selected"

    @property
    def clear(self) -> bool:
        """The simultaneous band excludes zero."""
        return self.interval is not None and (self.interval.band_lower > 0 or self.interval.band_upper < 0)


@dataclass(frozen=True)
class Change:
    """A `column` goes from `start` to `end` with its partners `held`, and each term then grows by its weight.

    Values are as the model sees them: after a transform, or a level's position. Unless it is `on_curve`,
    a number's change is the same from any start.
    """

    column: str
    start: float
    end: float
    held: Mapping[str, float]
    weights: Mapping[str, float]
    on_curve: bool


@dataclass(frozen=True)
class Effect:
    """A term, with its estimates from the lowest level up. `column` is its position, INTERCEPT or CONTRAST.

    With a `change`, the estimates are of that, `name` is its column's, and `column` one of that column's terms.
    """

    name: str
    column: int
    estimates: tuple[Estimate, ...]
    change: Change | None = None

    @property
    def weights(self) -> Mapping[str, float]:
        return self.change.weights if self.change else {self.name: 1.0}

    @property
    def on_curve(self) -> bool:
        return self.change is not None and self.change.on_curve

    @property
    def prominent(self) -> bool:
        return self.column == CONTRAST or any(each.selected or each.clear or each.set_aside for each in self.estimates)


def effects_of(result: Result) -> list[Effect]:
    """Return the intercept, each column that is selected, a target or set aside, and then the contrasts."""
    settings, used = result.settings, set(np.flatnonzero(result.slopes.any(0)).tolist())
    given = [_given(level, settings.alpha) for level in result.intervals] or [{}] * len(settings.levels)
    withheld = [level.unavailable for level in result.intervals] or [{}] * len(settings.levels)
    targets = {term for level in result.intervals for term in level.terms}

    def effect(name: str, column: int, coefficients: Sequence[float]) -> Effect:
        estimates, set_aside = [], result.set_aside.get(name, "")
        for level, value, intervals, reasons in zip(settings.levels, coefficients, given, withheld, strict=True):
            selected = column == INTERCEPT or abs(value) > 0
            estimates.append(Estimate(level, value, selected, intervals.get(name), reasons.get(name, ""), set_aside))
        return Effect(name, column, tuple(sorted(estimates, key=lambda each: each.quantile)))

    return [
        effect("intercept", INTERCEPT, result.intercept.tolist()),
        *(
            effect(name, column, result.slopes[:, column].tolist())
            for column, name in enumerate(result.roster.columns)
            if column in used or name in targets or name in result.set_aside
        ),
        *(effect(name, CONTRAST, [math.nan] * len(settings.levels)) for name in settings.contrasts or ()),
    ]


def site_estimates(result: Result) -> dict[str, list[Estimate]]:
    """Return each site's effect from the lowest level up, with an interval if the result has its standard error."""
    if result.site_effects is None:
        return {}
    errors = np.full(result.site_effects.shape, np.nan) if result.site_errors is None else result.site_errors

    def estimate(level: float, value: float, error: float) -> Estimate:
        interval = Interval.of(value, error, result.settings.alpha) if 0 < error < math.inf else None
        return Estimate(level, value, True, interval, "", TOO_SMALL if error == math.inf else "")

    return {
        site: [estimate(*each) for each in sorted(zip(result.settings.levels, values, own, strict=True))]
        for site, values, own in zip(result.roster.sites, result.site_effects.T.tolist(), errors.T, strict=True)
    }


def models_of(result: Result, effect: Effect) -> list[set[str]]:
    """Return the terms that stand beside each of the effect's estimates."""
    models = []
    for each in (each for each in effect.estimates if each.value is not None):
        at = result.settings.levels.index(each.quantile)
        adjusted = result.intervals[at].adjusted_for if each.interval else ()
        selected = [result.roster.columns[column] for column in np.flatnonzero(result.slopes[at])]
        models.append(set(result.roster.columns if adjusted is None else adjusted or selected))
    return models


def telling_levels(levels: Sequence[float]) -> list[float]:
    """Return at most three levels to tell in words: the lowest, the one between that is nearest 0.5, the highest."""
    ordered = sorted(levels)
    if len(ordered) <= 3:
        return ordered
    return [ordered[0], min(ordered[1:-1], key=lambda level: abs(level - 0.5)), ordered[-1]]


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
