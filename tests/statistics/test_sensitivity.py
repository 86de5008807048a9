"""Replace one row, or one whole person, and check that nothing moves further than it declares."""

from functools import cache
from pathlib import Path

import numpy as np
import pytest
from hostile import hostile_units
from readings import COLUMNS, every_reading, reading_names, rows_of
from scipy.spatial.distance import pdist

from dpqr_torch import statistics as s
from dpqr_torch.statistics.base import compute_all

SEEDS = range(6)
ROUNDING = 1 + 1e-9
NAMES = sorted(every_reading(0))
each_reading = pytest.mark.parametrize("name", NAMES)
each_unit = pytest.mark.parametrize("persons", [False, True], ids=["row", "person"])


@cache
def neighbours(seed, persons):
    """Return each reading, with its values on data sets that differ in one unit at site "b"."""
    rng, readings = np.random.default_rng(seed), every_reading(seed)
    rest = [rng.normal([0] * (COLUMNS + 1) + [2], size=(1 + persons * (k % 3), COLUMNS + 2)) for k in range(12)]
    sources, values = [reading.source for reading in readings.values()], []
    for unit in hostile_units(COLUMNS, seed, persons):
        rows = rows_of([*rest[:4], unit, *rest[4:]], np.arange(13) % 3, persons)
        totals = zip(readings.values(), compute_all(sources, rows), strict=True)
        values.append([reading.read(total) for reading, total in totals])
    return {name: (readings[name], np.array(each)) for name, *each in zip(readings, *values, strict=True)}


def used(reading, values):
    """Return how much of each declared bound the furthest two of these values use."""
    declared, flat = reading.sensitivity, values.reshape(len(values), -1)
    moved = {"entry": np.ptp(flat, axis=0).max(), "l2": pdist(flat[:, np.ptp(flat, axis=0) > 0]).max(initial=0)}
    moved["curves"] = np.sum(np.ptp(values, axis=0).reshape(values.shape[1], -1).max(1) > 1e-12)
    return {
        bound: size / getattr(declared, bound) for bound, size in moved.items() if getattr(declared, bound) < np.inf
    }


def test_every_statistic_and_reading_has_a_case():
    assert set(NAMES) == reading_names()


def test_the_manual_accounts_for_every_statistic_and_reading():
    manual = (Path(__file__).parents[2] / "docs" / "privacy.md").read_text()
    assert [name for name in NAMES if f"`{name}`" not in manual] == []


@each_unit
@each_reading
def test_a_replaced_unit_stays_within_the_declared_sensitivity(name, persons):
    for seed in SEEDS:
        reading, values = neighbours(seed, persons)[name]
        assert values.shape[1:] == reading.shape
        assert np.isfinite(values).all()  # the error would tell of the unit
        assert max(used(reading, values).values()) <= ROUNDING


@each_unit
@each_reading
def test_some_units_come_close_to_each_bound(name, persons):
    """So the test above would fail if a bound were a quarter smaller."""
    found = [used(*neighbours(seed, persons)[name]) for seed in SEEDS]
    assert min(max(each[bound] for each in found) for bound in found[0]) > 0.75


@each_unit
@pytest.mark.parametrize("seed", SEEDS)
def test_an_entry_of_a_sum_is_at_most_the_units_times_the_sensitivity(seed, persons):
    """Masked replies are rounded to whole numbers that have just this much room."""
    sources = [reading for reading in every_reading(seed).values() if isinstance(reading, s.Statistic)]
    bounds = [min(source.sensitivity.entry, source.sensitivity.l2) for source in sources]
    assert all(0 < bound < np.inf for bound in bounds)
    for index, unit in enumerate(hostile_units(COLUMNS, seed, persons)):
        count = [1, 1, 9][(index + seed) % 3]
        totals = compute_all(sources, rows_of([unit] * count, [1] * count, persons))
        for source, total, bound in zip(sources, totals, bounds, strict=True):
            assert abs(total).max() <= count * bound * ROUNDING, type(source).__name__


