"""Ordinary studies that can give a confident wrong answer, with either kind of noise at epsilon 1."""

import math
import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import coefficients
from scipy.stats import norm

from dpqr_torch import PaperOptions, PrivateQuantileRegressor, Schema
from dpqr_torch.simulation.designs import paper_design

ROWS = 18_000


@pytest.fixture(params=["coordinator", "sites"])
def noise(request):
    return request.param


@pytest.fixture
def rng():
    return np.random.default_rng(19)


def fitted(x, y, noise, sites=None, *, weights=None, persons=None, **settings):
    """Return the fit and the text of its warnings. Rows that have no sites are dealt to three."""
    sites = np.arange(len(y)) % 3 if sites is None else sites
    fit = PrivateQuantileRegressor(noise=noise, **{"random_state": 0} | settings)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        fit.fit(x, y, sites, persons=persons, sample_weight=weights)
    return fit, "\n".join(str(warning.message) for warning in caught)


def assert_near(row, truth, most_error):
    assert row["std_error"] < most_error
    assert abs(row["estimate"] - truth) < 3 * row["std_error"]


def screening(rng, noise, declared, districts=48, rows=ROWS, gap=1):
    """Return the interval of a screening that has no effect, and is commoner in wealthy districts."""
    district, wealth = rng.integers(districts, size=rows), rng.uniform(-1, 1, districts)
    x = pd.DataFrame({"screened": 1.0 * (rng.random(rows) < 0.5 + 0.4 * wealth[district])})
    y = gap * wealth[district] + rng.normal(size=rows)
    assert np.median(y[x["screened"] == 1]) - np.median(y[x["screened"] == 0]) > 0.4
    if declared:
        x, schema = x.assign(district=district), Schema({"columns": {"district": {"levels": list(range(districts))}}})
    else:
        x, schema = x.join(pd.get_dummies(district, prefix="in", drop_first=True, dtype=float)), None
    fit, _ = fitted(x, y, noise, schema=schema, inference=["screened"], random_state=int(rng.integers(1000)))
    return fit.conf_int().loc["screened"]


@pytest.mark.parametrize("declared", [True, False], ids=["declared", "dummies"])
def test_many_districts_give_no_false_effect(rng, noise, declared):
    assert_near(screening(rng, noise, declared), 0, 0.1)


@pytest.mark.parametrize(
    ("declared", "rows", "gap"), [(True, 5000, 5), (False, 20_000, 1)], ids=["declared", "dummies"]
)
def test_districts_at_the_edge_of_the_budget_are_allowed_for_or_withhold(rng, declared, rows, gap):
    found = pd.DataFrame([screening(rng, "coordinator", declared, 100, rows, gap) for _ in range(6)])
    assert abs((found["estimate"] / found["std_error"]).fillna(0).mean()) < 3 / math.sqrt(len(found))


@pytest.mark.parametrize("inference", [None, "all"])
def test_a_site_that_spells_its_levels_otherwise_is_named(rng, noise, inference):
    site, intensive = rng.choice(["harbour", "hill", "valley"], ROWS), rng.random(ROWS) < 0.4
    ward = np.where(site == "hill", np.where(intensive, "IC", "GW"), np.where(intensive, "intensive", "general"))
    x = pd.DataFrame({"ward": ward, "days": rng.integers(1, 20, ROWS)})
    y = np.where(site == "hill", 5, 2) * x["days"] + 3 * intensive + rng.normal(size=ROWS)
    schema = Schema({"columns": {"ward": {"levels": ["general", "intensive"]}}})
    fit, said = fitted(x, y, noise, site, schema=schema, inference=inference)
    assert fit.complete_ == pytest.approx({"harbour": 1, "hill": 0, "valley": 1}, abs=0.1)
    assert "hill" in said
    assert "harbour" not in said
    np.testing.assert_allclose(fit.coef_, [3, 2], atol=0.2)


