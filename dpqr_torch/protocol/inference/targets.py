"""What the intervals are for: coefficients and contrasts, as linear functions of the coefficients."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from dpqr_torch.errors import InputError
from dpqr_torch.settings import Settings
from dpqr_torch.sites import listing, repeated
from dpqr_torch.statistics import Predictor
from dpqr_torch.statistics.rows import Floats, Indices

INTERCEPT = "intercept"


@dataclass(frozen=True)
class Target:
    """`intercept` times the intercept, plus the `slopes` of some columns times these weights."""

    name: str
    intercept: float
    slopes: Mapping[int, float]

    def on(self, predictor: Predictor) -> Floats:
        """Return the weights on the predictor's standardised coefficients that give this in the data's units."""
        weights = np.array([self.slopes.get(column, 0.0) for column in predictor.columns])
        return np.r_[self.intercept, (weights - self.intercept * predictor.centre) / predictor.scale]


@dataclass(frozen=True)
class Request:
    """The targets as declared before the fit. `named` holds positions, with -1 for the intercept."""

    names: Sequence[str]
    named: Sequence[int]
    selected: bool
    contrasts: Sequence[Target]

    @classmethod
    def of(cls, settings: Settings, names: Sequence[str]) -> Request | None:
        asked = settings.inference
        if asked is None and not settings.contrasts:
            return None
        if INTERCEPT in names:
            raise InputError(f"a column is named {INTERCEPT!r}: leave it out, since the fit has its own intercept")
        position = {name: index for index, name in enumerate(names)} | {INTERCEPT: -1}

        def find(argument: str, terms: Sequence[str | int]) -> list[int]:
            if unknown := [str(term) for term in terms if term not in position and term not in range(len(names))]:
                raise InputError(f"{argument} names {listing(unknown)}, which is not among the {len(names)} columns")
            found = [position[term] if isinstance(term, str) else term for term in terms]
            if twice := repeated([[*names, INTERCEPT][index] for index in found]):
                raise InputError(f"{argument} names {listing(twice)} twice")
            return found

        contrasts = []
        for name, terms in (settings.contrasts or {}).items():
            if name in position:
                raise InputError(f"the contrast {name!r} needs a name that no column has")
            keys = [
                int(key) if str(key).isdigit() and key not in position else key for key in terms
            ]  # JSON's keys are text
            weights = dict(zip(find(f"the contrast {name!r}", keys), terms.values(), strict=True))
            contrasts.append(Target(name, weights.pop(-1, 0.0), weights))
        if isinstance(asked, str):
            named = list(range(-1, len(names) if asked == "all" else 0))
        else:
            named = sorted(find("inference", asked or ()))
        return cls(names, named, asked == "selected", contrasts)

    def targets(self, support: Indices) -> list[Target]:
        """Return the coefficients in column order, the intercept first, and then the contrasts."""
        positions = [*self.named, *(sorted(support.tolist()) if self.selected else ())]
        return [
            *(Target(INTERCEPT, 1.0, {}) if j < 0 else Target(self.names[j], 0.0, {j: 1.0}) for j in positions),
            *self.contrasts,
        ]
