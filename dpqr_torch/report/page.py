"""One HTML page that needs no other file, no script and no network."""

from __future__ import annotations

import base64
import io
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

import matplotlib
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from dpqr_torch.report.curves import curve_panel
from dpqr_torch.report.findings import curve_in_words, findings
from dpqr_torch.report.plots import confidence, quantile_panel
from dpqr_torch.results import digits, wording
from dpqr_torch.results.differences import differences
from dpqr_torch.results.effects import Effect, leading, shortlist, site_estimates, telling_levels
from dpqr_torch.results.hypotheses import block_tests
from dpqr_torch.results.meaning import Glossary, Meaning
from dpqr_torch.results.profiles import Profiles
from dpqr_torch.results.result import Result
from dpqr_torch.results.summary import printable
from dpqr_torch.schema import layout_of
from dpqr_torch.version import __version__

_MOST_DRAWN = 12
_TELLING_EPSILON = 10  # beyond this, the factor e^epsilon reassures nobody


@dataclass(frozen=True)
class _Drawing:
    """A curve on the page."""

    label: str
    comparison: str
    words: str
    picture: str


def render(result: Result) -> str:
    glossary, ledger, levels = Glossary(result), result.ledger, sorted(result.settings.levels)
    profiles = Profiles(result)
    effects = profiles.readable()
    intercept, *terms = listed = shortlist(effects)
    drawn = leading([each for each in terms if _reach(each)], _MOST_DRAWN) if len(levels) > 1 else []
    told, rest = findings(result, effects)
    differing, alike = differences(result, effects)
    return (
        _environment()
        .get_template("page.html")
        .render(
            result=result,
            ledger=ledger,
            unit=ledger.unit,
            levels=levels,
            telling_levels=telling_levels,
            glossary=glossary,
            wording=wording,
            confidence=confidence(result),
            has_intervals=any(each.interval for effect in effects for each in effect.estimates),
            findings=told,
            rest=rest,
            rows=[(each, glossary.meaning(each), _reach(each)) for each in [*terms, intercept]],
            unlisted=len(effects) - len(listed),
            reasons=_reasons(effects, glossary),
            blocks=_blocks(result, glossary),
            curves=_drawings(result, profiles, effects, glossary),
            differing=differing,
            alike=alike,
            site_estimates=site_estimates(result),
            complete=_complete(result),
            panels=[(meaning := glossary.meaning(each), _picture(quantile_panel(each, meaning))) for each in drawn],
            site=Meaning("site", glossary.transform is not None),
            factor=math.exp(ledger.epsilon) if ledger.epsilon <= _TELLING_EPSILON else None,
            version=__version__,
        )
    )


def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader(__package__, "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        finalize=lambda value: printable(value) if type(value) is str else value,  # markup is a subclass
    )
    environment.filters |= {
        "number": digits.number,
        "p_value": digits.p_value,
        "percentile": digits.percentile,
        "counted": digits.counted,
        "minus": lambda text: re.sub(r"-(?=\d)", "\N{MINUS SIGN}", text),
    }
    return environment


def _reach(effect: Effect) -> float:
    """Return how far from zero the effect's drawing goes."""
    ends = [max(-each.interval.band_lower, each.interval.band_upper) for each in effect.estimates if each.interval]
    return max([*ends, *(abs(each.value or 0) for each in effect.estimates)])


def _reasons(effects: Sequence[Effect], glossary: Glossary) -> dict[str, list[str]]:
    """Return the terms whose intervals were withheld, by the reason."""
    reasons: dict[str, list[str]] = {}
    for effect in effects:
        for reason in dict.fromkeys(each.withheld for each in effect.estimates if each.withheld and not each.set_aside):
            reasons.setdefault(reason, []).append(glossary.quoted(effect))
    return reasons


def _blocks(result: Result, glossary: Glossary) -> dict[str, dict[float, float]]:
    """Return the p-values of each category, curve and interaction, by level.

    That of a single term is in the table of estimates. That of a column which is also in an interaction
    would hold only where the other factor is 0.
    """
    layout, tests = layout_of(result.settings.schema), dict[str, dict[float, float]]()
    crossed = {name for term in layout.terms if len(term.sources) > 1 for name in term.sources}
    for level, _ in zip(result.settings.levels, result.intervals, strict=False):
        for name, test in block_tests(result, level).items():
            if test.df > 1 and name not in crossed:
                tests.setdefault(glossary.block(name), {})[level] = test.p_value
    return tests


def _drawings(result: Result, profiles: Profiles, effects: Sequence[Effect], glossary: Glossary) -> list[_Drawing]:
    steps, drawings = [effect for effect in effects if effect.on_curve], []
    for name in list(dict.fromkeys(step.name for step in steps))[:_MOST_DRAWN]:
        for curve in profiles.curves(name):
            own = [step for step in steps if step.name == name and step.change and step.change.held == curve.held]
            if any(each.value is not None for step in own for each in step.estimates):
                picture = _picture(curve_panel(result, curve))
                words = curve_in_words(own, glossary)
                drawings.append(_Drawing(glossary.label(name), glossary.where(curve.held), words, picture))
    return drawings


def _complete(result: Result) -> list[str]:
    if result.complete is None or result.complete_error is None:
        return []
    return list(map(wording.complete_share, result.complete, result.complete_error))


def _picture(figure: Figure) -> str:
    svg = io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "dpqr"}):
        figure.savefig(svg, format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()
