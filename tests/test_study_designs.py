"""Persons, survey weights and site effects, against a weighted LP, statsmodels and a bootstrap over persons."""

import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import torch
from scipy.optimize import linprog
from torch.utils.data import DataLoader, TensorDataset

from dpqr_torch import InputError, PrivacyWarning, PrivateQuantileRegressor, Schema, load
from dpqr_torch.cli import main
from dpqr_torch.schema import fingerprint, with_design
from dpqr_torch.tables.arrays import as_table
from dpqr_torch.tables.cache import cached_table

pytestmark = pytest.mark.usefixtures("in_empty_folder")

COLUMNS = ["treated", "dose"]
LEVELS = {"east": -6.0, "north": 0.0, "south": 9.0}
DECLARED = Schema({"person": {"column": "id"}, "weight": {"column": "w"}})
FLAGS = "--response cost --person-column id --weight-column w --site-effects"


def visits(persons, most_rows=6, seed=0, site_gap=1.0):
    """Return correlated rows, in no order. The slopes are 2 and 1 at every quantile, and dearer sites treat more."""
    rng = np.random.default_rng(seed)
    site = rng.integers(3, size=persons)
    treated, own = rng.random(persons) < 0.3 + 0.2 * site, rng.normal(size=persons)
    of = rng.permutation(np.repeat(np.arange(persons), rng.integers(1, most_rows + 1, persons)))
    table = pd.DataFrame({"id": of, "site": np.array(list(LEVELS))[site[of]], "treated": 1 * treated[of]})
    table["dose"], table["w"] = rng.normal(size=len(of)), (rng.uniform(100, 200, persons) * (1 + 2 * (own > 0)))[of]
    noise = own[of] + 0.5 * rng.normal(size=len(of))
    return table.assign(cost=site_gap * table["site"].map(LEVELS) + 2 * table["treated"] + table["dose"] + noise)


def weighted_lp(table, weights, quantile, by_site=False):
    """Return the slopes, and then the intercept or each site's, that minimise the weighted check loss."""
    design = np.c_[table[COLUMNS], pd.get_dummies(table["site"], dtype=float) if by_site else np.ones(len(table))]
    bounds = np.outer(weights / np.mean(weights), [quantile - 1, quantile])
    return -linprog(-table["cost"], A_eq=design.T, b_eq=np.zeros(design.shape[1]), bounds=bounds).eqlin.marginals


def rows_of_person(table):
    return table.groupby("id")["id"].transform("size").to_numpy()


def exact(quantile=0.5, **settings):
    return PrivateQuantileRegressor(quantile, epsilon=math.inf, random_state=0, **settings)


def dpqr(command):
    return main(command.split())


@pytest.mark.parametrize("quantile", [0.5, 0.8])
@pytest.mark.parametrize(("persons", "max_rows"), [(False, None), (True, None), (True, 4)])
def test_without_noise_the_fit_is_the_weighted_lp(quantile, persons, max_rows):
    """The response rises with a person's rows, so that each way of counting has another answer."""
    table = visits(2500, site_gap=0)
    table["cost"] += 0.5 * rows_of_person(table)
    fit = exact(quantile, max_rows_per_person=max_rows).fit(
        table[COLUMNS], table["cost"], persons=table["id"] if persons else None, sample_weight=table["w"]
    )
    weights = table["w"] / (np.maximum(rows_of_person(table), max_rows or 1) if persons else 1)
    np.testing.assert_allclose([*fit.coef_, fit.intercept_], weighted_lp(table, weights, quantile), atol=0.03)
    assert fit.privacy_.unit == ("person" if persons else "row")


@pytest.mark.parametrize("quantile", [0.5, 0.8])
def test_without_noise_site_effects_are_statsmodels_site_dummies(quantile):
    table = visits(6000, most_rows=1)
    fit = exact(quantile, site_effects=True, max_nonzero=2, inference=COLUMNS)
    fit.fit(table[COLUMNS], table["cost"], table["site"])
    theirs = smf.quantreg("cost ~ 0 + site + treated + dose", table).fit(quantile)
    ours = [fit.intercept_ + fit.site_effects_[name] for name in LEVELS]
    np.testing.assert_allclose([*ours, *fit.coef_], theirs.params, atol=0.03)
    np.testing.assert_allclose(fit.conf_int()["std_error"][COLUMNS], theirs.bse[COLUMNS], rtol=0.2)
    np.testing.assert_allclose(fit.predict(table, table["site"]), theirs.predict(table), atol=0.08)


