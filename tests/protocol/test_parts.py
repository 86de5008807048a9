"""The protocol's plain functions, each against a value that can be worked out by hand."""

import math

import numpy as np
import pytest
from scipy import stats

from dpqr_torch.privacy.asks import Noisy
from dpqr_torch.protocol.describe.columns import zoomed
from dpqr_torch.protocol.describe.summary import Cells, Summary, summarise
from dpqr_torch.protocol.fit import residuals, updates
from dpqr_torch.protocol.fit.moments import Moments, pool, towards
from dpqr_torch.protocol.fit.sites import adding_little
from dpqr_torch.protocol.inference.band import sidak
from dpqr_torch.protocol.inference.clipping import FarRows
from dpqr_torch.protocol.inference.directions import nearest_basis
from dpqr_torch.protocol.inference.last_step import pooled_score, refined
from dpqr_torch.protocol.inference.omitted import from_other_targets
from dpqr_torch.protocol.inference.ties import shows_ties
from dpqr_torch.protocol.inference.variance import sampling_covariance
from dpqr_torch.protocol.inference.wide import pooled
from dpqr_torch.protocol.schedule import Schedule
from dpqr_torch.protocol.study import Budget, nothing, together
from dpqr_torch.statistics import Counting, Predictor

SIZES = 2.0 ** np.arange(-12, 24)
OCTAVES = Cells(np.unique(np.r_[-SIZES, 0, np.nextafter([0, 1], 2), SIZES]))
ZERO = Predictor.constant(0, Counting())


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def summary_of(values, rng, sd=50):
    counts = np.bincount(np.searchsorted(OCTAVES.edges, values, "right"), minlength=len(OCTAVES.edges) + 1)
    return summarise(OCTAVES, counts + rng.normal(0, sd, len(counts)), 0, sd)


def normal_counts(edges, law=stats.norm):
    return Noisy(1e4 * np.diff(law.cdf(np.r_[-np.inf, edges, np.inf])), 1e-9)


@pytest.mark.parametrize("scale", [0.01, 1, 3e4])
def test_a_noisy_histogram_gives_a_column_s_scale_in_any_unit(scale, rng):
    found = [summary_of(rng.normal(0, scale, 10_000), rng) for _ in range(50)]
    assert np.median([each.scale for each in found]) == pytest.approx(scale, rel=0.15)
    assert all(0.7 < each.scale / scale < 3 and abs(each.centre) < 0.4 * scale and not each.strays for each in found)


def test_a_histogram_tells_dummies_codes_years_and_noise_apart(rng):
    dummy = summary_of(1.0 * (rng.random(10_000) < 0.2), rng)
    assert (dummy.values, dummy.centre) == (2, pytest.approx(0.2, abs=0.02))
    coded = summary_of(np.r_[rng.normal(size=9500), np.full(500, 999)], rng)
    assert coded.strays == pytest.approx(0.05, abs=0.02)
    assert coded.scale < 1.5
    assert summary_of(rng.integers(1990, 2020, 10_000), rng).in_one_cell
    assert all(math.isnan(summary_of([], rng).scale) for _ in range(50))


@pytest.mark.parametrize("scale", [0.008, 0.08, 0.2, 300])
def test_noise_hardly_ever_makes_a_scale_three_times_too_large(scale, rng):
    values = rng.normal(scale, scale, 5000)
    assert sum(summary_of(values, rng, sd=110).scale > 3 * scale for _ in range(1500)) <= 1


def test_a_scale_from_one_cell_and_a_little_noise_beside_it_is_not_settled():
    counts = np.zeros(len(OCTAVES.edges) + 1)
    at = np.searchsorted(OCTAVES.edges, 5.0)
    counts[at - 1 : at + 2] = 800, 18_000, 800
    assert not summarise(OCTAVES, counts, 0, 400).settled
    assert summarise(OCTAVES, counts, 0, 40).settled


