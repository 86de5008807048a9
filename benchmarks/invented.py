"""Intervals on the ten studies of invented_studies.py beside statsmodels', at epsilon 1 with default settings.

A large draw is the population, and a run draws rows or persons from it with replacement. So the pooled target is
statsmodels' QuantReg on that draw. The width is the median standard error over the non-private one. The last column
is the largest gap from QuantReg on a run's own rows, in private standard errors, for the run with most intervals.
"""

import argparse
import re
import time
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
import statsmodels.api as sm
from common import coverage, print_table, resumable
from invented_studies import STUDIES, Study

from dpqr_torch import PrivateQuantileRegressor, Schema

POPULATION = 150_000
DESIGN = ["y", "site", "person", "weight"]
POWELL_STEPS = 4
HEADER = ["study", "rows", "cover", "worst term missed", "given", "width", "warned", "gap from own rows"]


def sample(study: Study, seed: int) -> pd.DataFrame:
    """A person who is drawn twice is two persons."""
    rng, table = np.random.default_rng(seed), study.table
    if "person" not in table:
        return table.iloc[rng.integers(len(table), size=study.rows)].reset_index(drop=True)
    persons = table["person"].unique()
    drawn = pd.DataFrame({"person": rng.choice(persons, len(persons) * study.rows // len(table))})
    return drawn.reset_index().merge(table).drop(columns="person").rename(columns={"index": "person"})


def private_fit(study: Study, seed: int, noise: str) -> tuple[PrivateQuantileRegressor, list[str]]:
    """Return a run's fit and its warnings. Rows that have no sites are dealt to three."""
    table = sample(study, seed)
    sites = table.get("site", table.get("person", table.index) % 3)
    fit = PrivateQuantileRegressor(
        study.quantiles, schema=Schema(study.schema), inference=study.inference, noise=noise, random_state=seed
    )
    x = table.drop(columns=DESIGN, errors="ignore")
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit.fit(x, table["y"], sites, persons=table.get("person"), sample_weight=table.get("weight"))
    return fit, [str(warning.message) for warning in caught]


def pooled_fit(study: Study, table: pd.DataFrame, fit: PrivateQuantileRegressor) -> pd.DataFrame:
    """Return the non-private `value` and `std_error` of each slope at each level. `fit` only expands the columns."""
    x = pd.DataFrame(fit.encode(table.drop(columns=DESIGN, errors="ignore")), columns=fit.terms_)
    response = study.schema.get("response", {})
    transform = np.log if response.get("transform") == "log" else np.asarray
    y = transform(table["y"].to_numpy())
    limits = transform(response["censored"]) if "censored" in response else np.array([-np.inf, np.inf])
    persons = table.get("person", table.index.to_series())
    weights = (table.get("weight", 1.0) / persons.map(persons.value_counts())).to_numpy()
    if study.schema.get("site_effects"):
        intercepts = pd.get_dummies(table["site"], dtype=float).to_numpy()
    else:
        intercepts = np.ones((len(y), 1))

    complete = x.notna().all(axis=1).to_numpy() & np.isfinite(y)
    scale, slopes = x.std().to_numpy(), slice(x.shape[1])
    design = np.c_[(x - x.mean()) / scale, intercepts][complete]
    y, weights, persons = y[complete], weights[complete] / weights.mean(), persons.to_numpy()[complete]
    levels = {}
    for quantile in study.quantiles:
        value, inside = solve(design, y, weights, quantile, limits)
        residuals = y - design @ value
        std_error = sandwich(design[inside], residuals[inside], weights[inside], persons[inside], quantile)
        levels[quantile] = pd.DataFrame(
            {"value": value[slopes] / scale, "std_error": std_error[slopes] / scale}, index=fit.terms_
        )
    return pd.concat(levels, names=["quantile", "term"])


def solve(x, y, weights, quantile: float, limits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return Powell's estimate and its rows, by refitting on those whose quantile is within the limits."""
    inside = np.ones(len(y), bool)
    for _ in range(POWELL_STEPS):
        with warnings.catch_warnings(action="ignore"):  # of the last digits' slow convergence
            model = sm.QuantReg((weights * y)[inside], (weights[:, None] * x)[inside])
            value = model.fit(quantile, max_iter=300, p_tol=2e-5 * y.std()).params
        inside = (limits[0] < x @ value) & (x @ value < limits[1])
        if inside.all():
            break
    return value, inside


def sandwich(x, residuals, weights, persons, quantile: float) -> np.ndarray:
    """Return standard errors that allow for weights and persons, which QuantReg's do not."""
    bandwidth = np.quantile(abs(residuals), 0.4 * min(quantile, 1 - quantile))
    curvature = (x.T * weights * (abs(residuals) < bandwidth)) @ x / (2 * bandwidth)
    scores = pd.DataFrame(x * (weights * (quantile - (residuals < 0)))[:, None]).groupby(persons).sum()
    return np.linalg.norm(np.linalg.solve(curvature, scores.to_numpy().T), axis=1)


def target(name: str, study: Study, fit: PrivateQuantileRegressor) -> pd.DataFrame:
    """Return the population's slopes, and the non-private standard errors of one run."""
    kept = resumable(
        "invented", [(name,)], lambda _: pooled_fit(study, study.table, fit).reset_index().to_dict("records")
    )
    return kept.set_index(["quantile", "term"]) * [1, (POPULATION / study.rows) ** 0.5]


def invent(make: Callable[..., Study]) -> Study:
    return make(np.random.default_rng(0), POPULATION)


def line(make: Callable[..., Study], runs: int, noise: str) -> list[str]:
    study = invent(make)
    fits, notes = zip(*(private_fit(study, seed, noise) for seed in range(runs)), strict=True)
    tables = [fit.conf_int().drop("intercept", level="term", errors="ignore") for fit in fits]
    estimate, std_error = (np.array([table[name] for table in tables]) for name in ("estimate", "std_error"))
    truth = target(make.__name__, study, fits[0]).loc[tables[0].index]
    given = np.isfinite(std_error)
    fullest = int(given.sum(1).argmax())
    own = pooled_fit(study, sample(study, fullest), fits[fullest]).loc[tables[0].index]
    widths = pd.Series((std_error / truth["std_error"].to_numpy())[given])
    gaps = (abs(estimate[fullest] - own["value"]) / std_error[fullest])[given[fullest]]
    return [
        make.__name__.replace("_", " "),
        f"{study.rows:,}",
        *coverage(estimate - truth["value"].to_numpy(), std_error),
        f"{widths.median():.2f}",
        f"{np.mean([bool(each) for each in notes]):.0%}",
        f"{gaps.max():.1f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=20)
    parser.add_argument("--noise", choices=("coordinator", "sites"), default="coordinator")
    parser.add_argument("--only", default="", help="a regular expression for the studies to run")
    arguments, began = parser.parse_args(), time.perf_counter()
    chosen = [make for make in STUDIES if re.search(arguments.only, make.__name__.replace("_", " "))]
    print_table(HEADER, (line(make, arguments.runs, arguments.noise) for make in chosen))
    print(f"It took {time.perf_counter() - began:.0f} seconds.")


if __name__ == "__main__":
    main()