def test_survey_weights_leave_most_intervals_and_undo_the_sampling(rng, noise):
    x = np.c_[rng.normal(size=(70_000, 4)), rng.random((70_000, 6)) < 0.25]
    truth = np.r_[1, 0.6, 0, 0, 0, -0.4, np.zeros(5)]
    error = rng.normal(size=len(x))
    chance = np.exp(-2.1 + 0.4 * error + 0.6 * rng.normal(size=len(x))).clip(0.015, 1)
    drawn = rng.random(len(x)) < chance
    assert np.median(error[drawn]) > 0.3
    fit, _ = fitted(x[drawn], (1 + x @ truth[1:] + error)[drawn], noise, weights=1 / chance[drawn], inference="all")
    table = fit.conf_int()
    assert np.isfinite(table["std_error"]).mean() >= 0.8
    assert (abs(table["estimate"] - truth) < 3 * table["std_error"]).all()
    assert_near(table.loc["x0"], 0.6, 0.1)


def test_rows_of_no_weight_change_nothing_whatever_they_hold(rng, noise):
    weights, x = rng.uniform(1, 2, 2 * ROWS) * (rng.random(2 * ROWS) < 0.35), rng.normal(size=(2 * ROWS, 2))
    y = x @ [-1.5, 0.5] + rng.normal(size=len(x))
    plain, _ = fitted(x, y, noise, weights=weights, inference="all")
    x[weights == 0], y[weights == 0] = 99_999, -777
    coded, _ = fitted(x, y, noise, weights=weights, inference="all")
    pd.testing.assert_frame_equal(coded.conf_int(), plain.conf_int(), rtol=1e-6)
    assert_near(coded.conf_int().loc["x0"], -1.5, 0.1)


@pytest.mark.parametrize("inference", [None, "all"])
def test_one_of_two_twin_columns_is_set_aside(rng, noise, inference):
    unit = rng.choice(["general", "cardiac", "maternity"], ROWS, p=[0.5, 0.3, 0.2])
    x = pd.DataFrame({"female": 1.0 * ((unit == "maternity") | (rng.random(ROWS) < 0.5)), "unit": unit})
    y = 0.4 * x["female"] + 0.8 * (unit == "maternity") + rng.normal(size=ROWS)
    columns = {"unit": {"levels": ["general", "cardiac", "maternity"]}}
    schema = Schema({"columns": columns, "interactions": [["female", "unit"]]})
    twins = {"unit=maternity", "female:unit=maternity"}
    for seed in range(3):
        fit, _ = fitted(x, y, noise, schema=schema, inference=inference, random_state=seed)
        slopes = dict(zip(fit.terms_, fit.coef_, strict=True))
        assert sorted(slopes[twin] for twin in twins) == [0, pytest.approx(0.8, abs=0.25)]
        if inference:
            assert len(twins & set(fit.set_aside_)) == 1


def clinics(rng):
    site = np.repeat(["city", "town", "village", "island"], [12_000, 4000, 1880, 120])
    effects = {"city": 0, "town": 1, "village": -1, "island": 2.5}
    x = pd.DataFrame({"dose": rng.normal(size=ROWS), "teaching": 1.0 * (site == "city")})
    return x, 0.7 * x["dose"] + pd.Series(site).map(effects) + rng.normal(size=ROWS), site, effects


def test_a_column_that_is_constant_within_sites_is_set_aside_and_disturbs_nothing(rng, noise):
    x, y, site, _ = clinics(rng)
    for seed in range(3):
        fit, _ = fitted(x, y, noise, site, site_effects=True, inference="all", random_state=seed)
        assert list(fit.set_aside_) == ["teaching"]
        assert np.isnan(fit.conf_int().loc["teaching", "estimate"])
        assert_near(fit.conf_int().loc["dose"], 0.7, 0.04)


