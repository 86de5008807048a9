"""The count of complete rows, for `dpqr check` and for a site's own log."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dpqr_torch.cli import main
from dpqr_torch.tables.audit import check_file
from dpqr_torch.tables.cache import cached_table

pytestmark = pytest.mark.usefixtures("in_empty_folder")

SCHEMA = """
undeclared = "ignore"
weight.column = "W"
columns.age = {}
columns.dose.fill = 0
columns.ward.levels = ["medical", "surgical"]
"""


@pytest.fixture
def stays():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(1000, 4)), columns=["age", "dose", "unused", "cost"])
    table = table.mask(rng.random((1000, 4)) < [0.1, 0.4, 0.4, 0.02])
    table["ward"] = rng.choice(["medical", "surgical", "Station 7", ""], 1000, p=[0.4, 0.3, 0.25, 0.05])
    table["w"] = rng.choice([2, 0, -1, np.nan], 1000, p=[0.94, 0.02, 0.02, 0.02])
    table["id"] = rng.integers(0, 400, 1000)
    table.to_csv("a.csv", index=False)
    return table


@pytest.mark.parametrize("unit", ["row", "person"])
def test_the_counts_are_those_of_pandas(stays, unit):
    lacking = {
        "ward": ~stays["ward"].isin(["medical", "surgical"]),
        "age": stays["age"].isna(),
        "w": ~(stays["w"] > 0),
        "cost": stays["cost"].isna(),
    }
    kept = stays[~pd.DataFrame(lacking).any(axis=1)]
    schema = SCHEMA + ("person.column = 'id'" if unit == "person" else "")
    found = check_file(Path("a.csv"), "cost", schema).complete
    expected = (kept["id"].nunique(), stays["id"].nunique()) if unit == "person" else (len(kept), 1000)
    assert (found.complete, found.total, found.unit) == (*expected, unit)
    assert [(cost.column, cost.rows) for cost in found.costs] == [(name, own.sum()) for name, own in lacking.items()]


def test_the_lines_for_a_log_give_the_cause_and_quote_no_cell():
    Path("a.csv").write_text("ward,age,dose,w,cost\n" + "Secret,1,1,1,1\n" * 3)
    found = check_file(Path("a.csv"), "cost", SCHEMA)
    assert found.lines()[:2] == ["0 of 3 rows are complete (0%).", "'ward' costs 3 rows: 3 with no declared level."]
    assert "Secret" not in str(found.lines())
    assert "such as 'Secret'" in str(found.lines(values=True))


def test_a_file_that_cannot_be_read_is_a_finding():
    found = check_file(Path("absent.csv"), "cost", None)
    assert found.complete is None
    assert "cannot read it" in found.refusal


def test_check_names_a_site_that_adds_little(capsys):
    Path("a.csv").write_text("site,ward,age,dose,w,cost\n" + "north,medical,1,1,1,1\n" * 9 + "east,7b,1,1,1,1\n" * 3)
    Path("s.toml").write_text(SCHEMA)
    assert main(["check", "a.csv", "--response", "cost", "--schema", "s.toml", "--site-column", "site"]) == 0
    printed = capsys.readouterr().out
    assert "9 of 12 rows are complete (75%)" in printed
    assert "north: 9 of 9 rows are complete (100%)" in printed
    assert "site 'east': only 0 of 3 rows are complete" in printed


def test_check_doubts_a_file_whose_small_gaps_add_up(capsys):
    pd.DataFrame(np.where(np.eye(5, 4), np.nan, 1), columns=[*"abc", "cost"]).to_csv("a.csv", index=False)
    assert main(["check", "a.csv", "--response", "cost"]) == 0
    assert "only 1 of 5 rows are complete" in capsys.readouterr().out


def test_curves_bands_and_censoring_pass_from_a_draft_through_check_to_the_cache(capsys):
    Path("a.csv").write_text("age,bmi,cost\n30,17,5\n,26,250000\n70,,900000\n95,31,7\n50,22,\n")
    assert main(["schema", "a.csv", "--response", "cost"]) == 0
    draft = capsys.readouterr().out
    hints = {key: re.search(rf"{key} = \[.*?\]", draft)[0] for key in ("knots", "bands", "censored")}
    for heading, key in (("columns.age", "knots"), ("columns.bmi", "bands"), ("response", "censored")):
        draft = draft.replace(f"[{heading}]\n", f"[{heading}]\n{hints[key]}\n")
    Path("s.toml").write_text(draft := draft.replace("# transform", "transform"))
    assert main(["check", "a.csv", "--schema", "s.toml"]) == 0
    printed = capsys.readouterr().out
    expected = ["6 columns for", "2 of 5 rows are complete", "'age' costs 1 row", "upper limit in 2 of 4 rows"]
    assert all(text in printed for text in expected), printed

    (parsed, digest), (cached, same) = (cached_table("a", Path("a.csv"), "cost", draft, Path()) for _ in range(2))
    assert (cached.info, same) == (parsed.info, digest)
    rows = cached.rows(cached.info.columns)
    np.testing.assert_array_equal(rows.x, parsed.rows(parsed.info.columns).x)
    np.testing.assert_array_equal(rows.x[:, 3:], [[0, 0, 0], [0, 1, 0], [np.nan] * 3, [0, 0, 1], [1, 0, 0]])
    np.testing.assert_allclose(np.expm1(rows.y), [5, 250_000, 250_000, 7, np.nan])
