"""The findings in words. An effect is called clear only where the simultaneous band excludes zero."""

from __future__ import annotations

from collections.abc import Sequence

from dpqr_torch.results.differences import Finding
from dpqr_torch.results.digits import counted, percentile
from dpqr_torch.results.effects import CONTRAST, INTERCEPT, Effect, Estimate, effects_of, leading, telling_levels
from dpqr_torch.results.meaning import Glossary, Meaning
from dpqr_torch.results.result import Result
from dpqr_torch.results.wording import describe_set_aside, series

_MOST_TOLD = 6
_CLEAR = "The table also has clear differences for {}."
_UNMEASURED = "The table also has estimates without an interval for {}."
_MARGINAL = "Possible differences, which may be chance among so many comparisons: {}."
_UNCLEAR = "No clear difference was found for {}. That does not rule out one within the interval."


def findings(result: Result, effects: Sequence[Effect]) -> tuple[list[Finding], list[str]]:
    """Return the leading effects in full, and then sentences that account for every other column.

    Terms that were named beforehand go first, whatever was found for them. Curves are told apart.
    """
    glossary, settings = Glossary(result), result.settings
    terms = [effect for effect in effects if effect.column != INTERCEPT and not effect.on_curve]
    named = [
        each for each in terms if each.column == CONTRAST or (isinstance(settings.inference, tuple) and _asked(each))
    ]
    chosen = leading([each for each in named if _estimated(each)], _MOST_TOLD)
    notable = [each for each in terms if _verdict(each) in (_CLEAR, _UNMEASURED) and each not in chosen]
    chosen += leading(notable, _MOST_TOLD - len(chosen))

    told = [Finding(meaning := glossary.meaning(each), _sentence(each, meaning)) for each in chosen]
    groups: dict[str, list[str]] = {verdict: [] for verdict in (_CLEAR, _UNMEASURED, _MARGINAL, _UNCLEAR)}
    for effect in terms:
        if effect not in chosen and (verdict := _verdict(effect)):
            groups[verdict].append(glossary.quoted(effect))
    rest = [verdict.format(series(labels)) for verdict, labels in groups.items() if labels]
    rest += describe_set_aside(result, glossary.quoted)
    accounted = {each.column for each in effects_of(result) if _estimated(each) or each.name in result.set_aside}
    left = [glossary.quoted(at) for at in range(len(result.roster.columns)) if at not in accounted]
    if left := list(dict.fromkeys(left)):
        some = series(left) if len(left) <= _MOST_TOLD else counted(len(left), "column")
        rest.append(f"Not selected, and so not estimated: {some}. That does not show that there is no effect.")
    return told, rest


def curve_in_words(steps: Sequence[Effect], glossary: Glossary) -> str:
    """Tell one curve's steps, at the level that is nearest the median."""
    sentences = []
    for step in steps:
        meaning = glossary.meaning(step)
        clause = _clause(min(step.estimates, key=lambda each: abs(each.quantile - 0.5)), meaning)
        sentences.append(f"{meaning.per.replace('from', 'From', 1)}, the {clause}")
    return " ".join(sentences)


def _verdict(effect: Effect) -> str | None:
    intervals = [each.interval for each in effect.estimates if each.interval]
    if any(each.clear for each in effect.estimates):
        return _CLEAR
    if any(not each.lower <= 0 <= each.upper for each in intervals):
        return _MARGINAL
    if intervals:
        return _UNCLEAR
    return _UNMEASURED if _estimated(effect) else None


def _asked(effect: Effect) -> bool:
    return any(each.interval or each.withheld for each in effect.estimates)


def _estimated(effect: Effect) -> bool:
    return any(each.value is not None for each in effect.estimates)


def _sentence(effect: Effect, meaning: Meaning) -> str:
    told = telling_levels([each.quantile for each in effect.estimates])
    return " ".join(f"The {_clause(each, meaning)}" for each in effect.estimates if each.quantile in told)


def _clause(estimate: Estimate, meaning: Meaning) -> str:
    level, value, interval = percentile(estimate.quantile), estimate.value, estimate.interval
    if value is None:
        return f"{level} has no estimate."
    change = f"{meaning.text(value, estimate, signed=False)} {'higher' if value > 0 else 'lower'}"
    if interval is None:
        return f"{level} is about {change} (no interval)." if estimate.withheld else f"{level} is about {change}."
    if interval.lower <= 0 <= interval.upper:
        ends = [meaning.text(end, estimate) for end in (interval.lower, interval.upper)]
        return f"{level} shows no clear difference ({ends[0]} to {ends[1]})."
    ends = [meaning.text(end, estimate, signed=False) for end in sorted((interval.lower, interval.upper), key=abs)]
    return f"{level} {'is' if estimate.clear else 'may be'} {change} ({ends[0]} to {ends[1]})."
