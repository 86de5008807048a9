"""One HTML page that needs no other file, no script and no network."""

from __future__ import annotations

import base64
import io
import math
import warnings
from collections.abc import Callable
from typing import Any

import matplotlib
import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from dpqr_torch import __version__
from dpqr_torch.report.coefficients import coefficient_table, leading_terms
from dpqr_torch.report.plots import MOST_DRAWN, confidence, forest_plot, quantile_plot
from dpqr_torch.results.result import Result
from dpqr_torch.results.summary import printable
from dpqr_torch.schema import layout_of

_MOST_LISTED = 100
_TELLING_EPSILON = 10  # beyond this, the factor e^epsilon reassures nobody


def render(result: Result) -> str:
    environment = Environment(
        loader=PackageLoader(__package__, "."), autoescape=True, undefined=StrictUndefined, trim_blocks=True
    )
    environment.filters |= {"number": _number, "printable": printable}
    table, ledger = coefficient_table(result), result.ledger
    listed = table[table["term"].isin(["intercept", *leading_terms(table, _MOST_LISTED)])]
    return environment.get_template("page.html").render(
        result=result,
        ledger=ledger,
        levels=sorted(result.settings.levels),
        response=layout_of(result.settings.schema).rules.response,
        used=int(result.slopes.any(0).sum()),
        rows=listed.to_dict("records"),
        terms=table["term"].nunique() - 1,
        most_listed=_MOST_LISTED,
        most_drawn=MOST_DRAWN,
        confidence=confidence(result),
        forest=_picture(forest_plot, result),
        across=_picture(quantile_plot, result) if len(result.settings.levels) > 1 else None,
        factor=math.exp(ledger.epsilon) if ledger.epsilon <= _TELLING_EPSILON else None,
        purposes=_purposes(result),
        version=__version__,
    )


def _purposes(result: Result) -> list[dict[Any, Any]]:
    releases = pd.DataFrame([(each.purpose, each.rho) for each in result.ledger.releases], columns=["purpose", "rho"])
    return releases.groupby("purpose", sort=False)["rho"].agg(["size", "sum"]).reset_index().to_dict("records")


def _picture(plot: Callable[[Result], Figure], result: Result) -> str:
    svg = io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "dpqr"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")  # the browser draws the text, in its own fonts
        plot(result).savefig(svg, format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()


def _number(value: float) -> str:
    if not math.isfinite(value):
        return ""
    return (f"{value:,.0f}" if 1e3 <= abs(value) < 1e9 else f"{value:.4g}").replace("-", "\N{MINUS SIGN}")
