"""The noise that is really drawn, secure or seeded, against the scale that the ledger was charged for."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
import pytest
from scipy import special, stats

from dpqr_torch import RunError
from dpqr_torch.privacy.gate import Gate
from dpqr_torch.privacy.ledger import Ledger
from dpqr_torch.protocol.study import Study
from dpqr_torch.statistics import Entries, Sensitivity, Statistic

both_samplers = pytest.mark.parametrize("seed", [None, 7], ids=["opendp", "seeded"])
NEVER_BY_CHANCE = 1e-7  # secure noise has no seed; a scale that is off by a fifth gives far less than this
BOUNDS = Sensitivity(entry=2.0, l2=3.0)


@dataclass(frozen=True, eq=False)
class Given(Statistic):
    values: np.ndarray
    sensitivity: Sensitivity = BOUNDS

    @property
    def shape(self):
        return self.values.shape

    def block_sum(self, block):
        raise AssertionError


def opened(values, seed, rho=0.5, sensitivity=BOUNDS):
    gate, statistic = Gate(Ledger(1.0, 1e-6, rho, seed is None), seed), Given(np.asarray(values, float), sensitivity)
    gate.admit({statistic: statistic.values})
    return gate, statistic


@both_samplers
def test_gaussian_noise_has_the_charged_scale(seed):
    gate, statistic = opened(np.full(10_000, 5.0), seed)
    released = gate.gaussian(statistic, 0.25, "test")
    (release,) = gate.ledger.releases
    assert release.rho == pytest.approx(0.125)
    assert released.sd == release.scale == pytest.approx(3 / math.sqrt(2 * release.rho), rel=1e-5)
    assert stats.kstest(released.value, "norm", (5, release.scale)).pvalue > NEVER_BY_CHANCE


@both_samplers
def test_chosen_entries_share_their_budget(seed):
    gate, statistic = opened(np.tile([1.0, 2, 3], 5000), seed, rho=1e4)
    released = gate.gaussian(Entries(statistic, np.flatnonzero(statistic.values != 2)), 1.0, "test")
    scale = 2 * math.sqrt(10_000 / (2 * gate.ledger.releases[0].rho))
    assert stats.kstest(released.value - np.tile([1, 3], 5000), "norm", (0, scale)).pvalue > NEVER_BY_CHANCE


def test_a_symmetric_matrix_comes_back_with_the_noise_that_is_stated():
    values = np.add.outer(np.arange(150.0), np.arange(150.0))
    gate, statistic = opened(values, seed=1)
    matrix, sd = Study({"all": 1}, 1, gate, 1).symmetric(statistic, 1.0, "test")
    assert sd == pytest.approx(3 / math.sqrt(2), rel=1e-5)
    assert stats.kstest((matrix - values)[np.triu_indices(150, 1)], "norm", (0, sd)).pvalue > NEVER_BY_CHANCE
    assert np.std(np.diag(matrix - values)) == pytest.approx(3, rel=0.15)


@both_samplers
@pytest.mark.parametrize("curves", [math.inf, 1], ids=["all curves move", "one moves"])
def test_a_crossing_follows_the_exponential_mechanism(seed, curves):
    """With rho = 1 for each curve that can move, a pick has the bounded range sqrt(8)."""
    values, prior = np.tile([-3.0, -1, 2, 4], (3000, 1)), np.array([1.0, 0, -1, 0])
    gate, statistic = opened(values, seed, rho=min(curves, 3000), sensitivity=Sensitivity(2.0, curves=curves))
    cells = gate.crossing(statistic, 1.0, "test", prior)
    law = special.softmax(prior - math.sqrt(8) * np.array([3, 1, 0, 2]) / (2 * 2.0))
    assert stats.chisquare(np.bincount(cells, minlength=4), 3000 * law).pvalue > NEVER_BY_CHANCE


@both_samplers
def test_top_k_peels_by_the_exponential_mechanism(seed):
    gate, statistic = opened([3.0, 1, 0], seed, rho=3000)
    picks = [tuple(gate.largest(statistic, 2, 1 / 1500, "test")) for _ in range(1500)]
    epsilon = math.sqrt(8 * gate.ledger.releases[0].rho / 2)
    chance = special.softmax(epsilon * statistic.values / (2 * 2.0))
    law = {(a, b): chance[a] * chance[b] / (1 - chance[a]) for a, b in itertools.permutations(range(3), 2)}
    counts = [picks.count(pair) for pair in law]
    assert stats.chisquare(counts, 1500 * np.array([*law.values()])).pvalue > NEVER_BY_CHANCE


@both_samplers
def test_peeled_values_carry_laplace_noise_of_the_charged_scale(seed):
    gate, statistic = opened(np.full(10_002, 4.0), seed)
    entries = np.arange(10_002)
    _, values = gate.peel(statistic, 1, 1.0, "test", centre=np.ones(10_002), always=entries[2:], among=entries[:2])
    pick, cover = gate.ledger.releases
    assert pick.scale == pytest.approx(2 * 2.0 / math.sqrt(2 * pick.rho), rel=1e-5)
    scale = 2.0 / math.sqrt(2 * cover.rho / 10_001)
    assert stats.kstest(values, "laplace", (3, scale)).pvalue > NEVER_BY_CHANCE


@both_samplers
def test_peeling_picks_with_laplace_noise_of_the_charged_scale(seed):
    gate, statistic = opened([0.0, -4.0], seed, rho=1500)
    public = {"centre": np.zeros(2), "always": np.zeros(0, int), "among": np.arange(2)}
    wrong = sum(gate.peel(statistic, 1, 1 / 1500, "test", **public)[0][0] == 0 for _ in range(1500))
    gap = 4 / gate.ledger.releases[0].scale
    assert stats.binomtest(int(wrong), 1500, math.exp(-gap) * (2 + gap) / 4).pvalue > NEVER_BY_CHANCE


def test_each_seeded_release_has_noise_of_its_own():
    gate, statistic = opened(np.zeros(2000), seed=1)
    first, second = (gate.gaussian(statistic, 0.5, "test").value for _ in range(2))
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.1


def test_the_gate_refuses_to_pass_the_total():
    gate, statistic = opened([0.0], seed=1)
    gate.gaussian(statistic, 0.7, "first")
    with pytest.raises(RunError, match="would pass the privacy budget"):
        gate.gaussian(statistic, 0.31, "second")
    assert len(gate.transcript) == len(gate.ledger.releases) == 1


@pytest.mark.parametrize("share", [0.0, -0.1, math.nan])
def test_the_gate_refuses_a_release_without_budget(share):
    gate, statistic = opened([0.0], seed=1)
    with pytest.raises(RunError, match="no budget"):
        gate.gaussian(statistic, share, "test")


@pytest.mark.parametrize("bounds", [Sensitivity(entry=1.0), Sensitivity(l2=0.0), Sensitivity(l2=math.nan)])
def test_the_gate_refuses_a_release_without_the_bound_that_it_needs(bounds):
    gate, statistic = opened([0.0], seed=1, sensitivity=bounds)
    with pytest.raises(RunError, match="no finite sensitivity"):
        gate.gaussian(statistic, 1.0, "test")
    assert not gate.transcript


def test_the_gate_forgets_the_last_round_s_sums():
    gate, statistic = opened([0.0], seed=1)
    gate.admit({})
    with pytest.raises(KeyError):
        gate.gaussian(statistic, 1.0, "test")


def test_a_value_that_could_not_be_recorded_never_reaches_the_protocol():
    gate, statistic = opened([0.0], seed=1)
    gate.on_draw = lambda transcript: 1 / 0
    with pytest.raises(ZeroDivisionError):
        gate.gaussian(statistic, 0.5, "test")
    assert gate.share_left == 0.5


def test_the_gate_refuses_a_sum_that_is_not_finite():
    gate, statistic = opened([np.nan], seed=None)
    with pytest.raises(RunError, match="not finite"):
        gate.gaussian(statistic, 1.0, "test")


def test_a_huge_centre_cannot_magnify_a_small_change_by_rounding():
    """Near 2e18 floats are 256 apart, so sums of 127 and 129 would round to different ones."""
    public = {"centre": np.full(400, 2e18), "always": np.arange(400), "among": np.zeros(0, int)}
    upper = []
    for total in (127.0, 129.0):
        gate, statistic = opened(np.full(400, total), seed=int(total), rho=2)
        upper.append(np.mean(gate.peel(statistic, 0, 1.0, "test", **public)[1] > -2e18))
    assert 0.35 < upper[0] <= upper[1] + 0.1 < 0.75