def test_a_zoom_is_read_in_the_column_s_own_unit():
    edges, before = np.linspace(-2, 2, 385), Summary(1500.0, 300.0, mass=1e4)
    found = zoomed(before, edges, normal_counts(edges, stats.norm(1.5, 0.03)))
    assert (found.centre, found.scale) == pytest.approx((1950, 9), rel=0.02)
    assert zoomed(before, edges, Noisy(np.zeros(386), 100)).scale == 300


def test_counts_of_residuals_give_their_density_and_quantiles():
    sizes = residuals.window_counts(ZERO, 0.1, 0.2)
    density = residuals.density_from(sizes, normal_counts(sizes.edges, stats.halfnorm), 0.2)
    assert density == pytest.approx(stats.norm.pdf(0), rel=0.03)
    shifts = residuals.shift_counts(ZERO, 1.0)
    for level in (0.1, 0.5, 0.8):
        found = residuals.quantile_from(shifts, normal_counts(shifts.edges), level)
        assert found == pytest.approx(stats.norm.ppf(level), abs=0.06)


@pytest.mark.parametrize("best", [0.3, 1, 3])
def test_the_line_search_finds_where_the_slope_is_zero(best):
    assert updates.best_multiple(Noisy(best - updates.MULTIPLES, 1e-9)) == pytest.approx(best)
    assert updates.best_multiple(Noisy(best - updates.MULTIPLES, 2)) == 1


def test_a_step_that_is_taken_back_was_too_long():
    last, quiet = np.array([1.0, 0]), np.zeros((2, 2))
    assert updates.secant_multiple(-last, quiet, last) == 0.5
    assert updates.secant_multiple(-last, np.eye(2), last) == 1
    assert updates.damped(1, 0.5) == 0.5 < updates.damped(0.5, 1)
    np.testing.assert_allclose(updates.after_correction(np.ones(2), last, 0.5, 1e9), [0, 1], atol=1e-6)


def test_the_filter_weighs_a_step_by_its_noise_unless_it_is_a_surprise():
    taken, error = updates.filtered(np.array([0.1]), np.eye(1), 3 * np.eye(1))
    assert (taken[0], error[0, 0]) == pytest.approx((0.075, 0.75), rel=0.01)
    assert updates.filtered(np.array([50.0]), np.eye(1), 1e-4 * np.eye(1))[0][0] > 49


def test_what_is_cut_from_a_step_goes_to_its_error():
    step, error = updates.bounded(np.array([3.0, 1]), np.zeros((2, 2)), np.full(2, 2), 10)
    assert (step.tolist(), np.diag(error).tolist()) == ([2, 1], [1, 0])
    assert updates.bounded(np.array([4.0]), np.zeros((1, 1)), np.full(1, 9), 2)[0] == [2]


def test_a_guess_never_pulls_a_measurement_past_two_deviations():
    assert towards(0.0, 1.0, 1.0, 1.0) == 0.5
    assert towards(0.0, 10.0, 1e-9, 1.0) == 8


def test_pooling_removes_noise_and_keeps_a_clear_correlation(rng):
    truth, noise = np.eye(20), np.triu(rng.normal(0, 0.1, (20, 20)))
    truth[0, 1] = truth[1, 0] = 0.7
    measured = truth + noise + np.triu(noise, 1).T
    found, _ = pool(measured, np.full((20, 20), 0.01), np.full((20, 20), 0.002))
    assert np.linalg.norm(found - truth) < np.linalg.norm(measured - truth) / 2
    assert found[0, 1] > 0.5
    assert np.linalg.eigvalsh(found)[0] > 0


def test_moments_change_coordinates_as_their_matrix_does(rng):
    moments, rows = Moments(rng.normal(size=(4, 4)), np.ones((4, 4))), rng.normal(size=(2, 4))
    np.testing.assert_allclose(moments.along(rows).matrix, rows @ moments.matrix @ rows.T)
    assert np.linalg.eigvalsh(moments.at_least(np.eye(4)).matrix)[0] > 1 - 1e-9
    basis = nearest_basis(rows, moments.whitener)
    np.testing.assert_allclose(basis @ moments.matrix @ basis.T, np.eye(2), atol=1e-9)
    assert np.linalg.matrix_rank(np.r_[basis, rows], 1e-8) == 2


