"""Kinds of table that break comparable tools, beyond those beside the protocol's and the estimator's tests."""

import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import check_loss, coefficients, raw_table

from dpqr_torch import PrivacyWarning, PrivateQuantileRegressor, Schema
from dpqr_torch.cli import main
from dpqr_torch.engine.coordinator import Coordinator
from dpqr_torch.protocol.fit.estimate import Estimate
from dpqr_torch.settings import Settings
from dpqr_torch.sites import Roster
from dpqr_torch.statistics import Rows, wire

COLUMNS = {
    "skewed counts": lambda rng, rows: rng.negative_binomial(0.2, 0.05, rows),
    "a rare dummy": lambda rng, rows: rng.random(rows) < 0.02,
    "two values that are not 0 and 1": lambda rng, rows: rng.choice([3.7, 41.0], rows, p=[0.7, 0.3]),
    "years": lambda rng, rows: rng.integers(2015, 2023, rows),
    "a large offset": lambda rng, rows: rng.normal(1.7e9, 100, rows),
    "a huge unit": lambda rng, rows: rng.lognormal(40, 1, rows),
    "a tiny unit": lambda rng, rows: rng.lognormal(-40, 1, rows),
}


@pytest.mark.parametrize("kind", COLUMNS)
def test_private_scaling_copes_with(kind):
    rng = np.random.default_rng(0)
    x = np.c_[COLUMNS[kind](rng, 20_000), rng.normal(size=(20_000, 10))]
    y = (x[:, 0] - x[:, 0].mean()) / x[:, 0].std() + x[:, 1] + rng.normal(size=20_000)
    fit = PrivateQuantileRegressor(random_state=0).fit(x, y)
    assert fit.coef_[0] * x[:, 0].std() == pytest.approx(1, abs=0.15)


@pytest.mark.filterwarnings("ignore::dpqr_torch.PrivacyWarning")
def test_a_level_too_far_out_for_intervals_keeps_the_slopes_of_a_nearer_one():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(10_000, 200))
    y = x[:, :3] @ [1, 2, 3] + rng.normal(size=10_000)
    fit = PrivateQuantileRegressor([0.5, 0.999], inference=["x2"], random_state=0).fit(x, y)
    assert fit.coef_[1, :3] == pytest.approx([1, 2, 3], abs=0.9)


def test_a_strong_effect_of_a_rare_dummy_is_found_among_many_columns():
    rng = np.random.default_rng(0)
    x = np.c_[rng.random(20_000) < 0.01, rng.normal(size=(20_000, 100))]
    y = 3 * x[:, 0] + x[:, 1] + rng.normal(size=20_000)
    assert sum(PrivateQuantileRegressor(random_state=seed).fit(x, y).coef_[0] > 2 for seed in range(6)) >= 5


@pytest.mark.parametrize("epsilon", [1, np.inf])
@pytest.mark.parametrize("kind", ["counts", "ratings", "a mass at zero"])
def test_with_tied_responses_the_effect_is_the_difference_of_the_medians(kind, epsilon):
    rng = np.random.default_rng(1)
    group = rng.random(16_000) < 0.45
    y = {
        "counts": rng.poisson(3 + 3 * group),
        "ratings": np.round(rng.normal(2 + 2 * group)).clip(1, 5),
        "a mass at zero": (rng.random(16_000) < 0.25 + 0.5 * group) * rng.gamma(2, 300, 16_000),
    }[kind]
    fit = PrivateQuantileRegressor(epsilon=epsilon, random_state=0).fit(group[:, None], y)
    assert fit.coef_[0] == pytest.approx(np.median(y[group]) - np.median(y[~group]), rel=0.08)


def test_a_product_of_columns_far_from_zero_keeps_its_effect():
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"year": rng.integers(1990, 2015, 20_000)})
    y = 0.05 * (table["year"] - 2000) ** 2 + rng.normal(size=20_000)
    fit = PrivateQuantileRegressor(schema=Schema({"interactions": [["year", "year"]]}), random_state=0).fit(table, y)
    assert fit.coef_[fit.terms_.index("year:year")] == pytest.approx(0.05, rel=0.1)


@pytest.mark.parametrize("code", [999, -2147483648])
def test_an_undeclared_code_barely_moves_the_slope_and_withholds_the_intervals(code):
    rng = np.random.default_rng(1)
    x = rng.normal(size=(20_000, 3))
    y = x @ [2, 1, 0] + rng.normal(size=20_000)
    x[::20, 0] = code
    with pytest.warns(PrivacyWarning) as caught:
        fit = PrivateQuantileRegressor(inference=[0], random_state=0).fit(x, y)
    assert any("'x0' lie far from the rest" in str(each.message) for each in caught)
    assert fit.coef_[0] == pytest.approx(2, abs=0.1)
    assert "missing codes" in fit.unavailable_["x0"]


@pytest.mark.usefixtures("in_empty_folder")
def test_a_level_that_the_schema_lacks_leaves_no_trace(capsys):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"plan": rng.choice(["basic", "gold"], 6000)})
    table["cost"] = (table["plan"] == "gold") + rng.normal(size=6000)
    Path("s.toml").write_text("response.column = 'cost'\ncolumns.plan.levels = ['basic', 'gold']")
    outputs = []
    for cell in ("Secret", ""):
        table.loc[0, "plan"] = cell
        table.to_csv("a.csv", index=False)
        assert main(["fit", "a.csv", "--schema", "s.toml", "--epsilon", "1", "--seed", "0"]) == 0
        printed = capsys.readouterr()
        assert "Secret" not in printed.err
        outputs.append((printed.out, Path("result.json").read_text()))
    assert outputs[0] == outputs[1]


