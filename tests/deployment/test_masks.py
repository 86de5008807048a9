"""What the coordinator can read in masked replies, and what rounding does to a sum."""

import json
import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from deployment.federation import DESIGN, Killed
from scipy import stats

from dpqr_torch import InputError, RunError
from dpqr_torch.privacy.fixed_point import MOST_UNITS, MOST_VALUES, FixedPoint
from dpqr_torch.privacy.gate import ROUNDING_MARGIN
from dpqr_torch.statistics import Counting, Gram, Predictor, Weighting, Whitened, wire
from dpqr_torch.statistics.base import Sensitivity
from flower_app import messages
from flower_app.enrolment import write_mask_key
from flower_app.masks import Masker, Ring

pytestmark = pytest.mark.deployment


@dataclass(frozen=True)
class Query:
    """All that the masks know of a statistic."""

    shape: tuple
    sensitivity: Sensitivity


def ring_of(sites):
    maskers = [Masker(str(site), f"{site:064x}") for site in range(sites)]
    return maskers, Ring(tuple(masker.party for masker in maskers))


def replies_of(federation, site, number):
    found = [reply for at, reply in federation.received if at == (site, number) and reply.has_content()]
    return [np.frombuffer(reply.content["dpqr"]["sums"], "<u8") for reply in found]


