"""`dpqr schema`, `check` and `predict`, from raw files."""

import csv
import tomllib
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from dpqr_torch.cli import main

pytestmark = pytest.mark.usefixtures("in_empty_folder")


def test_a_draft_comes_from_the_header_alone(capsys):
    drafts = []
    for body in ("Secret;1;2\n", '"an open quote\n'):
        Path("a.csv").write_text('Export\nplan;"a ""b"".c";Cost\n' + body)
        assert main(["schema", "a.csv", "--response", "cost"]) == 0
        drafts.append(capsys.readouterr().out)
    assert drafts[0] == drafts[1]
    draft = tomllib.loads(drafts[0])
    assert (draft["response"], draft["columns"]) == ({"column": "Cost"}, {"plan": {}, 'a "b".c': {}})
    assert [main(["schema", "a.csv", "--out", "schema.toml"]) for _ in range(2)] == [0, 2]


def test_a_draft_of_chosen_columns_leaves_the_others_out(capsys):
    Path("a.csv").write_text("Export\nname,Age,plan,bmi,cost\nAnn,50,gold,22,1\n")
    assert main(["schema", "a.csv", "--response", "cost", "--columns", "bmi,age,cost,AGE", "--out", "s.toml"]) == 0
    assert list(tomllib.loads(Path("s.toml").read_text())["columns"]) == ["bmi", "Age"]
    assert main(["check", "a.csv", "--schema", "s.toml"]) == 0
    assert "2 columns for the model" in capsys.readouterr().out
    assert main(["schema", "a.csv", "--columns", "age,plans"]) == 2
    assert "no column 'plans' for --columns. Did you mean 'plan'?" in capsys.readouterr().err


def test_check_counts_what_was_missing_clipped_or_unknown(capsys):
    Path("a.csv").write_text("plan,age,cost\ngold,200,1\nbronze,-1,2\n,90,\nbronze,3,4\n")
    Path("s.toml").write_text("missing = [-1]\ncolumns.age.bounds = [0, 85]\ncolumns.plan.levels = ['gold', 'silver']")
    assert main(["check", "a.csv", "--response", "cost", "--schema", "s.toml"]) == 0
    printed = capsys.readouterr().out
    lines = [line.split() for line in printed.splitlines()]
    assert all(row.split() in lines for row in ("cost 1 0 0", "age 1 2 0", "plan 1 0 2"))
    assert all(text in printed for text in ("NOT PRIVATE", "not a declared level: 'bronze'"))

    assert main(["check", "a.csv", "--response", "cost"]) == 2
    printed = capsys.readouterr()
    assert "not a number: 'bronze', 'gold'" in printed.out
    assert "a fit would refuse a.csv: column 'plan' holds text" in printed.err


def test_from_a_draft_to_predictions_for_a_raw_file(capsys):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"plan": rng.choice(["basic", "gold"], 9000), "age": rng.uniform(20, 80, 9000)})
    table["cost"] = np.expm1(3 + 0.03 * table["age"] + (table["plan"] == "gold") + rng.normal(0, 0.2, 9000))
    table.to_csv("site.csv", index=False)
    assert main(["schema", "site.csv", "--response", "cost", "--out", "s.toml"]) == 0
    draft = Path("s.toml").read_text().replace("# transform", "transform")
    Path("s.toml").write_text(draft.replace("[columns.plan]", "[columns.plan]\nlevels = ['basic', 'gold']"))
    assert (
        main(["fit", "site.csv", "--schema", "s.toml", "--epsilon", "2", "--quantile", "0.5,0.9", "--seed", "0"]) == 0
    )

    Path("new.csv").write_text("=who;Age;PLAN\n=1+1;50,0;Gold\n007;30;basic\n")
    assert main(["predict", "result.json", "new.csv", "--id", "=who", "--out", "out.csv"]) == 0
    header, *rows = csv.reader(Path("out.csv").read_text().splitlines())
    assert header == ["'=who", "quantile_0.5", "quantile_0.9"]
    assert [row[0] for row in rows] == ["'=1+1", "007"]
    truth = np.expm1(np.add.outer([5.5, 3.9], [0, 0.2 * 1.2816]))
    np.testing.assert_allclose(np.array(rows)[:, 1:].astype(float), truth, rtol=0.05)

    Path("new.csv").write_text("age\n50\n")
    assert main(["predict", "result.json", "new.csv"]) == 2
    assert "new.csv: the table lacks the column 'plan'" in capsys.readouterr().err
    assert main(["predict", "result.json", "site.csv", "--out", "result.json"]) == 2


