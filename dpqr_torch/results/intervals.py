"""Intervals and tests from the released estimates. Nothing here spends any budget."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np

from dpqr_torch.statistics.rows import Floats

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Intervals:
    """One level's debiased estimates, in the data's units.

    Attributes:
        std_error: Includes the privacy noise. It is infinite for a term in `unavailable`.
        critical_value: The multiple of the standard errors that gives the simultaneous band.
        bootstrap: The form of the bootstrap that was run, if any.
        unavailable: The reason, for each term that has no interval.
        adjusted_for: The columns that every estimate is adjusted for, or None for all of them. A
            result of format 1 did not record them, and has an empty tuple.
        joint: Wald's statistic and its degrees of freedom for each category, in a result of format 2, which
            has no covariance to compute them from.
    """

    terms: tuple[str, ...]
    estimate: Floats
    std_error: Floats
    critical_value: float
    bootstrap: str | None
    unavailable: Mapping[str, str]
    adjusted_for: tuple[str, ...] | None
    joint: Mapping[str, tuple[float, int]] = field(default_factory=dict)

    @classmethod
    def from_fields(cls, fields: Mapping[str, Any]) -> Intervals:
        terms = tuple(fields["terms"])
        estimate, std_error = (np.array(fields[name], float).reshape(len(terms)) for name in ("estimate", "std_error"))
        return cls(
            terms,
            estimate,
            std_error,
            float(fields["critical_value"]),
            fields["bootstrap"],
            dict(fields["unavailable"]),
            None if (adjusted := fields.get("adjusted_for", ())) is None else tuple(adjusted),
            {name: (float(wald), int(freedom)) for name, (wald, freedom) in fields.get("joint", {}).items()},
        )

    def without(self, set_aside: Mapping[str, str]) -> Intervals:
        """Take the estimate and the interval from each term that could not be estimated."""
        aside = np.array([term in set_aside for term in self.terms], bool)
        return replace(
            self,
            estimate=np.where(aside, np.nan, self.estimate),
            std_error=np.where(aside, np.inf, self.std_error),
            unavailable={**self.unavailable, **{term: set_aside[term] for term in self.terms if term in set_aside}},
        )

    def table(self, alpha: float, simultaneous: bool) -> pd.DataFrame:
        import pandas as pd

        columns = interval_columns(self.estimate, self.std_error, alpha, self.critical_value if simultaneous else None)
        return pd.DataFrame(columns, index=pd.Index(self.terms, name="term"))


def normal_multiple(alpha: float) -> float:
    """Return how many standard errors a two-sided interval reaches."""
    return -NormalDist().inv_cdf(alpha / 2)


def interval_columns(
    estimate: Floats, std_error: Floats, alpha: float, multiple: float | None = None
) -> dict[str, Floats]:
    """Return the columns of `conf_int`. An infinite standard error gives the whole line, and a p-value of 1."""
    from scipy.special import ndtr

    centre, half = np.where(np.isinf(std_error), 0.0, estimate), std_error * (multiple or normal_multiple(alpha))
    return {
        "estimate": estimate,
        "std_error": std_error,
        "lower": centre - half,
        "upper": centre + half,
        "p_value": 2 * ndtr(-abs(centre) / std_error),
    }


def holm(p: Floats) -> Floats:
    """Return Holm's adjustment of these p-values."""
    order, adjusted = np.argsort(p), np.empty(len(p))
    adjusted[order] = np.maximum.accumulate(p[order] * np.arange(len(p), 0, -1)).clip(max=1)
    return adjusted


def by_level(tables: Sequence[pd.DataFrame], quantile: float | Sequence[float]) -> pd.DataFrame:
    """Return the one level's table, or all of them under their quantiles if `quantile` is a list."""
    import pandas as pd

    return pd.concat(tables, keys=quantile, names=["quantile"]) if isinstance(quantile, Sequence) else tables[0]


def decision_table(band: pd.DataFrame) -> pd.DataFrame:
    """Return the p-values of a simultaneous table with their adjustments, and the band's decisions."""
    from scipy.stats import false_discovery_control

    p = band["p_value"].to_numpy()
    significant = (band["lower"] > 0) | (band["upper"] < 0)
    return band[["estimate", "p_value"]].assign(
        p_holm=holm(p), p_fdr=false_discovery_control(p), significant=significant
    )