@pytest.mark.parametrize(("noise", "inference"), [("coordinator", None), ("sites", None), ("coordinator", "all")])
def test_a_sites_effect_is_within_its_error_or_is_no_number(rng, noise, inference):
    scores = []
    for seed in range(24):
        x, y, site, effects = clinics(rng)
        fit, _ = fitted(x[["dose"]], y, noise, site, site_effects=True, inference=inference, random_state=seed)
        found, errors = pd.Series(fit.site_effects_), pd.Series(fit.site_errors_)
        estimated = pd.Series(site)[np.isin(site, found.dropna().index)]  # the average site is of these alone
        truth = pd.Series(effects) - estimated.map(effects).mean()
        assert (errors.drop("island") < 0.25).all()
        assert np.isnan(found["island"]) == np.isinf(errors["island"])
        scores += list(((found - truth) / errors).dropna())
    assert np.abs(scores).max() < 4
    assert 0.3 < np.sqrt(np.mean(np.square(scores))) < 1.4


def test_a_rare_term_is_no_number_and_disturbs_nothing(rng, noise):
    x = pd.DataFrame({"age": rng.normal(size=ROWS), "transplant": 1.0 * (np.arange(ROWS) < 12)})
    y = x["age"] + 2 * x["transplant"] + rng.normal(size=ROWS)
    for seed in range(3):
        fit, _ = fitted(x, y, noise, inference="all", random_state=seed)
        assert "transplant" in fit.unavailable_
        assert np.isnan(fit.conf_int().loc["transplant", "estimate"])
        assert fit.coef_[1] == 0
        assert_near(fit.conf_int().loc["age"], 1, 0.04)


def test_a_strong_effect_of_hundreds_of_rows_is_not_set_aside_as_rare(rng):
    x = 1.0 * (rng.random((2 * ROWS, 10)) < np.geomspace(0.2, 0.015, 10))
    y = (100 + x @ np.geomspace(200, 5000, 10)) * rng.lognormal(size=len(x))
    for seed in range(3):
        fit, _ = fitted(x, y, "coordinator", quantile=0.75, inference="all", random_state=seed)
        assert not fit.set_aside_


@pytest.mark.parametrize(("noise", "epsilon"), [("coordinator", 1), ("sites", 1), ("coordinator", math.inf)])
def test_a_quantile_in_the_mass_at_zero_for_only_some_rows(rng, noise, epsilon):
    cover = rng.integers(3, size=ROWS)
    y = (rng.random(ROWS) < np.array([0.08, 0.45, 0.8])[cover]) * rng.gamma(2, 400, ROWS)
    x = pd.DataFrame({"cover": cover})
    schema = Schema({"columns": {"cover": {"levels": [0, 1, 2]}}})
    fit, _ = fitted(x, y, noise, quantile=0.8, epsilon=epsilon, schema=schema)
    own = [np.quantile(y[cover == level], 0.8) for level in range(3)]
    assert own[0] == 0
    np.testing.assert_allclose(fit.predict(pd.DataFrame({"cover": [0, 1, 2]})), own, atol=60)


def test_the_papers_method_is_accurate_with_its_defaults(noise):
    x, y, truth = paper_design(20_000, 60, seed=19)
    fit, _ = fitted(x, y, noise, method="paper")
    assert np.linalg.norm(coefficients(fit) - truth) < 0.15
    inferred, _ = fitted(x, y, noise, method="paper", inference=["x1", "x50"])
    assert_near(inferred.conf_int().loc["x1"], 2, 0.1)
    assert_near(inferred.conf_int().loc["x50"], 0, 0.1)


def test_the_papers_method_obeys_its_options(noise):
    """Steps of a set size on clipped gradients can only go so far from a wrong start."""
    x, y, truth = paper_design(ROWS, 10, seed=19)
    start = truth + np.eye(11)[1]
    moved = {}
    for outer, inner in (1, 2), (3, 4):
        options = PaperOptions(outer_steps=outer, inner_steps=inner, step_size=0.05, clip=0.5, start=tuple(start))
        fit, _ = fitted(x, y, noise, method="paper", paper_options=options, scaling="none", max_nonzero=5)
        moved[outer * inner] = start[1] - fit.coef_[0]
    assert 0 < moved[2] <= 2 * 0.05 * 0.5 < moved[12] <= 12 * 0.05 * 0.5


