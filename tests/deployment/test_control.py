"""A site's operator approves, declines and caps runs, and no command spends or reuses a run by surprise."""

import re
import tomllib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tomli_w
from deployment.enrolled import FIT

from dpqr_torch import InputError, load
from dpqr_torch.privacy.accounting import rho_for
from dpqr_torch.privacy.approval import APPROVED, Approvals
from dpqr_torch.privacy.lasting import Cost
from dpqr_torch.privacy.terms import Terms
from flower_app.coordinator import proposal

pytestmark = pytest.mark.deployment

SITES = ("north", "south", "west")
TRUSTING, APPROVING = "--trust-coordinator", "--trust-coordinator --approve-runs"
QUICK = f"{FIT} --max-nonzero 0"
WAIT = "--timeout 0.5"
WARDS = '[response]\ncolumn = "y"\n[columns]\nward = { levels = ["surgery", "maternity"] }\n'


def log(site):
    return Path(site, "requests.log").read_text()


def add_column(site, **columns):
    pd.read_csv(f"{site}.csv").assign(**columns).to_csv(f"{site}.csv", index=False)


@pytest.fixture
def waiting(enrolled):
    """A study in which a run waits for north's operator."""
    enrolled.enrol(north=APPROVING, south=TRUSTING, west=TRUSTING)
    assert "Waiting for site 'north' to approve run" in enrolled.dpqr(f"{QUICK} {WAIT}", 1)
    return enrolled


def test_a_run_waits_unpaid_until_it_is_approved_and_the_same_command_resumes_it(waiting):
    assert waiting.charges(*SITES) == [0, 0, 0]
    assert "not begun" in waiting.dpqr("study status study")
    shown = waiting.dpqr("site status north")
    facts = [
        "Asked by",
        "Response: 'y'",
        "'a', 'b'",
        "epsilon = 2",
        "'south', 'west'",
        "EXACT TOTALS",
        "3,000 of 3,000",
    ]
    assert [fact for fact in facts if fact not in shown] == []
    run = re.search(r"Run (\w+) waits", shown)[1]
    assert "has spent nothing" in waiting.dpqr(f"record {next(Path('study/runs').glob('*/record'))}")
    assert f"Run {run} is approved" in waiting.dpqr("site approve north")
    waiting.dpqr(QUICK)
    assert waiting.charges(*SITES) == [1, 1, 1]
    assert log("north").count("waits for") == 1
    assert "no run waits" in waiting.dpqr("site approve north", 2)
    waiting.dpqr(f"{QUICK} {WAIT} --restart", 1)  # an approval is for one run


def test_an_operator_who_allows_sums_by_site_is_told_of_the_exact_count(enrolled):
    enrolled.enrol(north=f"{APPROVING} --allow-site-sums", south=f"{APPROVING} --require-masks", west=TRUSTING)
    enrolled.dpqr(f"{QUICK} {WAIT}", 1)
    assert ["EXACT COUNT" in enrolled.dpqr(f"site status {site}") for site in SITES[:2]] == [True, False]


def test_a_fit_that_keeps_waiting_goes_on_once_it_is_approved(enrolled):
    def approve_the_third(site, message):
        greetings.extend([site] if message.metadata.message_type == "query" else [])
        if len(greetings) == 3:
            Approvals(Path("north/state")).decide(None, APPROVED)
            greetings.append("approved")

    greetings, enrolled.before = [], approve_the_third
    enrolled.enrol(north=APPROVING)
    assert enrolled.dpqr(QUICK).count("Waiting for") == 1
    assert enrolled.charges("north") == [1]


def test_before_approval_nothing_that_leaves_depends_on_the_file(waiting):
    def sent_by_north():
        waiting.replies.clear()
        waiting.dpqr(f"{QUICK} {WAIT}", 1)
        return {str(dict(reply.content["dpqr"])) for site, reply in waiting.replies if site == "north"}

    usual = sent_by_north()
    Path("north.csv").write_text('other,y\n"cut')
    assert sent_by_north() == usual
    assert "cannot be read" in waiting.dpqr("site status north")
    assert not list(Path("north/state").glob("*.cache"))


