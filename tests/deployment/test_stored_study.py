"""A study and its three sites, as release 0.2.0 left them after one finished and one unfinished run."""

import json
import re
import shutil
from pathlib import Path

import pytest

from dpqr_torch import InputError, load
from dpqr_torch.privacy.terms import Terms
from dpqr_torch.settings import Settings
from flower_app.coordinator.fitting import Fit
from flower_app.coordinator.study import Study
from flower_app.site.folder import Site

pytestmark = pytest.mark.deployment

SITES = ("north", "south", "west")
FINISHED, UNFINISHED = "study/runs/6ea1df35e1a1efca", "study/runs/18467168ea223a77"
FIT = "fit --study study --response y --epsilon 4"


@pytest.fixture
def stored(enrolled):
    shutil.copytree(Path(__file__).parents[1] / "stored" / "deployment-v1", ".", dirs_exist_ok=True)
    return enrolled


def repeat(settings, out, said):
    """Give a command of that release again. It is named after its --out, which `run` does not write to."""
    return Fit(Study(Path("study")), settings, "y", True, Path(out)).run(30, False, said.append, print)


def test_the_folders_show_what_was_run_and_spent(stored):
    study = stored.dpqr("study status study")
    assert re.search(r" finished +15 +y +4 +coordinator +'north', 'south', 'west'", study)
    assert re.search(r" unfinished +4 +y +2 ", study)
    site = stored.dpqr("site status north")
    facts = ["Runs charged: 2", "in round 4", "2 trusted sites", "set trust-coordinator = false"]
    assert [fact for fact in facts if fact not in site] == []
    assert "Total: epsilon = 20" in stored.dpqr("ledger south/ledger.json")
    assert re.search(r"is finished.*0\.2\.0.*\nSpent: epsilon = 4,", stored.dpqr(f"record {FINISHED}/record"))
    assert re.search(r"is unfinished.*0\.2\.0.*\nSpent: epsilon = 2,", stored.dpqr(f"record {UNFINISHED}/record"))


def test_the_same_commands_find_their_runs(stored):
    said = []
    result = repeat(Settings(epsilon=4.0), "/finished.json", said)
    assert result.slopes.tolist() == json.loads(Path(FINISHED, "result.json").read_text())["slopes"]
    assert "at site 'north', 'south', 'west'" in said[0]
    with pytest.raises(InputError, match=r"made by dpqr-torch 0\.2\.0, and only that version.*--restart"):
        repeat(Settings(epsilon=2.0, quantile=0.75), "/unfinished.json", said)
    assert stored.charges(*SITES) == [2, 2, 2]


def test_the_sites_trust_the_coordinator_until_one_says_otherwise(stored):
    before = json.loads(Path("north/ledger.json").read_text())["runs"]
    stored.dpqr(FIT)
    assert load("result.json").privacy_.noise == "coordinator"
    assert load("result.json").coef_[0] == pytest.approx(2, abs=0.3)

    with Path("south/site.toml").open("a") as rules:
        rules.write("trust-coordinator = false\n")
    stored.dpqr("study add study north/card.toml")
    for site in SITES:
        stored.dpqr(f"site trust {site} study/cards.toml")
    stored.dpqr(f"{FIT} --restart")
    assert load("result.json").privacy_.noise == "sites"
    assert load("result.json").coef_[0] == pytest.approx(2, abs=0.3)
    assert stored.charges(*SITES) == [4, 4, 4]
    after = json.loads(Path("north/ledger.json").read_text())["runs"]
    assert all(charge.items() <= after[run].items() for run, charge in before.items())


def test_an_old_charge_buys_no_new_answers(stored):
    consent = Site(Path("north")).check()
    (progress,) = consent.unfinished()
    with pytest.raises(InputError, match="only that version can resume it"):
        consent.join(Terms(progress.run, 3, None, False, True, masked=True, site_noise=True), progress.digest, "row")
