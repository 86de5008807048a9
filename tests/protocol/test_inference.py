"""Intervals against simulated truths and statsmodels. benchmarks/intervals.py has the large runs."""

import math

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import coordinator_for, raw_table
from hostile import hostile_table
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from statsmodels.stats.multitest import multipletests

from dpqr_torch import InputError, PaperOptions, PrivacyWarning, PrivateQuantileRegressor, load
from dpqr_torch.engine.local import run_local
from dpqr_torch.privacy.gate import Gate
from dpqr_torch.simulation.designs import paper_design
from dpqr_torch.statistics import Rows

X, Y, TRUTH = paper_design(12_000, 80, errors="normal")


def fitted(x=X, y=Y, sites=None, **options):
    return PrivateQuantileRegressor(**{"random_state": 0, **options}).fit(x, y, sites)


def z_scores(fit, truth):
    table = fit.conf_int()
    return ((table["estimate"] - truth) / table["std_error"]).to_numpy()


def test_z_scores_are_no_wider_than_normal_when_privacy_noise_matters():
    z = []
    for seed in range(60):
        x, y, truth = paper_design(3000, 8, quantile=0.6, seed=seed)
        z.append(
            z_scores(fitted(x, y, quantile=0.6, inference=[2, 7], scaling="none", random_state=seed), truth[[3, 8]])
        )
    assert 0.55 < np.sqrt(np.mean(np.square(z))) < 1.15  # the allowances are cautious at so small a budget


def test_many_columns_get_calibrated_intervals_without_a_matrix_of_them():
    x, y, truth = paper_design(16_000, 300)
    fit = fitted(x * 10 + 50, y, inference="all")
    z = z_scores(fit, np.r_[truth[0] - 5 * truth[1:].sum(), truth[1:] / 10])
    assert list(fit.conf_int().index) == ["intercept", *(f"x{j}" for j in range(300))]
    assert len(fit.unavailable_) < 15
    assert 0.75 < z.std() < 1.15
    assert fit.tests()["significant"].iloc[1:].to_numpy().nonzero()[0].tolist() == [0, 1, 2, 3, 4]
    assert fit.n_rounds_ <= 22


def test_neighbours_remove_the_bias_from_coefficients_that_were_left_out():
    truth = np.r_[TRUTH[:40], 0.15, 0, 0.15, np.zeros(258)]
    x, y, _ = paper_design(12_000, 300, errors="normal", truth=truth)
    fit = fitted(x, y, inference=[39, 40], max_nonzero=5, scaling="none")
    assert not fit.coef_[39:42].any()
    assert abs(z_scores(fit, [0.15, 0])).max() < 3
    assert fit.conf_int()["std_error"].max() < 0.03  # unadjusted, the zero would be off by about 0.15
    assert {"x0", "x38", "x41"} <= set(fit.adjusted_for_)
    assert "adjusted for" in fit.summary()


def test_most_of_forty_columns_get_intervals_adjusted_for_all():
    fit = fitted(X[:, :40], Y, inference="all")
    assert fit.adjusted_for_ == fit.terms_
    assert len(fit.unavailable_) < 10
    assert 0.5 < z_scores(fit, TRUTH[:41]).std() < 1.15  # cautious, since it cannot see that the spreads are even


def test_strong_effects_among_nearly_too_many_columns_are_reached():
    fit = fitted(inference=[2, 70])
    assert np.linalg.norm(fit.coef_ - TRUTH[1:]) < 0.25
    assert fit.conf_int()["std_error"].max() < 0.08


def test_a_scale_that_the_budget_did_not_find_is_not_blamed_on_the_column():
    x, y, _ = paper_design(3000, 900, errors="normal")
    with pytest.warns(PrivacyWarning) as caught:
        assert "budget did not find" in fitted(x, y, inference="all").unavailable_["x800"]
    assert "can find the scales of about" in str(caught[0].message)


def test_raw_columns_get_intervals_in_their_own_units():
    x, y, slopes = raw_table()
    fit = fitted(
        x, y, inference="selected", contrasts={"ten years": {"x0": 10, 4: 10}, "base": {"intercept": 1, 4: 2020}}
    )
    selected = np.flatnonzero(fit.coef_)
    assert list(fit.conf_int().index) == ["intercept", *(f"x{j}" for j in selected), "ten years", "base"]
    assert abs(z_scores(fit, np.r_[-300_000, slopes[selected], 1700, 3000])).max() < 3.5
    assert (fit.conf_int()["std_error"].iloc[1:8] < 0.06 * abs(slopes[:7])).all()


