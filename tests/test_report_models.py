"""How the page and the summary tell curves, interactions, differences between levels, and what is not known."""

import io
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from built import LOGGED, Page, both, fit_of, from_least_squares, made, withholding

from dpqr_torch import InputError, load
from dpqr_torch.cli import main
from dpqr_torch.report.page import render

pytestmark = pytest.mark.usefixtures("in_empty_folder")

RNG = np.random.default_rng(0)
AGE, TREATED, NOISE = np.resize(np.arange(40, 81), 4000), RNG.integers(0, 2, 4000), RNG.normal(size=4000)
TABLE = pd.DataFrame({"age": AGE, "treated": TREATED})
HUMP = 130 - 0.05 * (AGE - 55) ** 2 + NOISE
KNOTS = "columns.age.knots = [40, 55, 70, 80]\n"
ARM = "columns.treated.levels = [0, 1]\n"


def page_of(fit):
    return Page(render(fit._result))


def number_after(phrase, text):
    return float(re.search(f"{phrase} (-?[\\d.]+)", text)[1])


def test_a_square_is_told_at_ages_that_occur():
    fit = from_least_squares(TABLE, {0.5: HUMP}, 'interactions = [["age", "age"]]\n')[0]
    page = page_of(fit)
    assert "is 0" not in page.text + fit.summary()
    assert number_after("From 42 to 60, the median is", page.findings) == pytest.approx(0.05 * (13**2 - 5**2), abs=0.2)
    assert re.search(r"From 60 to 78, the median is 2\d\.\d+ lower", page.findings)
    assert "age, from 42 to 60" in fit.summary()
    assert len(page.links) == 1


@pytest.mark.parametrize(
    ("rule", "said"),
    [("bounds = [40, 80]", "from 40 to 60"), ("centre = 60, scale = 12", "from 48 to 60"), ("", "where age is 0")],
)
def test_without_a_released_range_the_schema_says_which_values_occur(rule, said):
    fit = from_least_squares(TABLE, {0.5: HUMP}, f'interactions = [["age", "age"]]\ncolumns.age = {{ {rule} }}\n')[0]
    assert said in page_of(fit_of(fit._result, ranges=None)).text


@pytest.mark.parametrize(
    ("rule", "column", "said"),
    [
        ('date = "%Y-%m-%d"', np.datetime64("2020-01-01") + AGE, "from 2020-02-12 to 2020-03-01"),
        ('transform = "log"', 1000.0 * AGE + 37, "from 42,000 to 60,000"),
    ],
)
def test_values_are_written_as_the_reader_knows_them(rule, column, said):
    schema = f'interactions = [["age", "age"]]\ncolumns.age = {{ {rule} }}\n'
    assert said in page_of(from_least_squares(TABLE.assign(age=column), {0.5: HUMP}, schema)[0]).text


def test_an_interaction_is_told_at_values_that_occur():
    schema = f'interactions = [["treated", "age"]]\n{ARM}'
    text = page_of(from_least_squares(TABLE, {0.5: 0.1 * TREATED * (AGE - 50) + NOISE}, schema)[0]).text
    assert "age is 0" not in text
    for age in (42, 60):
        assert number_after(f"against 0, where age is {age} median", text) == pytest.approx(0.1 * (age - 50), abs=0.15)
    assert number_after("per 1 more, where treated is 1 median", text) == pytest.approx(0.1, abs=0.01)