def check(capsys, content, schema="", *flags):
    Path("a.csv").write_text(content)
    Path("s.toml").write_text(schema)
    status = main(["check", "a.csv", "--response", "cost", "--schema", "s.toml", *flags])
    return status, "".join(capsys.readouterr())


PLANS = "columns.plan.levels = ['basic', 'gold']"


@pytest.mark.parametrize(
    ("content", "schema", "status", "text"),
    [
        ("plan,cost\nbasic,1\nGold,\ngold,2\n", PLANS, 0, "Ready to fit."),
        ("x,cost\n1,\n2,NA\n", "", 2, "the response 'cost' has no usable value"),
        ("plan,cost\ngold plan,1\nbasic plan,2\n", PLANS, 2, 'write levels = ["basic plan", "gold plan"]'),
        ("plan,cost\nbasic,1\ngold,1\nglod,2\n", PLANS, 2, "Is 'glod' the level 'gold'?"),
        ("plan,cost\n1,1\n2,2\n", PLANS, 2, "2 values would be missing"),
        ("plan,cost\nbasic,1\ngold,1\nother,2\n", PLANS, 0, "'plan' is missing or unknown in 1 of 3 rows"),
        ("x,cost\n,1\n,2\n", "", 0, "'x' is missing or unknown in 2 of 2 rows"),
        ("x,cost\na,1\nb,2\n", "unreadable = 'missing'", 2, "most of column 'x' is unreadable"),
        ("person_id,cost\n1,1\n", "ignore = ['personid']", 0, "and 'person_id' is in the model"),
        ("index,cost\n" + "".join(f"{row},1\n" for row in range(12)), "", 0, "'index' numbers the rows"),
        ("x,cost\n\\N,1\n1,2\n2,2\n", "", 0, "Ready to fit."),
        ("seen,cost\n31/01/2024,1\n", "", 2, 'read with date = "%d/%m/%Y".'),
        ("age,costs\n1,1\n", "", 2, "Did you mean 'costs'?"),
        ("age,cost\n", "", 2, "no rows"),
    ],
)
def test_check_says_ready_only_when_that_is_true(content, schema, status, text, capsys):
    found, printed = check(capsys, content, schema)
    assert (found, text in printed, "Ready to fit" in printed) == (status, True, text == "Ready to fit."), printed


@pytest.mark.parametrize(
    ("labels", "schema", "doubted"),
    [
        ({1: "Yes", 2: "No"}, "", True),
        ({1: "Yes", 2: "No"}, "columns.smoker.levels = ['no', 'yes']", False),
        ({2: "Refused"}, "", True),
        ({2: "Refused"}, "missing = ['refused']", False),
        ({0: "No", 1: "Yes", 9: "Refused"}, "", False),
    ],
)
def test_check_doubts_a_labelled_code_that_is_read_as_a_number(labels, schema, doubted, capsys):
    table = pd.DataFrame({"smoker": [1, 2, 1], "cost": [1, 2, 3]})
    pyreadstat.write_sav(table, "a.sav", variable_value_labels={"smoker": labels})
    Path("s.toml").write_text(schema)
    assert main(["check", "a.sav", "--response", "cost", "--schema", "s.toml"]) == 0
    printed = capsys.readouterr().out
    assert ("'smoker' has value labels" in printed, "Ready to fit" in printed) == (doubted, not doubted)


