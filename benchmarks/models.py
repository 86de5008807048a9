"""Curves, differences between levels and censored slopes, with default settings at epsilon 1 and secure noise.

A study draws 20,000 rows from a table, at three sites. The truth is statsmodels' fit on the whole table. For
true nulls, each study adds a dummy and a curve that are drawn apart from everything else. The last table sets
a fit of nine deciles beside fits of one level each, which have the whole budget.
"""

import argparse
import math
import warnings
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from common import coverage, print_table, resumable
from populations import Population, population

from dpqr_torch import PrivateQuantileRegressor, Schema
from dpqr_torch.tables.arrays import as_matrix

ROWS, LOW, HIGH = 20_000, 0.25, 0.75
CENSORED_SHARE = 0.2  # of the responses, from above
DECILES = [tenth / 10 for tenth in range(1, 10)]
CURVES = {  # the column of each table that bends, and its knots
    "simulated": ("age", [20, 40, 60, 85]),
    "cps": ("experience", [1, 10, 22, 43]),
    "earnings": ("age", [24, 35, 46, 59]),
}
NULL_CURVE = {"null_curve": {"knots": [0, 0.5, 1]}}
PARTS = ["difference between levels", "point on a curve", "fitted quantile", "censored slope"]
TESTS = ["slope_tests, a dummy", "slope_tests, a curve", "category_tests, a curve"]


@dataclass(frozen=True)
class Table:
    """A population with one curve. `terms` is the same with the curve's basis in place of its column."""

    raw: Population
    terms: Population
    column: str
    knots: list[int]

    def truth(self, quantile: float) -> pd.Series:
        return self.terms.truth(quantile)["value"]


@cache
def table_of(name: str) -> Table:
    raw, (column, knots) = simulated(400_000, 0) if name == "simulated" else population(name), CURVES[name]
    raw = Population(name, raw.x.drop(columns=f"{column}**2", errors="ignore"), raw.y)
    matrix, names = as_matrix(raw.x, schema=Schema({"columns": {column: {"knots": knots}}}).to_toml())
    return Table(raw, Population(f"{name} with knots", pd.DataFrame(matrix, columns=names), raw.y), column, knots)


def simulated(rows: int, seed: int, others: int = 2) -> Population:
    """Treatment and dose widen the spread, so their effects grow with the level."""
    rng = np.random.default_rng(seed)
    x = pd.DataFrame(rng.normal(size=(rows, others))).add_prefix("other")
    x = x.assign(age=rng.uniform(18, 90, rows), treated=rng.integers(0, 2, rows), dose=rng.uniform(0, 2, rows))
    middle = np.sin(x["age"] / 25) + 0.3 * x["treated"] + 0.5 * x["dose"] + 0.3 * x["other0"]
    spread = 1 + 0.3 * x["treated"] + 0.2 * x["dose"]
    return Population("simulated", x, (middle + spread * rng.standard_t(5, rows)).to_numpy())


def fitted(x: pd.DataFrame, y: np.ndarray, quantile: float | list[float], noise: str, schema: dict | None = None):
    fit = PrivateQuantileRegressor(
        quantile, inference="all", max_nonzero=20, noise=noise, schema=Schema(schema) if schema else None
    )
    return fit.fit(x, y, np.arange(len(y)) % 3)


def record(name: str, part: str, found: pd.DataFrame, truth: np.ndarray) -> dict:
    error = found["estimate"].to_numpy() - truth
    return {"table": name, "part": part, "error": list(error), "std_error": list(found["std_error"])}


def two_levels(name: str, noise: str, seed: int) -> list[dict]:
    table, rng = table_of(name), np.random.default_rng(seed)
    x, y = table.raw.study(ROWS, seed)
    x = x.assign(null_dummy=rng.integers(0, 2, ROWS), null_curve=rng.random(ROWS))
    fit = fitted(x, y, [LOW, HIGH], noise, {"columns": {table.column: {"knots": table.knots}, **NULL_CURVE}})

    slopes = list(table.terms.x)
    gaps = pd.DataFrame([fit.compare({(HIGH, term): 1, (LOW, term): -1}) for term in slopes])
    records = [record(name, PARTS[0], gaps, (table.truth(HIGH) - table.truth(LOW))[slopes].to_numpy())]

    values = np.r_[table.knots[1], np.linspace(table.knots[0], table.knots[-1], 6)]
    along = x.iloc[np.zeros(len(values), int)].assign(**{table.column: values})
    encoded = pd.DataFrame(fit.encode(along), columns=fit.terms_)[slopes]
    steps = [row for _, row in (encoded - encoded.iloc[0]).iterrows() if row.any()]
    points = [(level, step) for level in (LOW, HIGH) for step in steps]
    found = pd.DataFrame([fit.compare({(level, term): step[term] for term in slopes}) for level, step in points])
    records.append(record(name, PARTS[1], found, np.array([step @ table.truth(at)[slopes] for at, step in points])))

    truth = np.transpose([table.truth(at)["intercept"] + encoded @ table.truth(at)[slopes] for at in (LOW, HIGH)])
    lower, upper = (pd.Series(ends.ravel()) for ends in fit.predict_interval(along))
    found = pd.DataFrame({"estimate": (lower + upper) / 2, "std_error": (upper - lower) / (2 * 1.959964)})
    records.append(record(name, PARTS[2], found, truth.ravel()))

    across, whole = fit.slope_tests()["p_value"], fit.category_tests()["p_value"]
    p_values = across["null_dummy"], across["null_curve"], whole.get((HIGH, "null_curve"), math.nan)
    return records + [{"table": name, "part": test, "p_value": p} for test, p in zip(TESTS, p_values, strict=True)]


