"""A site's own guarantee, against a coordinator who writes any message that it likes."""

import json
import math
import shutil
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from deployment.federation import DESIGN, NODES, Killed
from flwr.app import Message
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from dpqr_torch import InputError, PaperOptions, PrivateQuantileRegressor
from dpqr_torch.privacy import site_noise
from dpqr_torch.privacy.accounting import rho_for
from dpqr_torch.privacy.fixed_point import FixedPoint
from dpqr_torch.privacy.lasting import Cost
from dpqr_torch.privacy.terms import Terms
from dpqr_torch.statistics import Counting, Predictor, ResidualCounts, wire
from flower_app import messages
from flower_app.enrolment import write_mask_key
from flower_app.masks import Masker, Ring
from flower_app.messages import Part

pytestmark = pytest.mark.deployment

EDGES = np.linspace(-6, 8, 3999)
COUNTS = ResidualCounts(Predictor.constant(0, Counting()), EDGES)
RHO = rho_for(1, 1e-6)
WHOLE = 1.00001 / math.sqrt(RHO)  # the deviation at which a histogram, of sensitivity sqrt(2), takes all of RHO


class Hostile:
    """Greets three sites that hold each other's cards, and then asks them what a test likes."""

    def __init__(self, federation):
        self.federation, self.sites, self.parties = federation, federation.sites, {}
        self.keys = {site: write_mask_key(federation.folder / f"{site}.key") for site in self.sites}
        for site, config in federation.configs.items():
            config["mask-key-path"] = str(federation.folder / f"{site}.key")
            config |= {"trusted-keys": ",".join(self.keys.values()), "trust-coordinator": False}
        self.terms = Terms("run", 3, None, False, True, masked=True, site_noise=True, epsilon=1.0, partners=self.keys)

    def send(self, site, kind, content):
        reply = self.federation.app(Message(content, NODES[site], kind), self.federation._context(site))
        if reply.has_error():
            assert reply.error.code == messages.REFUSED
            raise InputError(reply.error.reason)
        return reply.content

    def tell(self, site, action, **changes):
        return self.send(site, f"query.{action}", messages.greeting(replace(self.terms, **changes)))

    def greet(self, sites=None, **changes):
        self.terms = replace(self.terms, cost=Cost(1.0, 1e-6, RHO), **changes)
        for site in sites or self.sites:
            content = self.send(site, "query", messages.greeting(self.terms))
            self.parties[site] = messages.read_introduction(content, self.terms).party

    def ask(self, site, number, scale, queries=(COUNTS,), largest=3000, **changes):
        terms = replace(self.terms, round=number, **changes)
        ring = Ring(tuple(self.parties.values())) if terms.masked else None
        part = Part(list(queries), [scale] * len(queries), 0, largest)
        content = self.send(site, "train", messages.request(terms, ["a", "b", "c"], part, ring))
        return messages.read_words(content, terms, wire.answer_size(queries))

    def total(self, number, scale):
        return FixedPoint(3, 3000, [COUNTS], [scale]).total([self.ask(site, number, scale) for site in self.sites])

    def exact(self, sites):
        y = np.concatenate([pd.read_csv(self.federation.file(site))["y"] for site in sites])
        return np.bincount(np.searchsorted(EDGES, y), minlength=len(EDGES) + 1)


@pytest.fixture
def hostile(trio):
    return Hostile(trio)


def assert_normal(noise, deviation):
    assert noise.std() == pytest.approx(deviation, rel=0.06)  # five standard errors
    assert stats.kstest(noise / deviation, "norm").pvalue > 1e-6


@pytest.mark.parametrize(("without_cards", "multiple"), [([], 1.5), (["west"], 2), (["north", "south", "west"], 3)])
def test_the_total_has_the_noise_that_the_cards_allow(hostile, without_cards, multiple):
    for site in without_cards:
        hostile.federation.configs[site]["trusted-keys"] = hostile.keys["north"]
    hostile.greet()
    assert_normal(hostile.total(2, WHOLE) - hostile.exact(hostile.sites), WHOLE * math.sqrt(multiple))
    assert (site_noise.noise_multiple([site not in without_cards for site in hostile.sites]) or 1.5) == multiple


def test_without_masks_a_site_adds_the_whole_noise(hostile):
    hostile.greet(masked=False)
    seen = FixedPoint(3, 3000, [COUNTS], [WHOLE]).total([hostile.ask("north", 2, WHOLE)])
    assert_normal(seen - hostile.exact(["north"]), WHOLE)


