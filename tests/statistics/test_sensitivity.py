"""Replace one row, or one whole person, and check that nothing moves further than it declares."""

from functools import cache
from pathlib import Path

import numpy as np
import pytest
from catalogue import COLUMNS, EVERY, concrete_names, every_scores, every_statistic, rows_of
from hostile import hostile_units
from scipy.spatial.distance import pdist

from dpqr_torch import statistics as s
from dpqr_torch.statistics.base import compute_all

SEEDS = range(6)
ROUNDING = 1 + 1e-9
NAMES = sorted(every_statistic(0) | every_scores(0))
each_kind = pytest.mark.parametrize("name", NAMES)
each_unit = pytest.mark.parametrize("persons", [False, True], ids=["row", "person"])


@cache
def neighbours(seed, persons):
    """Return each statistic and kind of scores, with its values on data sets that differ in one unit at site "b"."""
    rng, statistics, scores = np.random.default_rng(seed), every_statistic(seed), every_scores(seed)
    rest = [rng.normal([0] * (COLUMNS + 1) + [2], size=(1 + persons * (k % 3), COLUMNS + 2)) for k in range(12)]
    values = []
    for unit in hostile_units(COLUMNS, seed, persons):
        rows = rows_of([*rest[:4], unit, *rest[4:]], np.arange(13) % 3, persons)
        read = [each.read(each.source.compute(rows)) for each in scores.values()]
        values.append(compute_all(list(statistics.values()), rows) + read)
    kinds = statistics | scores
    return {name: (kinds[name], np.array(each)) for name, *each in zip(kinds, *values, strict=True)}


def used(kind, values):
    """Return how much of each declared bound the furthest two of these values use."""
    flat = values.reshape(len(values), -1)
    ranges = np.ptp(flat, axis=0)
    if isinstance(kind, s.Scores):
        return {"entry": ranges.max() / kind.bound}
    parts = {"l2": pdist(flat[:, ranges > 0]).max(initial=0) / kind.sensitivity.l2}
    if kind.sensitivity.entry < np.inf:
        parts["entry"] = ranges.max() / kind.sensitivity.entry
    return parts


def test_every_statistic_and_kind_of_scores_has_a_case():
    assert set(NAMES) == concrete_names(s.Statistic, s.Scores)


def test_the_manual_accounts_for_each_of_them():
    manual = (Path(__file__).parents[2] / "docs" / "privacy.md").read_text()
    assert [name for name in NAMES if f"`{name}`" not in manual] == []


@each_unit
@each_kind
def test_a_replaced_unit_stays_within_the_declared_sensitivity(name, persons):
    for seed in SEEDS:
        kind, values = neighbours(seed, persons)[name]
        assert values.shape[1:] == (kind.among.shape if isinstance(kind, s.Scores) else kind.shape)
        assert np.isfinite(values).all()  # the error would tell of the unit
        assert max(used(kind, values).values()) <= ROUNDING


@each_unit
@each_kind
def test_some_units_come_close_to_each_bound(name, persons):
    """So the test above would fail if a bound were a quarter smaller."""
    found = [used(*neighbours(seed, persons)[name]) for seed in SEEDS]
    assert min(max(each[bound] for each in found) for bound in found[0]) > 0.75


@each_unit
@pytest.mark.parametrize("seed", SEEDS)
def test_an_entry_of_a_sum_is_at_most_the_units_times_the_sensitivity(seed, persons):
    """Replies are rounded to whole steps that have just this much room."""
    statistics = list(every_statistic(seed).values())
    bounds = [min(each.sensitivity.entry, each.sensitivity.l2) for each in statistics]
    assert all(0 < bound < np.inf for bound in bounds)
    for index, unit in enumerate(hostile_units(COLUMNS, seed, persons)):
        count = [1, 1, 9][(index + seed) % 3]
        totals = compute_all(statistics, rows_of([unit] * count, [1] * count, persons))
        for statistic, total, bound in zip(statistics, totals, bounds, strict=True):
            assert abs(total).max() <= count * bound * ROUNDING, type(statistic).__name__


@pytest.mark.parametrize("size", [1e-60, 1e60])
def test_no_unit_overflows_a_sum_whatever_the_data_s_scale(size):
    fit = s.Predictor(EVERY, np.full(COLUMNS, size), np.full(COLUMNS, size), np.full(COLUMNS + 1, size))
    whitened = s.Whitened(np.triu(np.full((fit.size, fit.size), 1e12)))
    others = s.Remainders(EVERY, fit.centre, fit.scale, np.full((COLUMNS, fit.size), 1e12))
    weighting, window = s.Weighting(whitened, 2.0, 9.0), s.Window("logistic", size, 3.0)
    gradient, wide = s.Gradient(fit, weighting, 0.9, size), s.Gradient(fit, s.Weighting(others, 2.0), 0.9)
    statistics = [
        gradient,
        s.LineSlopes(gradient, -fit.coefficients, np.array([0.0, 1, 16]), size),
        s.Losses(fit, size, 0.9, size, size, size, -size, size, size),
        s.Hessian(fit, weighting, whitened, window),
        s.Curvatures(fit, s.Weighting(whitened), others, window),
        s.PseudoGradient(
            fit, s.Predictor.constant(-size, fit.counting), fit.centre, fit.scale, 0.9, "gaussian", size, 1
        ),
        s.Lengths(fit, whitened, np.ones(1), by_coordinate=True),
        s.ScoreVariances(s.Gradient(fit, s.Weighting(others), 0.9), 3.0),
        s.CrossMoments(fit, weighting, others, 2.0),
        s.BootstrapTerms(s.ScoreMoments((gradient, wide)), "b", 1, 1.0),
    ]
    units = hostile_units(COLUMNS, 0, persons=True)
    assert all(np.isfinite(total).all() for total in compute_all(statistics, rows_of(units, [1] * len(units), True)))


