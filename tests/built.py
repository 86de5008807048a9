"""Results that are built by hand or from statsmodels' least squares, and a reader of their pages."""

import math
from dataclasses import replace
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm

from dpqr_torch import PrivateQuantileRegressor
from dpqr_torch.estimator import adopt
from dpqr_torch.report.page import render
from dpqr_torch.results.covariance import Covariance
from dpqr_torch.results.intervals import Intervals
from dpqr_torch.results.quality import Quality
from dpqr_torch.results.result import Result
from dpqr_torch.results.summary import summarise
from dpqr_torch.schema import layout_of
from dpqr_torch.settings import Settings
from dpqr_torch.sites import Roster
from dpqr_torch.tables.arrays import as_matrix

STORED = Path(__file__).parent / "stored"
LOGGED = 'response = { column = "cost", label = "annual cost", transform = "log" }\n'


class Page(HTMLParser):
    """`rows` holds the text of each table row, and `dots` how many estimates are drawn."""

    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.texts, self.rows = [], [], [], []
        self.feed(html.replace("\N{MINUS SIGN}", "-"))
        self.text, self.dots = " ".join("".join(self.texts).split()), self.tags.count("circle")
        self.findings = self.text.partition("Findings")[2].partition("How well it fits")[0]

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]
        self.texts.append(" " * (tag in ("td", "th")))
        if tag == "tr":
            self.start = len(self.texts)

    def handle_endtag(self, tag):
        if tag == "tr":
            self.rows.append(" ".join("".join(self.texts[self.start :]).split()))

    def handle_data(self, data):
        self.texts.append(data)


def made(slopes, intervals=None, schema="", intercept=8.0, adjusted_for=None, joint=None, **settings):
    """Return a median fit with these numbers. An interval is an estimate and its standard error, or a reason."""
    declared = [term.name for term in layout_of(schema or None).terms]
    columns = tuple(dict.fromkeys([*declared, *slopes]))
    levels = ()
    if intervals is not None:
        reasons = {name: each for name, each in intervals.items() if isinstance(each, str)}
        values = np.array([(0, math.inf) if name in reasons else each for name, each in intervals.items()], float)
        levels = (Intervals(tuple(intervals), *values.T, 3.0, None, reasons, adjusted_for, joint or {}),)
        settings.setdefault("inference", "all")
    return replace(
        Result.load(STORED / "result-v1.json"),
        settings=Settings(schema=schema or None, **settings),
        roster=Roster({"north": 5000, "south": 3000}, columns),
        intercept=np.array([intercept]),
        slopes=np.array([[slopes.get(name, 0.0) for name in columns]], float),
        fill=np.zeros(len(columns)),
        intervals=levels,
        quality=(Quality(0.25, 0.02, 0.49),),
    )


def both(result):
    return Page(render(result)).text, " ".join(summarise(result).split())


def from_least_squares(table, responses, schema="version = 1\n"):
    """Return a fit with one response for each level, and the stacked model, whose terms are named "LEVEL TERM"."""
    settings = Settings(quantile=list(responses), schema=schema, inference="all", max_nonzero=50)
    x, columns = as_matrix(table, schema=settings.schema)
    terms, count = ("intercept", *columns), len(responses)
    names = [f"{level} {term}" for level in responses for term in terms]
    design = pd.DataFrame(np.kron(np.eye(count), sm.add_constant(x)), columns=names)
    same_row = {"groups": np.tile(np.arange(len(x)), count)}
    model = sm.OLS(np.concatenate(list(responses.values())), design).fit(cov_type="cluster", cov_kwds=same_row)
    estimates, errors = (each.to_numpy().reshape(count, -1) for each in (model.params, model.bse))
    result = replace(
        Result.load(STORED / "result-v1.json"),
        settings=settings if count > 1 else replace(settings, quantile=settings.levels[0]),
        roster=Roster({"north": 5000, "south": 3000}, tuple(columns)),
        intercept=estimates[:, 0],
        slopes=estimates[:, 1:],
        fill=x.mean(0),
        warnings=(),
        intervals=tuple(Intervals(terms, *own, 3.0, None, {}, None) for own in zip(estimates, errors, strict=True)),
        quality=(Quality(0.25, 0.02, 0.49),) * count,
        covariance=Covariance(np.arange(len(names)), model.cov_params().to_numpy()),
        ranges=np.quantile(x, [0.05, 0.5, 0.95], axis=0).T,
    )
    return fit_of(result), model


def fit_of(result, **changes):
    return adopt(PrivateQuantileRegressor(), replace(result, **changes))


def withholding(fit, place, term, reason="its column is too rare"):
    """Return the fit without one interval, at the level in this place."""
    result = fit._result
    levels, own = list(result.intervals), result.intervals[place]
    at = own.terms.index(term)
    errors = np.where(np.arange(len(own.terms)) == at, np.inf, own.std_error)
    levels[place] = replace(own, std_error=errors, unavailable={**own.unavailable, term: reason})
    stays = result.covariance.rows != place * len(own.terms) + at
    covariance = Covariance(result.covariance.rows[stays], result.covariance.matrix[np.ix_(stays, stays)])
    return fit_of(result, intervals=tuple(levels), covariance=covariance)
