"""From site files to the report, with secure noise and inference. `make lowest` runs it on the oldest libraries."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dpqr_torch import load
from dpqr_torch.cli import main


@pytest.mark.usefixtures("in_empty_folder")
@pytest.mark.parametrize("engine", ["local", pytest.param("flower", marks=[pytest.mark.flower, pytest.mark.long])])
def test_the_main_job(engine):
    rng, rows = np.random.default_rng(0), 12_000
    table = pd.DataFrame({"age": rng.integers(18, 90, rows), "plan": rng.choice(["basic", "gold"], rows)})
    table["cost"] = 20 * table["age"] + 500 * (table["plan"] == "gold") + rng.normal(0, 200, rows)
    table[:6000].to_csv("north.csv.gz", index=False)
    table[6000:].to_parquet("south.parquet")
    Path("s.toml").write_text("response.column = 'cost'\ncolumns.plan.levels = ['basic', 'gold']")
    files = ["north.csv.gz", "south.parquet", "--schema", "s.toml"]

    assert main(["check", *files]) == 0
    assert main(["fit", *files, "--epsilon", "4", "--inference", "selected", "--engine", engine]) == 0
    assert main(["report", "result.json"]) == 0
    assert main(["predict", "result.json", "south.parquet", "--out", "predicted.csv"]) == 0

    gold = load("result.json").conf_int().loc["plan=gold"]
    assert gold["estimate"] == pytest.approx(500, abs=60)
    assert gold["std_error"] < 30
    assert "gold" in Path("report.html").read_text(encoding="utf-8")
    assert np.median(abs(pd.read_csv("predicted.csv")["quantile_0.5"] - table["cost"][6000:].to_numpy())) < 160