@pytest.mark.parametrize("together", [False, True], ids=["persons", "with weights and site effects"])
def test_without_noise_the_standard_errors_are_a_bootstrap_over_persons(together):
    table, rng = visits(1200, site_gap=together), np.random.default_rng(1)
    fit = exact(inference=COLUMNS, site_effects=together).fit(
        table[COLUMNS],
        table["cost"],
        table["site"],
        persons=table["id"],
        sample_weight=table["w"] if together else None,
    )
    weights = (table["w"] if together else 1) / rows_of_person(table)
    draws = rng.multinomial(1200, np.full(1200, 1 / 1200), 150)[:, table["id"]]
    slopes = [weighted_lp(table[times > 0], (weights * times)[times > 0], 0.5, together)[:2] for times in draws]
    np.testing.assert_allclose(fit.conf_int()["std_error"][COLUMNS], np.std(slopes, axis=0), rtol=0.3)


@pytest.fixture(scope="module")
def study():
    """All three together, with noise, inference and two quantiles."""
    table = visits(15_000, most_rows=3)
    estimator = PrivateQuantileRegressor([0.5, 0.75], epsilon=2, inference="all", site_effects=True, random_state=3)
    return table, estimator.fit(
        table[COLUMNS], table["cost"], table["site"], persons=table["id"], sample_weight=table["w"]
    )


def test_all_three_work_together(study):
    table, fit = study
    for row, quantile in enumerate(fit.quantile):
        found = fit.conf_int().loc[quantile].loc[COLUMNS]
        assert (abs(found["estimate"] - [2, 1]) < 3 * found["std_error"]).all()
        assert (found["std_error"] < 0.1).all()
        apart = [fit.site_effects_[name][row] - fit.site_effects_["north"][row] for name in LEVELS]
        np.testing.assert_allclose(apart, list(LEVELS.values()), atol=0.3)
    below = table[["cost"]].to_numpy() <= fit.predict(table, table["site"])
    np.testing.assert_allclose(np.average(below, 0, table["w"] / rows_of_person(table)), fit.quantile, atol=0.04)
    assert fit.score(table, table["cost"], sites=table["site"]) > 0.7 > fit.score(table, table["cost"])


def test_a_saved_result_opens_whole_and_lacks_the_count_of_rows(study):
    table, fit = study
    fit.save("result.json")
    again = load("result.json")
    assert (again.privacy_, again.adjusted_for_, again.summary()) == (fit.privacy_, COLUMNS, fit.summary())
    assert again.privacy_.unit == "person"
    pd.testing.assert_frame_equal(again.quality_, fit.quality_)
    pd.testing.assert_frame_equal(pd.DataFrame(again.site_effects_), pd.DataFrame(fit.site_effects_))
    np.testing.assert_array_equal(again.predict(table, "south"), fit.predict(table, "south"))
    assert dpqr("report result.json") == 0
    told = Path("result.json").read_text() + Path("report.html").read_text(encoding="utf-8") + fit.summary()
    assert "15,000 persons" in told
    for count in (len(table), *table["site"].value_counts()):
        assert f" {count}" not in told
        assert f" {count:,}" not in told