@pytest.mark.parametrize("method", ["pursuit", "paper"])
@pytest.mark.parametrize("quantile", [0.5, 0.85])
def test_without_noise_it_agrees_with_statsmodels(quantile, method):
    x, y, _ = paper_design(10_000, 7, errors="normal", quantile=quantile, seed=2)
    x = x.astype(float) * 3 + 2
    options = {"paper_options": PaperOptions(outer_steps=2, inner_steps=2)} if method == "paper" else {}
    ours = fitted(x, y, quantile=quantile, epsilon=math.inf, inference="all", method=method, **options).conf_int()
    theirs = sm.QuantReg(y, sm.add_constant(x)).fit(quantile, vcov="robust")
    np.testing.assert_allclose(ours["std_error"], theirs.bse, rtol=0.15)
    assert (abs(ours["estimate"] - theirs.params) < 0.6 * theirs.bse).all()


def true_critical_value(correlation):
    draws = np.random.default_rng(0).multivariate_normal(np.zeros(len(correlation)), correlation, 40_000)
    return np.quantile(abs(draws).max(1), 0.95)


@pytest.mark.parametrize(
    ("sizes", "asked", "form"),
    [
        ([5000, 2000, 999, 1], "auto", "n+m-1-grad"),
        ([100, 300] * 20, "auto", "m-grad"),
        ([200] * 40, "n+m-1-grad", "n+m-1-grad"),
    ],
)
def test_the_bootstrap_finds_the_critical_value_of_correlated_targets(sizes, asked, form):
    rng, sites = np.random.default_rng(0), np.repeat(np.arange(len(sizes)), sizes)
    x, contrasts = rng.normal(size=(8000, 31)), {f"c{j}": {0: 3, j: 1} for j in range(1, 31)}
    fit = fitted(x, x[:, 0] + rng.normal(size=8000), sites, epsilon=math.inf, contrasts=contrasts, bootstrap=asked)
    band = fit.conf_int(simultaneous=True)
    critical = ((band["upper"] - band["estimate"]) / band["std_error"]).iloc[0]
    assert f"{form} bootstrap" in fit.summary()
    assert critical == pytest.approx(true_critical_value(0.9 + 0.1 * np.eye(30)), rel=0.05)
    assert critical < 0.85 * stats.norm.isf((1 - 0.95 ** (1 / 30)) / 2)


def test_too_few_sites_for_the_m_grad_form_fall_back_to_a_valid_band():
    fit = fitted(sites=np.arange(len(Y)) % 3, epsilon=math.inf, inference="all", bootstrap="m-grad")
    assert f"{stats.norm.isf((1 - 0.95 ** (1 / 81)) / 2):.2f} standard errors (normal approximation)" in fit.summary()


def test_asking_again_spends_nothing_and_survives_saving(tmp_path, monkeypatch):
    fit = fitted(X[:, :40], inference=["x30", "x1", "intercept"], quantile=[0.5, 0.7], alpha=0.1)
    monkeypatch.setattr(Gate, "_charge", lambda *_: pytest.fail("budget was spent"))
    fit.save(tmp_path / "fit.json")
    for simultaneous in (False, True):
        pd.testing.assert_frame_equal(load(tmp_path / "fit.json").conf_int(simultaneous), fit.conf_int(simultaneous))
    table = fit.conf_int()
    assert list(table.index) == [(level, term) for level in (0.5, 0.7) for term in ("intercept", "x1", "x30")]
    np.testing.assert_allclose(table["upper"] - table["lower"], 2 * 1.644854 * table["std_error"], rtol=1e-6)
    assert (fit.conf_int(True)["upper"] > table["upper"]).all()
    assert (fit.conf_int(alpha=0.01)["upper"] > table["upper"]).all()
    with pytest.raises(InputError, match="fitted for alpha"):
        fit.conf_int(True, alpha=0.01)


def test_adjusted_p_values_agree_with_statsmodels():
    tests = fitted(inference=range(4, 14)).tests()
    np.testing.assert_allclose(tests["p_holm"], multipletests(tests["p_value"], method="holm")[1])
    np.testing.assert_allclose(tests["p_fdr"], multipletests(tests["p_value"], method="fdr_bh")[1])


@pytest.mark.parametrize("epsilon", [1, math.inf])
@pytest.mark.parametrize("columns", [3, 80])
def test_a_coefficient_that_is_not_identified_gets_no_interval(epsilon, columns):
    dummies = np.eye(3)[np.random.default_rng(0).integers(0, 3, len(Y))]
    x = np.c_[
        dummies,
        X[:, 40],
        X[:, 40],
        np.full(len(Y), 7.0),
        X[:, 60],
        np.random.default_rng(1).normal(size=(len(Y), columns)),
    ]
    fit = fitted(x, Y - X @ TRUTH[1:] + dummies @ [0, 1, 2] + X[:, 40] + X[:, 60], inference=range(7), epsilon=epsilon)
    assert set(fit.unavailable_) == {f"x{j}" for j in range(6)}
    assert fit.conf_int().loc["x3"].tolist()[1:] == [math.inf, -math.inf, math.inf, 1]
    assert fit.conf_int().loc["x6", "std_error"] < 0.1
    assert "No interval for" in fit.summary()


