"""Replace one row, and check that no statistic moves further than it declares."""

import inspect

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from dpqr_torch import statistics as s
from dpqr_torch.privacy.gate import ROUNDING_MARGIN
from dpqr_torch.statistics import wire
from dpqr_torch.statistics.kernels import KERNELS

COLUMNS = 4
ALL = np.arange(COLUMNS)
EXTREMES = [np.nan, np.inf, -np.inf, 1e300, -1e300, 1.7e308, 5e-324, 0.0, 1.0, -1.0]
VALUE = st.one_of(st.sampled_from(EXTREMES), st.floats(-6, 6), st.floats())
ROW = st.lists(VALUE, min_size=COLUMNS + 1, max_size=COLUMNS + 1)


def examples(seed):
    """Return one statistic of every kind, with random public parameters."""
    rng = np.random.default_rng(seed)
    tau = rng.choice([0.02, 0.3, 0.5, 0.9])
    centre, scale = rng.normal(size=COLUMNS), 10 ** rng.uniform(-0.5, 0.5, COLUMNS)
    fit, other = (s.Predictor(ALL[1:], centre[1:], scale[1:], rng.normal(size=COLUMNS)) for _ in range(2))
    radius = rng.uniform(0.5, 4)
    weighting = s.Weighting(rng.normal(size=(COLUMNS, COLUMNS)), radius, radius**2 * rng.uniform(1, 3))
    edges = np.linspace(-3, 3, 9)
    kernel, contrasts = str(rng.choice(list(KERNELS))), s.Contrasts(centre, scale, ALL[:1])
    targets = s.Weighting(rng.normal(size=(2, COLUMNS)), 1.5, 2.25, outer=rng.choice([None, weighting]))
    others = s.Remainders(ALL[:3], centre[:3], scale[:3], rng.normal(size=(COLUMNS, 3)), radius, radius**2)
    return [
        s.KernelHessian(fit, targets, kernel, 10 ** rng.uniform(0, 3), rng.choice([None, "all"])),
        s.ScoreMoments(fit, targets),
        s.ContrastSums(contrasts, ALL[:2]),
        s.NeighbourScores(contrasts, ALL[:2], rng.uniform(-1, 1, 2)),
        s.WideScores(fit, others, tau),
        s.WideSquares(fit, others),
        s.WideCurvature(fit, others, kernel, 10 ** rng.uniform(0, 3)),
        s.CrossMoments(fit, others, weighting),
        s.BootstrapTerms(fit, [targets, others], tau, rng.choice([None, "all"]), int(rng.choice([1, 21, 400])), 0.6),
        s.ResidualCounts(fit, edges),
        s.ColumnCounts(ALL, centre, scale, edges),
        s.ColumnRanks(ALL, centre, scale, edges),
        s.ResidualRanks(fit, tau, edges, rng.choice([None, 0.5])),
        s.LineSlopes(fit, weighting, tau, rng.normal(size=COLUMNS), rng.uniform(0.05, 1), 1.5, edges + 3),
        s.SelectionScores(fit, contrasts, tau),
        s.Gradient(fit, weighting, tau, rng.choice([0.0, 0.7])),
        s.Gram(fit, weighting, rng.choice([np.inf, 0.8])),
        s.PseudoGradient(fit, other, centre, scale, tau, kernel, 0.4, rng.uniform(0.2, 3)),
    ]


KINDS = [type(statistic).__name__ for statistic in examples(0)]
LOOSER = {"CrossMoments": 0.3, "BootstrapTerms": 0.4}  # their bounds add up parts that no one row attains together
each_kind = pytest.mark.parametrize("kind", range(len(KINDS)), ids=KINDS)


def rows_of(table):
    return s.Rows(table[:, :-1], table[:, -1])


