"""A budget that lasts across runs."""

import itertools
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import dp_accounting
import pytest

from dpqr_torch import InputError
from dpqr_torch.cli import main
from dpqr_torch.privacy.accounting import rho_for
from dpqr_torch.privacy.lasting import Cost, LastingLedger, epsilon_left

RACER = """
import sys
from pathlib import Path
from dpqr_torch import InputError
from dpqr_torch.privacy.lasting import Cost, LastingLedger
import filelock

ledger, won = LastingLedger(Path(sys.argv[1]), 1.0), 0
cost = Cost(0.1, 1e-6, ledger.read().rho / 60.5)
print(flush=True)
sys.stdin.read()
for run in range(40):
    try:
        ledger.charge(f"{sys.argv[2]}-{run}", cost)
        won += 1
    except InputError:
        pass
print(won)
"""


def cost(epsilon, delta=1e-6):
    return Cost(epsilon, delta, rho_for(epsilon, delta))


@pytest.fixture
def fit(site_files, tmp_path):
    common = ["--response", "cost", "--max-nonzero", "0", "--out", str(tmp_path / "result.json")]
    return lambda *flags: main(["fit", *site_files, *common, "--ledger", str(tmp_path / "ledger"), *flags])


def test_a_full_ledger_is_within_its_total_by_an_independent_accountant(tmp_path):
    ledger = LastingLedger(tmp_path / "ledger", 3.0, 1e-7)
    for run in range(5):
        ledger.charge(str(run), cost(1.0))
    left = epsilon_left(ledger.read().rho_left(), 1e-6)
    with pytest.raises(InputError, match=f"room for epsilon = {left:g}"):
        ledger.charge("last", cost(left + 0.002))
    ledger.charge("last", cost(left))
    accountant = dp_accounting.pld.PLDAccountant()
    for charge in ledger.read().runs.values():
        accountant.compose(dp_accounting.GaussianDpEvent((2 * charge.rho) ** -0.5))
    assert 2.7 < accountant.get_epsilon(1e-7) <= 3.0


def test_a_run_is_charged_once_and_at_one_cost(tmp_path):
    ledger = LastingLedger(tmp_path / "ledger", 1.0)
    ledger.charge("run", cost(1.0))
    ledger.charge("run", cost(1.0))
    with pytest.raises(InputError, match="another cost"):
        ledger.charge("run", cost(0.5))
    assert ledger.read().rho_spent() == cost(1.0).rho


def test_epsilons_for_different_units_are_never_added(tmp_path):
    ledger, units = LastingLedger(tmp_path / "ledger", 9.0), ["row", "person by 'patient'", "person by 'household'"]
    for unit in units:
        ledger.charge("first", replace(cost(1.0), unit=unit))
        for other, run in itertools.product(set(units) - {unit}, ["first", "second"]):
            with pytest.raises(InputError, match=f"total is for each {unit}, and an epsilon for each {other} cannot"):
                ledger.charge(run, replace(cost(1.0), unit=other))
        assert (ledger.read().unit, list(ledger.read().runs)) == (unit, ["first"])
        ledger.refund("first")


def test_fit_charges_in_the_unit_of_its_run(fit, tmp_path, capsys):
    assert fit("--epsilon", "1", "--total-epsilon", "9", "--person-column", "age") == 0
    assert fit("--epsilon", "1", "--person-column", "AGE") == 0
    assert fit("--epsilon", "1") == fit("--epsilon", "1", "--person-column", "income") == 2
    assert capsys.readouterr().err.count("total is for each person by 'age'") == 2
    assert main(["ledger", str(tmp_path / "ledger")]) == 0
    assert "for each person by 'age'" in capsys.readouterr().out
    assert len(LastingLedger(tmp_path / "ledger").read().runs) == 2
    assert not list(tmp_path.glob(".dpqr-*"))


