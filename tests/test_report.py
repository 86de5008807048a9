import base64
import io
import json
import math
import re
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from built import LOGGED, Page, both, made

from dpqr_torch import InputError, PrivacyWarning, PrivateQuantileRegressor, Schema, load
from dpqr_torch.cli import main
from dpqr_torch.report.page import render
from dpqr_torch.report.plots import forest_plot, quantile_plot
from dpqr_torch.results.digits import number, percentile
from dpqr_torch.results.summary import summarise
from dpqr_torch.settings import Settings

pytestmark = pytest.mark.usefixtures("in_empty_folder")

STORED = Path(__file__).parent / "stored"
NAMES = ["<script>alert(1)</script>", "=1+1", r"$\frac{$ 年齢", "copy", "noise"]
PLAN = 'columns.plan = { label = "Plan", levels = ["basic", "gold", "silver"] }\n'
CHOSEN = "do not allow for the term having been chosen from the same data, so distrust a marginal p-value"


def opened(path):
    return Page(Path(path).read_text(encoding="utf-8"))


def fitted(**settings):
    rng = np.random.default_rng(0)
    x = pd.DataFrame(rng.normal(size=(12_000, 5)), columns=NAMES).assign(copy=7.0)
    y = x @ [1, -2, 3, 0, 0] + rng.normal(size=12_000)
    return PrivateQuantileRegressor(random_state=0, **settings).fit(x, y, ["<b>north</b>"] * 12_000)


@pytest.fixture(scope="module")
def fit():
    return fitted(quantile=[0.75, 0.5], epsilon=2, inference="all", contrasts={"gap": {0: 1, 1: -1}})


def test_the_page_stands_alone_and_names_stay_text(fit):
    fit.save("result.json")
    assert main(["report", "result.json", "--csv", "table.csv"]) == 0
    page = opened("report.html")
    assert not {"script", "b", "link"} & set(page.tags)
    assert all(text in page.text for text in (*NAMES, "<b>north</b>", "7.39 times as likely", "Not secure"))
    assert f"not estimated: “copy”: {fit.set_aside_['copy']}" in page.text
    assert all(release.purpose in page.text for release in fit.privacy_.releases)
    assert len(page.links) == 5  # every term but the constant column, and the contrast
    for link in page.links:
        ElementTree.fromstring(base64.b64decode(link.removeprefix("data:image/svg+xml;base64,")))

    at = next(at for at, row in enumerate(page.rows) if row.startswith("=1+1"))
    for row, level in zip(page.rows[at:], (0.5, 0.75), strict=False):
        expected = fit.conf_int().loc[level, "=1+1"]
        shown = [float(each) for each in re.findall(r"-\d\.\d+", row)]
        assert shown == pytest.approx(expected[["estimate", "lower", "upper"]].tolist(), abs=expected["std_error"] / 2)

    table = pd.read_csv("table.csv").set_index(["quantile", "term"])
    row, band = table.loc[0.75, "'=1+1"], fit.conf_int(simultaneous=True).loc[0.75, "=1+1"]
    assert (row["coefficient"], row["band_lower"]) == pytest.approx((fit.coef_[0, 1], band["lower"]))
    assert table.loc[(0.5, "gap"), "estimate"] == pytest.approx(3, abs=0.2)


def test_labels_and_levels_stay_text():
    odd = '<i x="y">&amp;\x1b[2J'
    schema = Schema({"response": {"label": odd}, "columns": {odd: {"label": odd, "levels": [odd, "b", "c"]}}}).to_toml()
    result = made({}, {f"{odd}=b": (1, 0.1), f"{odd}=c": odd}, schema, joint={odd: (9, 2)})
    html = render(replace(result, warnings=(odd,)))
    assert "<i " not in html
    assert "\x1b" not in html + summarise(replace(result, warnings=(odd,)))
    assert 'against <i x="y">&amp;\\x1b[2J' in Page(html).text


