"""Simulated studies of the kinds that have gone wrong in silence. Each returns a `Case` for a random generator."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import stats

from dpqr_torch import Schema

ROWS = 20_000


@dataclass(frozen=True)
class Case:
    """`truth` holds the true slopes by name. They are the targets, unless `settings` says otherwise."""

    x: pd.DataFrame
    y: np.ndarray
    truth: dict[str, float]
    settings: dict = field(default_factory=dict)
    given: dict = field(default_factory=dict)


def districts(rng, levels=50, rows=ROWS, even=True, declared=True) -> Case:
    """The district sets both the response and the chance of a treatment that has no effect."""
    shares = np.ones(levels) if even else rng.permutation(1 / np.arange(1, levels + 1))
    district = rng.choice(levels, rows, p=shares / shares.sum())
    place = district / levels
    x = pd.DataFrame({"treated": 1.0 * (rng.random(rows) < 0.1 + 0.8 * place), "age": rng.normal(50, 10, rows)})
    y = 2 * place + 0.02 * x["age"].to_numpy() + rng.normal(size=rows)
    if declared:
        schema = Schema({"columns": {"district": {"levels": list(range(levels))}}})
        return Case(x.assign(district=district), y, {"treated": 0}, {"schema": schema})
    dummies = pd.get_dummies(district, prefix="district", drop_first=True, dtype=float)
    return Case(x.join(dummies), y, {"treated": 0})


def survey(rng, informative=False) -> Case:
    """Lognormal weights on 10,000 rows, whose largest is about six times their mean."""
    rows = ROWS // 2
    x = pd.DataFrame(np.c_[rng.normal(size=(rows, 3)), rng.random((rows, 9)) < 0.2]).add_prefix("x")
    spread, error = rng.normal(size=rows), rng.normal(size=rows)
    if informative:  # weighting by exp(0.85 spread) moves the mean error by 0.85 times their covariance
        error = 0.8 * error + 0.3 * spread * (1 + x["x3"].to_numpy())
    weights = np.exp(0.85 * spread).clip(max=9)
    truth = dict.fromkeys(x.columns, 0.0) | {"x0": 0.5}
    if informative:
        truth["x3"] = _weighted_median(0.6) - _weighted_median(0.3)
    return Case(x, 0.5 * x["x0"].to_numpy() + error, truth, given={"sample_weight": weights})


def _weighted_median(loading: float) -> float:
    spread, middles = stats.norm.ppf(np.linspace(0, 1, 4002)[1:-1]), np.linspace(0, 1, 501)
    weights = np.exp(0.85 * spread).clip(max=9)
    below = stats.norm.cdf((middles[:, None] - loading * spread) / 0.8) @ weights / weights.sum()
    return float(np.interp(0.5, below, middles))


def out_of_scope(rng) -> Case:
    inside, x = rng.random(2 * ROWS) < 0.4, rng.normal(size=2 * ROWS)
    y = np.where(inside, 2 * x + rng.normal(size=len(x)), -9999)
    return Case(pd.DataFrame({"x": np.where(inside, x, -9999)}), y, {"x": 2}, given={"sample_weight": 1.0 * inside})


def claims(rng) -> Case:
    """Quantile 0.75 lies in the mass at zero for the first group alone."""
    risk, chances = rng.integers(3, size=ROWS), np.array([0.1, 0.4, 0.9])
    y = (rng.random(ROWS) < chances[risk]) * rng.lognormal(6, 1, ROWS) / 300
    middle, high = np.exp(6 + stats.norm.isf(0.25 / chances[1:])) / 300
    x = pd.DataFrame({"middle": 1.0 * (risk == 1), "high": 1.0 * (risk == 2)})
    return Case(x, y, {"middle": middle, "high": high}, {"quantile": 0.75, "inference": None})


def clinics(rng) -> Case:
    """A column that is constant within sites, and a tiny site."""
    clinic, x = np.repeat(["big", "middle", "tiny"], [18_000, 1_900, 100]), rng.normal(size=ROWS)
    y = 0.5 * x - 2 * (clinic == "tiny") + rng.normal(size=ROWS)
    table = pd.DataFrame({"x": x, "urban": 1.0 * (clinic == "middle")})
    return Case(table, y, {"x": 0.5}, {"site_effects": True}, {"sites": clinic})


def odd_units(rng, others=0) -> Case:
    """A year, a time stamp, a tiny unit and a skewed count, each with a slope of one deviation."""
    x = pd.DataFrame(
        {
            "year": rng.integers(2015, 2023, ROWS),
            "stamp": rng.normal(1.7e9, 1e5, ROWS),
            "dose": rng.lognormal(-30, 0.5, ROWS),
            "visits": rng.negative_binomial(0.5, 0.1, ROWS),
        }
    )
    slopes = 1 / x.std()
    y = (x - x.mean()).to_numpy() @ slopes.to_numpy() + rng.normal(size=ROWS)
    x = x.join(pd.DataFrame(rng.normal(size=(ROWS, others))).add_prefix("x"))
    return Case(x, y, slopes.to_dict(), {"inference": None})


def stray_code(rng) -> Case:
    x = rng.normal(size=(ROWS, 3))
    y = x @ [2, 1, 0] + rng.normal(size=ROWS)
    x[::20, 0] = 999
    return Case(pd.DataFrame(x).add_prefix("x"), y, {"x0": 2}, {"inference": None})


def rare_dummy(rng, columns=100) -> Case:
    x = rng.normal(size=(ROWS, columns))
    x[:, 3] = rng.random(ROWS) < 0.01
    y = x[:, 0] + x[:, 1] + 3 * x[:, 3] + rng.normal(size=ROWS)
    return Case(pd.DataFrame(x).add_prefix("x"), y, {"x3": 3}, {"inference": None})


def sparse_model(rng, rows=ROWS, quantile=0.5) -> Case:
    """The paper's Model 1, in which too many columns keep the estimates from being adjusted for all."""
    from dpqr_torch.simulation.designs import paper_design

    x, y, _ = paper_design(rows, errors="normal", quantile=quantile, seed=int(rng.integers(2**31)))
    return Case(pd.DataFrame(x).add_prefix("x"), y, {"x2": 3, "x99": 0}, {"quantile": quantile})