def top_coded(rng):
    x = pd.DataFrame({"tenure": rng.uniform(0, 30, ROWS)})
    return x, (40 + 1.2 * x["tenure"] + 10 * rng.normal(size=ROWS)).clip(upper=75)


@pytest.mark.parametrize("inference", [None, "all"])
def test_a_pile_at_a_declared_bound_draws_a_warning(rng, noise, inference):
    x, y = top_coded(rng)
    schema = Schema({"response": {"bounds": [0, 75]}})
    _, said = fitted(x, y, noise, quantile=0.85, schema=schema, inference=inference)
    assert "declare it as censored" in said
    _, said = fitted(x, y, noise, quantile=0.1, schema=schema, inference=inference)
    assert "censored" not in said


def test_the_warning_of_a_pile_names_the_bound(rng):
    _, said = fitted(*top_coded(rng), "coordinator", quantile=0.85, schema=Schema({"response": {"bounds": [0, 75]}}))
    assert "75" in said


def test_a_pile_that_is_declared_as_censoring_keeps_the_slope(rng, noise):
    x, y = top_coded(rng)
    schema = Schema({"response": {"bounds": [0, 75], "censored": [-math.inf, 75]}})
    fit, said = fitted(x, y, noise, quantile=0.85, schema=schema, inference="all")
    assert_near(fit.conf_int().loc["tenure"], 1.2, 0.08)
    assert fit.predict(x).max() == 75
    assert not said


def test_with_the_sites_noise_all_features_work_together(rng):
    person = rng.integers(40_000, size=60_000)
    site, rows = person % 3, len(person)
    treated, plan = 1.0 * (rng.random(rows) < 0.3 + 0.2 * site), rng.integers(3, size=rows)
    age = rng.uniform(20, 80, rows)
    error = 0.6 * rng.normal(size=40_000)[person] + 0.8 * rng.normal(size=rows)
    y = site + 0.5 * (plan == 2) + 0.02 * age + treated * (0.4 + 0.3 * (plan == 1)) + (1 + 0.5 * treated) * error
    x = pd.DataFrame({"treated": treated, "plan": plan, "age": np.where(rng.random(rows) < 0.1, np.nan, age)})
    columns = {"plan": {"levels": [0, 1, 2]}, "age": {"knots": [25, 50, 75]}}
    schema = Schema({"columns": columns, "interactions": [["treated", "plan"]], "response": {"censored": [-9, 4.5]}})
    settings = {"quantile": [0.25, 0.75], "schema": schema, "site_effects": True, "inference": "all"}
    fit, _ = fitted(x, y.clip(-9, 4.5), "sites", site, persons=person, weights=rng.uniform(1, 2, rows), **settings)

    assert (fit.privacy_.noise, fit.privacy_.unit) == ("sites", "person")
    assert fit.privacy_.epsilon <= 1
    truth = {"plan=1": 0, "plan=2": 0.5, "age@50": 0.5, "age@75": 1, "treated:plan=1": 0.3, "treated:plan=2": 0}
    for level in 0.25, 0.75:
        for term, value in (truth | {"treated": 0.4 + 0.5 * norm.ppf(level)}).items():
            assert_near(fit.conf_int().loc[level, term], value, 0.2)
    assert_near(fit.compare({(0.75, "treated"): 1, (0.25, "treated"): -1}), norm.ppf(0.75), 0.2)
    band = fit.conf_int(simultaneous=True)
    assert (band["lower"] < fit.conf_int()["lower"]).all()
    np.testing.assert_allclose(fit.site_effects_["2"] - fit.site_effects_["0"], 2, atol=0.25)
    assert list(fit.complete_.values()) == pytest.approx([0.92] * 3, abs=0.08)
