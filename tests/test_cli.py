"""`dpqr` on the local engine."""

import numpy as np
import pytest
from helpers import coefficients

from dpqr_torch import PrivateQuantileRegressor, load
from dpqr_torch.cli import main
from dpqr_torch.privacy.gate import Gate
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
    monkeypatch.setattr(Gate, "admit", lambda *_: pytest.fail("a round was run"))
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