@pytest.mark.parametrize("declaration", [{}, {"columns": {"x0": {}, "x2": {"transform": "log1p"}}}])
def test_without_bounds_an_extreme_row_sets_none(declaration):
    x, y, _ = raw_table()
    fits = []
    for largest in (1e100, 1e300):
        x[0, 0] = y[0] = largest
        fits.append(PrivateQuantileRegressor(schema=Schema(declaration), random_state=0).fit(x, y))
    np.testing.assert_allclose(*map(coefficients, fits), rtol=0.01)
    assert any(release.statistic == "Histograms" and release.rho > 0 for release in fits[0].privacy_.releases)


def test_too_few_rows_do_no_worse_than_the_private_constant():
    x, y, _ = raw_table(1500)

    def loss(most):
        with pytest.warns(PrivacyWarning, match="too few"):
            fits = [PrivateQuantileRegressor(max_nonzero=most, random_state=seed).fit(x, y) for seed in range(8)]
        return np.mean([check_loss(y - fit.predict(x), 0.5) for fit in fits])

    assert loss(10) < 1.02 * loss(0)


def test_levels_under_one_seed_repeat_and_do_not_share_noise():
    x = np.random.default_rng(0).normal(size=(8000, 2))
    y = x @ [1, 1] + np.random.default_rng(1).normal(size=8000)

    def slopes(seed):  # the levels are all but equal, so shared noise would give equal slopes
        return PrivateQuantileRegressor([0.5, 0.5 + 1e-9], epsilon=0.5, random_state=seed).fit(x, y).coef_

    draws = np.array([slopes(seed) for seed in range(8)])
    np.testing.assert_array_equal(slopes(0), draws[0])
    assert np.std(draws[:, 0] - draws[:, 1]) > 0.5 * draws.std(0).mean()


def test_a_very_tall_table_needs_memory_in_proportion():
    x = np.random.default_rng(0).normal(size=(300_000, 3))
    y = x[:, 0] + np.random.default_rng(1).normal(size=300_000)
    PrivateQuantileRegressor(inference="selected", random_state=0).fit(x[:5000], y[:5000])  # imports are not counted
    tracemalloc.start()
    try:
        fit = PrivateQuantileRegressor(inference="selected", random_state=0).fit(x, y)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert fit.coef_[0] == pytest.approx(1, abs=0.02)
    assert peak < 30 * x.nbytes


def test_replies_in_another_order_give_the_same_result():
    x, y, _ = raw_table()
    sites = {name: Rows(x[start::3], y[start::3]).held_by([name]) for start, name in enumerate("abc")}
    results = []
    for order in ("abc", "cab"):
        server = Coordinator(Settings(random_state=0), Roster(dict.fromkeys(sites, 4000), tuple("ABCDEFGHIJKL")))
        while server.result is None:
            server.receive({name: wire.answer(server.queries, sites[name]) for name in order})
        results.append(server.result.slopes)
    assert results[0].any()
    np.testing.assert_array_equal(*results)


def test_a_standardised_dummy_is_not_taken_for_a_stray_code():
    rng = np.random.default_rng(0)
    x = np.c_[np.where(rng.random(20_000) < 0.07, 3.6, -0.27), rng.normal(size=(20_000, 3))]
    fit = PrivateQuantileRegressor(inference=[0], random_state=0).fit(x, x[:, 0] + rng.normal(size=20_000))
    assert fit.conf_int().loc["x0", "estimate"] == pytest.approx(1, abs=0.06)


@pytest.mark.filterwarnings("ignore::dpqr_torch.PrivacyWarning")
def test_twins_among_many_targets_withhold_only_their_own_intervals():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(10_000, 120))
    x[:, 1] = x[:, 0]
    fit = PrivateQuantileRegressor(inference="all", random_state=0).fit(x, 2 * x[:, 0] + rng.normal(size=10_000))
    assert {"x0", "x1"} <= set(fit.unavailable_)
    assert len(fit.unavailable_) < 10


@pytest.mark.parametrize(("first", "absorbed"), [(0.02, 3), (0.25, 0)])
def test_a_rare_reference_level_gets_an_intercept_of_its_own(first, absorbed, monkeypatch):
    rng, sizes, start = np.random.default_rng(0), [], Estimate.start
    monkeypatch.setattr(Estimate, "start", lambda *given: sizes.append(len(given[2].dummies)) or start(*given))
    triage = rng.choice(4, 20_000, p=[first, 0.25, 0.25, 0.5 - first])
    schema = Schema({"columns": {"triage": {"levels": [0, 1, 2, 3]}}})
    fit = PrivateQuantileRegressor(schema=schema, inference="all", random_state=0)
    table = fit.fit(pd.DataFrame({"triage": triage}), triage + rng.normal(size=20_000)).conf_int()
    assert sizes == [absorbed]
    assert (abs(table["estimate"] - np.arange(4)) < 3 * table["std_error"]).all()
