import math

import numpy as np
import pandas as pd
import pytest
import torch
from patsy import cr

from dpqr_torch import InputError, PrivacyWarning, PrivateQuantileRegressor, Schema, SparseQuantileModel, load
from dpqr_torch.schema import fingerprint, layout_of, narrowed
from dpqr_torch.settings import Settings
from dpqr_torch.tables.arrays import as_matrix, as_table

TEXT = """
version = 1
missing = [-9, "?"]
ignore = ["id"]
interactions = [["age", "plan"]]

[response]
column = "cost"
transform = "log"

[columns]
age = { bounds = [0, 85] }
visits = { transform = "log1p", fill = 3 }
balance = { missing = [] }
plan = { levels = [1, 2, "none"] }
"""


def seeded(declaration, **settings):
    return PrivateQuantileRegressor(schema=Schema(declaration), random_state=0, **settings)


@pytest.fixture(scope="module")
def people():
    rng, rows = np.random.default_rng(0), 10_000
    x = pd.DataFrame(
        {
            "id": [f"p{row}" for row in range(rows)],
            "plan": rng.choice(["1", "2", "None"], rows),
            "age": rng.uniform(0, 85, rows),
            "visits": rng.poisson(2, rows),
            "balance": rng.normal(size=rows),
        }
    )
    median = np.exp(5 + 0.02 * x["age"] + 0.7 * np.log1p(x["visits"]) - (x["plan"] == "None"))
    return x, median * rng.lognormal(0, 0.4, rows), median


def test_each_rule_does_what_it_says():
    x = pd.DataFrame(
        {
            "id": ["a", "b", "c", "d"],
            "extra": [True, "?", -9, "2.5"],
            "Plan ": [1.0, "2", " NONE", "gold"],
            "age": [40, 200, -9, 10],
            "visits": [0, None, -9, -5],
            "balance": [-9, np.inf, 1, 2],
        }
    )
    table = as_table("a", x, [1, math.e, 0, "?"], schema=TEXT)
    rows, nan = table.rows(table.info.columns), np.nan
    expected = {
        "age": [40, 85, nan, 10],
        "visits": np.log([1, 4, 4, 4]),
        "balance": [-9, nan, 1, 2],
        "plan=2": [0, 1, 0, nan],
        "plan=none": [0, 0, 1, nan],
        "age:plan=2": [0, 85, nan, nan],
        "age:plan=none": [0, 0, nan, nan],
        "extra": [1, nan, nan, 2.5],
    }
    assert list(table.info.columns) == list(expected)
    np.testing.assert_allclose(rows.x.T, list(expected.values()))
    np.testing.assert_allclose(rows.y, [0, 1, nan, nan])


def test_a_fit_carries_its_schema_to_raw_rows(people, tmp_path):
    x, y, median = people
    (tmp_path / "schema.toml").write_text(TEXT, encoding="utf-8-sig")
    PrivateQuantileRegressor(schema=tmp_path / "schema.toml", random_state=0).fit(x, y).save(tmp_path / "fit.json")
    (tmp_path / "schema.toml").unlink()
    fit = load(tmp_path / "fit.json")
    assert fit.coef_[fit.terms_.index("visits")] == pytest.approx(0.7, abs=0.05)
    assert np.mean(abs(np.log(fit.predict(x) / median))) < 0.08
    module = SparseQuantileModel(len(fit.terms_))
    module.load_state_dict(fit.module_.state_dict())
    np.testing.assert_allclose(module(torch.tensor(fit.encode(x))).detach(), fit.predict(x))


def test_text_in_an_undeclared_column_shows_a_declaration_that_works():
    x = pd.DataFrame({'home "town"': ["Secret"]})
    with pytest.raises(InputError, match="holds text") as caught:
        as_table("a", x, [1])
    assert "Secret" not in str(caught.value)
    assert as_table("a", x, [1], schema=str(caught.value).split("\n\n")[1]).info.columns == (
        'home "town"=second level',
    )


def scaling_cost(fit):
    return sum(release.rho for release in fit.privacy_.releases if release.purpose.endswith("of columns"))