def test_a_declined_run_costs_nothing_and_stops_waiting_at_the_other_sites(enrolled):
    enrolled.enrol(north=APPROVING, south=APPROVING, west=TRUSTING)
    enrolled.dpqr(f"{QUICK} {WAIT}", 1)
    enrolled.dpqr("site status south")
    enrolled.dpqr("site decline north")
    assert re.search("site 'north': its operator has declined.*--restart", enrolled.dpqr(QUICK, 2))
    assert enrolled.charges(*SITES) == [0, 0, 0]
    assert "none to decide on" in enrolled.dpqr("site status south")

    enrolled.dpqr(f"{QUICK} {WAIT} --quantile 0.9", 1)
    assert "you were shown is withdrawn" in enrolled.dpqr("site approve south", 2)
    assert "quantile 0.9" in enrolled.dpqr("site status south")
    enrolled.dpqr("site approve south")


def test_of_two_runs_that_wait_one_must_be_named(waiting):
    waiting.dpqr(f"{QUICK} {WAIT} --quantile 0.9", 1)
    runs = re.findall(r"'(\w{32})'", waiting.dpqr("site approve north", 2))
    assert len(runs) == 2
    assert "no run 'nothing'" in waiting.dpqr("site approve north nothing", 2)
    approved = waiting.dpqr(f"site approve north {runs[0][:8]}")
    assert ("quantile 0.9" in approved) != ("quantile 0.9" in waiting.dpqr("site decline north"))


@pytest.mark.parametrize(
    ("change", "name"),
    [
        ({"schema": 'ignore = ["b"]\n'}, "schema"),
        ({"epsilon": 3.0}, "cost"),
        ({"delta": 0.01}, "cost"),
        ({"masked": False}, "masks"),
        ({"site_noise": True}, "noise"),
    ],
)
def test_an_approved_run_that_is_then_changed_is_refused(waiting, monkeypatch, change, name):
    waiting.dpqr("site approve north")
    honest = proposal.terms_of
    with monkeypatch.context() as patch:
        patch.setattr(proposal, "terms_of", lambda *given: replace(honest(*given), **change))
        assert f"site 'north': a run cannot change its {name}" in waiting.dpqr(QUICK, 2)
    assert waiting.charges(*SITES) == [0, 0, 0]
    waiting.dpqr(QUICK)


def test_an_approval_covers_no_other_partners_response_or_charge(tmp_path):
    approvals, partners = Approvals(tmp_path), {"north": "a" * 64, "south": "b" * 64}
    terms = Terms("run", 2, None, False, True, epsilon=1.0, partners=partners, response="y")
    approvals.propose(terms)
    approvals.decide(None, APPROVED)
    assert approvals.is_approved(replace(terms, cost=Cost(1.0, 1e-7, rho_for(1, 1e-7)), attempt="new", round=5))
    for change in (
        {"partners": {**partners, "south": "c" * 64}},
        {"partners": {"north": "a" * 64, "east": "b" * 64}},
        {"response": "a"},
        {"cost": Cost(2.0, 1e-6, rho_for(2, 1e-6))},
        {"cost": Cost(1.0, 0.1, rho_for(1, 0.1))},
    ):
        with pytest.raises(InputError, match="put to the site's operator"):
            approvals.is_approved(replace(terms, **change))


def test_an_operator_can_stop_a_run_that_was_approved(waiting):
    run = waiting.dpqr("site approve north").split()[1]
    waiting.interrupt_in(2)
    waiting.dpqr(QUICK, 130)
    waiting.dpqr(f"site decline north {run}")
    assert "has declined" in waiting.dpqr(QUICK, 2)


