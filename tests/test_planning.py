import math

import pytest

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
    assert hopeless[2:] == ["100%", "0%", "0.0", "none"]
    assert good[3] == "100%"
    assert 0.05 < float(good[5]) < 0.3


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