@pytest.mark.parametrize("size", [1e-60, 1e60])
def test_no_unit_overflows_a_sum_whatever_the_data_s_scale(size):
    every = np.arange(COLUMNS)
    fit = s.Predictor(every, np.full(COLUMNS, size), np.full(COLUMNS, size), np.full(COLUMNS + 1, size))
    weighting = s.Weighting(np.triu(np.full((COLUMNS + 1,) * 2, 1e12)), 2.0, 9.0)
    others = s.Remainders(every, fit.centre, fit.scale, np.full((COLUMNS + 1, COLUMNS), 1e12), 2.0)
    path = s.Path(s.Predictor.constant(-size, s.Counting()), fit, np.array([0.0, 1, 16]), 0.9, size)
    sources = [
        s.Gradients(path, weighting),
        s.LineSlopes(path, weighting, size, 1.0),
        s.Losses(fit, size, 0.9, size, size, size),
        s.KernelHessian(fit, weighting, "logistic", size, 3.0),
        s.PseudoGradient(fit, path.start, fit.centre, fit.scale, 0.9, "gaussian", size, 1.0),
        s.Reach(fit, weighting, np.ones(1)),
        s.WideCurvature(fit, others, size, 3.0),
        s.WideCurvature(fit, s.Weighting(weighting.whitener, np.inf), size, 3.0),
        s.BootstrapTerms(fit, [weighting, others], 0.9, "b", 1, 1.0),
    ]
    units = hostile_units(COLUMNS, 0, persons=True)
    assert all(np.isfinite(total).all() for total in compute_all(sources, rows_of(units, [1] * len(units), True)))


def test_a_row_can_move_a_split_and_its_handicap_together():
    seen = s.Histograms(
        np.arange(1), np.zeros(1), np.ones(1), s.Counting(), split=s.Predictor.constant(0, s.Counting())
    )
    splits, y = s.BestSplits(seen, np.arange(1), 0.5, 5.0, 10.0), np.repeat([-1.0, 1], [20, 5])
    best = [splits.read(seen.compute(s.Rows(np.r_[x, 3 * y[1:]][:, None], y)))[0] for x in (-3, 3)]
    assert best[0] - best[1] == pytest.approx(splits.sensitivity.entry) == 1.5


@pytest.mark.parametrize("lead", [None, "a"])
def test_a_whole_site_that_pulls_one_way_keeps_the_bootstrap_within_its_bound(lead):
    fit, part = s.Predictor(np.arange(1), np.zeros(1), np.ones(1), np.zeros(2)), s.Weighting(np.eye(2), 2.0)
    statistic, sites = s.BootstrapTerms(fit, [part], 0.9, lead, 50, 3.0), np.repeat([0, 1], 50)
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
        ranks = s.ResidualRanks(s.Predictor(np.arange(20), np.zeros(20), np.ones(20), coefficients), np.zeros(1))
        y, sums = coefficients[0] + x @ coefficients[1:], set()
        for count in range(1, 9):
            persons = np.r_[np.zeros(count, int), 1 + np.arange(200)]
            sums.add(ranks.compute(s.Rows(np.r_[x[:count], x], np.r_[np.full(count, np.nan), y], persons))[0, 0])
        assert len(sums) == 1


def test_a_person_stays_one_unit_across_blocks_and_pieces():
    """This person's rows are scattered among the others', and outnumber a block."""
    rng, columns = np.random.default_rng(0), np.arange(70)
    persons = rng.permutation(np.r_[np.arange(3000), np.full(35_000, 1500)])
    fit = s.Predictor.constant(0, s.Counting())
    scores = s.WideScores(fit, s.Remainders(columns, np.zeros(70), np.ones(70), None, 2.0), 0.5)
    x, y = rng.normal(size=(len(persons), 70)), np.ones(len(persons))
    first, second = (scores.compute(s.Rows(np.where(persons[:, None] == 1500, at, x), y, persons)) for at in (-9, 9))
    assert np.linalg.norm(first - second) == pytest.approx(scores.sensitivity.l2)