@pytest.mark.parametrize("change", ["none", "no covariance", "withheld", "no inference"])
def test_a_curve_is_never_listed_as_its_terms(change):
    schema = f'interactions = [["age", "treated"]]\n{KNOTS}{ARM}'
    fit = from_least_squares(TABLE, {0.5: HUMP, 0.9: HUMP + 1 + RNG.normal(size=4000)}, schema)[0]
    fit = {
        "none": fit,
        "no covariance": fit_of(fit._result, covariance=None),
        "withheld": withholding(fit, 0, "age@70"),
        "no inference": fit_of(fit._result, covariance=None, intervals=()),
    }[change]
    page = page_of(fit)
    assert "@" not in page.text.partition("Findings")[2] + fit.summary()
    assert "age, as a curve, where treated is 1 From 40 to 55, the median is" in page.findings
    figure = fit.plot_curve("age")
    figure.savefig(io.BytesIO(), format="png")
    assert [len(axes.collections) for axes in figure.axes] == [{"none": 2, "withheld": 1}.get(change, 0)] * 2
    assert ("has no band" in figure.axes[0].get_xlabel()) == (change != "none")


def test_the_curve_and_its_band_are_differences_of_predictions():
    fit, model = from_least_squares(TABLE, {0.5: HUMP}, KNOTS)
    (axes,) = fit.plot_curve("age").axes
    ages, heights = axes.lines[0].get_xydata().T
    rows = fit.encode(pd.DataFrame({"age": np.r_[55, ages], "treated": 0}))
    away = ages != 55
    expected = model.t_test(np.c_[np.zeros(len(ages)), rows[1:] - rows[0]][away])
    np.testing.assert_allclose(heights[away], expected.effect)
    band = pd.DataFrame(axes.collections[0].get_paths()[0].vertices).groupby(0)[1].agg(["min", "max"])
    np.testing.assert_allclose(band[away], expected.conf_int())
    assert (ages[0], ages[-1], axes.get_ylabel()) == (40, 80, "against 55")


def test_what_has_no_curve_says_why():
    fit = from_least_squares(TABLE.assign(dose=NOISE), {0.5: HUMP + RNG.normal(size=4000)}, KNOTS + ARM)[0]
    unselected = fit_of(fit._result, intervals=(), covariance=None, slopes=0 * fit._result.slopes)
    for ask, said in [
        (lambda: fit.plot_curve("treated"), "is a category"),
        (lambda: fit.plot_curve("age@55"), "not a column"),
        (lambda: fit.plot_curve("age", [0.9]), "this fit's levels"),
        (lambda: fit_of(fit._result, ranges=None).plot_curve("dose"), "which values of 'dose' occur"),
        (lambda: unselected.plot_curve("age"), "not selected"),
    ]:
        with pytest.raises(InputError, match=said):
            ask()
    assert len(fit.plot_curve("dose").axes[0].collections) == 1
    assert "not estimated: “age”, “treated: 1” and “dose”." in page_of(unselected).findings


@pytest.mark.parametrize(
    ("schema", "low", "high", "said"),
    [
        (
            "",
            0.25,
            0.55,
            r"weighs more at the 90th percentile than at the 10th percentile: 0.5\d+ against 0.2\d+, a gap",
        ),
        (LOGGED, -0.5, -0.2, r"weighs less at the 90th .*: -1[78].*% against -39.*%, a ratio of 1.3"),
        ("", 0.2, -0.2, "is lower at the 90th"),
        ("", 0.6, 0.6, "not the same at all levels, though it is alike at the 10th percentile and the 90th"),
    ],
)
def test_both_say_which_effects_differ_between_the_levels(schema, low, high, said):
    noise = np.random.default_rng(1).normal(0, 0.02, (3, 4000))
    responses = {0.9: high * TREATED + noise[0], 0.1: low * TREATED + noise[1], 0.5: 0.3 * TREATED + noise[2]}
    for text in both(from_least_squares(TABLE, responses, schema + ARM)[0]._result):
        text = text.partition("Between the levels")[2]
        assert re.search(f"treated: 1, against 0.? It (is )?{said}", text)
        assert "No clear difference between the levels was found for “age”" in text


