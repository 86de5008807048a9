import math

import numpy as np
import pytest

from dpqr_torch import PrivacyWarning, PrivateQuantileRegressor
from dpqr_torch.cli import main
from dpqr_torch.settings import Settings
from dpqr_torch.simulation.planning import Scenario


def test_without_noise_the_outlook_is_that_of_the_textbook():
    settings = Settings(quantile=[0.5, 0.9], epsilon=math.inf, inference="selected")
    median, tail = Scenario(5000, 1, 1, 0.5).outlook(settings, runs=3)
    for outlook, level, density in ((median, 0.5, 0.3989), (tail, 0.9, 0.1755)):
        deviation = math.sqrt(level * (1 - level) / 5000) / density
        assert outlook.width == pytest.approx(2 * 1.96 * deviation, rel=0.25)
        assert outlook.error < 3 * deviation / 0.5
        assert (outlook.found, outlook.false) == (1, 0)


def test_the_table_tells_a_hopeless_budget_from_a_good_one(capsys):
    assert main(["plan", "--rows=5000", "--columns=20", "--sparsity=2", "--epsilon=0.01,2", "--runs=2"]) == 0
    hopeless, good = (line.split() for line in capsys.readouterr().out.splitlines() if line.startswith(("0.01", "2 ")))
    assert hopeless[2:] == ["100%", "0%", "0.0", "none", "100%"]
    assert (good[3], good[6]) == ("100%", "0%")
    assert 0.05 < float(good[5]) < 0.3


@pytest.mark.parametrize(("rows", "quantile"), [(1000, 0.5), (4000, 0.99)])
def test_the_plan_gives_the_warning_that_the_fit_then_gives(rows, quantile, capsys):
    assert main(["plan", f"--rows={rows}", "--columns=6", f"--quantile={quantile}", "--epsilon=1", "--runs=1"]) == 0
    x = np.random.default_rng(0).normal(size=(rows, 7))
    with pytest.warns(PrivacyWarning) as caught:
        PrivateQuantileRegressor(quantile, random_state=0).fit(x[:, 1:], x[:, 0])
    assert "too few" in str(caught[0].message)
    assert f"Warning: {caught[0].message}" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("flag", "value", "message"),
    [
        ("--sparsity", "11", "sparsity must be at most"),
        ("--epsilon", "1,0", "epsilon must be"),
        ("--epsilon", "some", "epsilon must be"),
        ("--rows", "1000000000", "rows times columns"),
    ],
)
def test_a_bad_plan_names_the_flag(flag, value, message, capsys):
    assert main(["plan", "--rows", "100", "--columns", "10", flag, value]) == 2
    assert message in capsys.readouterr().err


def printed(capsys, *flags):
    assert main(["plan", "--epsilon=1", "--runs=2", *flags]) == 0
    return capsys.readouterr().out.splitlines()


def width(capsys, *flags):
    return float(printed(capsys, "--rows=12000", "--columns=5", *flags)[4].split()[5])


def test_missing_values_weights_and_the_sites_noise_each_widen_the_intervals(capsys):
    plain = width(capsys)
    for flags in (["--complete=0.5"], ["--weight-ratio=6"], ["--noise=sites", "--sites=2"]):
        assert 1.1 * plain < width(capsys, *flags) < 4 * plain


def test_a_schema_sets_the_columns_and_the_plan_counts_their_intervals(capsys, tmp_path):
    (tmp_path / "s.toml").write_text(
        "[response]\nbounds = [0, 1]\n[weight]\ncolumn = 'w'\nmax = 5e4\n[person]\ncolumn = 'id'\nmax_rows = 3\n"
        "[columns.age]\nknots = [20, 50, 80]\n[columns.ward]\nlevels = ['a', 'b', 'c', 'd']\n"
    )
    flags = [f"--schema={tmp_path / 's.toml'}", "--weight-ratio=3"]
    assert "6 of 6" in printed(capsys, "--rows=20000", *flags)[4]
    assert "0 of 6" in printed(capsys, "--rows=20000", "--complete=0.03", *flags)[4]
    assert main(["plan", "--rows=20000", flags[0]]) == 2
    assert "--weight-ratio" in capsys.readouterr().err


def test_the_schedule_adds_up_and_too_many_columns_are_named_with_the_cure(capsys):
    lines = printed(capsys, "--rows=4000", "--columns=400", "--noise=sites")
    shares = lines[[line.startswith("at epsilon") for line in lines].index(True) + 2 : -1]
    assert sum(float(line.split()[-1].strip("%")) for line in shares) == pytest.approx(100, abs=4)
    assert any("can find the scales of about" in line and 'scaling="none"' in line for line in lines)
    assert any("dpqr site trust" in line for line in lines)