@pytest.mark.parametrize(("schema", "name"), [("", "COST"), (LOGGED, "annual cost")])
def test_the_title_names_the_response(schema, name):
    assert f"<h1>Factors associated with {name}</h1>" in render(replace(made({"a": 1}, schema=schema), response="COST"))


def test_findings_and_warnings_come_first_and_the_ledger_last():
    result = replace(made({"a": 1}, {"a": (1, 0.1)}), warnings=("Mind the gap.",))
    page, summary = both(result)
    order = ["Mind the gap.", "The median is 1.00 higher (0.80 to 1.20)", "25.0% smaller", "Estimates", "The ledger"]
    assert sorted(order, key=page.index) == order
    assert all(text in summary for text in ("Warning: Mind the gap.", "25.0% smaller", "49.0% of the responses"))


def test_a_term_has_one_estimate_and_it_is_the_intervals():
    for text in both(made({"a": 0.7777}, {"a": (0.4444, 0.01)})):
        assert "0.444" in text
        assert not re.search(r"0\.7[78]", text)


def test_a_term_that_was_not_selected_is_no_zero():
    one = made({"a": 2.0, "b": 0.0})
    result = replace(
        one,
        settings=Settings(quantile=[0.9, 0.5]),
        intercept=np.ones(2),
        slopes=np.array([[0.0, 0.0], [2.0, 0.0]]),
        quality=one.quality * 2,
    )
    page = Page(render(result))
    assert page.rows[1:3] == ["a per 1 more median 2.00", "90th not selected"]
    assert page.dots == 1
    assert "Not selected, and so not estimated: “b”" in page.findings
    assert re.search(r"Quantile 0.9\n.*\na +not selected", summarise(result), re.DOTALL)
    (forest,), (across,) = forest_plot(result).axes, quantile_plot(result).axes
    assert [line.get_xdata()[0] for line in forest.lines if line.get_marker() == "o"] == [2]
    np.testing.assert_array_equal(across.lines[1].get_ydata(), [2, np.nan])


@pytest.mark.parametrize(
    ("rule", "term", "estimate", "row"),
    [
        (PLAN, "plan=gold", math.log(1.5), "Plan: gold against basic median +50.0%"),
        ("", "x", math.log(0.8), "x per 1 more median -20.0%"),
        ("", "x", math.log(1.03) / 10_000, "x per 10,000 more median +3.00%"),
        ("", "x", math.log(1.03) / 0.001, "x per 0.001 more median +3.00%"),
        ('columns.x.transform = "log"\n', "x", 2.0, "x per doubling median +300%"),
        ('columns.x.transform = "log1p"\n', "x", -1.0, "x per doubling (after adding 1) median -50.0%"),
        ('columns.x.date = "%Y-%m-%d"\n', "x", math.log(1.03) / 100, "x per 100 days later median +3.00%"),
    ],
)
def test_a_logged_response_gives_percentages_for_a_sensible_step(rule, term, estimate, row):
    result = made({term: estimate}, {term: (estimate, abs(estimate) / 100)}, LOGGED + rule)
    assert Page(render(result)).rows[1].startswith(row + " ")
    assert row.split()[-1] in summarise(result)


def test_a_response_in_its_own_unit_gives_no_percentages():
    result = made({"x": 1234.567}, {"x": (1234.567, 100)}, 'columns.x.transform = "log"\n')
    assert "x, per doubling The median is 856 higher (720 to 992)." in Page(render(result)).findings


@pytest.mark.parametrize(
    ("typical", "said"), [(3000, "nearly the same"), (2, "2.00 is typical here, so they understate")]
)
def test_percentages_under_log1p_say_what_they_are_of(typical, said):
    for text in both(made({"x": 0.2}, schema=LOGGED.replace('"log"', '"log1p"'), intercept=math.log1p(typical))):
        assert "Percentages are of annual cost plus 1" in text
        assert said in text


