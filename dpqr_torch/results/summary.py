"""A result as plain text, with the terms' own names and coefficients."""

from __future__ import annotations

import unicodedata
from collections.abc import Sequence

from dpqr_torch.results import wording
from dpqr_torch.results.digits import counted, number, p_value
from dpqr_torch.results.effects import Effect, Estimate, effects_of, shortlist
from dpqr_torch.results.intervals import Intervals
from dpqr_torch.results.meaning import Glossary, Meaning
from dpqr_torch.results.result import Result
from dpqr_torch.sites import listing

_MOST_SITES = 40


def summarise(result: Result) -> str:
    settings, glossary, effects = result.settings, Glossary(result), effects_of(result)
    used = int(result.slopes.any(0).sum())
    shown = shortlist(effects)
    meanings = [glossary.meaning(effect) for effect in shown]
    lines = [f"Quantile regression ({settings.method}) on {wording.describe_study(result)}, in {result.rounds} rounds"]
    for place, level in enumerate(sorted(settings.levels)):
        scale = f", on the {glossary.transform} scale" * bool(glossary.transform)
        lines += ["", f"Quantile {level:g}{scale}", _estimates(result, shown, meanings, place)]
        if result.intervals:
            lines += map(printable, _tests(result.intervals[settings.levels.index(level)]))

    notes = [f"{used:,} of {counted(len(result.roster.columns), 'column')} selected. Predictions use only those."]
    if len(shown) < len(effects):
        notes.append(f"These are the {len(shown)} leading terms of {len(effects):,}. conf_int() has them all.")
    if references := glossary.references(shown):
        notes.append(f"Reference levels: {wording.series(references, len(references))}.")
    notes += wording.describe_percentages(result)
    notes += wording.describe_adjustment(result, lambda column: repr(result.roster.columns[column]))
    if any(each.interval for effect in shown for each in effect.estimates):
        notes.append(wording.describe_errors(result))
        notes += [wording.SELECTION] * (settings.inference == "selected")
    notes += [*wording.describe_quality(result), str(result.ledger)]
    if result.ledger.private and result.ledger.unit == "person" and len(result.roster.sites) > 1:
        notes.append(wording.TWO_SITES)
    notes += [f"Warning: {note}" for note in result.warnings]
    return "\n".join([*lines, *_site_effects(result), "", *map(printable, notes)])


def _estimates(result: Result, effects: Sequence[Effect], meanings: Sequence[Meaning], place: int) -> str:
    """Lay out one level, without the columns that would be empty."""
    alpha = result.settings.alpha
    header = ["term", "coef", "std err", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]", "P>|z|", "band", "change"]
    rows = [
        [effect.name, *_cells(effect.estimates[place]), _change(effect.estimates[place], meaning)]
        for effect, meaning in zip(effects, meanings, strict=True)
    ]
    filled = [at for at in range(len(header)) if any(row[at] for row in rows)]
    return text_table([header[at] for at in filled], [[row[at] for at in filled] for row in rows])


def _cells(estimate: Estimate) -> list[str]:
    if interval := estimate.interval:
        values = interval.estimate, interval.std_error, interval.lower, interval.upper
        return [*(number(each, interval.std_error) for each in values), p_value(interval.p_value), "*" * estimate.clear]
    shown = estimate.absence if estimate.value is None else number(estimate.value, abs(estimate.value) / 100)
    return [shown, *["n/a" * bool(estimate.withheld)] * 4, ""]


def _change(estimate: Estimate, meaning: Meaning) -> str:
    if estimate.value is None or not meaning.relative:
        return ""
    return f"{meaning.text(estimate.value, estimate)} {meaning.per}".strip()


def _tests(intervals: Intervals) -> list[str]:
    lines = []
    if len(intervals.unavailable) < len(intervals.terms):
        source = f"{intervals.bootstrap} bootstrap" if intervals.bootstrap else "normal approximation"
        lines.append(
            f"* The simultaneous band, {intervals.critical_value:.2f} standard errors ({source}), excludes zero."
        )
    for category, (wald, freedom, p) in intervals.joint_table().iterrows():
        if freedom > 1:  # or the table has said it
            lines.append(f"{category!r} as a whole: chi-square {number(wald)} on {freedom:g} df, p-value {p_value(p)}.")
    for reason in dict.fromkeys(intervals.unavailable.values()):
        terms = [term for term, own in intervals.unavailable.items() if own == reason]
        lines.append(f"No interval for {listing(terms)}: {reason}.")
    return lines


def _site_effects(result: Result) -> list[str]:
    if result.site_effects is None:
        return []
    levels, effects = zip(*sorted(zip(result.settings.levels, result.site_effects.tolist(), strict=True)), strict=True)
    doubt = abs(result.site_effects).max() / 10
    rows = [
        [name, *(number(each, doubt) for each in row)] for name, *row in zip(result.roster.sites, *effects, strict=True)
    ]
    table = text_table(["site", *(f"quantile {level:g}" for level in levels)], rows[:_MOST_SITES])
    rest = f"These are {_MOST_SITES} of the {len(rows)} sites. site_effects_ has them all."
    return ["", "Site effects, against the average site", table, *[rest] * (len(rows) > _MOST_SITES)]


def text_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Lay out a table, the first column to the left and the others to the right."""
    cells = [[printable(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    head, *body = ("  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in cells)
    return "\n".join(["=" * len(head), head, "-" * len(head), *body, "=" * len(head)])


def printable(text: str) -> str:
    """Escape control characters, so that a column's name cannot steer a terminal. Spaces of any kind stay."""
    return "".join(
        each if each.isprintable() or unicodedata.category(each) == "Zs" else ascii(each)[1:-1] for each in text
    )
