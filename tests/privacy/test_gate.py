"""The noise that is really drawn, secure or seeded, against the scale that the ledger was charged for."""

import itertools
import math
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import special, stats

from dpqr_torch import RunError
from dpqr_torch.engine.local import with_site_noise
from dpqr_torch.privacy.asks import HardThreshold, Largest, Sum
from dpqr_torch.privacy.fixed_point import FixedPoint
from dpqr_torch.privacy.gate import CoordinatorGate, SitesGate
from dpqr_torch.privacy.ledger import Ledger
from dpqr_torch.privacy.site_noise import SiteNoise, variance_share
from dpqr_torch.statistics import Scores, Sensitivity, Statistic
from dpqr_torch.statistics.base import unpacked

both_samplers = pytest.mark.parametrize("seed", [None, 7], ids=["opendp", "seeded"])
NEVER_BY_CHANCE = 1e-7  # secure noise has no seed; a scale that is off by a fifth gives far less than this
BOUNDS = Sensitivity(l2=3.0, entry=2.0)
NONE = np.zeros(0, np.intp)


@dataclass(frozen=True, eq=False)
class Given(Statistic):
    values: np.ndarray
    sensitivity: Sensitivity = BOUNDS

    @property
    def shape(self):
        return self.values.shape

    def block_sum(self, block):
        raise AssertionError


@dataclass(frozen=True)
class Entries(Scores):
    source: Given = None
    bound: float = BOUNDS.entry

    def read(self, total):
        return total


def given(values, sensitivity=BOUNDS):
    return Given(np.asarray(values, float), sensitivity)


def coordinator_gate(seed=1, rho=0.5):
    return CoordinatorGate(Ledger(1.0, 1e-6, rho, seed is None), seed)


def sites_gate(noise_multiple=1.5):
    return SitesGate(Ledger(1.0, 1e-6, 0.5, secure=True, noise="sites"), noise_multiple)


both_gates = pytest.mark.parametrize("make_gate", [coordinator_gate, sites_gate])


def released(gate, *asks):
    """Run one round, in which each total is the statistic's given values."""
    return gate.release(asks, [statistic.values for statistic in gate.queries(asks)[0]])


@both_samplers
def test_gaussian_noise_has_the_charged_scale(seed):
    gate = coordinator_gate(seed)
    (noisy,) = released(gate, Sum(given(np.full(10_000, 5.0)), 0.25, "test"))
    (release,) = gate.ledger.releases
    assert release.rho == pytest.approx(0.125)
    assert noisy.sd == release.scale == pytest.approx(3 / math.sqrt(2 * release.rho), rel=1e-5)
    assert stats.kstest(noisy.value, "norm", (5, release.scale)).pvalue > NEVER_BY_CHANCE