@pytest.mark.parametrize("layout", ["a file for each site", "a file for each year"])
def test_files_give_the_python_fit(study, layout, capsys):
    table, fit = study
    if layout == "a file for each site":
        for name, part in table.groupby("site"):
            part.drop(columns="site").to_csv(f"{name}.csv", index=False)
        files = "east.csv north.csv south.csv"
    else:  # and each spells the identifiers in its own way
        table[::2].assign(id=table["id"].map("{:06}".format)).to_csv("2019.csv", index=False)
        table[1::2].astype({"id": float}).to_parquet("2020.parquet")
        files = "2019.csv 2020.parquet --site-column site"
    assert dpqr(f"fit {files} {FLAGS} --quantile 0.5,0.75 --epsilon 2 --inference all --seed 3") == 0
    from_files = load("result.json")
    pd.testing.assert_frame_equal(from_files.conf_int(), fit.conf_int(), rtol=1e-6)

    table[:50].drop(columns=["id", "w"]).assign(site=table["site"].str.upper()).to_csv("new.csv", index=False)
    for flags, sites in (("--site-column site", table["site"][:50]), ("--site south", "south"), ("", None)):
        capsys.readouterr()
        assert dpqr(f"predict result.json new.csv --out out.csv {flags}") == 0
        np.testing.assert_allclose(pd.read_csv("out.csv"), fit.predict(table[:50], sites), atol=1e-6)
        assert ("average site" in capsys.readouterr().err) == (sites is None)
    assert dpqr("predict result.json new.csv --site west") == 2
    assert "no effect for the site 'west'" in capsys.readouterr().err


def test_a_schema_can_name_the_columns_of_a_frame_and_hold_the_settings():
    table, settings = visits(8000), {"max_rows_per_person": 3, "max_weight": 700.0, "site_effects": True}
    text = with_design(DECLARED.to_toml(), max_rows=3, max_weight=700.0, site_effects=True)
    assert fingerprint(text) == fingerprint(DECLARED.to_toml()) != fingerprint("")
    declared = PrivateQuantileRegressor(schema=Schema(text), random_state=0)
    declared.fit(table[["id", *COLUMNS, "w"]], table["cost"], table["site"])
    given = PrivateQuantileRegressor(**settings, random_state=0).fit(
        torch.tensor(table[COLUMNS].to_numpy()),
        table["cost"],
        table["site"],
        persons=torch.tensor(table["id"].to_numpy()),
        sample_weight=torch.tensor(table["w"].to_numpy(), requires_grad=True),
    )
    assert declared.terms_ == COLUMNS
    np.testing.assert_allclose(declared.predict(table[COLUMNS], "east"), given.predict(table[COLUMNS], "east"))


def test_persons_and_weights_follow_the_datasets_however_they_are_shuffled():
    table = visits(800).sort_values("site")
    x, y = torch.tensor(table[COLUMNS].to_numpy()), torch.tensor(table["cost"].to_numpy())
    at = {name: torch.tensor((table["site"] == name).to_numpy()) for name in LEVELS}
    loaders = {name: DataLoader(TensorDataset(x[own], y[own]), 64, shuffle=True) for name, own in at.items()}
    design = {"persons": table["id"], "sample_weight": table["w"]}
    fits = [exact(site_effects=True).fit(*given, **design) for given in ([loaders], [x, y, table["site"]])]
    assert fits[0].site_effects_ == pytest.approx(fits[1].site_effects_)


def test_sites_that_differ_in_cost_and_treatment_give_no_false_effect():
    rng = np.random.default_rng(0)
    for name, usual, treated in (("north", 50, 0.25), ("south", 170, 0.75)):
        rows = {"treated": 1 * (rng.random(4000) < treated), "cost": rng.normal(usual, 12, 4000)}
        pd.DataFrame(rows).to_csv(f"{name}.csv", index=False)
    command = "fit north.csv south.csv --response cost --epsilon 1 --inference treated --seed 0"
    assert dpqr(f"{command} --out pooled.json") == dpqr(f"{command} --site-effects") == 0
    assert load("pooled.json").conf_int().loc["treated", "estimate"] > 80
    fit = load("result.json")
    assert -4 < fit.conf_int().loc["treated", "lower"] < 0 < fit.conf_int().loc["treated", "upper"] < 4
    assert fit.site_effects_ == pytest.approx({"north": -60, "south": 60}, abs=3)


@pytest.mark.parametrize("seed", range(3))
def test_a_tiny_site_gets_no_effect_and_disturbs_nothing(seed):
    table = visits(9000, most_rows=1, seed=seed)
    table.loc[table.index[table["site"] == "north"][:2], "site"] = "tiny"
    fit = PrivateQuantileRegressor(site_effects=True, random_state=seed)
    with pytest.warns(PrivacyWarning, match="'tiny' is too small"):
        fit.fit(table[COLUMNS], table["cost"], table["site"])
    assert np.isnan(fit.site_effects_["tiny"])
    assert fit.site_effects_["south"] - fit.site_effects_["east"] == pytest.approx(15, abs=0.3)
    np.testing.assert_allclose(fit.coef_, [2, 1], atol=0.2)