def test_invented_partners_take_off_the_masks_and_find_the_whole_noise(hostile):
    fakes = [Masker(name, f"{index:064x}") for index, name in enumerate(["south", "west"])]
    hostile.parties = {fake.party.name: fake.party for fake in fakes}
    hostile.greet(["north"], partners={**hostile.keys, **{fake.party.name: fake.party.key for fake in fakes}})
    reply, ring = hostile.ask("north", 2, WHOLE), Ring(tuple(hostile.parties.values()))
    terms, part = replace(hostile.terms, round=2), Part([COUNTS], [WHOLE], 0, 3000)
    whole = messages.read_request(messages.request(terms, ["a", "b", "c"], part, ring), terms).whole
    masks = [fake.hide(np.zeros_like(reply), ring, whole) for fake in fakes]
    assert_normal(part.fixed_point(3).total([reply, *masks]) - hostile.exact(["north"]), WHOLE)


@pytest.mark.parametrize("holds_cards", [True, False])
def test_partners_cannot_be_changed_to_unmask_noise_that_was_drawn(hostile, holds_cards):
    """A site without cards matters too: the others count on its noise staying hidden."""
    if not holds_cards:
        del hostile.federation.configs["north"]["trusted-keys"]
    hostile.greet()
    hostile.total(2, WHOLE)
    hostile.parties["south"] = fake = Masker("south", "0" * 64).party
    with pytest.raises(InputError, match="cannot change its sites"):
        hostile.ask("north", 2, WHOLE)
    with pytest.raises(InputError, match="cannot change its masks"):
        hostile.ask("north", 2, WHOLE, masked=False)
    for key in (fake.key, ""):
        with pytest.raises(InputError, match="cannot change its sites"):
            hostile.greet(["north"], attempt="second", partners={**hostile.keys, "south": key})


def test_a_site_stops_sharing_when_it_no_longer_holds_the_cards(hostile):
    hostile.greet()
    hostile.ask("north", 2, 2 * WHOLE)
    hostile.federation.configs["north"]["trusted-keys"] = hostile.keys["south"]
    with pytest.raises(InputError, match="no longer holds the cards"):
        hostile.ask("north", 3, 2 * WHOLE)


@pytest.mark.parametrize("scale", [0.999 * WHOLE, WHOLE / 10, 1e-20, 0.0, -WHOLE, math.nan, math.inf, 1e30])
def test_a_request_with_too_little_or_unusable_noise_is_refused_before_any_sum(hostile, scale, monkeypatch):
    hostile.greet()
    with monkeypatch.context() as patch:
        patch.setattr(wire, "answer", lambda *_: pytest.fail("a sum was computed"))
        with pytest.raises(InputError, match="noise"):
            hostile.ask("north", 2, scale)
    assert hostile.federation.charges() == [0, 0, 0]
    hostile.ask("north", 2, WHOLE)


@pytest.mark.parametrize("has_ledger", [True, False])
def test_a_site_stops_at_what_the_run_was_charged(hostile, has_ledger):
    if not has_ledger:
        del hostile.federation.configs["north"]["ledger-path"], hostile.federation.configs["north"]["total-epsilon"]
    hostile.greet()
    hostile.ask("north", 2, 2 * WHOLE)
    hostile.ask("north", 2, 2 * WHOLE, part=1)
    hostile.greet(attempt="second", resumed=True)
    hostile.ask("north", 7, 2 * WHOLE, [COUNTS, COUNTS])
    for number, part in [(7, 1), (8, 0)]:
        with pytest.raises(InputError, match="passes its charge"):
            hostile.ask("north", number, 100 * WHOLE, part=part)
    with pytest.raises(InputError, match="cannot change its cost"):
        hostile.ask("north", 8, 100 * WHOLE, cost=Cost(9.0, 1e-6, rho_for(9, 1e-6)))
    assert "100% of the charge used" in hostile.federation.log("north")


def test_a_site_whose_sampler_is_broken_says_so_when_greeted(hostile, monkeypatch):
    monkeypatch.setitem(sys.modules, "opendp.measurements", None)
    with pytest.raises(InputError, match="cannot give secure noise"):
        hostile.greet()


def test_the_charge_must_be_what_the_stated_epsilon_means(hostile):
    hostile.greet()
    for rho in (4 * RHO, RHO / 4):
        with pytest.raises(InputError, match="rho is not what its epsilon and delta mean"):
            hostile.ask("north", 2, 2 * WHOLE, cost=Cost(1.0, 1e-6, rho))


