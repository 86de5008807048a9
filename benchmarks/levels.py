"""Many levels, survey weights, and fits with intervals that are worse than a constant, at epsilon 1.

The first table is for a treatment with no effect, which a district confounds. The last counts the fits that lose
more than a tenth of the pooled fit's gain to a constant, and those of them that give no warning.
"""

import argparse
import itertools
import re
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial

import hard_inputs
import numpy as np
from common import coverage, print_table
from populations import HELD_BACK, TUNED_ON, population

from dpqr_torch import PrivateQuantileRegressor

LEVELS, ROWS = (20, 50, 100), (5000, 20_000, 50_000)
WORSE = -0.1  # of the pooled fit's gain, as in the scorecard
Lines = Iterator[tuple[str, Callable[[], list[str]]]]


class Tables:
    def __init__(self, runs: int, noise: str) -> None:
        self.runs, self.noise = runs, noise

    def districts(self) -> Lines:
        shapes, forms = {"even": True, "uneven": False}, {"levels": True, "plain dummies": False}
        for form, shape, levels, rows in itertools.product(forms, shapes, LEVELS, ROWS):
            make = partial(hard_inputs.districts, levels=levels, rows=rows, even=shapes[shape], declared=forms[form])
            yield f"{levels} {shape} {form}, {rows:,} rows", partial(self.intervals, make)

    def surveys(self) -> Lines:
        yield "survey", partial(self.intervals, hard_inputs.survey)
        yield "informative survey", partial(self.intervals, partial(hard_inputs.survey, informative=True))

    def populations(self) -> Lines:
        for name, quantile, rows in itertools.product(TUNED_ON | HELD_BACK, (0.5, 0.9), (3000, 15_000)):
            yield f"fit: {name}, {quantile}, {rows:,} rows", partial(self.worse, name, quantile, rows)

    def fit(self, x, y, seed: int, given: dict, **settings) -> tuple[PrivateQuantileRegressor, bool]:
        """Return the fit on three sites, and whether it warned."""
        fit = PrivateQuantileRegressor(noise=self.noise, random_state=seed, **settings)
        with warnings.catch_warnings(record=True, action="always") as caught:
            fit.fit(x, y, np.arange(len(y)) % 3, **given)
        return fit, bool(caught)

    def intervals(self, make: Callable[..., hard_inputs.Case]) -> list[str]:
        errors, std_errors = [], []
        for seed in range(self.runs):
            case = make(np.random.default_rng(seed))
            terms = list(case.truth)
            fit, _ = self.fit(case.x, case.y, seed, case.given, inference=terms, **case.settings)
            table = fit.conf_int().loc[terms]
            errors.append(table["estimate"].to_numpy() - list(case.truth.values()))
            std_errors.append(table["std_error"].to_numpy())
        return [*coverage(np.array(errors), np.array(std_errors)), f"{np.median(std_errors):.3f}"]

    def worse(self, name: str, quantile: float, rows: int) -> list[str]:
        table, shares, warned = population(name), [], []
        for seed in range(self.runs):
            fit, warning = self.fit(*table.study(rows, seed), seed, {}, quantile=quantile, inference="all")
            shares.append(table.share_of_gain(fit.predict(table.x), quantile))
            warned.append(warning)
        worse = np.array(shares) < WORSE
        silent = worse & ~np.array(warned)
        return [f"{np.mean(shares):.2f}", f"{np.mean(warned):.0%}", f"{worse.mean():.1%}", f"{silent.mean():.1%}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=6)
    parser.add_argument("--noise", choices=("coordinator", "sites"), default="coordinator")
    parser.add_argument("--only", default="", help="a regular expression for the lines to run")
    arguments, began = parser.parse_args(), time.perf_counter()
    tables = Tables(arguments.runs, arguments.noise)
    for header, lines in (
        (["districts", "cover", "missed", "given", "standard error"], tables.districts()),
        (["weights", "cover", "worst term missed", "given", "standard error"], tables.surveys()),
        (["table", "share of gain", "warned", "worse than a constant", "and silent"], tables.populations()),
    ):
        if chosen := [(name, measure) for name, measure in lines if re.search(arguments.only, name)]:
            print_table(header, ([name, *measure()] for name, measure in chosen))
    print(f"It took {time.perf_counter() - began:.0f} seconds.")


if __name__ == "__main__":
    main()
