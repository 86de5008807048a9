"""Every term's numbers in full, on the model's own scale, for a spreadsheet or a program."""

from __future__ import annotations

import math

from dpqr_torch.results.effects import Estimate, Interval, effects_of, site_estimates
from dpqr_torch.results.export import csv_text
from dpqr_torch.results.result import Result


def coefficient_csv(result: Result) -> str:
    header = ["term", "quantile", "coefficient"]
    if result.intervals or result.set_aside or result.site_errors is not None:
        header += [*Interval._fields, "note"]
    terms = [(effect.name, each) for effect in effects_of(result) for each in effect.estimates]
    terms += [(f"site effect: {site}", each) for site, own in site_estimates(result).items() for each in own]
    return csv_text(header, [[name, *_cells(each)][: len(header)] for name, each in terms])


def _cells(estimate: Estimate) -> list[float | str]:
    coefficient = math.nan if estimate.set_aside else estimate.coefficient
    interval = estimate.interval or [math.nan] * len(Interval._fields)
    return [estimate.quantile, coefficient, *interval, estimate.set_aside or estimate.withheld]
