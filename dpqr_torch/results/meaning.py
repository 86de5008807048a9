"""What a coefficient means to a reader: its label, what it compares, and its size in the reader's unit."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass

import numpy as np

from dpqr_torch.results.digits import number
from dpqr_torch.results.effects import CONTRAST, INTERCEPT, Effect, Estimate
from dpqr_torch.results.result import Result
from dpqr_torch.schema import Column, label, layout_of
from dpqr_torch.sites import repeated

_READABLE = 0.001, 7.0  # a logged response's change for one unit, from a tenth of a percent to a thousandfold
_MOST_CONDITIONS = 2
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
        plus = signed and size > 0 and bool(digits.strip("0."))
        return f"{'+' * plus}{digits}%" if self.relative else digits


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

    def _term_label(self, column: int) -> str:
        factors = self._factors(column)
        parts = [self._factor_label(name, level, transformed=len(factors) > 1) for name, level in factors]
        return " \N{MULTIPLICATION SIGN} ".join(parts)

    def quoted(self, term: Effect | int) -> str:
        """Return the label of an effect or a column, for use within a sentence."""
        if isinstance(term, int):
            return f"“{self._term_label(term)}”"
        return self.quoted(term.column) if term.column >= 0 else f"“{term.name}”"

    def references(self, effects: Collection[Effect]) -> list[str]:
        """Return the reference level of each category among these, named as its term would be."""
        names = dict.fromkeys(name for each in effects if each.column >= 0 for name, _ in self._factors(each.column))
        return [f"{name}={label(levels[0])}" for name in names if (levels := self._rule(name).levels)]

    def meaning(self, effect: Effect) -> Meaning:
        logged = self.transform is not None
        weights = (self._result.settings.contrasts or {}).get(effect.name, {})
        if effect.column == INTERCEPT:
            return Meaning("Intercept", False, given="every term at 0" + ", on the log scale" * logged)
        if effect.column == CONTRAST:
            whole = logged and "intercept" in weights  # a value, and no ratio of two
            return Meaning(effect.name, logged and not whole, given="a contrast" + ", on the log scale" * whole)

        title, ((name, level), *others) = self._term_label(effect.column), self._factors(effect.column)
        step, rule = _readable_step(effect) if logged else 1.0, self._rule(name)
        if others and level is not None and others[0][1] is not None:
            return Meaning(title, logged, given="on top of each level's own effect")
        if others:
            return Meaning(title, logged, f"per {step:,.12g} more of the product", "on top of its parts' effects", step)
        where = self._conditions(effect, name)
        if rule.levels:
            own = {self._result.roster.columns[at] for at in self._terms_of(name) if len(self._factors(at)) == 1}
            pooled = any(own - model - {effect.name} for model in self._models(effect))
            against = f"against {label(rule.levels[0])}" + " and any level left out of the model" * pooled
            return Meaning(title, logged, given=", ".join(filter(None, [against, where])))
        if rule.transform:
            doubled = f" of the days since {rule.since}" * bool(rule.date) + " (after adding 1)" * (
                rule.transform == "log1p"
            )
            return Meaning(title, logged, f"per doubling{doubled}", where, math.log(2))
        unit = f"day{'s' * (step != 1)} later" if rule.date else "more"
        return Meaning(title, logged, f"per {step:,.12g} {unit}", where, step)

    def _conditions(self, effect: Effect, name: str) -> str:
        """A column that is also in a product has its own coefficient only where the other factor is zero."""
        models, partners = self._models(effect), dict[str, None]()
        for at in self._terms_of(name):
            names = [factor for factor, _ in self._factors(at)]
            if len(names) > 1 and any(self._result.roster.columns[at] in model for model in models):
                partners[names[names[0] == name]] = None
        if len(partners) > _MOST_CONDITIONS:
            return "where its products with other columns are 0"
        return "where " * bool(partners) + " and ".join(map(self._at_zero, partners))

    def _at_zero(self, name: str) -> str:
        rule = self._rule(name)
        if rule.levels:
            return f"{self.label(name)} is {label(rule.levels[0])}"
        if rule.date and rule.transform != "log":
            return f"{self.label(name)} is {rule.since}"
        return f"{self._factor_label(name, None, transformed=True)} is 0"

    def _models(self, effect: Effect) -> list[set[str]]:
        """Return the terms that stand beside each of the effect's estimates."""
        result, models = self._result, []
        for each in (each for each in effect.estimates if each.value is not None):
            at = result.settings.levels.index(each.quantile)
            adjusted = result.intervals[at].adjusted_for if each.interval else ()
            selected = [result.roster.columns[column] for column in np.flatnonzero(result.slopes[at])]
            models.append(set(result.roster.columns if adjusted is None else adjusted or selected))
        return models

    def _factor_label(self, name: str, level: int | None, transformed: bool) -> str:
        rule, own = self._rule(name), self.label(name)
        if rule.levels and level is not None:
            return f"{own}: {label(rule.levels[level])}"
        return f"log({'1 + ' * (rule.transform == 'log1p')}{own})" if transformed and rule.transform else own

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
