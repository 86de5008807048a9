"""What a coefficient means to a reader: its label, what it compares, and its size in the reader's unit."""

from __future__ import annotations

import datetime
import math
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from dpqr_torch.results.digits import number
from dpqr_torch.results.effects import CONTRAST, INTERCEPT, Effect, Estimate, models_of
from dpqr_torch.results.result import Result
from dpqr_torch.schema import Column, layout_of
from dpqr_torch.sites import repeated

_READABLE = 0.001, 7.0  # a logged response's change for one unit, from a tenth of a percent to a thousandfold
_MOST_CONDITIONS = 2
_SEPARATED = 10_000  # below this a number may be a year, and gets no comma
_PLAIN = Column()


@dataclass(frozen=True)
class Meaning:
    """A coefficient times `step` is the change `per` that much of its column, `given` the rest of the comparison.

    It is shown in percent if it is `relative`.
    """

    label: str
    relative: bool
    per: str = ""
    given: str = ""
    step: float = 1.0

    @property
    def comparison(self) -> str:
        return ", ".join(filter(None, [self.per, self.given]))

    def size(self, coefficient: float) -> float:
        with np.errstate(over="ignore"):
            return float(100 * np.expm1(self.step * coefficient)) if self.relative else self.step * coefficient

    def text(self, coefficient: float, estimate: Estimate | None = None, signed: bool = True) -> str:
        """Write a size in the digits that the estimate's interval supports."""
        size, interval = self.size(coefficient), estimate and estimate.interval
        doubt = abs(size) if self.relative else None
        if interval:  # the last digit is then between a twentieth and a half of the interval's shorter arm
            doubt = 5 * (self.size(interval.estimate) - self.size(interval.lower))
        digits = number(size if signed else abs(size), doubt)
        if not self.relative:
            return digits
        return f"+{digits}%" if signed and size > 0 and digits.strip("0.") else f"{digits}%"


