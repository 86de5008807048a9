"""A result as plain text, with the terms' own names and coefficients."""

from __future__ import annotations

import unicodedata
from collections.abc import Sequence

from dpqr_torch.results import wording
from dpqr_torch.results.differences import differences
from dpqr_torch.results.digits import counted, number, p_value
from dpqr_torch.results.effects import Effect, Estimate, effects_of, shortlist, site_estimates
from dpqr_torch.results.hypotheses import block_tests
from dpqr_torch.results.meaning import Glossary, Meaning
from dpqr_torch.results.profiles import Profiles
from dpqr_torch.results.result import Result
from dpqr_torch.schema import layout_of
from dpqr_torch.sites import listing

_MOST_SITES = 40


def summarise(result: Result) -> str:
    settings, glossary, layout = result.settings, Glossary(result), layout_of(result.settings.schema)
    terms = [effect for effect in effects_of(result) if layout.whole_name(effect.name) == effect.name]
    shown, readable = shortlist(terms), Profiles(result).readable()
    changes = shortlist([effect for effect in readable if effect.change])
    plain = {effect.name for effect in readable if not effect.change}
    term_rows = [(effect.name, effect, glossary.meaning(effect) if effect.name in plain else None) for effect in shown]
    change_rows = [(_described(meaning := glossary.meaning(effect)), effect, meaning) for effect in changes]

    lines = [f"Quantile regression ({settings.method}) on {wording.describe_study(result)}, in {result.rounds} rounds"]
    scale = f", on the {glossary.transform} scale" if glossary.transform else ""
    for place, level in enumerate(sorted(settings.levels)):
        lines += ["", f"Quantile {level:g}{scale}", _estimates(result, "term", term_rows, place)]
        if change_rows:
            lines.append(_estimates(result, "at values that occur", change_rows, place))
            if any(effect.estimates[place].interval for effect in changes):
                lines.append("For values that occur, the band is Bonferroni's.")
        if result.intervals:
            lines += map(printable, _tests(result, level))
    told, rest = differences(result, readable)
    if told or rest:
        said = [f"{_described(each.meaning)}. {each.sentence}" for each in told]
        lines += ["", "Between the levels", *map(printable, said + rest)]

    used = int(result.slopes.any(0).sum())
    notes = [f"{used:,} of {counted(len(result.roster.columns), 'column')} selected. Predictions use only those."]
    if len(shown) < len(terms):
        notes.append(f"These are the {len(shown)} leading terms of {len(terms):,}. conf_int() has them all.")
    if references := glossary.references(shown):
        notes.append(f"Reference levels: {wording.series(references, len(references))}.")
    notes += _notes(result, any(each.interval for effect in [*shown, *changes] for each in effect.estimates))
    return "\n".join([*lines, *_site_effects(result), "", *map(printable, notes)])


def _notes(result: Result, has_intervals: bool) -> list[str]:
    layout, columns = layout_of(result.settings.schema), result.roster.columns

    def name(column: int) -> str:
        return repr(layout.whole_name(columns[column]))

    notes = wording.describe_set_aside(result, name)
    notes += [*wording.describe_complete(result), *wording.describe_censoring(result)]
    notes += wording.describe_percentages(result)
    notes += wording.describe_adjustment(result, name)
    if has_intervals:
        notes.append(wording.describe_errors(result))
        if result.settings.inference == "selected":
            notes.append(wording.SELECTION)
    notes += [*wording.describe_quality(result), str(result.ledger), *wording.describe_trust(result)]
    if result.ledger.private and result.ledger.unit == "person" and len(result.roster.sites) > 1:
        notes.append(wording.TWO_SITES)
    return notes + [f"Warning: {note}" for note in result.warnings]


def _described(meaning: Meaning) -> str:
    return f"{meaning.label}, {meaning.comparison}"


def _estimates(result: Result, title: str, rows: Sequence[tuple[str, Effect, Meaning | None]], place: int) -> str:
    """Lay out one level, without the columns that would be empty.

    A term is shown by its coefficient. A comparison is for the step that its name gives.
    """
    alpha, table = result.settings.alpha, []
    header = [title, "coef", "std err", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]", "P>|z|", "band", "change"]
    for name, effect, meaning in rows:
        estimate, change = effect.estimates[place], ""
        if meaning and meaning.relative and estimate.value is not None:
            change = meaning.text(estimate.value, estimate)
            change = change if effect.change else f"{change} {meaning.per}".strip()
        step = meaning.step if meaning and effect.change else 1.0
        table.append([name, *_cells(estimate, step), change])
    filled = [at for at in range(len(header)) if any(row[at] for row in table)]
    return text_table([header[at] for at in filled], [[row[at] for at in filled] for row in table])


def _cells(estimate: Estimate, step: float) -> list[str]:
    if estimate.value is None:
        shown = estimate.absence
    elif interval := estimate.interval:
        values = interval.estimate, interval.std_error, interval.lower, interval.upper
        digits = [number(step * each, step * interval.std_error) for each in values]
        return [*digits, p_value(interval.p_value), "*" if estimate.clear else ""]
    else:
        shown = number(step * estimate.value, abs(step * estimate.value) / 100)
    return [shown, *["n/a" if estimate.withheld else ""] * 4, ""]


def _tests(result: Result, level: float) -> list[str]:
    intervals, layout = result.intervals[result.settings.levels.index(level)], layout_of(result.settings.schema)
    lines = []
    if len(intervals.unavailable) < len(intervals.terms):
        source = f"{intervals.bootstrap} bootstrap" if intervals.bootstrap else "normal approximation"
        lines.append(
            f"* The simultaneous band, {intervals.critical_value:.2f} standard errors ({source}), excludes zero."
        )
    for name, (wald, freedom, p) in block_tests(result, level).items():
        if freedom > 1:  # or the table has said it
            lines.append(f"{name!r} as a whole: chi-square {number(wald)} on {freedom} df, p-value {p_value(p)}.")
    reasons: dict[str, dict[str, None]] = {}
    for term, reason in intervals.unavailable.items():
        if term not in result.set_aside:
            reasons.setdefault(reason, {})[layout.whole_name(term)] = None
    return lines + [f"No interval for {listing(list(terms))}: {reason}." for reason, terms in reasons.items()]


def _site_effects(result: Result) -> list[str]:
    if result.site_effects is None:
        return []
    doubt = abs(result.site_effects).max() / 10

    def cell(estimate: Estimate) -> str:
        if interval := estimate.interval:
            return f"{number(interval.estimate, interval.std_error)} ({number(interval.std_error, interval.std_error)})"
        return estimate.set_aside or number(estimate.coefficient, doubt)

    rows = [[name, *map(cell, estimates)] for name, estimates in site_estimates(result).items()]
    header = ["site", *(f"quantile {level:g}" for level in sorted(result.settings.levels))]
    title = "Site effects, against the average site"
    if result.site_errors is not None:
        title += " (with standard errors)"
    lines = ["", title, text_table(header, rows[:_MOST_SITES])]
    if len(rows) > _MOST_SITES:
        lines.append(f"These are {_MOST_SITES} of the {len(rows)} sites. site_effects_ has them all.")
    return lines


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
