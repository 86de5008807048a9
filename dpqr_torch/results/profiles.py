"""What a curve, a square or an interaction says at values that occur.

Their coefficients speak of a spline's basis, or of a column at 0, where there may be nobody. So they are
read as comparisons: the fit at one value of a column, less the fit at another, with the columns that it
interacts with held still. Values here are as the model sees them: after a transform, or a level's position.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dpqr_torch.results.effects import Change, Effect, Estimate, Interval, effects_of, models_of
from dpqr_torch.results.intervals import normal_multiple
from dpqr_torch.results.joint import Joint
from dpqr_torch.results.result import Result
from dpqr_torch.schema import Column, layout_of
from dpqr_torch.schema.values import expanded, term_values
from dpqr_torch.statistics.rows import Floats

_MOST_POINTS = 5  # of a curve's knots, in a table
_MOST_CHANGES = 12  # for one column; beyond that, its partners are not varied
_CURVE_POINTS = 81


@dataclass(frozen=True)
class Curve:
    """The fit along a column, less the fit at `reference`. `estimates` holds a tuple of levels for each of `values`."""

    column: str
    reference: float
    held: Mapping[str, float]
    values: Floats
    estimates: list[tuple[Estimate, ...]]


class Profiles:
    """Reads a result along its columns."""

    def __init__(self, result: Result) -> None:
        self._result, self._layout, self._joint = result, layout_of(result.settings.schema), Joint(result)
        self._effects = {effect.column: effect for effect in effects_of(result) if effect.column >= 0}
        self._position = {name: at for at, name in enumerate(result.roster.columns)}
        self._terms: dict[str, list[int]] = {}  # of each declared column, with its products
        for at, term in enumerate(self._layout.terms):
            for name in dict.fromkeys(term.sources):
                self._terms.setdefault(name, []).append(at)

    def readable(self) -> list[Effect]:
        """Return the effects, with comparisons in place of the coefficients that say little by themselves."""
        changes = {name: self._changes(name) for name in self._terms}
        effects, waiting = list[Effect](), dict(changes)
        for effect in effects_of(self._result):
            if effect.column not in range(len(self._layout.terms)):
                effects.append(effect)
                continue
            sources = self._layout.terms[effect.column].sources
            for name in sources:
                effects += waiting.pop(name, [])
            if not self._replaced(effect, sources, changes[sources[0]]):
                effects.append(effect)
        return _with_one_band(effects, self._result.settings.alpha)

    def curves(self, name: str) -> list[Curve]:
        """Return a number's curve at each setting of its partners. It has none if its range is not known."""
        points = self._points(name)
        if len(points) < 2 or self._rule(name).level_names:
            return []
        reference = _middle(points)
        values = np.union1d(np.linspace(points[0], points[-1], _CURVE_POINTS), points)
        return [
            Curve(name, reference, held, values, self._along(name, reference, values, held))
            for held in self._settings(name, len(points) - 1)
        ]

    def bends(self, name: str) -> bool:
        """Whether the column has knots, or its square is in the model."""
        return bool(self._rule(name).knots) or name in self._partners(name, shown=True)

    def terms_of(self, name: str) -> list[str]:
        """Return the column's own terms and its products, as far as they are selected or targets."""
        return [self._effects[at].name for at in self._positions(name) if at in self._effects]

    def _changes(self, name: str) -> list[Effect]:
        points, rule = self._points(name), self._rule(name)
        steps: list[tuple[float, float]]
        if self.bends(name):
            steps = list(itertools.pairwise(points))
        elif not self._partners(name, shown=True) or name in self._partners(name, shown=False):
            steps = []
        elif rule.level_names:
            steps = [(0, level) for level in range(1, len(rule.level_names))]
        else:
            steps = [(0, 1)]
        if not steps or not self.terms_of(name):
            return []
        settings = self._settings(name, len(steps))
        return [effect for start, end in steps for effect in self._step(name, start, end, settings)]

    def _step(self, name: str, start: float, end: float, settings: Sequence[Mapping[str, float]]) -> list[Effect]:
        """Return one change of a column, at each setting of its partners that the fit can speak for."""
        effects, on_curve = [], self.bends(name)
        column = self._terms[name][0 if on_curve else int(end) - 1]
        for held in settings:
            (weights,) = self._weights(name, start, np.array([end], float), held)
            effects.append(
                Effect(name, column, self._estimates(weights), Change(name, start, end, held, weights, on_curve))
            )
        # Where a product is set aside, its parts may have taken its effect, and only an interval vouches for them.
        mixed = any(each.set_aside for effect in effects for each in effect.estimates)

        def speaks(each: Estimate) -> bool:
            if each.interval or each.set_aside:
                return True
            return not mixed and (each.selected or bool(each.withheld))

        return [effect for effect in effects if any(map(speaks, effect.estimates))]

    def _replaced(self, effect: Effect, sources: Sequence[str], changes: Sequence[Effect]) -> bool:
        """A product of two columns stays, as the test of their interaction. So does an interval that would be lost."""
        if any(self._rule(name).knots for name in sources):
            return True
        if len(set(sources)) > 1:
            return False
        standing_in = [each for change in changes if effect.name in change.weights for each in change.estimates]
        if any(each.interval for each in effect.estimates):
            return any(each.interval for each in standing_in)
        if any(each.value is not None for each in effect.estimates):
            return any(each.value is not None for each in standing_in)
        return bool(standing_in)

    def _settings(self, name: str, steps: int) -> list[dict[str, float]]:
        """Return where the column's partners are held: all at a typical value, but for one at a time."""
        shown = self._partners(name, shown=True)
        points = {other: self._points(other) for other in shown if other != name}
        typical = {other: self._zero(other) for other in self._partners(name, shown=False) if other != name}
        typical |= {other: _middle(own) for other, own in points.items() if own and not self._rule(other).level_names}
        varied = [typical | {other: value} for other, own in points.items() for value in own]
        varied = [held for at, held in enumerate(varied) if held not in varied[:at]]
        return varied if 0 < len(varied) * steps <= _MOST_CHANGES else [typical]

    def _partners(self, name: str, shown: bool) -> list[str]:
        """Return the other factors of its products: those that are `shown`, or also those that are adjusted for."""
        positions = self._terms.get(name, [])
        present = {self._effects[at].name for at in positions if at in self._effects}
        if not shown and present:
            first = next(self._effects[at] for at in positions if at in self._effects)
            present = present.union(*models_of(self._result, first))
        products = [term.sources for at in positions if (term := self._layout.terms[at]).name in present]
        return list(dict.fromkeys(pair[1] if pair[0] == name else pair[0] for pair in products if len(pair) > 1))

    def _points(self, name: str) -> list[float]:
        """Return rising values that occur, by the levels, the knots, the released range, the scale or the bounds."""
        rule, ranges = self._rule(name), self._result.ranges
        if rule.level_names:
            return list(range(len(rule.level_names)))
        if rule.knots:
            chosen = np.unique(np.linspace(0, len(rule.knots) - 1, _MOST_POINTS).round().astype(int))
            return list(rule.transformed(rule.knots)[chosen])
        lowest, highest = rule.transformed_limits(rule.bounds)
        guesses = [] if ranges is None else [ranges[self._position[name]]]
        if rule.centre is not None and rule.scale is not None:
            guesses.append(rule.centre + rule.scale * np.array([-1, 0, 1]))
        guesses.append(np.array([lowest, lowest / 2 + highest / 2, highest]))
        clipped = (guess.clip(lowest, highest) for guess in guesses)
        rough = next((each for each in clipped if -math.inf < each[0] < each[-1] < math.inf), None)
        if rough is None:
            return []
        return list(np.unique(rule.transformed(_rounded(rule.restored(rough[np.isfinite(rough)]), rule))))

    def _zero(self, name: str) -> float:
        """Return the value at which all of the column's terms are 0."""
        return self._points(name)[0] if self._rule(name).knots else 0.0

    def _along(self, name: str, start: float, ends: Floats, held: Mapping[str, float]) -> list[tuple[Estimate, ...]]:
        return [self._estimates(weights) for weights in self._weights(name, start, ends, held)]

    def _weights(self, name: str, start: float, ends: Floats, held: Mapping[str, float]) -> list[dict[str, float]]:
        """Return how much each term grows from `start` to each of the `ends`."""
        if name not in self._terms:
            return [{} if end == start else {name: end - start} for end in ends]
        terms, path = [self._layout.terms[at] for at in self._terms[name]], np.r_[start, ends]
        others = {other for term in terms for other in term.sources}
        columns = {other: np.full(len(path), held.get(other, self._zero(other)), float) for other in others}
        values = {other: expanded(self._rule(other), column) for other, column in (columns | {name: path}).items()}
        heights = np.array([term_values(term, self._layout, values) for term in terms]).T
        return [
            {term.name: weight for term, weight in zip(terms, row.tolist(), strict=True) if weight}
            for row in heights[1:] - heights[0]
        ]

    def _estimates(self, weights: Mapping[str, float]) -> tuple[Estimate, ...]:
        """Return a combination of terms at each level: with an interval if all have one, or else the sparse fit's."""
        return tuple(sorted(self._each_level(weights), key=lambda each: each.quantile))

    def _each_level(self, weights: Mapping[str, float]) -> Iterator[Estimate]:
        result, joint, sizes = self._result, self._joint, np.array(list(weights.values()))
        set_aside = next((result.set_aside[term] for term in weights if term in result.set_aside), "")
        for level, slopes in zip(result.settings.levels, result.slopes, strict=True):
            keys, own = [(level, term) for term in weights], slopes[[self._position[term] for term in weights]]
            interval, reason = None, ""
            if any(key in joint for key in keys):
                reason = joint.withheld(keys) or joint.lacking(keys)
                if not reason:
                    (estimate,), (error,) = joint.combined(keys, sizes[None])
                    interval = Interval.of(estimate, error, result.settings.alpha) if error < math.inf else None
            yield Estimate(level, float(sizes @ own), bool(own.any()), interval, reason, set_aside)

    def _positions(self, name: str) -> list[int]:
        return self._terms.get(name) or [self._position[name]]

    def _rule(self, name: str) -> Column:
        return self._layout.columns.get(name) or Column()


def _middle(points: Sequence[float]) -> float:
    return points[(len(points) - 1) // 2]


def _rounded(values: Floats, rule: Column) -> Floats:
    """Round to two digits of the range, or under a transform to two digits of each value."""
    sizes = abs(values) + (rule.transform == "log1p") if rule.transform else np.full(len(values), np.ptp(values))
    decimals = 1 - np.floor(np.log10(sizes)).astype(int)
    rounded = np.array([round(value, digits) for value, digits in zip(values.tolist(), decimals.tolist(), strict=True)])
    return np.where(rounded > rule.floor, rounded, values)


def _with_one_band(effects: list[Effect], alpha: float) -> list[Effect]:
    """The fit's band holds for its coefficients alone. With comparisons among them, Bonferroni's takes its place."""
    if not any(each.interval for effect in effects if effect.change for each in effect.estimates):
        return effects
    critical = normal_multiple(alpha / sum(each.interval is not None for one in effects for each in one.estimates))

    def banded(each: Estimate) -> Estimate:
        if each.interval is None:
            return each
        return replace(each, interval=Interval.of(each.interval.estimate, each.interval.std_error, alpha, critical))

    return [replace(effect, estimates=tuple(map(banded, effect.estimates))) for effect in effects]