def test_a_symmetric_matrix_has_all_the_noise_on_its_diagonal_and_half_the_variance_off_it():
    (noisy,) = released(coordinator_gate(), Sum(given(np.zeros(150 * 151 // 2)), 1.0, "test"))
    matrix = unpacked(noisy.value)
    assert stats.kstest(matrix[np.triu_indices(150, 1)], "norm", (0, 3 / math.sqrt(2))).pvalue > NEVER_BY_CHANCE
    assert np.std(np.diag(matrix)) == pytest.approx(3, rel=0.15)


@both_samplers
def test_top_k_peels_by_the_exponential_mechanism(seed):
    gate, scores = coordinator_gate(seed, rho=3000), np.array([3.0, 1, 0])
    answers = released(gate, *[Largest(Entries(given(scores)), 2, 1 / 1500, "test")] * 1500)
    picks = [tuple(answer.at) for answer in answers]
    epsilon = math.sqrt(8 * gate.ledger.releases[0].rho / 2)
    chance = special.softmax(epsilon * scores / (2 * 2.0))
    law = {(a, b): chance[a] * chance[b] / (1 - chance[a]) for a, b in itertools.permutations(range(3), 2)}
    counts = [picks.count(pair) for pair in law]
    assert stats.chisquare(counts, 1500 * np.array([*law.values()])).pvalue > NEVER_BY_CHANCE

    scale = 2.0 * math.sqrt(2 / (2 * gate.ledger.releases[1].rho))
    errors = np.ravel([answer.value - scores[answer.at] for answer in answers])
    assert answers[0].sd == pytest.approx(scale, rel=1e-5)
    assert stats.kstest(errors, "norm", (0, scale)).pvalue > NEVER_BY_CHANCE


def test_unlikely_candidates_that_are_drawn_as_one_keep_their_own_chances():
    gate = coordinator_gate(None, rho=1000)
    scale = 2 * 2.0 / math.sqrt(8 * 0.8)
    scores = scale * np.repeat([0, -4.5, -5.5], [1, 100, 100])
    picks = [answer.at[0] for answer in released(gate, *[Largest(Entries(given(scores)), 1, 1e-3, "test")] * 1000)]
    assert gate.ledger.releases[0].scale == pytest.approx(scale, rel=1e-5)
    law = np.add.reduceat(special.softmax(scores / scale), [0, 1, 101])
    assert stats.chisquare(np.histogram(picks, [0, 1, 101, 201])[0], 1000 * law).pvalue > NEVER_BY_CHANCE


@both_samplers
def test_peeled_values_carry_laplace_noise_of_the_charged_scale(seed):
    gate, entries = coordinator_gate(seed), np.arange(10_002)
    ask = HardThreshold(given(np.full(10_002, 4.0)), np.ones(10_002), entries[2:], entries[:2], 1, 1.0, "test")
    (picked,) = released(gate, ask)
    pick, cover = gate.ledger.releases
    assert pick.scale == pytest.approx(2 * 2.0 / math.sqrt(2 * pick.rho), rel=1e-5)
    scale = 2.0 / math.sqrt(2 * cover.rho / 10_001)
    assert stats.kstest(picked.value, "laplace", (3, scale)).pvalue > NEVER_BY_CHANCE


@both_samplers
def test_peeling_picks_with_laplace_noise_of_the_charged_scale(seed):
    gate = coordinator_gate(seed, rho=1500)
    ask = HardThreshold(given([0.0, -4.0]), np.zeros(2), NONE, np.arange(2), 1, 1 / 1500, "test")
    wrong = sum(picked.at[0] == 0 for picked in released(gate, *[ask] * 1500))
    gap = 4 / gate.ledger.releases[0].scale
    assert stats.binomtest(int(wrong), 1500, math.exp(-gap) * (2 + gap) / 4).pvalue > NEVER_BY_CHANCE


def test_a_huge_centre_cannot_magnify_a_small_change_by_rounding():
    """Near 2e18 floats are 256 apart, so sums of 127 and 129 would round to different ones."""
    upper = []
    for total in (127, 129):
        ask = HardThreshold(given(np.full(400, total)), np.full(400, 2e18), np.arange(400), NONE, 0, 1.0, "test")
        (picked,) = released(coordinator_gate(total, rho=2), ask)
        upper.append(np.mean(picked.value > -2e18))
    assert 0.35 < upper[0] <= upper[1] + 0.1 < 0.75


def test_each_seeded_release_has_noise_of_its_own():
    ask = Sum(given(np.zeros(2000)), 0.5, "test")
    first, second = released(coordinator_gate(), ask, ask)
    assert abs(np.corrcoef(first.value, second.value)[0, 1]) < 0.1


def total_from_separate_sites(gate, queries, scales, seed):
    fixed, replies = FixedPoint(3, 100, queries, scales), []
    for site in "abc":
        noise = SiteNoise(queries, scales, fixed, variance_share(3, shares=True))
        assert noise.rho == pytest.approx(0.75 * gate.ledger.rho)
        steps = noise.secure() if seed is None else noise.seeded(seed, 1, site, 0)
        replies.append(fixed.words(np.concatenate([query.values for query in queries]) / 3, steps))
    return fixed.total(replies)


def total_from_one_process(gate, queries, scales, seed):
    settings, roster = SimpleNamespace(random_state=seed), SimpleNamespace(sites="abc")
    coordinator = SimpleNamespace(gate=gate, queries=queries, scales=scales, settings=settings, roster=roster)
    return with_site_noise(coordinator, np.concatenate([query.values for query in queries]))


@both_samplers
@pytest.mark.parametrize("total_from", [total_from_separate_sites, total_from_one_process])
def test_the_sites_noise_has_the_charged_scale_times_their_multiple(total_from, seed):
    """Any two of the three sites reach the charged scale, so all three have one and a half times its variance."""
    gate, asks = sites_gate(), [Sum(given(np.full(5000, 6.0)), share, "test") for share in (0.125, 0.625)]
    queries, scales = gate.queries(asks)
    answers = gate.release(asks, np.split(total_from(gate, queries, scales, seed), 2))
    for ask, scale, noisy, release in zip(asks, scales, answers, gate.ledger.releases, strict=True):
        assert release.rho == pytest.approx(0.5 * ask.share)
        assert scale == release.scale == pytest.approx(3 / math.sqrt(2 * release.rho), rel=1e-5)
        assert noisy.sd == pytest.approx(scale * math.sqrt(1.5))
        assert stats.kstest(noisy.value, "norm", (6, noisy.sd)).pvalue > NEVER_BY_CHANCE


def test_with_the_sites_noise_one_statistic_that_is_asked_twice_is_drawn_twice():
    ask = Sum(given([0.0]), 0.5, "test")
    assert len(sites_gate().queries([ask, ask])[0]) == 2
    assert len(coordinator_gate().queries([ask, ask])[0]) == 1


def test_with_the_sites_noise_a_hard_threshold_pays_for_every_entry():
    gate, centre = sites_gate(), np.array([0, 8.0, 0, 0, 0])
    (picked,) = released(
        gate, HardThreshold(given([1, 9, -5, 3, 7]), centre, np.arange(1), np.arange(1, 4), 2, 1.0, "")
    )
    assert (picked.at.tolist(), picked.value.tolist()) == ([0, 2, 3], [1, -5, 3])
    (release,) = gate.ledger.releases
    assert (release.mechanism, release.sensitivity) == ("gaussian", pytest.approx(BOUNDS.l2, rel=1e-5))
    assert gate.transcript[0].tolist() == [1, 9, -5, 3, 7]


def test_with_the_sites_noise_there_is_no_top_k():
    with pytest.raises(RunError, match="needs exact sums"):
        released(sites_gate(), Largest(Entries(given([0.0])), 1, 1.0, "test"))


def test_the_sites_are_not_asked_for_a_round_that_would_pass_the_total():
    with pytest.raises(RunError, match="would pass the privacy budget"):
        sites_gate().queries([Sum(given([0.0]), 0.51, "test")] * 2)


@both_gates
def test_the_gate_refuses_to_pass_the_total(make_gate):
    gate, statistic = make_gate(), given([0.0])
    released(gate, Sum(statistic, 0.7, "first"))
    with pytest.raises(RunError, match="would pass the privacy budget"):
        gate.release([Sum(statistic, 0.31, "second")], [statistic.values])
    assert len(gate.transcript) == len(gate.ledger.releases) == 1


@both_gates
@pytest.mark.parametrize("share", [0.0, -0.1, math.nan])
def test_the_gate_refuses_a_release_without_budget(make_gate, share):
    gate = make_gate()
    with pytest.raises(RunError, match="budget"):
        released(gate, Sum(given([0.0]), share, "test"))
    assert not gate.transcript


@both_gates
@pytest.mark.parametrize("l2", [math.inf, 0.0, math.nan])
def test_the_gate_refuses_a_release_without_the_bound_that_it_needs(make_gate, l2):
    gate = make_gate()
    with pytest.raises(RunError, match="no finite sensitivity"):
        released(gate, Sum(given([0.0], Sensitivity(l2, entry=1.0)), 1.0, "test"))
    assert not gate.transcript


@both_gates
def test_the_gate_forgets_the_last_round_s_sums(make_gate):
    gate, ask = make_gate(), Sum(given([0.0]), 0.5, "test")
    released(gate, ask)
    with pytest.raises(LookupError):
        gate.release([ask], None)


@both_gates
def test_a_value_that_could_not_be_recorded_never_reaches_the_protocol(make_gate):
    gate = make_gate()
    gate.on_draw = lambda transcript: 1 / 0
    with pytest.raises(ZeroDivisionError):
        released(gate, Sum(given([0.0]), 0.5, "test"))
    assert gate.share_left == 0.5


@both_gates
def test_the_gate_refuses_a_sum_that_is_not_finite(make_gate):
    with pytest.raises(RunError, match="not finite"):
        released(make_gate(), Sum(given([np.nan]), 1.0, "test"))