def test_declared_scaling_is_free_and_the_rest_is_private():
    rng = np.random.default_rng(0)
    x = rng.normal([1e9, 0, -40], [1e3, 1e-7, 5], (8000, 3))
    y = (x - [1e9, 0, -40]) @ [1e-3, 1e7, 0.2] + rng.normal(size=8000)
    columns = {
        "x0": {"centre": 1e9, "scale": 2e3},
        "x1": {"centre": 0, "scale": 1e-7},
        "x2": {"centre": -42, "scale": 4},
    }
    whole, part = (seeded({"columns": declared}).fit(x, y) for declared in (columns, {"x0": columns["x0"]}))
    assert scaling_cost(whole) == 0 < scaling_cost(part)
    for fit in (whole, part):
        np.testing.assert_allclose(fit.coef_, [1e-3, 1e7, 0.2], rtol=0.1)


@pytest.mark.parametrize("quantile", [0.5, [0.5, 0.9]])
def test_a_kept_column_stays_though_it_explains_nothing(quantile):
    x = np.random.default_rng(0).normal(size=(12_000, 30))
    y = 3 * x[:, 0] + 2 * x[:, 1] + x[:, 2] + np.random.default_rng(1).normal(size=12_000)
    fit = seeded({"keep": ["x20"]}, quantile=quantile, max_nonzero=3).fit(x, y)
    for slopes in np.atleast_2d(fit.coef_):
        assert {fit.terms_[j] for j in np.flatnonzero(slopes)} == {"x20", "x0", "x1"}


def test_a_column_that_cannot_be_kept_is_named():
    x = np.c_[np.zeros(8000), np.random.default_rng(0).normal(size=8000)]
    with pytest.warns(PrivacyWarning, match="'x0' could not be kept"):
        seeded({"keep": ["x0"]}).fit(x, x[:, 1])
    with pytest.raises(InputError, match="max_nonzero must be at least"):
        seeded({"keep": ["x0", "x1"]}, max_nonzero=1).fit(x, x[:, 1])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("version = 2", "version 2"),
        ("columns = [", "not TOML"),
        ("columns.a.level = [1, 2]", "columns.a.level: unknown key. The keys here are .*levels"),
        ("columns.a.levels = ['x', 'X ']", "level 'x' is listed twice"),
        ("columns.a.levels = [2024-01-01, 2]", "columns.a.levels.0: .*a number or text"),
        ("columns.a = {levels = [1, 2], bounds = [0, 1]}", "cannot have bounds"),
        ("columns.a = {levels = [1, 2], fill = 3}", "fill must be one of the levels"),
        ("columns.a.bounds = [1, nan]", "bounds must be"),
        ("columns.a = {bounds = [0, 1], transform = 'log'}", "lower bound must be above 0"),
        ("columns.a = {centre = 0, scale = 0}", "scale must be positive"),
        ("columns.a.centre = 1", "both centre and scale"),
        ("columns.a.date = 'DD/MM/YYYY'", "date must be a pattern"),
        ("columns.a.date = '%Y %Y'", "date must be a pattern"),
        ("columns.a.since = 2020-01-01", "since needs date"),
        ("columns.a = {levels = [1, 2], date = '%Y'}", "cannot have date"),
        ("interactions = [['a', 'b', 'A', 'a']]", "names 'a' 3 times.*knots"),
        ("interactions = [['a', 'a']]\ncolumns.a.knots = [1, 2, 3]", "curve 'a' cannot interact with itself"),
        ("columns.a.knots = [1, 2]", "columns.a.knots: .*at least 3"),
        ("columns.a.knots = [1, 3, 3]", "knots must rise"),
        ("columns.a.knots = [1, 3, inf]", "finite"),
        ("columns.a = {knots = [0, 1, 2], transform = 'log'}", "knots must be above 0"),
        ("columns.a = {knots = [0, 1, 2], bounds = [0, 1]}", "within the bounds"),
        ("columns.a = {knots = [0, 1, 2], centre = 0, scale = 1}", "cannot have centre"),
        ("columns.a = {knots = [0, 1, 2], bands = [1]}", "not both"),
        ("columns.a = {levels = [1, 2], bands = [1]}", "cannot have bands"),
        ("columns.a.bands = [2, 1]", "bands must rise"),
        ("columns.a = {bands = [1], transform = 'log'}", "cannot have transform"),
        ("columns.a = {bands = [0, 1], bounds = [0, 2]}", "no value would lie under it"),
        ("response.censored = [5, nan]", "censored must be"),
        ("response = {censored = [0, inf], transform = 'log'}", "limit must be above 0"),
        ("response = {censored = [0, 9], bounds = [0, 5]}", "within the bounds"),
        ("response.transform = 'sqrt'", "response.transform"),
        ("encoding = 'klingon'", "no encoding named"),
        ("ignore = ['a']\nkeep = ['A']", "more than one role"),
        (f"interactions = [{[f'c{j}' for j in range(20_000)]}]", "more than 200,000 columns"),
    ],
    ids=lambda text: text[:30],
)
def test_a_wrong_schema_names_the_key(text, message):
    with pytest.raises(InputError, match=message):
        Schema(text)


