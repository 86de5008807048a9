"""What the intervals are for: coefficients and contrasts, as linear functions of the coefficients."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from dpqr_torch.errors import InputError
from dpqr_torch.protocol.fit.estimate import Estimate
from dpqr_torch.schema import layout_of
from dpqr_torch.settings import Settings
from dpqr_torch.sites import listing, repeated
from dpqr_torch.statistics.rows import Floats, Indices

INTERCEPT = "intercept"


@dataclass(frozen=True)
class Target:
    """`intercept` times the intercept, plus the `slopes` of some columns times these weights."""

    name: str
    intercept: float
    slopes: Mapping[int, float]
    contrast: bool = False

    def on(self, fit: Estimate, intercept_weights: Floats) -> Floats:
        """Return the weights on the fit's coefficients that give this in the data's units.

        `intercept_weights` says which mix of the fit's intercepts is the model's.
        """
        predictor = fit.predictor
        dummies = np.array([self.slopes.get(column, 0.0) for column in predictor.intercepts.dummies])
        differences = np.r_[-dummies.sum(), dummies] if len(dummies) else 0
        slopes = np.array([self.slopes.get(column, 0.0) for column in predictor.columns])
        return np.r_[
            self.intercept * intercept_weights + differences,
            (slopes - self.intercept * predictor.centre) / predictor.scale,
        ]

    def of(self, intercept: float, slopes: Floats) -> float:
        """Return its value for coefficients in the data's units."""
        return float(
            self.intercept * intercept + sum(weight * slopes[column] for column, weight in self.slopes.items())
        )


@dataclass(frozen=True)
class Request:
    """The targets as declared before the fit.

    `named` holds positions, with -1 for the intercept. `whole` holds those that must be estimated together:
    of a contrast, or of a category, curve or interaction that was asked for by its name.
    """

    names: Sequence[str]
    named: Sequence[int]
    selected: bool
    contrasts: Sequence[Target]
    whole: Indices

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
            # JSON's keys are text.
            keys = [int(key) if str(key).isdigit() and key not in position else key for key in terms]
            weights = dict(zip(find(f"the contrast {name!r}", keys), terms.values(), strict=True))
            contrasts.append(Target(name, weights.pop(-1, 0.0), weights, contrast=True))
        blocks = layout_of(settings.schema).blocks
        whole = [column for target in contrasts for column in target.slopes]
        if isinstance(asked, str):
            named = list(range(-1, len(names) if asked == "all" else 0))
        else:
            levels = [index for term in asked or () if term not in position for index in blocks.get(str(term), ())]
            others = [term for term in asked or () if term in position or term not in blocks]
            named, whole = sorted({*find("inference", others), *levels}), whole + levels
        return cls(names, named, asked == "selected", contrasts, np.unique(np.array(whole, np.intp)))

    @property
    def columns(self) -> Indices:
        """The columns that the declared targets need."""
        return np.union1d(np.array([column for column in self.named if column >= 0], np.intp), self.whole)

    def targets(self, support: Indices) -> list[Target]:
        """Return the coefficients in column order, the intercept first, and then the contrasts."""
        positions = [*self.named, *(sorted(support.tolist()) if self.selected else ())]
        return [
            *(Target(INTERCEPT, 1.0, {}) if j < 0 else Target(self.names[j], 0.0, {j: 1.0}) for j in positions),
            *self.contrasts,
        ]