def used_fraction(statistic, first, second):
    """Return how much of the declared sensitivity the change from one table to the other uses."""
    change = statistic.compute(rows_of(first)) - statistic.compute(rows_of(second))
    assert np.isfinite(change).all()
    declared = statistic.sensitivity
    return max(abs(change).max() / declared.entry, np.linalg.norm(change) / declared.l2)


def test_every_statistic_is_covered():
    kinds = [name for name in s.__all__ if inspect.isclass(kind := getattr(s, name)) and issubclass(kind, s.Statistic)]
    assert sorted(kinds) == sorted([*KINDS, "Statistic"])


@each_kind
@given(seed=st.integers(0, 10**6), old=ROW, new=ROW)
def test_one_replaced_row_stays_within_the_declared_sensitivity(kind, seed, old, new):
    rest = np.random.default_rng(seed).normal(size=(20, COLUMNS + 1))
    assert used_fraction(examples(seed)[kind], np.r_[rest, [old]], np.r_[rest, [new]]) <= ROUNDING_MARGIN


@each_kind
def test_the_worst_rows_found_come_close_to_the_bound_and_do_not_pass_it(kind):
    """So the declared bound is neither too small, nor so large that the test above cannot fail."""
    rng, worst = np.random.default_rng(0), 0
    for seed in range(12):
        statistic = examples(seed)[kind]
        rows = rng.normal(size=(60, 1, COLUMNS + 1)) * 10 ** rng.uniform(-1, 2, (60, 1, COLUMNS + 1))
        sums = np.array([statistic.compute(rows_of(row)).ravel() for row in np.r_[rows, -rows]])
        changes, declared = sums[:, None] - sums, statistic.sensitivity
        worst = max(worst, abs(changes).max() / declared.entry, np.linalg.norm(changes, axis=2).max() / declared.l2)
    assert LOOSER.get(KINDS[kind], 0.8) < worst <= ROUNDING_MARGIN


@each_kind
def test_sums_agree_across_splits_tensors_and_the_wire(kind):
    table = np.random.default_rng(1).normal(size=(300, COLUMNS + 1))
    table[:10, 2], table[10:20, -1] = EXTREMES, EXTREMES
    before = table.copy()
    for seed in range(4):
        statistic = examples(seed)[kind]
        whole = statistic.compute(rows_of(table))
        parts = sum(statistic.compute(rows_of(part)) for part in np.split(table, [1, 120]))
        if not isinstance(statistic, s.BootstrapTerms):  # which has a term for each site
            np.testing.assert_allclose(parts, whole, atol=1e-9)
        np.testing.assert_allclose(statistic.compute(rows_of(torch.from_numpy(table))), whole, atol=1e-9)
        np.testing.assert_array_equal(wire.decode(wire.encode([statistic]))[0].compute(rows_of(table)), whole)
    np.testing.assert_array_equal(table, before)


def test_a_message_cannot_name_other_code():
    with pytest.raises(KeyError):
        wire.decode('[{"type": "Rows", "x": 1, "y": 2}]')


@pytest.mark.parametrize("lead", [None, "a"])
def test_a_whole_site_that_pulls_one_way_keeps_the_bootstrap_within_its_bound(lead):
    fit, part = s.Predictor(ALL[:1], np.zeros(1), np.ones(1), np.zeros(2)), s.Weighting(np.eye(2), 2.0, 1e9)
    statistic, sites = s.BootstrapTerms(fit, [part], 0.9, lead, 50, 3.0), np.repeat([0, 1], 50)
    worst = 0
    for agreeing in range(51):
        x, y = np.full((100, 1), 100.0), np.r_[np.ones(50 + agreeing), np.full(50 - agreeing, np.nan)]
        before = statistic.compute(s.Rows(x, y).held_by("ab", sites))
        x = np.where(np.arange(100)[:, None] == 50, -x, x)
        worst = max(worst, np.linalg.norm(statistic.compute(s.Rows(x, y).held_by("ab", sites)) - before))
    assert 0.5 < worst / statistic.sensitivity.l2 <= 1