def test_processes_that_race_cannot_pass_the_total(tmp_path):
    (tmp_path / "link").symlink_to(tmp_path / "ledger")
    racers = [
        subprocess.Popen(
            [sys.executable, "-c", RACER, str(tmp_path / name), str(number)],
            stdin=subprocess.PIPE, stdout=subprocess.PIPE,
        )
        for number, name in enumerate(["ledger", "link", "ledger"])
    ]  # fmt: skip
    for racer in racers:
        racer.stdout.readline()
    for racer in racers:
        racer.stdin.close()
    assert sum(int(racer.stdout.read()) for racer in racers) == 60
    assert [racer.wait() for racer in racers] == [0, 0, 0]
    assert len(LastingLedger(tmp_path / "ledger").read().runs) == 60


def test_two_hard_links_to_one_ledger_are_refused(tmp_path):
    LastingLedger(tmp_path / "ledger", 1.0).open()
    (tmp_path / "twin").hardlink_to(tmp_path / "ledger")
    for name in ("ledger", "twin"):
        with pytest.raises(InputError, match="another hard link"):
            LastingLedger(tmp_path / name).charge("run", cost(1.0))
        with pytest.raises(InputError, match="another hard link"):
            LastingLedger(tmp_path / name).open()
    (tmp_path / "twin").unlink()
    LastingLedger(tmp_path / "ledger").charge("run", cost(1.0))


def test_fit_is_refused_once_the_total_is_spent(fit, tmp_path, capsys):
    assert fit("--epsilon", "1", "--total-epsilon", "1.5") == 0
    assert fit("--epsilon", "1") == 0
    (tmp_path / "result.json").unlink()
    assert fit("--epsilon", "1") == 2
    assert "would pass the total" in capsys.readouterr().err
    assert not (tmp_path / "result.json").exists()
    assert main(["ledger", str(tmp_path / "ledger")]) == 0
    shown = capsys.readouterr().out
    assert "Spent: epsilon = 1.438" in shown
    assert "one run of epsilon = 0.3" in shown


@pytest.mark.parametrize(
    ("flags", "text"),
    [
        (["--epsilon", "inf"], "would pass the total"),
        (["--epsilon", "1", "--total-epsilon", "9"], "a total cannot be changed"),
        (["--epsilon", "1", "--total-delta", "1e-3"], "a total cannot be changed"),
        (["--epsilon", "1", "--response", "nothing"], "nothing"),
        (["--epsilon", "1", "--out", "LEDGER"], "overwrite the ledger"),
        (["--epsilon", "1", "--ledger", "LEDGER.new"], "a new one needs total-epsilon"),
    ],
)
def test_bad_input_leaves_the_ledger_as_it_was(fit, tmp_path, capsys, flags, text):
    LastingLedger(tmp_path / "ledger", 4.0).charge("first", cost(1.0))
    before = (tmp_path / "ledger").read_text()
    assert fit(*(flag.replace("LEDGER", str(tmp_path / "ledger")) for flag in flags)) == 2
    assert text in capsys.readouterr().err
    assert (tmp_path / "ledger").read_text() == before


@pytest.mark.parametrize("damage", [lambda text: "", lambda text: text.replace('"rho": ', '"rho": -')])
def test_a_damaged_ledger_is_never_taken_for_an_empty_one(tmp_path, damage):
    ledger = LastingLedger(tmp_path / "ledger", 4.0)
    ledger.charge("first", cost(1.0))
    ledger.path.write_text(damage(ledger.path.read_text()))
    with pytest.raises(InputError, match="damaged"):
        ledger.charge("second", cost(1.0))


def test_a_stored_ledger_opens_and_goes_on_for_rows(tmp_path):
    ledger = LastingLedger(shutil.copy(Path(__file__).parents[1] / "stored" / "ledger-v1.json", tmp_path / "ledger"))
    account = ledger.read()
    assert (account.epsilon, account.delta, account.unit) == (50, 1e-6, "row")
    assert account.rho_spent() == pytest.approx(cost(1.0).rho)
    ledger.charge("new", cost(1.0))
    assert account.runs.items() < ledger.read().runs.items()