@pytest.mark.parametrize("name", ["b.parquet.gzip", "b.parquet.gz"])
def test_a_copy_is_found_in_another_order_and_in_parquet_named_after_its_codec(name, capsys):
    table = pd.DataFrame({"age": np.arange(40) % 7, "cost": np.arange(40) // 2})
    table.to_csv("a.csv", index=False)
    for copy, status in (
        (table.sample(frac=1, random_state=0), 2),
        (table.assign(age=table["age"].to_numpy()[::-1]), 0),
    ):
        copy.to_parquet(name, compression="gzip", index=False)
        assert main(["check", "a.csv", name, "--response", "cost"]) == status
    assert "holds the same rows as a.csv" in capsys.readouterr().err


def test_check_says_how_a_code_was_matched(capsys):
    printed = check(capsys, "code,cost\n0200,1\n117,2\n", "columns.code.levels = ['0200', '0117']")[1]
    assert "matched as the same number or word: '117' is '0117'" in printed


def test_one_error_lists_the_problems_of_every_file(capsys):
    Path("a.csv").write_text("plans,sex,seen,cost\n1,Secret,2024-01-01,1\n1,f,,2,3\n1,m,,2\nTotal,,,5\n")
    Path("b.csv").write_text("plan,sex,seen,cost\ngold,1,1,Secret\n")
    Path("s.toml").write_text(PLANS)
    assert main(["fit", "a.csv", "b.csv", "--response", "cost", "--schema", "s.toml", "--epsilon", "1"]) == 2
    error = capsys.readouterr().err
    expected = ["line 3: it has more", "line 5: it looks like a total", "Did you mean 'plans'?", "'sex' holds text"]
    assert all(text in error for text in [*expected, "'seen' holds text", "b.csv: column 'cost' holds text"]), error
    assert "Secret" not in error


@pytest.mark.parametrize(
    ("flags", "status", "text"),
    [
        (["--ignore", "id,Name"], 0, "2 columns for the model"),
        (["--ignore", "id", "--ignore", "name,plan"], 0, "1 column for the model"),
        (["--columns", "age, cost"], 0, "1 column for the model"),
        (["--columns", "ages"], 2, "lacks the column 'ages'. Did you mean 'age'?"),
        (["--ignore", "ids,name"], 2, "no file has the column 'ids' for --ignore. Did you mean 'id'?"),
        (["--ignore", "cost"], 2, "names the response"),
        (["--columns", "age", "--ignore", "AGE"], 2, "cannot be both"),
    ],
)
def test_flags_choose_the_columns(flags, status, text, capsys):
    found, printed = check(capsys, "id,name,age,plan,cost\n1,a,30,gold,5\n", PLANS, *flags)
    assert (found, text in printed) == (status, True), printed


@pytest.mark.parametrize("write", [pyreadstat.write_dta, pyreadstat.write_sav])
def test_a_draft_has_the_files_labels_and_nothing_of_its_rows(write, capsys):
    path, drafts = f"a.{write.__name__[-3:]}", []
    labels = {"plan": {-1: "Not\nasked", 1: "Basic", 2: 'Gold "plus"'}, "age": {85: "85 or more", 99: "Refused"}}
    for plan, town in ((-1, "Secret"), (2, "Bern")):
        frame = pd.DataFrame({"plan": [plan, 1], "age": 30, "town": town, "seen": date(2024, 1, 1), "cost": 1})
        write(frame, path, column_labels={"plan": "Health plan", "cost": "Cost, $"}, variable_value_labels=labels)
        assert main(["schema", path, "--response", "cost"]) == 0
        drafts.append(capsys.readouterr().out)
    assert drafts[0] == drafts[1]
    draft = tomllib.loads(drafts[0])
    assert draft["response"] == {"column": "cost", "label": "Cost, $"}
    plan = {"label": "Health plan", "levels": ["Basic", 'Gold "plus"'], "missing": [-1]}
    assert draft["columns"] == {"plan": plan, "age": {}, "town": {}, "seen": {"date": "%Y-%m-%d"}}
    Path("s.toml").write_text(drafts[0])
    assert main(["check", path, "--schema", "s.toml", "--ignore", "town"]) == 0
    assert "matched by the file's value labels: '1' is 'Basic'" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("name", "cells", "expected"),
    [
        ("new.xlsx", pd.Series([1.1, 7, "007"], dtype=object), ["1.1", "7", "007"]),
        ("new.parquet", pd.array([9007199254740993, None], "Int64"), ["9007199254740993", ""]),
        ("new.parquet", np.float32([1.1, 2]), ["1.1", "2"]),
        ("new.dta", [12, np.nan], ["12", ""]),
    ],
)
def test_an_identifier_is_copied_as_it_was(name, cells, expected, capsys):
    frame = pd.DataFrame({"id": cells, "x0": 1.0, "x1": 0.0})
    {"xlsx": frame.to_excel, "parquet": frame.to_parquet, "dta": frame.to_stata}[name[4:]](name)
    assert main(["predict", str(Path(__file__).parents[1] / "stored" / "result-v1.json"), name, "--id", "id"]) == 0
    assert [row[0] for row in csv.reader(capsys.readouterr().out.splitlines()[1:])] == expected
