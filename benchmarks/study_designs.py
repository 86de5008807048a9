"""Coverage and width with persons, survey weights and site effects, at epsilon 1 with default settings.

Each design has a treatment and four other columns. The width is the median standard error over the
deviation of the non-private estimate across the same studies. The noise is seeded.
"""

import argparse
import warnings

import numpy as np
from common import coverage, print_table, resumable
from scipy import stats

from dpqr_torch import PrivateQuantileRegressor

UNITS, SLOPES = 20_000, np.array([0.5, 1, -1, 0.3, 0])
DESIGNS = [
    ("1 to 12 correlated rows a person", 0),
    ("sampling that depends on the response", 0),
    *(("sites confounded with the treatment", sites) for sites in (4, 30, 100)),
]


def covariates(rng: np.random.Generator, treated: np.ndarray) -> np.ndarray:
    x = rng.normal(size=(len(treated), 4)) @ np.linalg.cholesky(0.4 + 0.6 * np.eye(4)).T
    return np.c_[rng.random(len(treated)) < treated, x]


def with_persons(rng: np.random.Generator, _: int) -> tuple[np.ndarray, np.ndarray, dict]:
    persons = np.repeat(np.arange(UNITS), rng.integers(1, 13, UNITS))
    x = covariates(rng, np.full(UNITS, 0.4))[persons]
    x[:, 1:] = 0.8 * x[:, 1:] + 0.6 * rng.normal(size=(len(x), 4))
    return x, x @ SLOPES + 0.8 * rng.normal(size=UNITS)[persons] + 0.6 * rng.normal(size=len(x)), {"persons": persons}


def with_weights(rng: np.random.Generator, _: int) -> tuple[np.ndarray, np.ndarray, dict]:
    x = covariates(rng, np.full(3 * UNITS, 0.4))
    y = x @ SLOPES + rng.normal(size=len(x))
    chance = 0.15 + 0.6 * stats.norm.cdf(y - 0.2)
    drawn = np.flatnonzero(rng.random(len(y)) < chance)[:UNITS]
    return x[drawn], y[drawn], {"sample_weight": 700 / chance[drawn]}


def with_sites(rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray, dict]:
    sizes, levels = rng.uniform(0.5, 1.5, count), stats.norm.ppf((np.arange(count) + 0.5) / count)
    sites = rng.choice(count, UNITS, p=sizes / sizes.sum())
    x = covariates(rng, stats.norm.cdf(0.6 * levels)[sites])
    return x, x @ SLOPES + 2 * levels[sites] + rng.normal(size=UNITS), {"sites": sites}


def exact(x: np.ndarray, y: np.ndarray, given: dict) -> np.ndarray:
    """Return the weighted median regression, with a dummy for each site, by reweighted least squares."""
    weights = given.get("sample_weight", np.ones(len(y)))
    weights = weights / np.bincount(given["persons"])[given["persons"]] if "persons" in given else weights
    sites, table, residuals = given.get("sites", np.zeros(len(y), int)), np.c_[x, y], np.ones(len(y))
    for _ in range(25):
        pull = weights / np.maximum(abs(residuals), 0.02)
        means = (
            np.stack([np.bincount(sites, pull * column) for column in table.T], 1) / np.bincount(sites, pull)[:, None]
        )
        within = table - means[sites]
        moments = (within.T * pull) @ within
        slopes = np.linalg.solve(moments[:-1, :-1], moments[:-1, -1])
        residuals = within @ np.r_[-slopes, 1]
    return slopes


def draw(design: int, seed: int) -> tuple[np.ndarray, np.ndarray, dict]:
    make = (with_persons, with_weights, with_sites)[min(design, 2)]
    return make(np.random.default_rng([design, seed]), DESIGNS[design][1])


def run(design: int, seed: int) -> list[dict]:
    (x, y, given), count = draw(design, seed), DESIGNS[design][1]
    estimator = PrivateQuantileRegressor(inference=list(range(5)), site_effects=count > 0, random_state=seed)
    table = estimator.fit(x, y, **given).conf_int()
    errors = {
        "error": table["estimate"] - SLOPES,
        "std_error": table["std_error"],
        "exact": exact(x, y, given) - SLOPES,
    }
    return [{"design": design} | {name: list(values) for name, values in errors.items()}]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=300)
    jobs = [(design, seed) for seed in range(parser.parse_args().runs) for design in range(len(DESIGNS))]
    lines = []
    for design, runs in resumable("study-designs", jobs, run).groupby("design"):
        error, std_error, reference = (np.stack(runs[name]) for name in ("error", "std_error", "exact"))
        widths, (name, count) = np.median(std_error, 0) / reference.std(0), DESIGNS[design]
        treatment = coverage(error[:, :1], std_error[:, :1])[0]
        lines.append([f"{count or ''} {name}".strip(), *coverage(error, std_error), treatment, f"{widths.max():.2f}"])
    print_table(["design", "cover", "worst term missed", "given", "treatment covered", "widest term"], lines)


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    main()