def test_a_cap_refuses_a_dearer_run_before_any_charge(enrolled):
    enrolled.enrol(north=TRUSTING, south=f"{TRUSTING} --max-epsilon 2")
    for dearer in ("--epsilon 2.01", "--delta 0.01"):
        assert re.search("site 'south': .*max-epsilon, which is 2", enrolled.dpqr(f"{QUICK} {dearer}", 2))
    assert enrolled.charges("north", "south") == [0, 0]
    enrolled.dpqr(QUICK)
    assert "epsilon = 2 for one run" in enrolled.dpqr("site status south")


def test_a_fit_on_some_sites_asks_and_charges_only_those(enrolled):
    enrolled.enrol(north=TRUSTING, south=TRUSTING, west=TRUSTING, east="--approve-runs")
    assert "9,000 rows at 3 sites" in enrolled.dpqr(f"{QUICK} --sites west,North,south")
    assert "given again" in enrolled.dpqr(f"{QUICK} --sites north,south,west")
    assert enrolled.charges(*SITES, "east") == [1, 1, 1, 0]
    assert not Path("east/requests.log").exists()
    assert "the study's sites are" in enrolled.dpqr(f"{QUICK} --sites north,nowhere", 2)
    assert "twice" in enrolled.dpqr(f"{QUICK} --sites north,north", 2)
    assert "is for --study" in enrolled.dpqr("fit north.csv --response y --epsilon 1 --sites north", 2)


def test_a_site_whose_levels_are_spelt_otherwise_sees_why_and_tells_nobody(enrolled):
    enrolled.enrol(north=TRUSTING, east=TRUSTING)
    add_column("north", ward=np.resize(["surgery", "maternity"], 3000))
    add_column("east", ward=np.resize(["Chirurgie", "Geburtshilfe"], 3000))
    Path("wards.toml").write_text(WARDS)
    assert "give --response" in enrolled.dpqr("site check east", 2)
    assert "Chirurgie" in enrolled.dpqr("site check east --schema wards.toml", 2)

    told = enrolled.dpqr("fit --study study --schema wards.toml --epsilon 2 --max-nonzero 0")
    assert re.search("own check: 0 of 3,000 rows.*\n.*'ward'.*no declared level", log("east"))
    assert "own check: 3,000 of 3,000 rows" in log("north")
    assert "Chirurgie" in enrolled.dpqr("site status east")
    assert "Chirurgie" in enrolled.dpqr("site check east", 2)
    assert "Ready to fit" in enrolled.dpqr("site check north")
    sent = " ".join(str(dict(reply.content["dpqr"])) for _, reply in enrolled.replies)
    assert "Chirurgie" not in told + sent + log("east")

    assert "for response 'y'" in log("east")  # only the schema names it
    assert re.search(r"finished +\d+ +y +2 ", enrolled.dpqr("study status study"))


def test_an_unfinished_run_resumes_with_its_own_sites(enrolled):
    enrolled.enrol(north=TRUSTING, south=TRUSTING, west=TRUSTING)
    enrolled.interrupt_in(3)
    assert "The same command" in enrolled.dpqr(FIT, 130)
    enrolled.enrol(east="")
    (card,) = Path("study/sites").glob("west-*")
    card.unlink()
    assert "site 'west' is no longer enrolled" in enrolled.dpqr(FIT, 2)
    enrolled.dpqr("study add study west/card.toml")
    assert "at 3 sites" in enrolled.dpqr(FIT)
    assert load("result.json").coef_[0] == pytest.approx(2, abs=0.3)

    again = enrolled.dpqr(FIT)
    assert re.search(r"was run on \d{4}-\d\d-\d\dT\S+ at site 'north', 'south', 'west'", again)
    assert "They are now 'east', 'north'" in again
    assert enrolled.charges(*SITES, "east") == [1, 1, 1, 0]


