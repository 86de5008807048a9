"""The statistics against their textbook formulas, and the same on every kind of array and after the wire."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import check_loss
from hostile import EXTREMES, hostile_units
from readings import COLUMNS, SITES, every_reading, reading_names, rows_of
from scipy import sparse, stats
from scipy.integrate import quad

from dpqr_torch import InputError, pseudo_data
from dpqr_torch import statistics as s
from dpqr_torch.statistics import wire
from dpqr_torch.statistics.grids import grid_named
from dpqr_torch.statistics.kernels import KERNELS, kernel_weights

RNG, EVERY, TAU = np.random.default_rng(0), np.arange(3), 0.8
X, Y, WEIGHTS = RNG.normal(1, 2, (400, 3)), RNG.normal(size=400), RNG.lognormal(size=400)
PERSONS = RNG.permutation(np.r_[np.arange(150), RNG.integers(0, 150, 250)])
BETA, OTHER = RNG.normal(size=(2, 4)) / 3
WHITENER, EXPLAINED = RNG.normal(size=(4, 4)) / 2, RNG.normal(size=(4, 3)) / 3
CENTRE, SCALE, EDGES = np.array([1, 0.5, 2]), np.array([2, 3, 1.5]), np.linspace(-2, 2, 7)
DESIGN = np.c_[np.ones(400), (X - CENTRE) / SCALE]


def predictor(coefficients):
    return s.Predictor(EVERY, CENTRE, SCALE, coefficients)


def shortened(vectors, limit):
    return np.array([each * min(1, limit / max(np.linalg.norm(each), 1e-300)) for each in vectors])


def textbook(persons):
    """Return the rows, and pairs of a reading and its value by a plain formula."""
    unit, mass = np.arange(400), np.ones(400)
    if persons:
        unit, mass = PERSONS, np.minimum(WEIGHTS / 2, 1) / np.maximum(np.bincount(PERSONS)[PERSONS], 2)
    counting, site, units = s.Counting(2, 2.0) if persons else s.Counting(), unit % 3, np.unique(unit)
    rows = s.Rows(X, Y, PERSONS if persons else None, WEIGHTS).held_by(SITES, site)
    fit, other = (replace(predictor(each), counting=counting) for each in (BETA, OTHER))
    r, change = Y - DESIGN @ BETA, DESIGN @ (BETA - OTHER)
    score, member, at_site = TAU - (r <= 0), units[:, None] == unit, EVERY[:, None] == site

    weighting, u = s.Weighting(WHITENER, 2.0, 5.0), DESIGN @ WHITENER.T
    length = np.linalg.norm(u, axis=1)
    w = np.min([np.ones(400), 2 / length, 5 / length**2], axis=0)
    shells = np.array([(length > 1) & (length <= 2), length > 2])
    others, z = s.Remainders(EVERY, CENTRE, SCALE, EXPLAINED, 1.5), DESIGN[:, 1:] - DESIGN @ EXPLAINED
    v = np.minimum(1, 1.5 / np.linalg.norm(z, axis=1))
    g, wide_g = member @ (u * (mass * w * score)[:, None]), member @ (z * (mass * v * score)[:, None])
    both, gram = np.c_[g, wide_g], np.einsum("i,ij,ik->jk", mass * w, u, u)
    by_site = shortened([both[units % 3 == k].sum(0) / np.sqrt(max(np.sum(units % 3 == k), 134)) for k in EVERY], 0.4)
    terms = np.r_[by_site[[0, 2]], both[units % 3 == 1]]
    near = stats.norm.pdf(r, scale=0.5 * np.maximum(w * length**2 / 2, 1))

    sizes = np.array([0, 0.3, 2])
    path = s.Path(other, fit, sizes, TAU, 0.2)
    ramps = np.array([np.interp(Y - DESIGN @ OTHER - size * change, [-0.2, 0.2], [TAU - 1, TAU]) for size in sizes])
    lost, left = (each * (TAU - (each <= 0)) for each in (Y - 0.1, r))
    wild = abs(DESIGN @ BETA - 0.1) > 0.5
    losses = np.c_[~wild * (lost - left).clip(-0.3, 0.3) / 0.6, (lost / 0.9).clip(0, 1), score, wild]
    pseudo = (stats.norm.pdf(r, scale=0.3) * -change - score)[:, None] * DESIGN
    ranks = (r[:, None] <= np.r_[EDGES, np.inf]) - TAU

    seen = s.Histograms(EVERY, np.zeros(3), np.ones(3), counting, split=fit)
    cuts = np.r_[-np.inf, seen.grid.edges, np.inf, np.inf]
    counts = np.array([[np.histogram(x[side], cuts, weights=mass[side])[0] for x in X.T] for side in (r <= 0, r > 0)])
    below, values = X[:, :, None] < cuts[1:-1], np.linspace(-1, 2, seen.grid.cells)
    a = np.einsum("i,ijk->jk", mass, below) / mass.sum()
    sums, handicap = np.einsum("i,ijk->jk", mass * score, 1 - 2 * below), 3 * a * (1 - a)
    one, two = seen.grid.code(np.array([1.0, 2.0]))
    zero, radii = seen.grid.code(np.zeros(3)), np.array([0.5, 4.0])
    within = abs(X)[..., None] < [*radii, np.inf]
    layers, matrix = s.Gradients(path, weighting), s.Gram(fit, weighting)
    return rows, [
        (layers, ramps * mass * w @ u),
        (s.Gradient(layers, 1), ramps[1] * mass * w @ u),
        (s.LineSlopes(path, weighting, 0.7, 1.2), [-ramps @ (mass * np.clip(w * change / 0.7, -1.2, 1.2))]),
        (s.Losses(fit, 0.1, TAU, 0.3, 0.9, 0.5), mass @ losses),
        (s.PseudoGradient(fit, other, CENTRE, SCALE, TAU, "gaussian", 0.3, 0.6), mass @ pseudo.clip(-0.6, 0.6)),
        (matrix, gram),
        (s.Triangle(matrix), (gram * np.where(np.eye(4), 1, 2**0.5))[np.triu_indices(4)]),
        (s.Entries(matrix, np.array([1, 15])), [gram[0, 1], gram[3, 3]]),
        (s.KernelHessian(fit, weighting, "gaussian", 0.5, 2.0), u.T * mass * w * near @ u),
        (s.KernelHessian(fit, weighting, "gaussian", 0.5, 2.0, "b"), u.T * mass * w * near * (site == 1) @ u),
        (s.ScoreMoments(fit, weighting, TAU, 0.5), shortened(g, 0.5).T @ shortened(g, 0.5)),
        (s.Reach(fit, weighting, np.array([1.0, 2])), shells * mass @ (u.T / length).T ** 2),
        (s.SiteMeans(fit, weighting, SITES), at_site * mass * w @ u),
        (s.ResidualCounts(fit, EDGES, True), [np.histogram(abs(r), np.r_[-9, EDGES, 99], weights=mass)[0]]),
        (s.ResidualRanks(fit, EDGES, level=TAU), [mass @ ranks]),
        (s.SiteRanks(fit, SITES, EDGES, TAU), at_site * mass @ ranks),
        (s.WideScores(fit, others, TAU), wide_g.sum(0)),
        (s.WideCurvature(fit, others, 0.4, 1.1), mass * (abs(r) <= 0.4) @ shortened(v[:, None] * z**2, 1.1)),
        (s.WideVariance(fit, others, TAU, 0.2), shortened(wide_g**2, 0.2).sum(0)),
        (s.WideLengths(fit, others, radii, TAU), [mass @ ((np.linalg.norm(z, axis=1)[:, None] <= radii) - TAU)]),
        (s.CrossMoments(fit, others, weighting), u.T * mass * w * v @ z),
        (s.BootstrapTerms(fit, [weighting, others], TAU, None, 134, 0.4), by_site.T @ by_site),
        (s.BootstrapTerms(fit, [weighting, others], TAU, "b", 134, 0.4), terms.T @ terms),
        (seen, counts),
        (s.ValueRanks(seen, EVERY, 0.3), np.einsum("i,ijk->jk", mass, below - 0.3)),
        (s.Shares(seen, EVERY, np.tile([0, one, two], (3, 1))), np.c_[mass @ (X < 1), mass @ ((X >= 1) & (X < 2))]),
        (s.DistanceRanks(seen, EVERY, zero, np.zeros(3), radii), np.einsum("i,ijk->jk", mass, within - 0.5)),
        (s.Fullest(seen, EVERY, np.arange(one)), counts.sum(0)[:, :one].max(1)),
        (s.Total(seen, EVERY, values), [mass @ values[np.digitize(X[:, 0], seen.grid.edges)].clip(0, 1)]),
        (s.Balance(seen, EVERY, TAU), [mass @ score]),
        (s.BestSplits(seen, EVERY, TAU, 3, mass.sum()), np.r_[sums - handicap, -sums - handicap].max(1)),
    ]


@pytest.mark.parametrize("persons", [False, True], ids=["rows", "weighted persons"])
def test_every_reading_equals_its_formula(persons):
    rows, pairs = textbook(persons)
    assert {type(reading).__name__ for reading, _ in pairs} == reading_names()
    for reading, expected in pairs:
        found = reading.read(reading.source.compute(rows))
        np.testing.assert_allclose(found, expected, atol=1e-9, err_msg=type(reading).__name__)


def test_site_terms_centre_the_design_and_move_the_fit():
    centres, levels, site = RNG.normal(size=(3, 4)), np.array([-1, 0, 2.0]), PERSONS % 3
    fit = replace(predictor(BETA), sites=s.SiteTerms(SITES, centres, levels))
    gradients, design = s.Gradients(s.Path.at(fit, TAU), s.Weighting(np.eye(4), 1e6)), DESIGN - centres[site]
    found = gradients.compute(s.Rows(X, Y).held_by(SITES[::-1], 2 - site))
    np.testing.assert_allclose(found[0], (TAU - (design @ BETA + levels[site] >= Y)) @ design)


def test_a_row_with_a_gap_or_without_a_positive_weight_adds_nothing_to_a_fit():
    x, y, weights = X.copy(), Y.copy(), np.ones(400)
    x[:3, 1], y[3:6], weights[6:10] = EXTREMES[:3], EXTREMES[:3], [np.nan, np.inf, 0, -1]
    gram = s.Gram(replace(predictor(BETA), counting=s.Counting(1, 1.0)), s.Weighting(np.eye(4), 1e6, 1e12))
    np.testing.assert_allclose(gram.compute(s.Rows(x, y, None, weights)), DESIGN[10:].T @ DESIGN[10:])


@pytest.mark.parametrize("kernel", KERNELS)
def test_kernels_are_densities(kernel):
    area, _ = quad(lambda r: kernel_weights(kernel, np.array([r]), 0.5)[0], -20, 20, points=[-0.5, 0, 0.5])
    assert area == pytest.approx(1)


@pytest.mark.parametrize("kernel", KERNELS)
def test_the_pseudo_gradient_is_least_squares_on_the_pseudo_data(kernel):
    x, y = pseudo_data(DESIGN, Y, BETA, quantile=0.7, bandwidth=0.3, kernel=kernel)
    statistic = s.PseudoGradient(predictor(BETA), predictor(OTHER), CENTRE, SCALE, 0.7, kernel, 0.3, 1e9)
    np.testing.assert_allclose(statistic.compute(s.Rows(X, Y)), x.T @ (x @ OTHER - y), rtol=1e-6)


def test_line_slopes_are_the_derivative_of_the_check_loss():
    path = s.Path(predictor(BETA), predictor(BETA + OTHER), np.array([0.0, 0.3, 2.0]), TAU)
    slopes = s.LineSlopes(path, s.Weighting(np.eye(4), 1e6), 1.0, 1e9).compute(s.Rows(X, Y))[0]

    def loss(size):
        return len(Y) * check_loss(Y - DESIGN @ (BETA + size * OTHER), TAU)

    np.testing.assert_allclose(slopes, [(loss(a + 1e-7) - loss(a)) / 1e-7 for a in path.sizes], rtol=1e-5)


def test_the_quick_lookup_of_a_cell_equals_a_search():
    grid = grid_named("coarse")
    edges = grid.edges.astype(np.float32)
    anything = RNG.integers(0, 2**32, 100_000, np.uint32).view(np.float32)
    values = np.r_[anything, edges, np.nextafter(edges, np.float32(9e9)), np.nextafter(edges, np.float32(-9e9))]
    expected = np.where(np.isfinite(values), np.sum(values[:, None] >= edges, axis=1), grid.cells - 1)
    np.testing.assert_array_equal(grid.code(values), expected)


def statistics_and_units(seed):
    """Return every statistic, and hostile units with their sites. They are persons if the seed is odd."""
    units = hostile_units(COLUMNS, seed, seed % 2)
    queries = [reading for reading in every_reading(seed).values() if isinstance(reading, s.Statistic)]
    return queries, units, np.arange(len(units)) % 3


@pytest.mark.parametrize("seed", range(4))
def test_tensors_sparse_matrices_and_separate_sites_give_the_same_sums(seed):
    queries, units, sites = statistics_and_units(seed)
    rows = rows_of(units, sites, seed % 2)
    whole, before = wire.answer(queries, rows), rows.x.copy()
    apart = sum(wire.answer(queries, rows_of(units[k::3], sites[k::3], seed % 2)) for k in range(3))
    np.testing.assert_allclose(apart, whole, atol=1e-9)
    for convert in (torch.from_numpy, lambda x: sparse.csr_array(x) if x.ndim == 2 else x):
        np.testing.assert_allclose(wire.answer(queries, rows_of(units, sites, seed % 2, convert)), whole, atol=1e-9)
    np.testing.assert_array_equal(rows.x, before)


@pytest.mark.parametrize("persons", [False, True])
def test_a_sum_does_not_depend_on_what_was_asked_before(persons):
    units = hostile_units(COLUMNS, 0, persons)
    sites = np.arange(len(units)) % 3
    used = rows_of(units, sites, persons)
    for seed in (0, 12, 12, 1, 2, 24, 3, 0):
        for query in statistics_and_units(seed)[0]:
            np.testing.assert_array_equal(query.compute(used), query.compute(rows_of(units, sites, persons)))


@pytest.mark.parametrize("seed", range(4))
def test_statistics_cross_the_wire_unchanged(seed):
    queries, units, sites = statistics_and_units(seed)
    rows = rows_of(units, sites, seed % 2)
    answer = wire.answer(wire.decode(wire.encode(queries)), rows)
    assert len(answer) == wire.answer_size(queries)
    for query, total in wire.split(queries, answer).items():
        np.testing.assert_array_equal(total, query.compute(rows))


@pytest.mark.parametrize("text", ['[{"type": "Rows", "x": 1, "y": 2}]', '[{"type": "Counting"}]', "{", "3"])
def test_a_message_can_name_nothing_but_statistics(text):
    with pytest.raises(InputError, match="names a statistic that this version does not have"):
        wire.decode(text)
