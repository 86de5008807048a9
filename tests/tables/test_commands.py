"""`dpqr schema`, `check` and `predict`, from raw files."""

import csv
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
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