@pytest.mark.parametrize("idle", [0, -5, np.nan, np.inf, None])
def test_a_row_whose_weight_is_not_a_positive_number_adds_nothing(idle):
    table = visits(4000, most_rows=1, site_gap=0)
    weights = [idle] * 1000 + table["w"][1000:].tolist()
    fit = exact().fit(table[COLUMNS], table["cost"] + 50 * (table.index < 1000), sample_weight=weights)
    np.testing.assert_allclose([*fit.coef_, fit.intercept_], weighted_lp(table[1000:], weights[1000:], 0.5), atol=0.03)


def test_a_weight_above_the_bound_counts_as_the_bound():
    table = visits(4000, most_rows=1, site_gap=0)
    with pytest.warns(PrivacyWarning, match="above 200"):
        fit = exact(max_weight=200).fit(table[COLUMNS], table["cost"], sample_weight=table["w"])
    clipped, whole = (weighted_lp(table, table["w"].clip(upper=most), 0.5) for most in (200, None))
    np.testing.assert_allclose([*fit.coef_, fit.intercept_], clipped, atol=0.03)
    assert whole[-1] - clipped[-1] > 0.2


@pytest.mark.parametrize("unit", [1e-9, 1e6])
def test_weights_may_be_in_any_unit(unit):
    table = visits(12_000, most_rows=1, site_gap=0)
    fit = PrivateQuantileRegressor(random_state=0).fit(table[COLUMNS], table["cost"], sample_weight=unit * table["w"])
    np.testing.assert_allclose([*fit.coef_, fit.intercept_], weighted_lp(table, table["w"], 0.5), atol=0.12)


@pytest.mark.parametrize("kind", [np.asarray, list, pd.Series, torch.tensor], ids=lambda kind: kind.__name__)
def test_weights_in_the_place_of_sites_get_a_message(kind):
    table = visits(3000, most_rows=1)
    weights, estimator = table["w"].to_numpy(), PrivateQuantileRegressor(random_state=0)
    with pytest.raises(InputError, match="sample_weight=w"):
        estimator.fit(table[COLUMNS], table["cost"], kind(weights))
    with pytest.raises(InputError, match="sample_weight=w"):
        estimator.fit(table[COLUMNS], table["cost"], kind((100 * weights).astype(int)))


@pytest.mark.parametrize(
    ("cells", "persons"),
    [
        ([1, 1.0, "01", " 1", "1.0", "1e0", np.float32(1), "+1", "１"], [0] * 9),  # noqa: RUF001
        (["ab-1", "AB-1 ", "ab-01", "1_23", "12_3", 0, -0.0, "-0"], [0, 0, 1, 2, 3, 4, 4, 4]),
        ([2**53, 2**53 + 1, str(2**53 + 1), 10**40, 10**40 + 1, f"{10**40 + 1}.0", "1e+40"], [0, 1, 1, 2, 3, 3, 2]),
        (np.array([2**64 - 1, 2**64 - 2, 2**64 - 1], np.uint64), [0, 1, 0]),
    ],
)
def test_which_identifiers_are_one_person(cells, persons):
    table = as_table("a", np.zeros((len(cells), 0)), np.zeros(len(cells)), persons=cells)
    assert (table.rows([]).persons.tolist(), table.info.rows) == (persons, max(persons) + 1)


