"""The default method against simulated truths and an exact LP."""

import math

import numpy as np
import pytest
from helpers import check_loss, coefficients, coordinator_for, exact_fit, raw_table
from hostile import hostile_table
from hypothesis import given, settings
from hypothesis import strategies as st

from dpqr_torch import PrivacyWarning, PrivateQuantileRegressor
from dpqr_torch.engine.local import run_local
from dpqr_torch.simulation.designs import paper_design
from dpqr_torch.statistics import Rows


def fitted(x, y, quantile=0.5, **options):
    return PrivateQuantileRegressor(quantile, **{"random_state": 0, **options}).fit(x, y)


def excess_loss(fit, x, y, quantile, columns):
    best = exact_fit(x[:, columns], y, quantile)
    return check_loss(y - fit.predict(x), quantile) / check_loss(y - best[0] - x[:, columns] @ best[1:], quantile) - 1


@pytest.mark.parametrize(("quantile", "most"), [(0.5, 0.08), (0.1, 0.2), (0.8, 0.15)])
def test_it_recovers_a_sparse_truth(quantile, most):
    truth = np.zeros(201)
    truth[[0, 17, 60, 61, 180]] = 0.05, -2, 0.7, 1, -0.5
    x, y, _ = paper_design(15_000, 200, quantile=quantile, truth=truth)
    fit = fitted(x, y, quantile, scaling="none")
    assert set(np.flatnonzero(fit.coef_)) >= {16, 59, 60, 179}
    assert np.count_nonzero(fit.coef_) <= 5
    assert np.linalg.norm(coefficients(fit) - truth) < most


def test_raw_columns_need_no_bounds():
    x, y, slopes = raw_table()
    fit = fitted(x, y)
    np.testing.assert_allclose(fit.coef_, slopes, rtol=0.12)
    assert fit.n_rounds_ <= 15


def hard_tables():
    rng = np.random.default_rng(3)
    x, y, _ = raw_table(4000)
    yield "raw", x, y
    yield "paper", *paper_design(4000, 50, errors="cauchy", heteroscedastic=True)[:2]
    skewed = np.c_[rng.lognormal(0, 1.2, 4000), rng.random(4000) < 0.02, rng.normal(size=(4000, 4))]
    yield "skewed", skewed, np.exp(rng.normal(size=4000) + 0.7 * skewed[:, 2]) + 2 * skewed[:, 0] + 40 * skewed[:, 1]
    yield "counts", skewed, rng.poisson(np.exp(0.8 * skewed[:, 2] - 0.5 * skewed[:, 3] - 0.5)).astype(float)
    close = rng.normal(size=(4000, 1)) + 0.15 * rng.normal(size=(4000, 5))
    yield "collinear", close, close @ [3, -2, 0, 1, 0] + 0.1 * rng.standard_t(3, 4000)


@pytest.mark.filterwarnings("ignore:At quantile 0.1 .* than a constant")  # for the counts, it is 0 everywhere
@pytest.mark.parametrize("quantile", [0.1, 0.5, 0.9])
@pytest.mark.parametrize(
    ("name", "x", "y"), list(hard_tables()), ids=lambda value: value if isinstance(value, str) else ""
)
def test_without_noise_it_matches_an_exact_lp_on_its_support(name, x, y, quantile):
    fit = fitted(x, y, quantile, epsilon=math.inf)
    assert -1e-6 < excess_loss(fit, x, y, quantile, np.flatnonzero(fit.coef_)) < 0.005
    assert fit.n_rounds_ <= 15
    assert not fit.privacy_.private
    assert "NOT PRIVATE" in fit.summary()


@pytest.mark.parametrize(("factor", "offset"), [(1e6, 1e6), (1e-9, 0), (1, 1e6), (-1e12, 0)])
def test_another_unit_gives_the_same_fit(factor, offset):
    x, y, _ = paper_design(12_000, 10, errors="normal")
    x = np.c_[x[:, :2] > 0.8, x[:, 2:]].astype(float)
    plain, moved = fitted(x, y), fitted(x * factor + offset, y * abs(factor) + offset)
    difference = (moved.predict(x * factor + offset) - offset) / abs(factor) - plain.predict(x)
    assert np.sqrt(np.mean(difference**2)) < 0.2