def test_the_fingerprint_sees_meaning_and_not_layout():
    moved = "# agreed in May\n" + TEXT.replace("age = { bounds = [0, 85] }", "age.bounds = [0.0, 85.0]")
    assert fingerprint(moved) == fingerprint(TEXT) != fingerprint(TEXT.replace("85", "86"))


def test_narrowing_drops_a_column_from_every_place():
    text = "keep = ['plan']\n" + TEXT
    without, only = layout_of(narrowed(text, None, ["PLAN"])), layout_of(narrowed(text, ["id", "Plan", "age"], []))
    assert ([term.name for term in without.terms], without.kept) == (["age", "visits", "balance"], [])
    assert [term.name for term in only.terms] == ["age", "plan=2", "plan=none", "id", "age:plan=2", "age:plan=none"]
    assert (only.kept, only.columns["age"].bounds, only.rules.undeclared) == ([1, 2], [0, 85], "ignore")


@pytest.mark.parametrize("transform", ["", "transform = 'log',"])
def test_knots_give_the_natural_spline_that_patsy_does(transform):
    knots, age = np.array([20, 40, 60, 85]), np.r_[np.linspace(20, 85, 50), 90, 90 * 1.1, 90 * 1.1**2, np.nan]
    schema = f"columns.age = {{ {transform} knots = {knots.tolist()} }}"
    basis, names = as_matrix(pd.DataFrame({"age": age}), schema=schema)
    knots, age = (np.log(knots), np.log(age)) if transform else (knots, age)
    expected = cr(age[:50], knots=knots[1:-1], lower_bound=knots[0], upper_bound=knots[-1])
    assert names == ["age@40", "age@60", "age@85"]
    np.testing.assert_allclose(basis[:50], expected[:, 1:], atol=1e-12)
    slopes = np.diff(basis[49:53], axis=0) / np.diff(age[49:53])[:, None]
    np.testing.assert_allclose(slopes, [slopes[0]] * 3)
    assert np.isnan(basis[-1]).all()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_value_at_a_cut_lies_in_the_upper_band(dtype):
    table = pd.DataFrame({"bmi": np.array([3, 18.3, 24.9, 25, 70, np.nan], dtype)})
    bands, names = as_matrix(table, schema="columns.bmi.bands = [18.3, 25]")
    assert names == ["bmi=18.3 to 25", "bmi=25 or more"]
    np.testing.assert_array_equal(bands.T, [[0, 1, 1, 0, 0, np.nan], [0, 0, 0, 1, 1, np.nan]])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_response_at_or_beyond_a_limit_is_exactly_the_limit(dtype):
    schema = "response = { censored = [0.1, 18.3], transform = 'log' }"
    y = as_table("all", np.zeros((6, 1)), np.array([-5, 0.1, 1, 18.3, 99, np.nan], dtype), schema=schema).rows(["x0"]).y
    lowest, highest = layout_of(schema).censored
    np.testing.assert_array_equal(y, [lowest, lowest, 0, highest, highest, np.nan])
    assert (lowest, highest) == pytest.approx((math.log(0.1), math.log(18.3)))


def test_the_layout_groups_the_terms():
    schema = """interactions = [["age", "bmi", "sex"]]
        keep = ["age"]
        columns = { age.knots = [20, 40, 85], bmi.bands = [25, 30], sex.levels = ["f", "m"], dose = {} }"""
    layout = layout_of(schema)
    assert layout.categories == {"bmi": [2, 3], "sex": [4]}
    assert layout.curves == [[0, 1], [6, 7, 8, 9], [10, 11]]
    assert list(layout.blocks) == ["age", "bmi", "sex", "age:bmi", "age:sex", "bmi:sex"]
    assert [at for at, term in enumerate(layout.terms) if term.indicator] == [2, 3, 4, 12, 13]
    assert layout.size(range(14)) == 9
    assert Settings(schema=schema, max_nonzero=1).max_nonzero == 1