@pytest.mark.filterwarnings("ignore:.*than a constant")
@pytest.mark.parametrize("epsilon", [1, math.inf])
@pytest.mark.parametrize("response", ["mostly zeros", "counts"])
def test_a_quantile_that_sits_on_a_tie_gets_no_interval(response, epsilon):
    rng, group = np.random.default_rng(0), X[:, :2] > 0
    zeros = (rng.random(len(Y)) < 0.3) * rng.lognormal(X[:, 0])
    y = zeros if response == "mostly zeros" else rng.poisson(2, len(Y)) + 3.0 * group[:, 0]
    fit = fitted(group, y, inference="all", epsilon=epsilon)
    assert len(fit.unavailable_) == 3
    assert "tied" in fit.unavailable_["x0"]


def test_a_narrow_mode_is_not_called_a_tie():
    rng = np.random.default_rng(0)
    y = X[:, 0] + np.where(rng.random(len(Y)) < 0.75, 0.3 * rng.normal(size=len(Y)), rng.normal(20, 1, len(Y)))
    assert abs(z_scores(fitted(X[:, :3], y, inference=[0, 1]), [1, 0])).max() < 3


def test_a_budget_too_small_gives_reasons_not_narrow_intervals():
    with pytest.warns(PrivacyWarning):
        fit = fitted(X[:600], Y[:600], inference=[0])
    assert "too few" in fit.unavailable_["x0"]


def test_a_lead_site_that_is_too_small_gives_way_to_all_sites():
    with pytest.warns(PrivacyWarning, match="too noisy for CLIME"):
        fit = fitted(
            sites=np.arange(len(Y)) % 40, inference=[0], method="paper", paper_options=PaperOptions(outer_steps=1)
        )
    assert abs(z_scores(fit, TRUTH[1:2])).max() < 3


def test_the_papers_precision_matrix_gives_calibrated_intervals_for_all_columns():
    options = PaperOptions(outer_steps=2, inner_steps=2)
    fit = fitted(
        sites=np.arange(len(Y)) % 2, inference="all", method="paper", paper_options=options, epsilon=50, scaling="none"
    )
    assert not fit.unavailable_
    assert 0.7 < z_scores(fit, TRUTH).std() < 1.25


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"inference": "x0"}, "inference must be"),
        ({"inference": []}, "inference must be"),
        ({"inference": [-1]}, "position in inference"),
        ({"inference": [80]}, "inference names '80'"),
        ({"inference": ["age"]}, "inference names 'age'"),
        ({"inference": [0, "x0"]}, "'x0' twice"),
        ({"alpha": 5}, "alpha must be"),
        ({"bootstrap": "wild"}, "bootstrap must be"),
        ({"contrasts": {"c": {"x0": 0}}}, "not all of them zero"),
        ({"contrasts": {"c": {"age": 1}}}, "the contrast 'c' names 'age'"),
        ({"contrasts": {"x1": {"x0": 1}}}, "a name that no column has"),
        ({"contrasts": [1, -1]}, "contrasts must map"),
    ],
)
def test_a_bad_request_is_refused_before_any_round(options, message, monkeypatch):
    monkeypatch.setattr(Gate, "release", lambda *_: pytest.fail("a round was run"))
    with pytest.raises(InputError, match=message):
        fitted(**options)


def test_a_fit_without_inference_says_how_to_get_it():
    with pytest.raises(InputError, match='inference="selected"'):
        fitted().conf_int()


@settings(max_examples=120)
@given(
    rows=st.sampled_from([1, 40, 1500]),
    columns=st.sampled_from([1, 4, 20, 70]),
    epsilon=st.sampled_from([0.5, 3, 100, math.inf]),
    quantile=st.sampled_from([0.001, 0.5, 0.9, (0.3, 0.6)]),
    inference=st.sampled_from(["all", "selected", (0,)]),
    scaling=st.sampled_from(["auto", "none"]),
    paper=st.sampled_from([False, False, True]),
    seed=st.integers(0, 10**6),
)
def test_any_table_ends_with_intervals_or_reasons(rows, columns, epsilon, quantile, inference, scaling, paper, seed):
    x, y = hostile_table(rows, columns, seed)
    method = {"method": "paper", "paper_options": PaperOptions(outer_steps=1, inner_steps=1)} if paper else {}
    run = coordinator_for(
        x, quantile=quantile, epsilon=epsilon, inference=inference, scaling=scaling, random_state=seed, **method
    )
    result = run_local(run, [Rows(x, y)])
    assert paper or result.rounds <= 22
    for level in result.intervals:
        assert all(np.isfinite(level.estimate) | np.isin(level.terms, list(result.set_aside)))
        assert (level.std_error > 0).all()
        assert level.critical_value > 1.9
        assert [term in level.unavailable for term in level.terms] == np.isinf(level.std_error).tolist()