def test_another_out_does_not_pay_for_an_interrupted_fit_again(enrolled):
    enrolled.enrol(north=TRUSTING)
    enrolled.interrupt_in(3)
    enrolled.dpqr(f"{FIT} --out first.json", 130)
    run = log("north").split()[2]
    assert re.search(f"unfinished as run {run}, with --out .*first.json", enrolled.dpqr(f"{FIT} --out second.json", 2))
    assert enrolled.charges("north") == [1]
    enrolled.dpqr(f"{FIT} --out second.json --restart")
    enrolled.dpqr(f"{FIT} --out first.json")
    assert enrolled.charges("north") == [2]


@pytest.mark.parametrize("rule", ["--person-column id", ""])
def test_a_run_cannot_pass_one_column_off_as_the_persons_by_its_case(enrolled, rule):
    enrolled.enrol(north=f"{TRUSTING} {rule}")
    add_column("north", id=np.arange(3000) // 3, ID=np.arange(3000))
    assert "has the columns 'id', 'ID'" in enrolled.dpqr(f"{QUICK} --columns a --person-column ID", 2)
    assert enrolled.charges("north") == [0]
    if rule:
        assert "1,000 persons" in enrolled.dpqr(f"{QUICK} --columns a --person-column id")


def test_a_site_trusts_the_studys_cards_only_if_its_own_is_among_them(enrolled):
    enrolled.enrol(north="", south="", west="")
    fingerprint = enrolled.dpqr("study add study west/card.toml").split()[-1]
    assert "adds all of it" in enrolled.dpqr("site status north")
    cards = tomllib.loads(Path("study/cards.toml").read_text())
    cards["card"][0]["mask-key"] = "ab" * 32
    Path("altered.toml").write_text(tomli_w.dumps(cards))
    assert "lacks this site's own card" in enrolled.dpqr("site trust north altered.toml", 2)
    assert fingerprint not in enrolled.dpqr("site trust west altered.toml")
    assert fingerprint in enrolled.dpqr("site trust north study/cards.toml")
    assert "cards of 2 trusted sites" in enrolled.dpqr("site status north")
    enrolled.dpqr("site trust west study/cards.toml")
    assert "ab" * 32 not in Path("west/site.toml").read_text()
    cards["card"].append(cards["card"][1])
    Path("altered.toml").write_text(tomli_w.dumps(cards))
    assert "more than one card for site 'south'" in enrolled.dpqr("site trust south altered.toml", 2)


@pytest.mark.parametrize(
    ("flags", "noise"), [("", "sites"), ("--trust-coordinator", "coordinator"), ("--allow-seeded", "coordinator")]
)
def test_a_study_has_the_sites_noise_if_any_site_requires_it(enrolled, flags, noise):
    enrolled.enrol(north=TRUSTING, south=flags)
    enrolled.dpqr(QUICK)
    assert load("result.json").privacy_.noise == noise
    enrolled.dpqr(f"{QUICK} --noise sites")
    assert load("result.json").privacy_.noise == "sites"
    refused = "site 'south': this site sends no exact sum" in enrolled.dpqr(
        f"{QUICK} --noise coordinator", 2 if noise == "sites" else 0
    )
    assert refused == (noise == "sites")


def test_missing_cards_are_named_and_cards_that_come_in_mid_run_do_not_stop_it(enrolled):
    enrolled.enrol(north="", south="", west="")
    enrolled.dpqr("site trust north study/cards.toml")
    enrolled.dpqr("site trust south north/card.toml")
    enrolled.interrupt_in(3)
    warned = enrolled.dpqr(FIT, 130)
    assert "Site 'south', 'west' lacks" in warned
    assert "1.29 times" in warned  # the root of (1/2 + 1 + 1) / (3/2)
    for site in SITES:
        enrolled.dpqr(f"site trust {site} study/cards.toml")
    enrolled.dpqr(FIT)
    assert load("result.json").coef_[0] == pytest.approx(2, abs=0.3)
    assert ["its share of the noise" in log(site) for site in SITES] == [True, False, False]
    assert "lacks" not in enrolled.dpqr(f"{QUICK}")
    assert enrolled.charges(*SITES) == [2, 2, 2]
