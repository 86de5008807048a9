"""What is asked of a finished fit, against statsmodels' answers from the same estimates and covariance."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from built import fit_of, from_least_squares, withholding

from dpqr_torch import InputError, PrivacyWarning, load
from dpqr_torch.results.covariance import Covariance

SCHEMA = """interactions = [["dose", "plan"]]
[columns]
age = { knots = [20, 40, 60, 85] }
plan = { levels = ["basic", "silver", "gold"] }
"""
RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {"age": RNG.uniform(18, 90, 600), "plan": RNG.choice(["basic", "silver", "gold"], 600), "dose": RNG.random(600)}
)
MIDDLE = np.sin(TABLE["age"] / 20) + TABLE["dose"] + RNG.normal(size=600)
RESPONSES = {level: MIDDLE + level * (9 + TABLE["dose"]) + RNG.normal(size=600) for level in (0.9, 0.1, 0.5)}
CURVE = ["age@40", "age@60", "age@85"]


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    """The fit has been through its file."""
    fit, model = from_least_squares(TABLE, RESPONSES, SCHEMA)
    fit.save(path := tmp_path_factory.mktemp("fit") / "result.json")
    return load(path), model


def restrictions(model, *rows):
    return pd.DataFrame(list(rows), columns=model.params.index).fillna(0.0).to_numpy()


def wald(model, *rows):
    test = model.wald_test(restrictions(model, *rows), scalar=True)
    return pytest.approx([test.statistic, len(rows), test.pvalue])


def across(terms, *levels):
    return [{f"{levels[0]} {term}": 1, f"{level} {term}": -1} for term in terms for level in levels[1:]]


def test_the_covariance_is_over_the_rows_of_conf_int(pair):
    fit, model = pair
    table = fit.cov_params()
    assert table.index.equals(fit.conf_int().index)
    assert table.loc[(0.1, "dose"), (0.9, "plan=gold")] == model.cov_params().loc["0.1 dose", "0.9 plan=gold"]


def test_a_comparison_across_levels(pair):
    fit, model = pair
    test = model.t_test(restrictions(model, {"0.9 dose": 1, "0.1 dose": -1, "0.5 plan=gold": 0.5}))
    found = fit.compare({(0.9, "dose"): 1, (0.1, "dose"): -1, (0.5, "plan=gold"): 0.5}, alpha=0.1)
    assert list(found.index) == ["estimate", "std_error", "lower", "upper", "p_value"]
    np.testing.assert_allclose(found, [test.effect[0], test.sd[0, 0], *test.conf_int(0.1)[0], test.pvalue])


def test_one_level_takes_plain_names():
    fit, model = from_least_squares(TABLE, {0.5: MIDDLE}, SCHEMA)
    test = model.t_test(restrictions(model, {"0.5 plan=gold": 1, "0.5 plan=silver": -1}))
    assert fit.compare({"plan=gold": 1, "plan=silver": -1})["p_value"] == pytest.approx(test.pvalue)
    assert fit.predict_interval(TABLE)[0].shape == fit.predict(TABLE).shape == (600,)
    with pytest.raises(InputError, match="only one"):
        fit.slope_tests()


@pytest.mark.parametrize(
    ("weights", "said"),
    [
        ({"dose": 1}, r'cannot read .dose.. Name the terms as in \{\(0.5, "a"\)'),
        ({(0.25, "dose"): 1}, "0.25 is not a level"),
        ({(0.5, "plan"): 1}, "'plan' is not a term"),
        ({(0.5, "dose"): np.nan}, "finite weight"),
        ({(0.5, "dose"): 0}, "not zero"),
        ([1, -1], "a weight for each term"),
    ],
)
def test_a_wrong_comparison_is_refused(pair, weights, said):
    with pytest.raises(InputError, match=said):
        pair[0].compare(weights)


def test_slope_tests_take_a_curve_as_one(pair):
    fit, model = pair
    table = fit.slope_tests()
    assert list(table.index) == ["age", "plan=silver", "plan=gold", "dose", "dose:plan=silver", "dose:plan=gold"]
    assert table.loc["dose"].tolist() == wald(model, *across(["dose"], 0.9, 0.1, 0.5))
    assert table.loc["age"].tolist() == wald(model, *across(CURVE, 0.9, 0.1, 0.5))


def test_curves_and_interactions_are_tested_as_a_whole(pair):
    fit, model = pair
    table = fit.category_tests().loc[0.1]
    assert list(table.index) == ["age", "plan", "dose:plan"]
    assert table.loc["age"].tolist() == wald(model, *({f"0.1 {term}": 1} for term in CURVE))
    assert table.loc["dose:plan"].tolist() == wald(model, {"0.1 dose:plan=silver": 1}, {"0.1 dose:plan=gold": 1})


def test_the_interval_of_a_prediction(pair):
    fit, model = pair
    expected = model.get_prediction().conf_int(alpha=0.2).reshape(3, 600, 2).T
    np.testing.assert_allclose(fit.predict_interval(TABLE, alpha=0.2), expected)


def test_predictions_and_their_intervals_undo_the_transform_and_keep_to_the_limits():
    schema = 'response = { transform = "log", censored = [2, 4] }\n'
    fit, model = from_least_squares(TABLE[["dose"]], {0.5: 2 * TABLE["dose"] + RNG.normal(size=600)}, schema)
    expected = np.exp(model.get_prediction().conf_int().T).clip(2, 4)
    np.testing.assert_allclose(fit.predict_interval(TABLE), expected)
    assert (fit.predict(TABLE).min(), fit.predict(TABLE).max()) == (2, 4)


def test_an_interval_holds_both_the_full_model_and_a_sparse_prediction(pair):
    full = pair[0]
    sparse = fit_of(full._result, slopes=full.coef_ * (np.arange(8) < 3))
    (lower, upper), (low, high) = sparse.predict_interval(TABLE), full.predict_interval(TABLE)
    assert (sparse.predict(TABLE) < low).any()
    assert (lower <= np.minimum(low, sparse.predict(TABLE))).all()
    assert (upper >= np.maximum(high, sparse.predict(TABLE))).all()


def test_a_withheld_term_spoils_only_what_needs_it(pair):
    whole, model = pair
    fit = withholding(whole, 0, "plan=gold")
    with pytest.warns(PrivacyWarning, match="too rare"):
        found = fit.compare({(0.9, "plan=gold"): 1, (0.1, "plan=gold"): -1})
    np.testing.assert_array_equal(found, [np.nan, np.inf, -np.inf, np.inf, 1])
    assert fit.slope_tests().loc["plan=gold"].tolist() == wald(model, *across(["plan=gold"], 0.1, 0.5))
    assert list(fit.category_tests().loc[0.9].index) == ["age", "dose:plan"]
    assert fit.cov_params()[0.9, "plan=gold"].dropna().to_dict() == {(0.9, "plan=gold"): np.inf}

    table, gold = TABLE.assign(age=TABLE["age"].mask(TABLE.index == 0)), (TABLE["plan"] == "gold").to_numpy()
    with pytest.warns(PrivacyWarning, match="they lack a value, or they need 'plan=gold'"):
        upper = fit.predict_interval(table)[1]
    expected = whole.predict_interval(TABLE)[1]
    expected[gold, 0] = expected[0] = np.inf
    np.testing.assert_allclose(upper, expected)


def test_a_sites_error_widens_its_predictions(pair):
    effects, errors = np.array([[0.5, 0.0]] * 3), np.array([[0.1, np.inf]] * 3)
    fit = fit_of(pair[0]._result, site_effects=effects, site_errors=errors)
    np.testing.assert_allclose(
        fit.predict_interval(TABLE, "north")[1] - fit.predict_interval(TABLE)[1], 0.5 + 0.196, atol=1e-4
    )
    with pytest.warns(PrivacyWarning, match="too small"):
        assert np.isinf(fit.predict_interval(TABLE, "south")).all()


def test_a_prediction_needs_every_term_to_be_a_target(pair):
    result = pair[0]._result
    levels = [
        replace(own, terms=own.terms[1:], estimate=own.estimate[1:], std_error=own.std_error[1:])
        for own in result.intervals
    ]
    fit = fit_of(result, intervals=tuple(levels), covariance=None)
    with pytest.raises(InputError, match=r"no interval was asked for 'intercept'.*inference=\"all\""):
        fit.predict_interval(TABLE)


def test_a_covariance_that_was_too_large_says_so(pair):
    result = pair[0]._result
    rows = np.array([6, 15, 24])  # of dose
    fit = fit_of(result, covariance=Covariance(rows, result.covariance.matrix[np.ix_(rows, rows)]))
    gap = {(0.9, "dose"): 1, (0.1, "dose"): -1}
    assert fit.compare(gap).equals(pair[0].compare(gap))
    with pytest.raises(InputError, match="too large"):
        fit.cov_params()
    with pytest.warns(PrivacyWarning, match="too large"):
        assert list(fit.slope_tests().dropna().index) == ["dose"]
    with pytest.warns(PrivacyWarning, match="not known"):
        assert fit.category_tests()["p_value"].isna().all()


def test_an_old_result_has_no_covariance():
    fit = load(Path(__file__).parent / "stored" / "sites-result-v2.json")
    gap = {(0.75, "age"): 1, (0.5, "age"): -1}
    for ask in (fit.cov_params, fit.slope_tests, lambda: fit.compare(gap), lambda: fit.predict_interval(TABLE)):
        with pytest.raises(InputError, match=r"before release 0\.3"):
            ask()
    assert fit.compare({(0.5, "age"): 10})["upper"] == pytest.approx(10 * fit.conf_int().loc[(0.5, "age"), "upper"])