def test_a_comparison_says_what_else_is_in_the_model():
    schema = f'interactions = [["age", "plan"]]\n{PLAN}columns.age.label = "Age"\n'
    alone = Page(render(made({"plan=gold": 1, "age": 1}, schema=schema))).findings
    assert "Plan: gold, against basic and any level left out of the model The" in alone
    assert "Age, per 1 more The" in alone
    crossed = Page(
        render(made({"plan=gold": 1, "plan=silver": 1, "age": 1, "age:plan=gold": 1}, schema=schema))
    ).findings
    assert "Plan: gold, against basic, where Age is 0 The" in crossed
    assert "Age, per 1 more, where Plan is basic The" in crossed


def test_only_what_the_band_supports_is_called_clear():
    intervals = {"sure": (-4, 1), "marginal": (2.5, 1), "null": (1, 1)}
    screened = Page(render(made(dict.fromkeys(intervals, 1), intervals))).findings
    assert "sure, per 1 more The median is 4.0 lower (2.0 to 6.0)." in screened
    assert "may be chance among so many comparisons: “marginal”" in screened
    assert "No clear difference was found for “null”" in screened
    named = Page(render(made(dict.fromkeys(intervals, 1), intervals, inference=list(intervals)))).findings
    assert "The median may be 2.5 higher (0.5 to 4.5)." in named
    assert "The median shows no clear difference (-1.0 to 3.0)." in named


@pytest.mark.parametrize("inference", ["selected", "all", ["a"]])
def test_only_selected_terms_carry_the_warning_about_selection(inference):
    page, summary = both(made({"a": 1}, {"a": (1, 0.1)}, inference=inference))
    assert (CHOSEN in page, CHOSEN in summary, "no selection is involved" not in page) == (inference == "selected",) * 3


def test_both_say_what_was_adjusted_for_tested_and_withheld():
    intervals = {"plan=gold": (1, 0.1), "plan=silver": (1, 0.1), "rare": "its column is too rare"}
    slopes = dict.fromkeys([*intervals, *"abcdefgh"], 0)
    result = made(slopes, intervals, PLAN, adjusted_for=("plan=gold", "plan=silver"), joint={"plan": (5.9915, 2)})
    page, summary = both(result)
    assert "adjusted for “Plan: gold” and “Plan: silver”, and not for the other 9 columns" in page
    assert "adjusted for 'plan=gold' and 'plan=silver', and not for the other 9 columns" in summary
    assert "Plan 0.050" in Page(render(result)).rows
    assert "2 df, p-value 0.050" in summary
    assert all(re.search("rare.: its column is too rare", text) for text in (page, summary))


def test_persons_weights_and_site_effects_are_named():
    plain = made({"a": 1}, {"a": (1, 0.1)}, LOGGED, site_effects=True)
    result = replace(
        plain,
        roster=replace(plain.roster, unit="person", weighted=True),
        ledger=replace(plain.ledger, unit="person"),
        site_effects=np.log([[0.8, 1.25]]),
    )
    for text in both(result):
        assert "8,000 persons at 2 sites, with survey weights and site effects" in text
        assert all(said in text for said in ("for each person", "at two sites", "for the site and all other columns"))
    assert {"north 5,000 -20%", "south 3,000 +25%"} <= set(Page(render(result)).rows)
    assert re.search(r"south +0\.223\n", summarise(result))
    result.save("result.json")
    assert main(["report", "result.json", "--csv", "table.csv"]) == 0
    assert pd.read_csv("table.csv", index_col="term")["coefficient"]["site effect: south"] == pytest.approx(
        0.22314, 1e-4
    )


def test_a_long_list_is_cut_but_keeps_what_stands_out():
    intervals = {f"x{j}": (0.01, 1) for j in range(500)} | {"x400": (9, 1)}
    result = made(dict.fromkeys(intervals, 0) | {"x499": 0.01}, intervals)
    page = Page(render(result))
    assert page.dots == 19
    assert "leaves out the 481 terms" in page.text
    assert all(f"{name} " in text for name in ("x400", "x499") for text in (" ".join(page.rows), summarise(result)))


