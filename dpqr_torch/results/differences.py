"""Which effects differ between the levels, in the words that the summary and the page share."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dpqr_torch.results.digits import number, p_value, percentile
from dpqr_torch.results.effects import INTERCEPT, Effect, Estimate, Interval
from dpqr_torch.results.intervals import holm
from dpqr_torch.results.joint import Joint, between
from dpqr_torch.results.meaning import Glossary, Meaning
from dpqr_torch.results.profiles import Profiles
from dpqr_torch.results.result import Result
from dpqr_torch.results.wording import series

_MOST_TOLD = 6
_CLEAR = "These also differ clearly between the levels: {}."
_MARGINAL = "These may differ between the levels, or that may be chance among so many comparisons: {}."
_UNCLEAR = "No clear difference between the levels was found for {}. That does not rule one out."
_UNTESTED = "The levels cannot be compared for {}, for lack of intervals or of their covariance."


@dataclass(frozen=True)
class Finding:
    meaning: Meaning
    sentence: str


def differences(result: Result, effects: Sequence[Effect]) -> tuple[list[Finding], list[str]]:
    """Return the effects that clearly differ between the levels, and sentences that account for the others.

    Clear means that Wald's test rejects after Holm's adjustment. A curve is tested as one.
    """
    if len(result.intervals) < 2:
        return [], []
    joint, glossary, profiles = Joint(result), Glossary(result), Profiles(result)
    contrasts = result.settings.contrasts or {}
    subjects: dict[Meaning, Effect] = {}
    for effect in effects:
        asked = any(each.interval or each.withheld for each in effect.estimates)
        if asked and effect.column != INTERCEPT and "intercept" not in contrasts.get(effect.name, ()):
            subjects[glossary.curve(effect.name) if effect.on_curve else glossary.meaning(effect)] = effect

    tests = {}
    for meaning, effect in subjects.items():
        combinations = [{term: 1.0} for term in profiles.terms_of(effect.name)] if effect.on_curve else [effect.weights]
        if (test := joint.same_at_all_levels(combinations)).df:
            tests[meaning] = test.p_value
    adjusted = dict(zip(tests, holm(np.array(list(tests.values()))), strict=True))
    alpha = result.settings.alpha
    told = sorted((meaning for meaning in tests if adjusted[meaning] < alpha), key=tests.__getitem__)[:_MOST_TOLD]

    groups: dict[str, list[str]] = {verdict: [] for verdict in (_CLEAR, _MARGINAL, _UNCLEAR, _UNTESTED)}
    for meaning, effect in subjects.items():
        if meaning not in tests:
            groups[_UNTESTED].append(glossary.quoted(effect))
        elif tests[meaning] >= alpha:
            groups[_UNCLEAR].append(glossary.quoted(effect))
        elif meaning not in told:
            groups[_CLEAR if adjusted[meaning] < alpha else _MARGINAL].append(glossary.quoted(effect))
    findings = [
        Finding(meaning, f"{_how(joint, subjects[meaning], meaning, alpha)} (p-value {p_value(tests[meaning])}).")
        for meaning in told
    ]
    return findings, [verdict.format(series(labels)) for verdict, labels in groups.items() if labels]


def _how(joint: Joint, effect: Effect, meaning: Meaning, alpha: float) -> str:
    """Set the highest level that has an interval against the lowest."""
    if effect.on_curve:
        return "Its curve is not the same at all levels"
    low, *_, high = (each for each in effect.estimates if each.interval)
    weights = between(effect.weights, low.quantile, high.quantile)
    (estimate,), (error,) = joint.combined(list(weights), np.array([list(weights.values())]))
    gap = Interval.of(estimate, error, alpha)
    lowest, highest = (f"the {percentile(each.quantile)}" for each in (low, high))
    if gap.lower <= 0 <= gap.upper:
        return f"It is not the same at all levels, though it is alike at {lowest} and {highest}"
    start, end = low.value or 0.0, high.value or 0.0
    if start * end > 0:
        verb = "weighs more" if abs(end) > abs(start) else "weighs less"
    else:
        verb = "is higher" if estimate > 0 else "is lower"
    values = f"{meaning.text(end, high)} against {meaning.text(start, low)}"
    return f"It {verb} at {highest} than at {lowest}: {values}, {_gap(gap, meaning)}"


def _gap(gap: Interval, meaning: Meaning) -> str:
    ends = gap.estimate, gap.lower, gap.upper
    if meaning.relative:
        ratios = [1 + meaning.size(each) / 100 for each in ends]
        size, lower, upper = (number(each, 5 * (ratios[0] - ratios[1])) for each in ratios)
        return f"a ratio of {size}, between {lower} and {upper}"
    size, lower, upper = (meaning.text(each, Estimate(math.nan, math.nan, False, gap, "")) for each in ends)
    return f"a gap of {size}, between {lower} and {upper}"