def test_a_precise_curvature_replaces_the_old_one_along_its_axis_alone():
    before = Moments(np.eye(2), np.full((2, 2), 0.04))
    after, error = refined(before, np.eye(2)[:1], Noisy(np.array([1.3]), np.array([1e-4])), 0)
    np.testing.assert_allclose(after.matrix, np.diag([1.3, 1]), atol=1e-3)
    assert error[0] < 1e-3


def test_the_pooled_score_has_no_more_error_than_it_states(rng):
    truth = rng.normal(size=100_000)
    score, variance = pooled_score(truth + rng.normal(size=len(truth)), np.ones(1), np.ones(1))
    assert 0.7 < np.mean((score - truth) ** 2 / variance) < 1.02


def test_a_released_covariance_counts_by_its_precision():
    expected, triangle = np.eye(2), np.array([2, math.sqrt(2), 3])
    np.testing.assert_allclose(sampling_covariance(expected, Noisy(triangle, 1e-6)), [[2, 1], [1, 3]], atol=1e-4)
    np.testing.assert_allclose(sampling_covariance(expected, Noisy(triangle, 1e3)), expected, atol=1e-3)


def test_many_noisy_curvatures_are_drawn_together(rng):
    values, error = pooled(Noisy(2 + rng.normal(0, 0.5, 500), 0.5), np.ones(500), 0)
    assert np.sqrt(np.mean((values - 2) ** 2)) < 0.25
    assert np.median(error) < 0.15


def test_wide_targets_allow_for_each_other_beyond_their_luck():
    scores, luck = np.full(100, 2.0), 2 * math.log(100)
    scores[0] = 5
    assert from_other_targets(scores, np.ones(100))[:2] == pytest.approx([0, 0.3**2 * (25 - luck)])
    scores[:6] = 5
    assert from_other_targets(scores, np.ones(100)) == pytest.approx(np.full(100, 0.3**2 * 4 * (25 - luck)))


def test_a_tail_of_far_rows_goes_on_below_the_noise():
    mass = 1000 * 0.4 ** np.arange(8.0)[:, None]
    far = FarRows.read(2 ** (np.arange(8) / 2), Noisy(np.where(mass > 100, mass, 0), 30), np.full(1, 0.5), 1)
    assert far.cut_off(2.0, 1.0)[0] > far.cut_off(4.0, 1.0)[0] > 0


def test_a_cluster_of_residuals_at_zero_is_a_tie():
    smooth = normal_counts(0.6 * 3.0 ** np.arange(-4, 13), stats.halfnorm).value
    assert not shows_ties(Noisy(smooth, 10), 5000, 1e4, tied_response=False)
    assert shows_ties(Noisy(0.7 * smooth + 3000 * np.eye(18)[0], 10), 5000, 1e4, tied_response=False)


def test_only_a_site_that_is_clearly_empty_is_named():
    sizes = np.array([5000, 5000, 50])
    assert adding_little(sizes, Noisy(np.array([4900, 100, 0]), 40)) == [1]


def test_sidak_s_value_holds_for_independent_errors():
    assert (2 * stats.norm.cdf(sidak(0.05, 7)) - 1) ** 7 == pytest.approx(0.95)


def test_what_a_stage_leaves_goes_to_the_later_ones():
    schedule, budget = Schedule.of({"fit": 2, "response": 1, "assess": 1}), Budget(1)
    budget.at_most(schedule.fraction("response")).take(0.1)
    shares = [budget.at_most(schedule.fraction(stage)).rest() for stage in ("fit", "assess")]
    assert shares == pytest.approx([0.6, 0.3])


def test_parts_that_run_together_share_rounds_and_get_their_own_answers():
    def adding(*asks):
        total = 0
        for ask in asks:
            total += (yield [ask])[0]
        return total

    both = together(adding("a", "b"), nothing("none"), adding("c"))
    assert (next(both), both.send([1, 10])) == (["a", "c"], ["b"])
    with pytest.raises(StopIteration) as end:
        both.send([2])
    assert end.value.value == [3, "none", 10]
