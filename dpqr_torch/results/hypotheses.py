"""The questions that users put to a finished fit, answered from its covariance at no cost."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from dpqr_torch.errors import InputError, PrivacyWarning
from dpqr_torch.results.intervals import by_level, interval_columns
from dpqr_torch.results.joint import Joint, Key, Wald
from dpqr_torch.results.result import Result
from dpqr_torch.schema import layout_of


def covariance_table(result: Result, index: pd.Index[Any]) -> pd.DataFrame:
    """A withheld estimate has an infinite variance, and NaN for its covariances."""
    joint = Joint(result)
    joint.require(joint.keys, "the whole covariance")
    given = [row for row, key in enumerate(joint.keys) if joint.given(key)]
    matrix = np.full((len(index), len(index)), np.nan)
    np.fill_diagonal(matrix, np.inf)
    matrix[np.ix_(given, given)] = joint.moments([joint.keys[row] for row in given])[1]
    return pd.DataFrame(matrix, index=index, columns=index)


def comparison(result: Result, weights: Mapping[Any, float], alpha: float) -> pd.Series[float]:
    joint, checked = Joint(result), _checked_weights(result, weights)
    keys = list(checked)
    joint.require(keys, "this comparison")
    if reason := joint.withheld(keys):
        warnings.warn(f"This comparison has no interval, because a term has none: {reason}.", PrivacyWarning, 3)
        estimate, std_error = np.array([math.nan]), np.array([math.inf])
    else:
        estimate, std_error = joint.combined(keys, np.array([list(checked.values())]))
    return pd.Series({name: column[0] for name, column in interval_columns(estimate, std_error, alpha).items()})


def slope_table(result: Result) -> pd.DataFrame:
    """A curve is tested as one. A term with intervals at fewer than two levels has no test."""
    if len(result.settings.levels) < 2:
        raise InputError("slope_tests compares levels, and this fit has only one")
    joint, layout = Joint(result), layout_of(result.settings.schema)
    contrasts = result.settings.contrasts or {}
    groups: dict[str, list[str]] = {}
    for term in result.intervals[0].terms:
        if term != "intercept" and "intercept" not in contrasts.get(term, ()):
            groups.setdefault(layout.whole_name(term), []).append(term)
    tests = {name: joint.same_at_all_levels([{term: 1.0} for term in terms]) for name, terms in groups.items()}
    if not any(test.df for test in tests.values()):
        joint.require(joint.keys, "tests across levels")
    elif reason := joint.lacking(joint.keys):
        warnings.warn(f"Some terms have no test, because {reason}.", PrivacyWarning, 3)
    return _table(tests, "term")


def block_table(result: Result) -> pd.DataFrame:
    tests = [block_tests(result, level) for level in result.settings.levels]
    if any(not test.df for level in tests for test in level.values()):
        warnings.warn("Some tests are NaN, because the covariance of their terms is not known.", PrivacyWarning, 3)
    return by_level([_table(level, "category") for level in tests], result.settings.quantile)


def block_tests(result: Result, level: float) -> dict[str, Wald]:
    """Test each category, curve and interaction whose terms all have intervals, apart from any that is set aside."""
    intervals = result.intervals[result.settings.levels.index(level)]
    if intervals.joint:
        return {name: Wald.of(*stored) for name, stored in intervals.joint.items()}
    if not result.quality:  # format 1 did not say whether the terms were estimated together
        return {}
    joint, names, tests = Joint(result), result.roster.columns, {}
    for name, positions in layout_of(result.settings.schema).blocks.items():
        keys = [(level, names[at]) for at in positions if names[at] not in result.set_aside]
        if keys and all(map(joint.given, keys)):
            tests[name] = joint.wald([{key: 1.0} for key in keys])
    return tests


def _table(tests: Mapping[str, Wald], index: str) -> pd.DataFrame:
    table = pd.DataFrame(list(tests.values()), index=pd.Index(list(tests), name=index), columns=list(Wald._fields))
    return table.astype({"chi_square": float, "df": int, "p_value": float})


def _checked_weights(result: Result, weights: Mapping[Any, float]) -> dict[Key, float]:
    levels = result.settings.levels
    example = f'{{({levels[-1]:g}, "a"): 1, ({levels[0]:g}, "a"): -1}}' if len(levels) > 1 else '{"a": 1, "b": -1}'
    if not isinstance(weights, Mapping):
        raise InputError(f"compare takes a weight for each term, as in {example}")
    known = {"intercept", *result.roster.columns, *(result.settings.contrasts or ())}
    checked: dict[Key, float] = {}
    for given, weight in weights.items():
        key = (levels[0], given) if isinstance(given, str) and len(levels) == 1 else given
        if not isinstance(key, tuple) or len(key) != 2:
            raise InputError(f"compare cannot read {given!r}. Name the terms as in {example}")
        if key[0] not in levels:
            raise InputError(f"{key[0]!r} is not a level of this fit, which has {', '.join(map(repr, levels))}")
        if key[1] not in known:
            raise InputError(f"{key[1]!r} is not a term of this fit. conf_int() lists those that can be compared")
        if not isinstance(weight, Real) or not math.isfinite(weight):
            raise InputError(f"compare needs a finite weight for {given!r}, not {weight!r}")
        checked[key] = checked.get(key, 0.0) + float(weight)
    if not any(checked.values()):
        raise InputError("compare needs a weight that is not zero")
    return {key: weight for key, weight in checked.items() if weight}
