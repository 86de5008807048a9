"""The count of complete rows, for `dpqr check` and for a site's own log."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dpqr_torch.cli import main
from dpqr_torch.tables.audit import check_file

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
