import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from flower_app.launch.processes import CONNECTION
from flower_app.launch.simulation import simulation_engine

pytestmark = pytest.mark.usefixtures("in_empty_folder")

EXAMPLES = Path(__file__).parents[1] / "examples"


def run(name, arguments, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [name, *arguments.split()])
    runpy.run_path(str(EXAMPLES / name), run_name="__main__")
    return capsys.readouterr().out


def test_the_wage_study_finds_the_known_return_to_education(monkeypatch, capsys):
    lines = run("wages.py", "", monkeypatch, capsys).splitlines()
    _, at_median, _ = (line.split()[1] for line in lines if line.startswith("education "))
    assert float(at_median) == pytest.approx(0.093, abs=0.03)
    assert "28,155 rows at 4 sites" in Path("wages.html").read_text(encoding="utf-8").replace("\n", " ")


def test_the_health_insurance_experiment_finds_that_paying_lowers_spending(monkeypatch, capsys):
    printed = run("rand_hie.py", "--seed 0", monkeypatch, capsys)
    assert "5,912 persons at 6 sites" in printed
    assert "20,190" not in printed + Path("rand_hie.html").read_text(encoding="utf-8")
    assert float(re.search(r"^coins +(\S+)", printed, re.MULTILINE)[1]) == pytest.approx(-0.0095, abs=0.007)


def test_the_weighted_survey_gets_the_intervals_that_were_foretold(monkeypatch, capsys):
    printed = run("nhanes.py", "--seed 0", monkeypatch, capsys)
    foretold, given = map(int, re.findall(r"(\d+) of 10\b(?!,)", printed))
    assert given >= 8
    assert abs(given - foretold) <= 2
    table = re.findall(r"(\S+) +(\S+) +(\S+)$", printed.partition("not_private\nterm")[2], re.MULTILINE)[:10]
    lower, upper, not_private = np.array(table, float).T
    assert ((lower <= not_private) & (not_private <= upper)).sum() >= 9
    assert "with survey weights" in Path("nhanes/report.html").read_text(encoding="utf-8")


def test_the_meps_study_on_a_made_up_file_of_the_same_form(monkeypatch, capsys):
    rng, rows = np.random.default_rng(0), 6000
    people = pd.DataFrame(
        {
            "INSCOV22": np.repeat([1, 2, 3], [3000, 2900, 100]),
            "REGION22": np.resize([1, 2], rows),
            "AGE22X": rng.integers(-1, 85, rows),
            "RACETHX": rng.integers(1, 6, rows),
            "ADBMI42": rng.choice([-1, 22, 30], rows),
            **{name: rng.poisson(2, rows) for name in ("HHAGD22", "IPDIS22", "OBDRV22", "OPDRV22")},
        }
    )
    counted = rng.random(rows) < 0.8  # the others have no weight, and another slope
    people["PERWT22F"] = counted * rng.uniform(9000, 15_000, rows)
    logged = 6 + np.where(counted, 0.7, 3) * np.log1p(people["OBDRV22"]) + rng.normal(0, 0.5, rows)
    people["TOTEXP22"] = people["OBVEXP22"] = np.expm1(logged)
    people.loc[:49, "TOTEXP22"] = 0
    people.to_stata("h243.dta", write_index=False, value_labels={"INSCOV22": {1: "1 ANY PRIVATE"}})
    printed = run("meps.py", "h243.dta --quantile 0.5 --epsilon 1 --runs 1", monkeypatch, capsys)
    assert "5,850 people at 4 clients, with 6 covariates" in printed
    (row,) = (line.split() for line in printed.splitlines() if line.startswith("OBDRV22"))
    assert float(row[2]) == pytest.approx(0.7, abs=0.06)
    assert Path("meps-loss.png").exists()


def test_the_private_head_is_calibrated(monkeypatch, capsys):
    printed = run("torch_head.py", "", monkeypatch, capsys)
    assert float(printed.split("%")[0]) == pytest.approx(90, abs=3)


@pytest.mark.flower
def test_a_users_own_flower_app_runs_on_the_engine():
    with simulation_engine() as engine:
        engine.start(["flwr", "run", str(EXAMPLES / "own_flower_app"), CONNECTION, "--stream"], "run.log").wait(400)
        printed = (engine.home / "run.log").read_text()
    assert "16,000 rows at 2 sites" in printed
    assert float(re.search(r"^emergency +(\S+)", printed, re.MULTILINE)[1]) == pytest.approx(2, abs=0.5)
