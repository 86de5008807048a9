"""`dpqr` on the local engine."""

import errno
import json
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import coefficients

from dpqr_torch import PrivateQuantileRegressor, load
from dpqr_torch.cli import main
from dpqr_torch.engine.coordinator import Coordinator
from dpqr_torch.privacy.gate import Gate
from dpqr_torch.privacy.lasting import LastingLedger
from dpqr_torch.results.result import Result
from dpqr_torch.results.summary import printable

FIT = ["--response", "cost", "--epsilon", "1", "--seed", "5"]

pytestmark = pytest.mark.usefixtures("in_empty_folder")


def test_fit_prints_and_saves_what_the_estimator_gives(site_files, frame, capsys):
    assert main(["fit", *site_files, *FIT]) == 0
    expected = PrivateQuantileRegressor(random_state=5).fit(frame.drop(columns="cost"), frame["cost"])
    np.testing.assert_allclose(coefficients(load("result.json")), coefficients(expected), rtol=1e-9)
    printed = capsys.readouterr()
    assert all(text in printed.out for text in ("smoker", "12,000 rows at 3 sites", "epsilon = 1,", "NOT SECURE"))
    assert "rounds" in printed.err


def test_a_site_column_splits_a_file(frame, capsys):
    frame.assign(region=np.resize(["NA", "01", "1"], len(frame))).to_csv("all.csv", index=False)
    assert main(["fit", "all.csv", "--site-column", "region", "--quantile", "0.5,0.9", *FIT]) == 0
    assert "at 3 sites" in capsys.readouterr().out
    assert load("result.json").coef_.shape == (2, 12)


def test_files_of_one_name_in_two_folders_are_two_sites(frame, tmp_path):
    for folder, part in (("a", frame[:6000]), ("b", frame[6000:])):
        (tmp_path / folder).mkdir()
        part.to_csv(f"{folder}/data.csv", index=False)
    assert main(["fit", "a/data.csv", "b/data.csv", "--method", "paper", "--outer-steps", "1", *FIT]) == 0
    assert '"b/data.csv": 6000' in (tmp_path / "result.json").read_text()


@pytest.mark.parametrize(
    ("second", "arguments", "message"),
    [
        (None, [], "b.csv: cannot read it"),
        (b"", [], "it is empty"),
        (b"age,cost\n", [], "no rows at site 'b'"),
        (b"age,cost\n1,2,3\n", [], "more fields than the header"),
        (b"age,cost\nSecret,2\n", [], "b.csv: column 'age' holds text"),
        (b"age,cost\n1,Secret\n", [], "b.csv: column 'cost' holds text"),
        (b"age,age,cost\n1,2,3\n", [], "more than one column is named 'age'"),
        (b"age,price\n1,2\n", [], "b.csv: it has no column 'cost'"),
        (b"years,cost\n1,2\n", [], "'b' lacks 'age', which 'a' has"),
        (b"age,cost\n1,2\n", ["./a.csv"], "given twice"),
        (b"age,cost\n1,2\n", ["--out", "nowhere/fit.json"], "cannot write nowhere/fit.json"),
        (b"age,cost\n1,2\n", ["--out", "a.csv"], "would overwrite the input"),
        (b"age,cost\n1,2\n", ["--quantile", "50"], "quantile must be strictly between 0 and 1"),
        (b"age,cost\n1,2\n", ["--kernel", "uniform"], "needs --method paper"),
        (b"age,cost\n1,2\n", ["--site-column", "region"], "no column 'region'"),
    ],
)
@pytest.mark.parametrize("engine", ["local", "flower"])
def test_bad_input_is_named_before_anything_is_spent(engine, second, arguments, message, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(Gate, "release", lambda *_: pytest.fail("a round was run"))
    (tmp_path / "a.csv").write_text("age,cost\n1,2\n")
    if second is not None:
        (tmp_path / "b.csv").write_bytes(second)
    assert main(["fit", "a.csv", "b.csv", *arguments, *FIT, "--engine", engine]) == 2
    error = capsys.readouterr().err
    assert message in error
    assert "Secret" not in error
    assert not (tmp_path / "result.json").exists()


def test_the_demo_shows_the_truth_beside_the_estimate(capsys):
    assert main(["demo", "--engine", "local", "--sites", "4", "--seed", "0"]) == 0
    (row,) = (line.split() for line in capsys.readouterr().out.splitlines() if line.startswith("x4 "))
    assert row[1] == "5"
    assert float(row[2]) == pytest.approx(5, abs=0.1)


def test_a_column_name_cannot_steer_the_terminal():
    assert printable("coût\x1b[2J\n") == "coût\\x1b[2J\\n"


@pytest.mark.parametrize(("flag", "names"), [("--columns", "smoker,age"), ("--ignore", "a,b,c,d,e,dose")])
def test_the_columns_that_flags_choose_are_those_of_the_result(flag, names, site_files, frame):
    assert main(["fit", *site_files, flag, names, *FIT]) == 0
    fit = load("result.json")
    assert fit.terms_ == (
        ["smoker", "age"] if flag == "--columns" else ["age", "smoker", "income", "visits", "year", "insured"]
    )
    assert fit.encode(frame.drop(columns="cost")).shape == (len(frame), len(fit.terms_))


@pytest.fixture
def interrupted(site_files, monkeypatch):
    """Return a command with a ledger that Ctrl-C has stopped in its third round, and the rounds run since."""
    files = [str(shutil.copy(path, ".")) for path in site_files]
    command, rounds = ["fit", *files, *FIT, "--ledger", "ledger", "--total-epsilon", "9"], []
    receive, stops = Coordinator.receive_total, [2]

    def receive_or_stop(coordinator, total):
        if total is not None:
            if [coordinator.gate.round] == stops:
                raise KeyboardInterrupt(stops.pop())
            rounds.append(coordinator.gate.round)
        receive(coordinator, total)

    monkeypatch.setattr(Coordinator, "receive_total", receive_or_stop)
    assert main(command) == 130
    rounds.clear()
    return command, rounds


def charges():
    return len(LastingLedger(Path("ledger")).read().runs)


def test_an_interrupted_fit_resumes_and_pays_once(interrupted, site_files, capsys):
    command, rounds = interrupted
    (folder,) = Path().glob(".dpqr-*")
    shutil.copytree(folder, "copy")
    assert folder.stat().st_mode & 0o077 == 0
    assert main(command) == 0
    assert "Resuming run" in capsys.readouterr().err
    assert (rounds[0], charges(), folder.exists()) == (2, 1, False)
    assert main(["fit", *site_files, *FIT, "--out", "calm.json"]) == 0
    assert Path("result.json").read_text() == Path("calm.json").read_text()

    Path("copy").rename(folder)
    rounds.clear()
    assert main(command) == 2
    assert "finished and closed" in capsys.readouterr().err
    assert not rounds


def test_changed_rows_do_not_resume_and_a_restart_pays_again(interrupted, capsys):
    command, rounds = interrupted
    pd.read_csv("north.csv").assign(a=0).to_csv("north.csv", index=False)
    assert main(command) == 2
    assert re.search("has changed.*--restart", capsys.readouterr().err)
    assert (rounds, charges()) == ([], 1)
    assert main([*command, "--restart"]) == 0
    assert (rounds[0], charges()) == (0, 2)


def test_no_guess_of_a_cell_can_be_checked_against_what_stays_beside_the_ledger(interrupted):
    """A digest that could be checked would be the same for the same rows."""

    def digests():
        return [json.loads(path.read_text())["digest"] for path in Path("ledger.runs").glob("run-*.json")]

    def stop(*_):
        raise KeyboardInterrupt

    command, _ = interrupted
    (first,) = digests()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Coordinator, "receive_total", stop)
        assert main([*command, "--quantile", "0.6"]) == 130
    assert len({first, *digests()}) == 2
    assert main([*command, "--restart"]) == main([*command, "--quantile", "0.6"]) == 0
    assert set(digests()) == {""}


