"""Every term's numbers in full, on the model's own scale, for a spreadsheet or a program."""

from __future__ import annotations

import math

from dpqr_torch.results.effects import Estimate, Interval, effects_of
from dpqr_torch.results.export import csv_text
from dpqr_torch.results.result import Result


def coefficient_csv(result: Result) -> str:
    header = ["term", "quantile", "coefficient", *[*Interval._fields, "note"] * bool(result.intervals)]
    terms = [(effect.name, each) for effect in effects_of(result) for each in effect.estimates]
    if result.site_effects is not None:
        terms += [
            (f"site effect: {site}", Estimate(level, value, True, None, ""))
            for site, values in zip(result.roster.sites, result.site_effects.T.tolist(), strict=True)
            for level, value in sorted(zip(result.settings.levels, values, strict=True))
        ]
    blank = [math.nan] * len(Interval._fields)
    rows = ([name, each.quantile, each.coefficient, *(each.interval or blank), each.withheld] for name, each in terms)
    return csv_text(header, [row[: len(header)] for row in rows])