@cache
def powell(name: str) -> tuple[float, pd.Series]:
    """Return the cap, and Powell's estimate on the whole table: the fit on the rows that it puts below the cap."""
    table = table_of(name).terms
    cap = float(np.quantile(table.y, 1 - CENSORED_SHARE))
    below = np.ones(len(table.y), bool)
    for step in range(8):
        rows = Population(f"{name} under its cap, step {step}", table.x[below], table.y[below].clip(max=cap))
        truth = table.truth(HIGH)["value"] if step == 0 else rows.truth(HIGH)["value"]
        below = (truth["intercept"] + table.x @ truth[list(table.x)]).to_numpy() < cap
    return cap, truth


def censored(name: str, noise: str, seed: int) -> list[dict]:
    table, (cap, truth) = table_of(name), powell(name)
    x, y = table.raw.study(ROWS, seed)
    schema = {"response": {"censored": [-math.inf, cap]}, "columns": {table.column: {"knots": table.knots}}}
    found = fitted(x, y.clip(max=cap), HIGH, noise, schema).conf_int().drop("intercept")
    return [record(name, PARTS[3], found, truth[found.index].to_numpy())]


@cache
def ten_columns() -> Population:
    table = simulated(400_000, 1, others=7)
    return Population("ten columns", table.x, table.y)


def deciles(noise: str, seed: int) -> list[dict]:
    table = ten_columns()
    x, y = table.study(50_000, seed)
    together, records = fitted(x, y, DECILES, noise).conf_int(), []
    for level in DECILES:
        found, alone = together.loc[level], fitted(x, y, level, noise).conf_int()
        truth = table.truth(level).loc[found.index]
        plain = truth["deviation"] / math.sqrt(len(y))
        widths = {"together": list(found["std_error"] / plain), "alone": list(alone["std_error"] / plain)}
        records.append(record("ten columns", f"{level:g}", found, truth["value"].to_numpy()) | widths)
    return records


def scored(runs: pd.DataFrame) -> list[str]:
    return coverage(np.stack(runs["error"]), np.stack(runs["std_error"]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--noise", choices=("coordinator", "sites"), default="coordinator")
    parser.add_argument("--runs", type=int, default=60, help="for each table; the nine deciles get a tenth as many")
    arguments = parser.parse_args()
    jobs = [(name, arguments.noise, seed) for seed in range(arguments.runs) for name in CURVES]
    runs = pd.concat([resumable("models-levels", jobs, two_levels), resumable("models-censored", jobs, censored)])

    groups = dict(iter(runs.groupby(["part", "table"])))
    header = ["interval for", "table", "cover", "worst missed", "given"]
    print_table(header, [[part, name, *scored(groups[part, name])] for part in PARTS for name in CURVES])
    p_values = {(test, name): groups[test, name]["p_value"] for test in TESTS for name in CURVES}
    sizes = [[*key, f"{(p.dropna() < 0.05).mean():.1%}", f"{p.notna().mean():.0%}"] for key, p in p_values.items()]
    print_table(["test of a true null", "table", "rejects", "given"], sizes)

    jobs = [(arguments.noise, seed) for seed in range(math.ceil(arguments.runs / 10))]
    lines = [
        [level, *scored(own), *(f"{np.median(np.stack(own[kind])):.2f}" for kind in ("together", "alone"))]
        for level, own in resumable("models-deciles", jobs, deciles).groupby("part")
    ]
    print_table(["decile", "cover", "worst missed", "given", "width among nine", "width alone"], lines)
    print("A width is the median standard error over statsmodels' for a study of the same size.")


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    main()
