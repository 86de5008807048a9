"""Curves, differences between levels and censoring, from the rows to the answer."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import check_loss, coefficients
from scipy.optimize import minimize
from scipy.stats import norm
from statsmodels.regression.quantile_regression import QuantReg
from statsmodels.stats.moment_helpers import cov2corr

from dpqr_torch import PrivateQuantileRegressor, Schema, load

LEVELS = [0.25, 0.75]
SCHEMA = Schema({"columns": {"age": {"knots": [20, 50, 80]}, "plan": {"levels": ["basic", "silver", "gold"]}}})


def study(rows, seed=0):
    """Treatment widens the spread, and a plan only shifts it."""
    rng = np.random.default_rng(seed)
    plan = rng.choice(["basic", "silver", "gold"], rows)
    x = pd.DataFrame({"age": rng.uniform(20, 80, rows), "plan": plan, "treated": rng.integers(0, 2, rows)})
    middle = np.sin(x["age"] / 20) + 0.15 * (plan == "gold") + 0.3 * x["treated"]
    return x, (middle + (1 + 0.2 * x["treated"]) * rng.normal(size=rows)).to_numpy()


@pytest.fixture(scope="module")
def bootstrapped():
    """A fit without noise, statsmodels' estimates, and their covariance over resampled rows."""
    x, y = study(4000)
    fit = PrivateQuantileRegressor(LEVELS, epsilon=math.inf, schema=SCHEMA, inference="all").fit(x, y)
    design, rng = np.c_[np.ones(len(y)), fit.encode(x)], np.random.default_rng(1)

    def estimates(rows):
        return np.concatenate([QuantReg(y[rows], design[rows]).fit(level, p_tol=1e-4).params for level in LEVELS])

    draws = [estimates(rng.integers(0, len(y), len(y))) for _ in range(200)]
    return fit, estimates(np.arange(len(y))), np.cov(np.transpose(draws))


def test_without_noise_estimates_and_errors_are_a_bootstraps(bootstrapped):
    fit, estimate, covariance = bootstrapped
    table, error = fit.conf_int(), np.sqrt(np.diag(covariance))
    assert (abs(table["estimate"] - estimate) < 0.5 * error).all()
    np.testing.assert_allclose(table["std_error"], error, rtol=0.3)


def test_without_noise_the_covariance_is_the_sandwich_of_the_true_densities(bootstrapped):
    fit, x = bootstrapped[0], study(4000)[0]
    design, spread = np.c_[np.ones(len(x)), fit.encode(x)], 1 + 0.2 * x["treated"].to_numpy()
    bread = np.linalg.inv((design.T * norm.pdf(norm.ppf(0.75)) / spread) @ design)  # the same at both levels
    scores = np.minimum.outer(LEVELS, LEVELS) - np.outer(LEVELS, LEVELS)
    expected = np.kron(scores, bread @ design.T @ design @ bread)
    own = fit.cov_params().to_numpy()
    np.testing.assert_allclose(np.diag(own), fit.conf_int()["std_error"] ** 2)
    np.testing.assert_allclose(cov2corr(own), cov2corr(expected), atol=0.2)
    np.testing.assert_allclose(np.diag(cov2corr(own), 6), 1 / 3, atol=0.06)


def test_without_noise_the_levels_compare_as_in_a_bootstrap(bootstrapped):
    fit, estimate, covariance = bootstrapped
    weights = np.eye(12)[11] - np.eye(12)[5]
    gap, error = weights @ estimate, np.sqrt(weights @ covariance @ weights)
    found = fit.compare({(0.75, "treated"): 1, (0.25, "treated"): -1})
    assert found["estimate"] == pytest.approx(gap, abs=0.5 * error)
    assert found["std_error"] == pytest.approx(error, rel=0.25)
    assert fit.slope_tests()["p_value"].lt(0.05).to_dict() == {
        "age": False,
        "plan=silver": False,
        "plan=gold": False,
        "treated": True,
    }
    wald = estimate[1:3] @ np.linalg.solve(covariance[1:3, 1:3], estimate[1:3])
    assert fit.category_tests().loc[(0.25, "age"), "chi_square"] == pytest.approx(wald, rel=0.4)


@pytest.mark.parametrize("noise", ["coordinator", "sites"])
def test_a_private_fit_finds_the_curve_and_the_difference_between_levels(noise, tmp_path):
    x, y = study(30_000)
    fit = PrivateQuantileRegressor(LEVELS, schema=SCHEMA, inference="all", noise=noise, random_state=0)
    fit.fit(x, y, np.resize(["north", "south", "west"], len(y))).save(tmp_path / "result.json")
    fit = load(tmp_path / "result.json")
    gap = fit.compare({(0.75, "treated"): 1, (0.25, "treated"): -1})
    assert abs(gap["estimate"] - 0.2 * 2 * norm.ppf(0.75)) < 3 * gap["std_error"] < 0.2
    assert (fit.privacy_.noise, list(fit.complete_)) == (noise, ["north", "south", "west"])

    rows = pd.DataFrame({"age": [30, 50, 70], "plan": "basic", "treated": 0})
    truth = np.sin(rows[["age"]].to_numpy() / 20) + norm.ppf(LEVELS)
    lower, upper = fit.predict_interval(rows, alpha=0.001)
    assert ((lower < truth) & (truth < upper) & (upper - lower < 0.4)).all()
    np.testing.assert_allclose((lower + upper) / 2, fit.predict(rows))


def test_a_curve_is_selected_whole_and_counts_as_one():
    x, y = study(20_000)
    fit = PrivateQuantileRegressor(schema=SCHEMA, max_nonzero=1, random_state=0).fit(x, y)
    assert np.array(fit.terms_)[fit.coef_ != 0].tolist() == ["age@50", "age@80"]


@pytest.mark.parametrize(("limits", "quantile"), [([-math.inf, 10.05], 0.9), ([9.0, math.inf], 0.25)])
def test_a_censored_fit_is_powells(limits, quantile):
    rng = np.random.default_rng(0)
    school = rng.integers(8, 19, 20_000)
    y = (8 + 0.1 * school + 0.5 * rng.normal(size=20_000)).clip(*limits)
    truth = [8 + 0.5 * norm.ppf(quantile), 0.1]

    def loss(b):
        return check_loss(y - (b[0] + b[1] * school).clip(*limits), quantile)

    powell = minimize(loss, truth, method="Nelder-Mead", options={"xatol": 1e-6, "fatol": 1e-12}).x
    settings = {"schema": Schema({"response": {"censored": limits}}), "inference": "all", "random_state": 0}
    exact = PrivateQuantileRegressor(quantile, epsilon=math.inf, **settings).fit(school[:, None], y)
    assert (abs(coefficients(exact) - powell) < exact.conf_int()["std_error"]).all()

    fit = PrivateQuantileRegressor(quantile, **settings).fit(school[:, None], y)
    slope = fit.conf_int().loc["x0"]
    assert abs(slope["estimate"] - 0.1) < 3 * slope["std_error"] < 0.04
    far = np.array([[0.0], [13.0], [40.0]])
    assert set(limits) & set(fit.predict(far))
    np.testing.assert_allclose(fit.module_(torch.tensor(far)).detach(), fit.predict(far))
