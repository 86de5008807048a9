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