def test_nine_deciles_are_drawn_and_three_are_told():
    levels = [tenth / 10 for tenth in range(1, 10)]
    fit = from_least_squares(TABLE, {level: level * TREATED + RNG.normal(size=4000) for level in levels}, ARM)[0]
    told = re.findall(r"The (\w+)[ a-z]* (?:is|shows|may)", page_of(fit).findings.partition("against 0")[2])
    assert told == ["10th", "median", "90th"]
    np.testing.assert_allclose(fit.plot_quantiles(["treated=1"]).axes[0].lines[1].get_ydata(), levels, atol=0.12)


@pytest.mark.parametrize("intervals", [None, {"a": (1, 0.1), "twin": (0, 0.1)}])
def test_a_term_that_is_set_aside_is_no_number(intervals):
    result = replace(made({"a": 1, "twin": 0}, intervals), set_aside={"twin": "it is the same column as 'a'"})
    result.save("result.json")
    fit = load("result.json")
    assert (fit.set_aside_, fit.coef_[1]) == (result.set_aside, 0)
    for text in both(result):
        assert re.search(r"twin( per 1 more median)? set aside", text)
        assert re.search("not estimated: .twin.: it is the same column as 'a'", text)
        assert "not selected" not in text.lower()
    assert main(["report", "result.json", "--csv", "table.csv"]) == 0
    assert pd.read_csv("table.csv", index_col="term").loc["twin"].dropna().tolist() == [0.5, result.set_aside["twin"]]
    if intervals:
        np.testing.assert_array_equal(fit.conf_int().loc["twin"], [np.nan, np.inf, -np.inf, np.inf, 1])
        assert fit.tests()["significant"].tolist() == [True, False]


def test_a_term_whose_twin_is_a_product_is_not_told_where_nobody_is():
    schema = f'interactions = [["plan", "treated"]]\ncolumns.plan.levels = ["a", "c"]\n{ARM}'
    result = replace(made({"plan=c": 2, "treated=1": 1}, schema=schema), set_aside={"plan=c:treated=1": "a twin"})
    rows = Page(render(result)).rows
    assert "plan: c against a median 2.00" in rows
    assert not [row for row in rows if "where treated is 0" in row]


def test_a_site_has_an_error_or_is_too_small():
    result = replace(made({"a": 1}), site_effects=np.array([[0.5, 0.0]]), site_errors=np.array([[0.1, np.inf]]))
    result.save("result.json")
    fit = load("result.json")
    np.testing.assert_equal(fit.site_effects_, {"north": 0.5, "south": np.nan})
    assert fit.site_errors_ == {"north": 0.1, "south": np.inf}
    assert fit.predict(pd.DataFrame({"a": [1]}), "south") == 9
    assert {"north 5,000 0.50 (0.30 to 0.70)", "south 3,000 too small to estimate"} <= set(page_of(fit).rows)
    assert "north 0.50 (0.10) south too small to estimate" in both(result)[1]
    assert main(["report", "result.json", "--csv", "table.csv"]) == 0
    assert '"site effect: south",0.5,"",' in Path("table.csv").read_text()


def test_both_say_whom_the_result_describes():
    result = replace(made({"a": 1}), complete=np.array([0.904, 0.01]), complete_error=np.array([0.01, 0.05]))
    result.save("result.json")
    assert load("result.json").complete_ == {"north": 0.904, "south": 0.01}
    for text in both(result):
        assert "about 4,600 of the 8,000, give or take 300. That is 1% ± 10% at south and 90% at north." in text


@pytest.mark.parametrize(
    ("noise", "said"),
    [("coordinator", "but not against the coordinator"), ("sites", "also holds against a coordinator")],
)
def test_both_say_whom_the_guarantee_holds_against(noise, said):
    result = made({"a": 1})
    assert all(said in text for text in both(replace(result, ledger=replace(result.ledger, noise=noise))))


def test_both_say_that_the_response_is_censored():
    result = made({"a": 1}, schema="response.censored = [-inf, 250000]\n")
    assert all("censored from above at 250,000." in text for text in both(result))