@pytest.mark.parametrize(
    ("settings", "given", "message"),
    [
        ({}, {"persons": ["a", None, "b"]}, "persons has missing"),
        ({}, {"persons": [1, np.nan, 2]}, "persons has missing"),
        ({}, {"persons": "id"}, "persons must hold one label for each"),
        ({}, {"sample_weight": [1, 2]}, "sample_weight must hold one value for each"),
        ({}, {"sample_weight": [1, "heavy", 2]}, "sample_weight must hold real numbers"),
        ({"max_rows_per_person": 2}, {}, "needs to know whose"),
        ({"max_rows_per_person": 10**30}, {"persons": [1, 2, 3]}, "must be at most"),
        ({"max_weight": 2}, {}, "needs survey weights"),
        ({"schema": DECLARED}, {"persons": [1, 2, 3]}, "Give only one of them"),
        ({"schema": Schema({"person": {"column": "idd"}})}, {}, "no column 'idd' for the person. Did you mean 'id'"),
        ({"schema": Schema({"missing": [-9], "person": {"column": "id"}})}, {}, "no person in column 'id'"),
    ],
)
def test_bad_designs_are_refused(settings, given, message):
    with pytest.raises(InputError, match=message):
        PrivateQuantileRegressor(**settings).fit(pd.DataFrame({"id": [1, -9, 2], "w": 1}), [1, 2, 3], **given)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--person-column id --site-column ID", "both the site column and the person column"),
        ("--weight-column cost", "both the response and the weight column"),
        ("--person-column w --weight-column w", "another role"),
        ("--person-column gappy", "no person in column 'gappy'"),
        ("--person-column w --schema s.toml", "the schema says 'id'"),
        ("--person-column id --max-rows-per-person 0", "--max-rows-per-person must be"),
        ("--weight-column w --max-weight inf", "--max-weight must be"),
        ("--max-rows-per-person 2", "needs to know whose"),
        ("--weight-column wt", "no column 'wt' for the weight"),
        ("--site-effects --method paper", "needs method"),
    ],
)
def test_bad_design_flags_spend_nothing(flags, message, capsys):
    Path("a.csv").write_text("id,w,gappy,cost\n1,2,3,4\n1,2,,5\n")
    Path("s.toml").write_text("person.column = 'id'")
    assert dpqr(f"fit a.csv --response cost --epsilon 1 --ledger l.json --total-epsilon 1 {flags}") == 2
    assert message in capsys.readouterr().err
    assert not Path("l.json").exists()


def test_check_shows_the_holder_what_a_fit_cannot_say(capsys):
    Path("a.csv").write_text("id,w,cost\nP1,2,4\np1,0,5\nP1,-1,6\nP2,,7\nP3,90,8\n")
    Path("b.csv").write_text("id,w,cost\nP3,1,1\nP4,1,2\n")
    assert dpqr(f"check a.csv b.csv {FLAGS} --max-weight 10") == 0
    printed = capsys.readouterr().out
    for part in (
        "a: 5 rows of 3 persons",
        "1 to 3 rows",
        "4 identifiers for 3 persons",
        "zero, negative or missing in 3 rows",
        "above its bound of 10 in 1 row,",
        "the sites share 1 identifier.",
    ):
        assert part in printed
    Path("b.csv").write_text("id,w,cost\nP3,0,1\nP4,,2\n")
    assert dpqr(f"check b.csv {FLAGS}") == 2
    assert "positive in no row" in capsys.readouterr().err


@pytest.mark.parametrize(("drafting", "checking"), [(True, False), (False, True), (True, True)])
def test_the_columns_can_be_named_in_a_draft_or_after_it(drafting, checking, capsys):
    Path("a.csv").write_text("id,w,age,cost\nP1,2,30,4\nP1,2,31,5\n")
    flags = " --person-column id --weight-column w"
    assert dpqr("schema a.csv --response cost --out s.toml" + flags * drafting) == 0
    assert dpqr("check a.csv --schema s.toml" + flags * checking) == 0
    assert "2 rows of 1 person, and 1 column " in capsys.readouterr().out


def test_the_row_cache_keeps_persons_and_weights_but_no_identifier(tmp_path):
    (path := tmp_path / "a.csv").write_text("id,w,age,cost\nSecret2,2,30,4\nSecret1,7,31,5\nSecret2,3,32,6\n")
    first = cached_table("a", path, "cost", DECLARED.to_toml(), tmp_path)
    (cache,) = tmp_path.glob("*.cache")
    written = cache.stat().st_ino
    again = cached_table("a", path, "cost", DECLARED.to_toml(), tmp_path)
    assert (again[0].info, again[1], cache.stat().st_ino) == (first[0].info, first[1], written)
    rows = again[0].rows(["age"])
    assert (rows.persons.tolist(), rows.weights.tolist()) == ([0, 1, 0], [2, 7, 3])
    assert b"secret" not in cache.read_bytes().lower()
