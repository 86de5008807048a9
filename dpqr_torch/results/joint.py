"""The interval estimates of all levels as one normal vector, from which every comparison and joint test follows."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from dpqr_torch.errors import InputError
from dpqr_torch.results.result import Result
from dpqr_torch.schema import layout_of
from dpqr_torch.sites import listing
from dpqr_torch.statistics.rows import Floats

Key = tuple[float, str]
"""A level and a term: a row of `conf_int`."""

_FLAT = 1e-9  # an eigenvalue of a correlation matrix below this is rounding


class Wald(NamedTuple):
    chi_square: float
    df: int
    p_value: float

    @classmethod
    def of(cls, chi_square: float, df: int) -> Wald:
        from scipy.special import chdtrc

        return cls(chi_square, df, float(chdtrc(df, chi_square)))


NO_TEST = Wald(math.nan, 0, math.nan)


class Joint:
    """Reads a result's estimates and their covariance.

    Two things can stand in the way of a comparison. An interval may be `withheld`, which depends on the
    data. Or something may be `lacking`, which follows from what was asked of the fit.
    """

    def __init__(self, result: Result) -> None:
        levels = list(zip(result.settings.levels, result.intervals, strict=False))
        self.keys = [(level, term) for level, intervals in levels for term in intervals.terms]
        self._layout = layout_of(result.settings.schema)
        self._levels = sorted(result.settings.levels)
        self._row = {key: row for row, key in enumerate(self.keys)}
        self._estimate = np.array([value for _, intervals in levels for value in intervals.estimate])
        self._std_error = np.array([value for _, intervals in levels for value in intervals.std_error])
        self._reasons = {(level, term): why for level, own in levels for term, why in own.unavailable.items()}
        self._covariance = result.covariance
        known = [] if result.covariance is None else result.covariance.rows.tolist()
        self._place = {self.keys[row]: place for place, row in enumerate(known)}

    def __contains__(self, key: Key) -> bool:
        return key in self._row

    def given(self, key: Key) -> bool:
        return key in self._row and key not in self._reasons

    def withheld(self, keys: Iterable[Key]) -> str:
        """Return why one of these has no interval though it was asked for, or nothing."""
        return next((self._reasons[key] for key in keys if key in self._reasons), "")

    def lacking(self, keys: Sequence[Key]) -> str:
        """Return why the fit could not have given an interval for a combination of these, or nothing."""
        if unasked := self._names(key for key in keys if key not in self):
            return f"no interval was asked for {listing(unasked)}"
        given = list(filter(self.given, keys))
        unknown = self._names(key for key in given if key not in self._place)
        if len(given) < 2 or not unknown:
            return ""
        cause = "it is too large to keep with hundreds of targets"
        if self._covariance is None:
            cause = f"a result from before release 0.3 has none, and {cause}"
        return f"the covariance of {listing(unknown)} is not known: {cause}"

    def require(self, keys: Sequence[Key], what: str) -> None:
        if reason := self.lacking(keys):
            raise InputError(f"this fit cannot give {what}, because {reason}")

    def moments(self, keys: Sequence[Key]) -> tuple[Floats, Floats]:
        """Return the estimates and their covariance. None of them may be withheld, and nothing lacking."""
        rows = [self._row[key] for key in keys]
        if len(keys) < 2 or self._covariance is None:
            return self._estimate[rows], np.diag(self._std_error[rows] ** 2)
        places = [self._place[key] for key in keys]
        return self._estimate[rows], self._covariance.matrix[np.ix_(places, places)]

    def combined(self, keys: Sequence[Key], weights: Floats) -> tuple[Floats, Floats]:
        """Return the estimate and the standard error for each row of `weights`."""
        estimate, covariance = self.moments(keys)
        variance = ((weights @ covariance) * weights).sum(-1)
        return weights @ estimate, np.sqrt(np.where(variance >= 0, variance, np.inf))

    def wald(self, combinations: Sequence[Mapping[Key, float]]) -> Wald:
        """Test that all these combinations are zero."""
        keys = list(dict.fromkeys(key for each in combinations for key in each))
        if not keys or self.withheld(keys) or self.lacking(keys):
            return NO_TEST
        weights = np.array([[each.get(key, 0.0) for key in keys] for each in combinations])
        estimate, covariance = self.moments(keys)
        values, covariance = weights @ estimate, weights @ covariance @ weights.T
        if not (np.diag(covariance) > 0).all():
            return NO_TEST
        error = np.sqrt(np.diag(covariance))
        variances, axes = np.linalg.eigh(covariance / np.outer(error, error))
        if variances[0] < _FLAT:
            return NO_TEST
        return Wald.of(float(((values / error @ axes) ** 2 / variances).sum()), len(values))

    def _names(self, keys: Iterable[Key]) -> list[str]:
        return list(dict.fromkeys(self._layout.whole_name(term) for _, term in keys))

    def _levels_with(self, terms: Sequence[str]) -> list[float]:
        """Return the levels, from the lowest up, at which all these terms have an interval."""
        return [level for level in self._levels if all(self.given((level, term)) for term in terms)]

    def same_at_all_levels(self, combinations: Sequence[Mapping[str, float]]) -> Wald:
        """Test that each combination of terms has one value, at the levels where all of them have intervals."""
        levels = self._levels_with([term for each in combinations for term in each])
        return self.wald([between(each, levels[0], level) for each in combinations for level in levels[1:]])


def between(weights: Mapping[str, float], low: float, high: float) -> dict[Key, float]:
    """Return a combination of terms at the level `high`, less the same at `low`."""
    signs = {high: 1, low: -1}
    return {(level, term): sign * weight for level, sign in signs.items() for term, weight in weights.items()}