def uniformity(words):
    """Return a p-value for every byte of a word being uniform."""
    columns = words.view(np.uint8).reshape(-1, 8).T
    return stats.chisquare(np.concatenate([np.bincount(column // 16, minlength=16) for column in columns]), ddof=7)[1]


def stop_in_round(trio, number):
    trio.kill_server(number)
    with pytest.raises(Killed):
        trio.fit(record=trio.record)


@pytest.mark.parametrize("design", [{}, {"schema": DESIGN, "site_effects": True, "max_rows_per_person": 3}])
def test_masks_change_the_result_by_rounding_only(trio, design):
    if design:
        trio.add_design()
    masked, plain = (trio.fit(epsilon=8, inference="all", mask=mask, **design) for mask in (True, False))
    assert np.isfinite(np.asarray(masked.conf_int())).any()
    np.testing.assert_allclose(masked.coef_, plain.coef_, rtol=1e-9)
    np.testing.assert_allclose(masked.conf_int(), plain.conf_int(), rtol=1e-7)
    assert "masked with 'south', 'west'" in trio.log("north")


@pytest.mark.parametrize("value", [None, 0.0, 1e300])
def test_a_sites_reply_is_uniform_whatever_its_data(trio, value):
    if value is not None:
        pd.read_csv(trio.file("north")).map(lambda _: value).to_csv(trio.file("north"), index=False)
    for mask in (False, True):
        trio.received.clear()
        rounds = trio.fit(mask=mask).n_rounds_
        words = np.concatenate([replies_of(trio, "north", number)[0] for number in range(2, rounds + 1)])
        assert len(words) > 100
        assert (uniformity(words) > 1e-9) == mask


def test_only_the_total_of_all_sites_can_be_read():
    (maskers, ring), fixed = ring_of(5), FixedPoint(5, 100, [Query((4000,), Sensitivity(l2=1))])
    replies = [masker.hide(fixed.words(np.full(4000, 7.0)), ring, b"request") for masker in maskers]
    assert set(fixed.total(replies)) == {35}
    assert all(uniformity(sum(replies[:count])) > 1e-4 for count in range(1, 5))
    with pytest.raises(RunError, match="do not cancel"):
        fixed.total(replies[1:])
    other = maskers[0].hide(fixed.words(np.full(4000, 7.0)), ring, b"another request")
    assert uniformity(other - replies[0]) > 1e-4


@pytest.mark.parametrize(("sites", "largest"), [(3, 1), (4, 2**20), (100, 800_000)])
@pytest.mark.parametrize("bound", [1e-200, 0.3, 1.0, 1e200])
def test_the_largest_sums_do_not_overflow(sites, largest, bound):
    fixed = FixedPoint(sites, largest, [Query((3,), Sensitivity(l2=bound))])
    sums = np.array([1, -1, 0.123456789]) * largest * bound
    np.testing.assert_allclose(fixed.total([fixed.words(sums)] * sites), sites * sums, rtol=1e-14)
    beyond = fixed.total([fixed.words(sums * 1e9)] * sites)
    assert (np.sign(beyond) == [1, -1, 1]).all()


def test_rounding_takes_at_most_half_of_the_gates_margin():
    """At the largest sizes that are allowed, with a step of rounding in every entry, or in 4,096 that are added up."""
    for bound in np.geomspace(1, 2, 50):
        fixed = FixedPoint(3, MOST_UNITS // 3, [Query((1,), Sensitivity(l2=bound))])
        (step,) = fixed.total([np.array([1, 0], np.uint64)])
        assert 0 < step * max(math.sqrt(MOST_VALUES), 4096) <= (ROUNDING_MARGIN - 1) / 2 * bound
    with pytest.raises(InputError, match="to be at most"):
        FixedPoint(3, MOST_UNITS // 3 + 1, [])


@pytest.mark.parametrize("mask", [True, False])
def test_a_round_that_is_too_large_for_one_message_goes_in_parts(trio, monkeypatch, mask):
    settings = {"quantile": [0.3, 0.5, 0.7], "inference": "all", "epsilon": 8, "mask": mask}
    sizes, size = [], wire.answer_size
    with monkeypatch.context() as patch:
        patch.setattr(wire, "answer_size", lambda queries: (sizes.extend(size([q]) for q in queries), size(queries))[1])
        whole = trio.saved(trio.fit(**settings))
    monkeypatch.setattr(messages, "MOST_VALUES", max(sizes))  # so that the largest statistic just fits
    monkeypatch.setattr(messages, "check_carried", lambda *_: None)  # which allows for larger ones than this run has
    trio.asked.clear()
    trio.kill_server(3)
    with pytest.raises(Killed):
        trio.fit(record=trio.record, **settings)
    assert trio.asked.count(("north", 2)) > 1
    assert trio.saved(trio.fit(record=trio.record, **settings)) == whole
    assert trio.charges() == [2, 2, 2]


def test_a_statistic_that_no_message_could_hold_is_found_before_any_charge(trio, monkeypatch):
    monkeypatch.setattr(messages, "MOST_VALUES", 300)
    with pytest.raises(InputError, match="the histograms of 2 columns"):
        trio.fit()
    assert trio.charges() == [0, 0, 0]


def test_a_retry_repeats_the_reply_and_a_resumed_run_has_new_masks(trio):
    stop_in_round(trio, 2)
    first = np.frombuffer(trio.resend("south", 2).content["dpqr"]["sums"], "<u8")
    assert trio.resend("south", 2).content["dpqr"]["sums"] == first.tobytes()
    trio.fit(record=trio.record)
    assert uniformity(replies_of(trio, "south", 2)[-1] - first) > 1e-9
    assert trio.charges() == [1, 1, 1]


def test_a_mask_never_covers_a_second_value(trio, monkeypatch):
    stop_in_round(trio, 3)
    earlier = next(message for at, message in trio.sent if at == ("south", 2)).content["dpqr"]["queries"]
    assert "asked in another way" in trio.resend("south", 3, queries=earlier).error.reason
    assert "after round 3" in trio.resend("south", 2).error.reason
    answer = wire.answer
    monkeypatch.setattr(wire, "answer", lambda *question: answer(*question) + 1e-6)  # as on other hardware
    assert "answered differently" in trio.resend("south", 3).error.reason
    assert trio.fit(record=trio.record).coef_[0] == pytest.approx(2, abs=0.3)


def test_a_slow_copy_of_an_old_request_does_not_spoil_the_next_round(trio, monkeypatch):
    stop_in_round(trio, 2)
    terms, answer = json.loads(trio.sent[-1][1].content["dpqr"]["terms"]), wire.answer

    def overtaken(*question):
        monkeypatch.setattr(wire, "answer", answer)
        with monkeypatch.context() as patch:
            patch.setattr("flower_app.masks.Masker.hide", lambda *_: 1 / 0)  # it is admitted, and has not answered yet
            trio.resend("south", 2, {"round": terms["round"] + 1})
        return answer(*question)

    monkeypatch.setattr(wire, "answer", overtaken)
    assert "has moved on" in trio.resend("south", 2).error.reason
    assert trio.resend("south", 2, {"round": terms["round"] + 1}).has_content()


def test_a_site_does_not_go_on_with_other_partners(trio):
    stop_in_round(trio, 2)
    ring = json.loads(trio.sent[-1][1].content["dpqr"]["ring"])
    more = {**ring, "parties": [*ring["parties"], vars(Masker("east", "0" * 64).party)]}
    four = {"sites": 4, "partners": dict.fromkeys([*trio.sites, "east"], "")}
    assert "cannot change its sites" in trio.resend("south", 2, four, ring=json.dumps(more)).error.reason
    other = {**ring, "parties": [party for party in more["parties"] if party["name"] != "north"]}
    assert "cannot change its sites" in trio.resend("south", 2, {"round": 3}, ring=json.dumps(other)).error.reason


@pytest.mark.parametrize(
    ("party", "change", "text"),
    [(0, {"nonce": "0" * 64}, "lacks this site's key and nonce"), (1, {"key": "0" * 64}, "site 'south' is no usable")],
)
def test_a_ring_that_cannot_mask_is_refused_before_any_charge(trio, party, change, text):
    trio.once("north", 2, lambda deliver: [])
    with pytest.raises(RunError):
        trio.fit(timeout=0.1, retries=0)
    ring = json.loads(trio.sent[-1][1].content["dpqr"]["ring"])
    ring["parties"][party].update(change)
    assert text in trio.resend("north", 2, ring=json.dumps(ring)).error.reason
    unbounded = Gram(Predictor.constant(0, Counting()), Weighting(Whitened(np.eye(1)), 1.0))
    assert "without a finite sensitivity" in trio.resend("north", 2, queries=wire.encode([unbounded])).error.reason
    assert trio.charges()[0] == 0
    assert trio.resend("north", 2).has_content()


def test_a_site_cannot_mask_under_anothers_name(trio):
    def renamed(deliver):
        record = (reply := deliver()).content["dpqr"]
        record["site"] = record["site"].replace('["west",', '["north",')
        return [reply]

    trio.always("west", 1, renamed)
    with pytest.raises(RunError, match=r"no greeting from site 'west'.*malformed"):
        trio.fit()


def test_an_old_attempts_masks_cannot_be_asked_for_again(trio):
    stop_in_round(trio, 2)
    attempt = json.loads(trio.sent[-1][1].content["dpqr"]["terms"])["attempt"]
    for name in ("another", attempt):
        assert trio.resend("south", 1, {"attempt": name}).has_content()
    assert "lacks this site's key and nonce" in trio.resend("south", 2).error.reason


def test_a_site_that_drops_out_is_waited_for_and_nobody_is_unmasked(trio):
    trio.always("west", 3, lambda deliver: [])
    with pytest.raises(RunError, match="site 'west' did not answer"):
        trio.fit(record=trio.record, timeout=0.3)
    assert [trio.asked.count((site, 3)) for site in trio.sites] == [1, 1, 3]
    with pytest.raises(InputError, match="cannot change its masks"):
        trio.fit(record=trio.record, mask=False)
    ring = json.loads(next(message for at, message in trio.sent if at[1] == 3).content["dpqr"]["ring"])
    ring["parties"] = [party for party in ring["parties"] if party["name"] != "west"]
    assert trio.resend("north", 3, {"sites": 2}, ring=json.dumps(ring)).error.code == messages.REFUSED
    assert "NOT MASKED" not in "".join(line for line in trio.log("north").splitlines() if " sent " in line)


def test_a_site_can_require_masks_and_name_the_keys_that_it_trusts(trio):
    trio.configs["north"]["require-masks"] = True
    with pytest.raises(InputError, match="site 'north': a run without masks is refused"):
        trio.fit(mask=False)
    keys = {site: write_mask_key(trio.folder / f"{site}.key") for site in trio.sites}
    for site in ("north", "south"):
        trio.configs[site]["mask-key-path"] = str(trio.folder / f"{site}.key")
    trio.configs["north"]["trusted-keys"] = f"{keys['south']},{keys['west']}"
    with pytest.raises(InputError, match="the key given for site 'west' is not one that this site trusts"):
        trio.fit()
    assert trio.charges() == [0, 0, 0]
    trio.configs["west"]["mask-key-path"] = str(trio.folder / "west.key")
    assert trio.fit().coef_[0] == pytest.approx(2, abs=0.3)