def test_the_plots_draw_the_intervals_of_conf_int(fit):
    (axes,) = fit.plot_intervals(["=1+1"]).axes
    drawn = [lines.get_segments()[0][:, 0] for lines in axes.collections]
    rows = [fit.conf_int(band).loc[level, "=1+1"] for level in (0.5, 0.75) for band in (True, False)]
    np.testing.assert_allclose(drawn, [row[["lower", "upper"]] for row in rows])
    figure = fit.plot_quantiles(["=1+1"])
    np.testing.assert_allclose(
        figure.axes[0].lines[1].get_xydata().T, [[0.5, 0.75], [row["estimate"] for row in rows[::2]]]
    )
    figure.savefig(io.BytesIO(), format="png")
    with pytest.raises(InputError, match="'age' is neither"):
        fit.plot_intervals(["age"])


@pytest.mark.parametrize(
    ("settings", "said"),
    [({}, "This fit has no intervals"), ({"max_nonzero": 0}, "found nothing"), ({"epsilon": np.inf}, "Not private")],
)
def test_a_fit_without_intervals_has_a_page(settings, said):
    fitted(**settings).report("page.html")
    page = opened("page.html")
    assert said in page.text
    assert ("differentially private" in page.text) == ("epsilon" not in settings)


@pytest.mark.parametrize(("lost", "said"), [("plan", "Most values of 'plan=gold'"), ("cost", "No response was seen")])
def test_a_column_or_response_that_was_lost_is_a_warning_on_the_page(lost, said):
    rng = np.random.default_rng(0)
    x = pd.DataFrame({"plan": rng.choice(["basic", "gold", "silver"], 20_000), "age": rng.normal(size=20_000)})
    y = x["age"] + rng.normal(size=20_000)
    x, y = (x.assign(plan=x["plan"] + " plan"), y) if lost == "plan" else (x, y * np.nan)
    with pytest.warns(PrivacyWarning, match=said):
        PrivateQuantileRegressor(schema=Schema(PLAN), random_state=0).fit(x, y).report("page.html")
    assert said in opened("page.html").text.partition("Findings")[0]


@pytest.mark.parametrize("path", sorted(STORED.glob("*result-v1.json")), ids=lambda path: path.name)
def test_a_result_of_the_first_release_renders_and_claims_no_more_than_it_holds(path):
    assert main(["report", str(path), "--csv", "table.csv"]) == 0
    page, stored = opened("report.html"), json.loads(path.read_text())
    assert "did not record" in page.text
    assert "assumes neither" not in page.text
    assert ("does not say what its estimates are adjusted for" in load(path).summary()) == ("intervals" in stored)
    inferred = ["estimate", "std_error", "lower", "upper", "band_lower", "band_upper", "p_value", "note"]
    assert list(pd.read_csv("table.csv")) == ["term", "quantile", "coefficient", *inferred * ("intervals" in stored)]


@pytest.mark.parametrize(
    ("value", "doubt", "text"),
    [
        (1234567.8, None, "1,234,568"),
        (0.0123456, None, "0.0123"),
        (1e6 + 0.1234, 0.05, "1,000,000.123"),
        (-0.0001, 0.5, "0.00"),
        (1.23456e-12, 2e-14, "1.235e-12"),
        (math.inf, math.nan, "inf"),
    ],
)
def test_digits_follow_the_doubt(value, doubt, text):
    assert number(value, doubt) == text


def test_levels_are_named_as_percentiles():
    names = [percentile(level).split()[0] for level in (0.01, 0.07, 0.12, 0.5, 0.92, 0.975)]
    assert names == ["1st", "7th", "12th", "median", "92nd", "97.5th"]


def test_a_result_cannot_point_at_a_schema_file(fit, capsys):
    fit.save("result.json")
    fields = json.loads(Path("result.json").read_text())
    Path("result.json").write_text(json.dumps({**fields, "settings": {**fields["settings"], "schema": "s.toml"}}))
    assert main(["report", "result.json"]) == 2
    assert "damaged" in capsys.readouterr().err