def test_redundant_columns_do_no_harm():
    rng = np.random.default_rng(0)
    dummies, z = np.eye(3)[rng.integers(0, 3, 12_000)], rng.normal(size=12_000)
    x, y = np.c_[dummies, z, z, np.full(12_000, 7.0)], dummies @ [0, 2, -3] + z + rng.normal(size=12_000)
    assert excess_loss(fitted(x, y), x, y, 0.5, [1, 2, 3]) < 0.01


@pytest.mark.filterwarnings("ignore:At quantile 0.5 .* than a constant")
@pytest.mark.parametrize("quantile", [0.5, 0.9])
def test_a_response_of_mostly_zeros(quantile):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(12_000, 5))
    y = (rng.random(12_000) < 0.3) * rng.lognormal(5 + 0.5 * x[:, 0])
    assert excess_loss(fitted(x, y, quantile), x, y, quantile, [0]) < 0.03


def test_a_constant_response_gives_that_constant():
    x, _, _ = raw_table()
    np.testing.assert_allclose(fitted(x, np.full(len(x), 37.5)).predict(x), 37.5, rtol=1e-6)


def test_missing_and_extreme_rows_do_little():
    x, y, slopes = raw_table()
    x[0], x[1], x[2], y[3], y[4:1000] = np.nan, np.inf, 1e300, -1e300, np.nan
    x[::50, 0] = np.nan
    np.testing.assert_allclose(fitted(x, y).coef_, slopes, rtol=0.15)


def test_too_few_rows_give_a_warning_and_a_constant():
    x, y, _ = raw_table(400)
    with pytest.warns(PrivacyWarning, match="400 rows are too few"):
        fit = fitted(x, y)
    assert not fit.coef_.any()
    assert 0.3 < np.mean(y < fit.intercept_) < 0.7


def test_the_limits_on_the_coefficients_hold():
    x, y, _ = paper_design(10_000, 30)
    assert np.flatnonzero(fitted(x, y, max_nonzero=2).coef_).size == 2
    assert abs(fitted(x, y, coefficient_bound=2.5).coef_).max() == 2.5


def test_several_levels_share_rounds_and_never_cross():
    x, y, _ = raw_table()
    fit = fitted(x, y, [0.9, 0.25, 0.5])
    assert fit.coef_.shape == (3, 12)
    assert fit.n_rounds_ <= 15
    np.testing.assert_allclose(np.mean(y[:, None] <= fit.predict(x), axis=0), [0.9, 0.25, 0.5], atol=0.03)
    far = fit.predict(x * np.random.default_rng(0).normal(0, 30, x.shape))
    assert (np.diff(far[:, [1, 2, 0]]) >= 0).all()


@settings(max_examples=150)
@given(
    rows=st.sampled_from([1, 2, 30, 1500]),
    columns=st.integers(0, 14),
    epsilon=st.sampled_from([1e-6, 0.3, 1, 5, 1e3, math.inf]),
    quantile=st.sampled_from([1e-4, 0.3, 0.5, 0.99, (0.2, 0.8)]),
    scaling=st.sampled_from(["auto", "none"]),
    seed=st.integers(0, 10**6),
)
def test_any_table_ends_with_a_finite_fit_within_budget_and_15_rounds(rows, columns, epsilon, quantile, scaling, seed):
    """A crash that depends on the rows would lose the budget that was spent."""
    x, y = hostile_table(rows, columns, seed)
    run = coordinator_for(x, quantile=quantile, epsilon=epsilon, scaling=scaling, random_state=seed)
    result = run_local(run, [Rows(x, y)])
    assert np.isfinite(np.c_[result.intercept, result.slopes]).all()
    assert result.rounds <= 15
    assert result.ledger.rho_spent <= result.ledger.rho