def test_a_repeated_round_gives_nothing_new(hostile):
    hostile.greet()
    first, total = hostile.ask("north", 2, 2 * WHOLE), hostile.total(2, 2 * WHOLE)
    np.testing.assert_array_equal(hostile.ask("north", 2, 2 * WHOLE), first)
    hostile.greet(attempt="second")
    assert (hostile.ask("north", 2, 2 * WHOLE) != first).all()  # new masks
    np.testing.assert_array_equal(hostile.total(2, 2 * WHOLE), total)
    for change in ({"scale": 3 * WHOLE}, {"scale": 2 * WHOLE, "largest": 30_000}):
        with pytest.raises(InputError, match="asked in another way"):
            hostile.ask("north", 2, **change)

    state = hostile.federation.folder / "north"
    (words,) = state.glob("*.words")
    assert words.stat().st_mode & 0o077 == 0
    words.unlink()
    with pytest.raises(InputError, match="is drawn only once"):
        hostile.ask("north", 2, 2 * WHOLE)
    hostile.ask("north", 3, 2 * WHOLE)
    with pytest.raises(InputError, match="after round 3"):
        hostile.ask("north", 2, 2 * WHOLE)
    hostile.tell("north", "close", round=4)
    assert not list(state.glob("*.words"))
    with pytest.raises(InputError, match="finished and closed"):
        hostile.ask("north", 5, 2 * WHOLE)


def test_two_copies_of_a_request_that_overlap_get_one_draw(hostile, monkeypatch):
    hostile.greet(masked=False)
    answer, other = wire.answer, []

    def overtaken(*question):
        monkeypatch.setattr(wire, "answer", answer)
        other.append(hostile.ask("north", 2, WHOLE))
        return answer(*question)

    monkeypatch.setattr(wire, "answer", overtaken)
    np.testing.assert_array_equal(hostile.ask("north", 2, WHOLE), other[0])


def test_a_site_that_lost_its_state_does_not_draw_again(hostile):
    hostile.greet()
    hostile.ask("north", 2, WHOLE)
    shutil.rmtree(hostile.federation.folder / "north")
    with pytest.raises(InputError, match="unknown here"):
        hostile.greet(["north"])


def test_only_a_run_that_got_nothing_is_refunded(hostile):
    hostile.greet()
    for site in hostile.sites:
        hostile.tell(site, "pay")
    hostile.ask("north", 2, WHOLE)
    assert hostile.federation.charges() == [1, 1, 1]
    for site in hostile.sites:
        hostile.tell(site, "withdraw", site_noise=False)
        hostile.tell(site, "withdraw")
    assert hostile.federation.charges() == [1, 0, 0]
    hostile.ask("south", 2, WHOLE)
    assert hostile.federation.charges() == [1, 1, 0]


def test_one_charge_does_not_cover_two_studies_that_share_a_ledger(hostile):
    configs = hostile.federation.configs
    configs["south"]["ledger-path"] = configs["north"]["ledger-path"]
    hostile.greet()
    hostile.ask("north", 2, WHOLE)
    with pytest.raises(InputError, match="for another site"):
        hostile.ask("south", 2, WHOLE)
    hostile.tell("south", "withdraw")
    assert hostile.federation.charges()[0] == 1


def test_a_site_that_does_not_trust_the_coordinator_sends_no_exact_sum(hostile):
    config = hostile.federation.configs["north"]
    del config["allow-seeded"]
    hostile.greet()
    with pytest.raises(InputError, match="sends no exact sum"):
        hostile.ask("north", 2, WHOLE, site_noise=False)
    with pytest.raises(InputError, match="seeded run is refused"):
        hostile.ask("north", 2, WHOLE, seeded=True, seed=1)
    with pytest.raises(InputError, match="kind of noise is malformed"):
        hostile.ask("north", 2, WHOLE, seed=1)
    terms = replace(hostile.terms, round=2)
    bare = messages.request(
        terms, ["a", "b", "c"], Part([COUNTS], None, 0, 3000), Ring(tuple(hostile.parties.values()))
    )
    with pytest.raises(InputError, match="lacks a noise scale"):
        hostile.send("north", "train", bare)


@pytest.mark.parametrize("run", ["run", "another"])
def test_only_a_greeting_can_try_a_schema_on_the_rows_and_each_try_is_logged(hostile, run):
    hostile.greet()
    schemas = [f"[columns]\n{column} = {{ levels = [1, 2] }}\n" for column in ("a", "absent")]
    for send in (
        lambda schema: hostile.ask("north", 2, WHOLE, run=run, schema=schema),
        lambda schema: hostile.tell("north", "pay", run=run, schema=schema),
    ):
        for schema in schemas:
            with pytest.raises(InputError, match="cannot change its schema" if run == "run" else "unknown here"):
                send(schema)
    with pytest.raises(InputError, match="lacks the column 'absent'"):
        hostile.greet(["north"], run=run, schema=schemas[1])
    assert f"under the schema {schemas[1]!r}" in hostile.federation.log("north")


