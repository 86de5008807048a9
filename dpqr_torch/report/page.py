"""One HTML page that needs no other file, no script and no network."""

from __future__ import annotations

import base64
import io
import math
import re
from collections.abc import Sequence

import matplotlib
from jinja2 import Environment, PackageLoader, StrictUndefined

from dpqr_torch.report.findings import findings
from dpqr_torch.report.plots import confidence, quantile_panel
from dpqr_torch.results import digits, wording
from dpqr_torch.results.effects import Effect, effects_of, leading, shortlist
from dpqr_torch.results.meaning import Glossary, Meaning
from dpqr_torch.results.result import Result
from dpqr_torch.results.summary import printable
from dpqr_torch.version import __version__

_MOST_DRAWN = 12
_TELLING_EPSILON = 10  # beyond this, the factor e^epsilon reassures nobody


def render(result: Result) -> str:
    glossary, ledger, levels = Glossary(result), result.ledger, sorted(result.settings.levels)
    effects = effects_of(result)
    intercept, *terms = listed = shortlist(effects)
    drawn = leading([each for each in terms if _reach(each)], _MOST_DRAWN * (len(levels) > 1))
    told, rest = findings(result, effects)
    return (
        _environment()
        .get_template("page.html")
        .render(
            result=result,
            ledger=ledger,
            unit=ledger.unit,
            levels=levels,
            glossary=glossary,
            wording=wording,
            confidence=confidence(result),
            has_intervals=any(each.interval for effect in effects for each in effect.estimates),
            findings=told,
            rest=rest,
            rows=[(each, glossary.meaning(each), _reach(each)) for each in [*terms, intercept]],
            unlisted=len(effects) - len(listed),
            reasons=_reasons(effects, glossary),
            categories=_categories(result),
            panels=[(meaning := glossary.meaning(each), _picture(each, meaning)) for each in drawn],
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
        for reason in dict.fromkeys(each.withheld for each in effect.estimates if each.withheld):
            reasons.setdefault(reason, []).append(glossary.quoted(effect))
    return reasons


def _categories(result: Result) -> dict[str, dict[float, float]]:
    """Return each category's p-value by level. With two levels, the table of estimates has said it."""
    tests: dict[str, dict[float, float]] = {}
    for level, intervals in zip(result.settings.levels, result.intervals, strict=False):
        for name, p in intervals.joint_table().query("df > 1")["p_value"].items():
            tests.setdefault(str(name), {})[level] = p
    return tests


def _picture(effect: Effect, meaning: Meaning) -> str:
    svg = io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "dpqr"}):
        quantile_panel(effect, meaning).savefig(svg, format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()