@pytest.mark.parametrize(("ledger", "out"), [([], "other.json"), (["--ledger", "ledger"], "elsewhere/result.json")])
def test_another_out_names_the_interrupted_run_and_pays_nothing(site_files, monkeypatch, capsys, ledger, out):
    def stop_after_a_release(coordinator, total):
        receive(coordinator, total)
        raise KeyboardInterrupt

    for folder in ("first", "elsewhere"):
        Path(folder).mkdir()
    LastingLedger(Path("ledger"), 9.0).open()
    command, receive = ["fit", *site_files, *FIT, *ledger], Coordinator.receive_total
    first = ["--out", "first/result.json" if ledger else "result.json"]
    with monkeypatch.context() as patch:
        patch.setattr(Coordinator, "receive_total", stop_after_a_release)
        assert main([*command, *first]) == 130
    assert "The same command" in capsys.readouterr().err
    assert main([*command, "--out", out]) == 2
    assert re.search(rf"unfinished as run \w{{8}}, with --out \S*{first[1]}", capsys.readouterr().err)
    assert main([*command, *first]) == 0
    assert charges() == (1 if ledger else 0)
    assert main([*command, "--out", out]) == 0


def test_a_result_that_cannot_be_saved_is_not_paid_for_again(interrupted, monkeypatch, capsys):
    def full(result, path):
        raise OSError(errno.ENOSPC, "No space left")

    command, rounds = interrupted
    with monkeypatch.context() as patch:
        patch.setattr(Result, "save", full)
        assert main(command) == 1
    assert "Privacy spent" in capsys.readouterr().out
    rounds.clear()
    assert main(command) == 0
    assert (rounds, charges(), load("result.json").privacy_.epsilon) == ([], 1, 1)


def test_an_earlier_result_is_kept_and_nothing_else_is_left(site_files):
    for epsilon in "123":
        assert main(["fit", *site_files, *FIT, "--max-nonzero", "0", "--epsilon", epsilon]) == 0
    kept = {path.name: load(path).privacy_.epsilon for path in Path().iterdir()}
    assert kept == {"result.1.json": 1, "result.2.json": 2, "result.json": 3}