@given(st.floats(1e-3, 1e6), st.integers(1, 100), st.integers(1, 10**6), st.integers(0, 2**32))
def test_rounding_comes_before_the_noise_and_neither_wraps_around(scale, sites, largest, seed):
    query = ResidualCounts(Predictor.constant(0, Counting()), EDGES[:2])
    fixed, rng = FixedPoint(sites, largest, [query], [scale]), np.random.default_rng(seed)
    sums, (step,) = np.array([1, -1, rng.random()]) * largest, fixed.steps
    noise = np.rint(np.array([15, -15, rng.normal()]) * scale / step).astype(np.int64)
    np.testing.assert_array_equal((fixed.words(sums, noise) - fixed.words(sums))[:-1].view("<i8"), noise)
    total = fixed.total([fixed.words(sums, noise)] * sites)
    np.testing.assert_allclose(total, sites * (sums + noise * step), rtol=1e-9, atol=sites * step)


STUDIES = {
    "intervals": {"inference": "all", "quantile": [0.3, 0.7]},
    "design": {"inference": "all", "schema": DESIGN, "site_effects": True, "max_rows_per_person": 3},
    "paper": {"inference": "all", "method": "paper", "paper_options": PaperOptions(outer_steps=1, inner_steps=2)},
}


@pytest.mark.parametrize("name", STUDIES)
def test_seeded_sites_give_the_fit_of_one_process(hostile, name):
    trio, settings = hostile.federation, {"epsilon": 8, "noise": "sites", **STUDIES[name]}
    if "schema" in settings:
        trio.add_design()
    for config in trio.configs.values():
        config["require-masks"] = True  # sums by site need no leave, since none is exact
    pooled = pd.concat([pd.read_csv(trio.file(site)).assign(site=site) for site in trio.sites], ignore_index=True)
    local = PrivateQuantileRegressor(random_state=1, **settings)
    local.fit(pooled.drop(columns=["y", "site"]), pooled["y"], pooled["site"])
    fit = trio.fit(**settings)
    np.testing.assert_allclose(fit.coef_, local.coef_, rtol=1e-6)
    np.testing.assert_allclose(fit.conf_int(), local.conf_int(), rtol=1e-5)
    assert np.isfinite(np.asarray(fit.conf_int())).any()
    (state,) = (trio.folder / "north").glob("run-*.json")
    assert json.loads(state.read_text())["spent"] == pytest.approx(fit.privacy_.rho_spent, rel=1e-6)


def test_a_seeded_round_in_parts_has_the_same_noise(hostile, monkeypatch):
    trio, settings, sizes = hostile.federation, {"noise": "sites", "epsilon": 8, "quantile": [0.3, 0.7]}, []
    size = wire.answer_size
    with monkeypatch.context() as patch:
        patch.setattr(wire, "answer_size", lambda queries: (sizes.extend(size([q]) for q in queries), size(queries))[1])
        whole = trio.saved(trio.fit(**settings))
    monkeypatch.setattr(messages, "MOST_VALUES", max(sizes))
    monkeypatch.setattr(messages, "check_carried", lambda *_: None)
    trio.asked.clear()
    assert trio.saved(trio.fit(**settings)) == whole
    assert len(trio.asked) > len(set(trio.asked))


def test_secure_noise_is_drawn_once_whatever_is_killed(hostile, monkeypatch):
    trio, drawn, secure = hostile.federation, [], site_noise.SiteNoise.secure
    monkeypatch.setattr(site_noise.SiteNoise, "secure", lambda noise: (drawn.append(1), secure(noise))[1])
    settings = {"noise": "sites", "epsilon": 4, "random_state": None, "record": trio.record}
    for number in ("pay", 2, 4):
        trio.kill_server(number)
        with pytest.raises(Killed):
            trio.fit(**settings)
    trio.once("west", 5, lambda deliver: [deliver(), deliver()])
    fit = trio.fit(**settings)
    assert len(drawn) == 3 * (fit.n_rounds_ - 1)
    assert fit.privacy_.secure
    assert fit.coef_[0] == pytest.approx(2, abs=0.3)
    assert trio.charges() == [1, 1, 1]


def test_the_loser_of_a_race_for_the_budget_gets_nothing_and_pays_nothing(hostile):
    def rival_gets_in_first(deliver):
        ledger = trio.ledger("west")
        ledger.charge("rival", Cost(50, 1e-6, ledger.read().rho))
        return [deliver()]

    (trio := hostile.federation).once("west", "pay", rival_gets_in_first)
    with pytest.raises(InputError, match=r"site 'west': a run with epsilon = 1 would pass"):
        trio.fit(noise="sites")
    assert trio.charges() == [0, 0, 1]
    assert ("north", 2) not in trio.asked