def test_a_row_can_move_a_split_and_its_handicap_together():
    """One side is full and the other empty, until a row crosses and takes its score along."""
    counts = s.SplitCounts(s.Predictor.constant(0, s.Counting()), np.zeros(1), centres=True)
    splits, y = s.BestSplits(counts, np.arange(1), 0.5, 5.0, 10.0), np.ones(25)
    best = [splits.read(counts.compute(s.Rows(np.r_[x, y[1:]][:, None], y)))[0] for x in (1, -1)]
    assert best[0] - best[1] == pytest.approx(splits.bound) == 3


@pytest.mark.parametrize("lead", [None, "a"])
def test_a_whole_site_that_pulls_one_way_keeps_the_bootstrap_within_its_bound(lead):
    fit = s.Predictor(np.arange(1), np.zeros(1), np.ones(1), np.zeros(2))
    scores = s.ScoreMoments((s.Gradient(fit, s.Weighting(s.Whitened(np.eye(2)), 2.0), 0.9),))
    statistic, sites = s.BootstrapTerms(scores, lead, 50, 3.0), np.repeat([0, 1], 50)
    worst = 0
    for agreeing in range(51):
        x, y = np.full((100, 1), 100.0), np.r_[np.ones(50 + agreeing), np.full(50 - agreeing, np.nan)]
        before = statistic.compute(s.Rows(x, y).held_by("ab", sites))
        x = np.where(np.arange(100)[:, None] == 50, -x, x)
        worst = max(worst, np.linalg.norm(statistic.compute(s.Rows(x, y).held_by("ab", sites)) - before))
    assert 0.5 < worst / statistic.sensitivity.l2 <= 1


def test_a_person_s_count_of_rows_cannot_tip_the_rounding_of_other_persons():
    """The others lie on the fit, so the last bit decides their scores. The person has no response, and adds nothing."""
    rng = np.random.default_rng(0)
    for _ in range(5):
        x, coefficients = rng.normal(size=(200, 20)), np.r_[1e9, rng.normal(size=20)]
        counts = s.ResidualCounts(s.Predictor(np.arange(20), np.zeros(20), np.ones(20), coefficients), np.zeros(1))
        y, sums = coefficients[0] + x @ coefficients[1:], set()
        for count in range(1, 9):
            persons = np.r_[np.zeros(count, int), 1 + np.arange(200)]
            sums.add(counts.compute(s.Rows(np.r_[x[:count], x], np.r_[np.full(count, np.nan), y], persons))[0])
        assert len(sums) == 1


@pytest.mark.parametrize("seed", range(8))
def test_where_a_person_s_rows_stand_cannot_tip_the_lengths_of_other_persons(seed):
    """The others are alike, and edges lie at each float near their length. Sorting by person changes the layout."""
    row, columns = np.random.default_rng(seed).normal(size=20), np.arange(20)
    x, y = np.asfortranarray(np.tile(row, (202, 1))), np.ones(202)
    along, fit = s.Remainders(columns, np.zeros(20), np.ones(20)), s.Predictor.constant(0, s.Counting())
    near = 1 + 2.0**-52 * np.arange(-8, 9)
    windows = [s.Window("uniform", 1 / 2, cap) for cap in np.linalg.norm(row**2) / 2 * near]
    statistics = [s.Curvatures(fit, s.Weighting(along), along, window) for window in windows]
    statistics.append(s.Lengths(fit, along, np.unique(np.linalg.norm(row) * near), by_coordinate=False))
    together, apart = (compute_all(statistics, s.Rows(x, y, np.r_[np.arange(201), last])) for last in (200, 0))
    for first, second in zip(together, apart, strict=True):
        np.testing.assert_allclose(first, second)


def test_where_a_person_s_rows_stand_cannot_tip_the_sums_of_other_persons():
    """Each other person's terms cancel but for rounding, and an unclipped gradient magnifies what is left."""
    half = 1e11 * np.random.default_rng(0).normal(size=(20, COLUMNS))
    x = np.asfortranarray(np.r_[np.zeros((1, COLUMNS)), np.tile(np.r_[half, -half], (50, 1)), np.zeros((1, COLUMNS))])
    along, y = s.Remainders(EVERY, np.zeros(COLUMNS), np.ones(COLUMNS)), np.ones(len(x))
    variances = s.ScoreVariances(s.Gradient(s.Predictor.constant(0, s.Counting()), s.Weighting(along), 0.5), 1e-20)
    others = 1 + np.repeat(np.arange(50), 40)
    together, apart = (variances.compute(s.Rows(x, y, np.r_[0, others, last])) for last in (51, 0))
    assert np.linalg.norm(together) > 10 * variances.sensitivity.l2
    np.testing.assert_allclose(together, apart)


def test_a_person_stays_one_unit_across_blocks_and_pieces():
    """This person's rows are scattered among the others', and outnumber a block."""
    rng, along = np.random.default_rng(0), s.Remainders(np.arange(70), np.zeros(70), np.ones(70))
    persons = rng.permutation(np.r_[np.arange(3000), np.full(35_000, 1500)])
    scores = s.Gradient(s.Predictor.constant(0, s.Counting()), s.Weighting(along, 2.0), 0.5)
    x, y = rng.normal(size=(len(persons), 70)), np.ones(len(persons))
    first, second = (scores.compute(s.Rows(np.where(persons[:, None] == 1500, at, x), y, persons)) for at in (-9, 9))
    assert np.linalg.norm(first - second) == pytest.approx(scores.sensitivity.l2)