class Glossary:
    """Reads a result's terms by its schema."""

    def __init__(self, result: Result) -> None:
        self._result, self._layout = result, layout_of(result.settings.schema)
        response = self._layout.rules.response
        self.response = response.label or response.column or result.response or "the response"
        self.transform = response.transform
        self._shared = repeated([column.label or name for name, column in self._layout.columns.items()])

    def label(self, name: str) -> str:
        """Return a column's label, with its name if another column has the same."""
        own = self._rule(name).label or name
        return f"{own} ({name})" if own in self._shared and own != name else own

    def value(self, name: str, value: float) -> str:
        """Write a column's value, which is given as the model sees it, as the reader knows it."""
        rule = self._rule(name)
        if rule.level_names:
            return rule.level_names[int(value)]
        return self.written(name, float(rule.restored(value)))

    def written(self, name: str, own: float) -> str:
        """Write a number of this column, in its own unit."""
        rule = self._rule(name)
        if rule.date:
            with suppress(OverflowError):
                return str(rule.since + datetime.timedelta(days=round(own)))
        return f"{own:z,.10g}" if abs(own) >= _SEPARATED else f"{own:z.10g}"

    def where(self, held: Mapping[str, float]) -> str:
        """Say where the columns that another interacts with are held."""
        said = [f"{self.label(name)} is {self.value(name, value)}" for name, value in held.items()]
        return f"where {' and '.join(said)}" if said else ""

    def _term_label(self, column: int) -> str:
        """All the terms of a curve have one label."""
        factors = self._factors(column)
        if self._in_curve(column):
            parts = [self.label(name) for name, _ in factors]
        else:
            parts = [self._factor_label(name, level, transformed=len(factors) > 1) for name, level in factors]
        return " \N{MULTIPLICATION SIGN} ".join(parts)

    def quoted(self, term: Effect | int) -> str:
        """Return the label of an effect or a column, for use within a sentence."""
        if isinstance(term, int):
            return f"“{self._term_label(term)}”"
        if term.change and term.change.held and not term.on_curve:
            return f"{self.quoted(term.column)} {self.where(term.change.held)}"
        return self.quoted(term.column) if term.column >= 0 else f"“{term.name}”"

    def references(self, effects: Collection[Effect]) -> list[str]:
        """Return the reference level of each category among these, named as its term would be."""
        names = dict.fromkeys(name for each in effects if each.column >= 0 for name, _ in self._factors(each.column))
        return [f"{name}={levels[0]}" for name in names if (levels := self._rule(name).level_names)]

    def block(self, name: str) -> str:
        """Return the label of a category, a curve or an interaction."""
        sources = self._layout.terms[self._layout.blocks[name][0]].sources
        return " \N{MULTIPLICATION SIGN} ".join(map(self.label, sources))

    def curve(self, name: str) -> Meaning:
        return Meaning(self.label(name), self.transform is not None, given="as a curve")

    def meaning(self, effect: Effect) -> Meaning:
        logged = self.transform is not None
        weights = (self._result.settings.contrasts or {}).get(effect.name, {})
        if effect.column == INTERCEPT:
            zero = "every term at 0" if not self._layout.curves else "every term at 0, and a curve at its first knot"
            return Meaning("Intercept", False, given=f"{zero}, on the log scale" if logged else zero)
        if effect.column == CONTRAST:
            if logged and "intercept" in weights:  # a value, and no ratio of two
                return Meaning(effect.name, False, given="a contrast, on the log scale")
            return Meaning(effect.name, logged, given="a contrast")

        title, ((name, level), *others) = self._term_label(effect.column), self._factors(effect.column)
        if effect.change and effect.on_curve:
            start, end = (self.value(name, each) for each in (effect.change.start, effect.change.end))
            return Meaning(title, logged, f"from {start} to {end}", self.where(effect.change.held))
        if self._in_curve(effect.column):
            return Meaning(effect.name, logged, given="one term of a curve")
        step, rule = _readable_step(effect) if logged else 1.0, self._rule(name)
        if others:
            return self._product(title, [(name, level), *others], step)
        where = self.where(effect.change.held) if effect.change else self._conditions(effect, name)
        if rule.level_names:
            return Meaning(title, logged, given=", ".join(filter(None, [self._against(effect, name), where])))
        if rule.transform:
            doubling = f"per doubling of the days since {rule.since}" if rule.date else "per doubling"
            if rule.transform == "log1p":
                doubling += " (after adding 1)"
            return Meaning(title, logged, doubling, where, math.log(2))
        if rule.date:
            return Meaning(title, logged, f"per {step:,.12g} {'day' if step == 1 else 'days'} later", where, step)
        return Meaning(title, logged, f"per {step:,.12g} more", where, step)

    def _product(self, title: str, factors: list[tuple[str, int | None]], step: float) -> Meaning:
        logged, per = self.transform is not None, f"per {step:,.12g} more of"
        numbers = [name for name, level in factors if level is None]
        categories = [name for name, level in factors if level is not None]
        if not numbers:
            return Meaning(title, logged, given="on top of each level's own effect")
        if not categories:
            return Meaning(title, logged, f"{per} the product", "on top of its parts' effects", step)
        number_label = self._factor_label(numbers[0], None, transformed=True)
        on_top = f"on top of its effect where {self._at_zero(categories[0])}"
        return Meaning(title, logged, f"{per} {number_label}", on_top, step)

    def _against(self, effect: Effect, name: str) -> str:
        against, columns = f"against {self._rule(name).level_names[0]}", self._result.roster.columns
        others = {columns[at] for at in self._layout.categories[name] if at != effect.column}
        if any(others - model for model in models_of(self._result, effect)):
            return f"{against} and any level left out of the model"
        return against

    def _in_curve(self, column: int) -> bool:
        return any(self._rule(name).knots for name, _ in self._factors(column))

    def _conditions(self, effect: Effect, name: str) -> str:
        """A column that is also in a product has its own coefficient only where the other factor is zero."""
        models, partners = models_of(self._result, effect), dict[str, None]()
        for at in self._terms_of(name):
            names = [factor for factor, _ in self._factors(at)]
            if len(names) > 1 and any(self._result.roster.columns[at] in model for model in models):
                partners[names[1] if names[0] == name else names[0]] = None
        if len(partners) > _MOST_CONDITIONS:
            return "where its products with other columns are 0"
        return f"where {' and '.join(map(self._at_zero, partners))}" if partners else ""

    def _at_zero(self, name: str) -> str:
        rule = self._rule(name)
        if rule.level_names:
            return f"{self.label(name)} is {rule.level_names[0]}"
        if rule.knots:
            return f"{self.label(name)} is {self.value(name, rule.transformed(rule.knots)[0])}"
        if rule.date and rule.transform != "log":
            return f"{self.label(name)} is {rule.since}"
        return f"{self._factor_label(name, None, transformed=True)} is 0"

    def _factor_label(self, name: str, level: int | None, transformed: bool) -> str:
        rule, own = self._rule(name), self.label(name)
        if level is not None:
            return f"{own}: {rule.level_names[level]}"
        if transformed and rule.transform:
            return f"log(1 + {own})" if rule.transform == "log1p" else f"log({own})"
        return own

    def _terms_of(self, name: str) -> Iterator[int]:
        return (at for at, term in enumerate(self._layout.terms) if any(own == name for own, _ in term.factors))

    def _factors(self, column: int) -> tuple[tuple[str, int | None], ...]:
        terms = self._layout.terms
        return terms[column].factors if column < len(terms) else ((self._result.roster.columns[column], None),)

    def _rule(self, name: str) -> Column:
        return self._layout.columns.get(name) or _PLAIN


def _readable_step(effect: Effect) -> float:
    """Return 1, unless that is far too little or too much of the column: then the power of ten that gives 1% to 10%."""
    values = [abs(each.value) for each in effect.estimates if each.value is not None]
    ends = [max(-each.interval.lower, each.interval.upper) for each in effect.estimates if each.interval]
    size = max(values + ends, default=0.0)
    return 1.0 if not size or _READABLE[0] <= size <= _READABLE[1] else 10.0 ** math.ceil(math.log10(0.01 / size))
