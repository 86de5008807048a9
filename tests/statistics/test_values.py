"""The statistics against their textbook formulas, and the same on every kind of array and after the wire."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from catalogue import COLUMNS, EVERY, SITES, concrete_names, every_statistic, rows_of
from helpers import check_loss
from hostile import EXTREMES, hostile_units
from scipy import sparse, stats
from scipy.integrate import quad

from dpqr_torch import InputError, pseudo_data
from dpqr_torch import statistics as s
from dpqr_torch.statistics import wire
from dpqr_torch.statistics.base import unpacked
from dpqr_torch.statistics.kernels import KERNELS, kernel_weights
from dpqr_torch.statistics.rows import RESPONSE, WEIGHT

RNG, TAU = np.random.default_rng(0), 0.8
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


def triangle(matrix):
    return (matrix * np.where(np.eye(len(matrix)), 1, 2**0.5))[np.triu_indices(len(matrix))]


def histogram(values, masses, edges=EDGES):
    return np.histogram(values, np.r_[-np.inf, edges, np.inf], weights=masses)[0]


def folded_cell(value):
    """Return a value's cell: by sign, by octave modulo 8, and by the third of its octave."""
    if not math.isfinite(value):
        return 49
    if abs(value) < 2.0**-126:
        return 48
    mantissa, exponent = math.frexp(abs(value))
    third = int(np.digitize(2 * mantissa, [1.25, 1.625]))
    return (24 if value < 0 else 0) + 3 * ((exponent + 126) % 8) + third


class Textbook:
    """Some rows and a fit. Each method returns pairs of a statistic and its value by a plain formula."""

    def __init__(self, persons):
        self.unit, self.share, self.weight, counting = np.arange(400), np.ones(400), np.ones(400), s.Counting()
        if persons:
            self.unit, self.share = PERSONS, 1 / np.maximum(np.bincount(PERSONS)[PERSONS], 2)
            self.weight, counting = np.minimum(WEIGHTS, 3) / 2, s.Counting(2, 2.0, 3.0)
        self.site, self.mass = self.unit % 3, self.share * np.minimum(self.weight, 1)
        self.rows = s.Rows(X, Y, PERSONS if persons else None, WEIGHTS).held_by(SITES, self.site)
        self.fit, self.residuals = replace(predictor(BETA), counting=counting), Y - DESIGN @ BETA
        self.score = TAU - (self.residuals <= 0)
        self.weighting, self.u = s.Weighting(s.Whitened(WHITENER), 2.0, 5.0), DESIGN @ WHITENER.T
        self.length = np.linalg.norm(self.u, axis=1)
        self.w = np.min([self.weight, 2 / self.length, 5 / self.length**2], axis=0)
        self.others, self.z = s.Remainders(EVERY, CENTRE, SCALE, EXPLAINED.T), DESIGN[:, 1:] - DESIGN @ EXPLAINED

    def gradients(self):
        fit, r, share, step = self.fit, self.residuals, self.share, OTHER - BETA
        smooth, multiples, change = s.Gradient(fit, self.weighting, TAU, 0.2), np.array([0, 0.3, 2]), DESIGN @ step
        ramps = np.array([np.interp(r - multiple * change, [-0.2, 0.2], [TAU - 1, TAU]) for multiple in multiples])
        fitted = DESIGN @ BETA
        lost, left = (each * (TAU - (each <= 0)) for each in (Y - 0.1, r))
        wild = abs(fitted - 0.1) > 0.5
        at_limit = ((Y <= -0.5) & (fitted <= -0.2)) | ((Y >= 0.6) & (fitted >= 0.3))
        saved = np.where(wild, 0, (lost - left).clip(-0.3, 0.3) / 0.6)
        losses = np.c_[saved, (lost / 0.9).clip(0, 1), self.score, wild, at_limit] * s.Losses.EMPHASIS
        pseudo = (self.weight * (stats.norm.pdf(r, scale=0.3) * change - self.score))[:, None] * DESIGN
        return [
            (s.Gradient(fit, self.weighting, TAU), self.score * share * self.w @ self.u),
            (smooth, ramps[0] * share * self.w @ self.u),
            (s.LineSlopes(smooth, step, multiples, 0.7), ramps @ (share * np.clip(self.w * change / 0.7, -1, 1))),
            (s.Losses(fit, 0.1, TAU, 0.3, 0.9, 0.5, -0.5, 0.6, 0.3), self.mass @ losses),
            (
                s.PseudoGradient(fit, predictor(OTHER), CENTRE, SCALE, TAU, "gaussian", 0.3, 0.6),
                share @ pseudo.clip(-0.6, 0.6),
            ),
        ]

    def moments_of_rows(self):
        fit, weighting, u, z, weights = self.fit, self.weighting, self.u, self.z, self.share * self.w
        hessian = s.Hessian(fit, weighting, weighting.along, s.Window("gaussian", 0.5, 2.0))
        deviation = 2 * 0.5 * stats.norm.pdf(0)  # so that a peak of 1 has the area of the box
        near = 2 * 0.5 * stats.norm.pdf(self.residuals, scale=deviation * np.maximum(self.w * self.length**2 / 2, 1))
        widening = np.maximum(self.w * np.linalg.norm(z**2, axis=1) / 1.1, 1)
        in_box = (abs(self.residuals) <= 0.4 * widening) / widening
        return [
            (s.Gram(fit, weighting), triangle(np.einsum("i,ij,ik->jk", weights, u, u))),
            (hessian, triangle(u.T * weights * near @ u)),
            (replace(hessian, site="b"), triangle(u.T * weights * near * (self.site == 1) @ u)),
            (s.Curvatures(fit, weighting, self.others, s.Window("uniform", 0.4, 1.1)), weights * in_box @ z**2),
            (s.CrossMoments(fit, weighting, self.others, 1.5), u.T * weights @ shortened(z, 1.5)),
        ]

    def moments_of_units(self):
        units, wide = np.unique(self.unit), s.Gradient(self.fit, s.Weighting(self.others, 1.5), TAU)
        scores = s.ScoreMoments((s.Gradient(self.fit, self.weighting, TAU), wide))
        by_row = np.c_[self.u * self.w[:, None], shortened(self.z * self.weight[:, None], 1.5)]
        g = (units[:, None] == self.unit) * self.share * self.score @ by_row
        at_sites = [g[units % 3 == site] for site in range(3)]
        by_site = shortened([each.sum(0) / np.sqrt(max(len(each), 134)) for each in at_sites], 0.4)
        with_lead = np.r_[by_site[[0, 2]], at_sites[1]]
        return [
            (scores, triangle(g.T @ g)),
            (s.ScoreVariances(wide, 0.2), shortened(g[:, 4:] ** 2, 0.2).sum(0)),
            (s.BootstrapTerms(scores, None, 134, 0.4), triangle(by_site.T @ by_site)),
            (s.BootstrapTerms(scores, "b", 134, 0.4), triangle(with_lead.T @ with_lead)),
        ]

    def histograms(self):
        fit, mass, share, counting = self.fit, self.mass, self.share, self.fit.counting
        lengths, radii = self.weight * self.length, np.array([1.0, 2])
        shells = np.array([(lengths >= 1) & (lengths < 2), lengths >= 2]) * share
        single = {RESPONSE: Y, WEIGHT: WEIGHTS}
        return [
            (s.Histograms(EVERY, CENTRE, SCALE, EDGES, counting), [[*histogram(x, mass), 0] for x in DESIGN.T[1:]]),
            *(
                (s.Histograms(np.array([at]), np.zeros(1), np.ones(1), EDGES, counting), [[*histogram(x, mass), 0]])
                for at, x in single.items()
            ),
            (s.NonzeroHistograms(EVERY, EDGES, 2.0, counting), [histogram(x, mass) * (2 / 3) ** 0.5 for x in X.T]),
            (s.ResidualCounts(fit, EDGES), histogram(self.residuals, mass)),
            (s.ResidualCounts(fit, EDGES, sizes=True), histogram(abs(self.residuals), mass)),
            (s.CompleteRows(fit), [share.sum()]),
            (s.CompleteRows(fit, SITES), [share[self.site == site].sum() for site in range(3)]),
            (s.Lengths(fit, self.weighting.along, radii, False), shells.sum(1)[:, None]),
            (s.Lengths(fit, self.weighting.along, radii, True), shells @ (self.u / self.length[:, None]) ** 2),
        ]

    def splits(self):
        mass, layers = self.mass, np.array([self.residuals <= 0, self.residuals > 0]) * self.mass
        halves, folded = s.SplitCounts(self.fit, CENTRE, centres=True), s.SplitCounts(self.fit, CENTRE, centres=False)
        above, cells = X > CENTRE, np.vectorize(folded_cell)(X - CENTRE)
        in_cell = cells[..., None] == np.arange(50)

        def worth(side):
            share = mass @ side / mass.sum()
            return abs(mass * self.score @ (2 * side - 1)) - 4 * 3 * share * (1 - share)

        signs = [cells // 24 == sign for sign in (0, 1)]
        arcs = [sign & ((cells - first) % 24 < 12) for sign in signs for first in range(24)]
        best = np.max([worth(side) for side in [*arcs, *signs, cells == 48]], axis=0)
        return [
            (halves, np.einsum("li,ijk->ljk", layers, above[..., None] == np.arange(3))),
            (folded, np.einsum("li,ijk->ljk", layers, in_cell)),
            (s.BestSplits(halves, EVERY, TAU, 3, mass.sum()), worth(above)),
            (s.BestSplits(folded, EVERY[::-1], TAU, 3, mass.sum()), best[::-1]),
            (s.FullestCells(folded, EVERY), np.einsum("i,ijk->jk", mass, in_cell).max(1)),
        ]


@pytest.mark.parametrize("persons", [False, True], ids=["rows", "weighted persons"])
def test_every_statistic_and_kind_of_scores_equals_its_formula(persons):
    book = Textbook(persons)
    pairs = book.gradients() + book.moments_of_rows() + book.moments_of_units() + book.histograms() + book.splits()
    assert {type(kind).__name__ for kind, _ in pairs} == concrete_names(s.Statistic, s.Scores)
    for kind, expected in pairs:
        found = kind.read(kind.source.compute(book.rows)) if isinstance(kind, s.Scores) else kind.compute(book.rows)
        np.testing.assert_allclose(found, expected, atol=1e-9, err_msg=type(kind).__name__)


def test_zeros_and_gaps_have_cells_of_their_own():
    x, counting = np.array([[0, 1], [0, np.nan], [-1, 1], [np.inf, 0], [0, 0]]), s.Counting()
    rows, both, edges = s.Rows(x, np.ones(5)), np.arange(2), np.zeros(1)
    assert s.Histograms(both, np.zeros(2), np.ones(2), edges, counting).compute(rows).tolist() == [[1, 3, 1], [0, 4, 1]]
    nonzero = s.NonzeroHistograms(both, edges, 1.0, counting).compute(rows)
    np.testing.assert_allclose(nonzero, [[0.5**0.5, 0], [0, 1 + 0.5**0.5]])
    zeros = s.FullestCells(s.SplitCounts(s.Predictor.constant(0, counting), np.zeros(2), False), both, zeros=True)
    assert zeros.read(zeros.source.compute(rows)).tolist() == [3, 2]


def plain_gradient(fit):
    return s.Gradient(fit, s.Weighting(s.Whitened(np.eye(fit.size)), 1e6), TAU)


@pytest.mark.parametrize("intercepts", [s.Intercepts(sites=SITES), s.Intercepts(dummies=(3, 4))], ids=["site", "level"])
def test_each_site_or_level_has_an_intercept_of_its_own(intercepts):
    group, coefficients = PERSONS % 3, np.r_[-1, 0, 2, BETA[1:]]
    design = np.c_[np.eye(3)[group], DESIGN[:, 1:]]
    rows = s.Rows(np.c_[X, design[:, 1:3]], Y).held_by(SITES[::-1], 2 - group)
    found = plain_gradient(replace(predictor(coefficients), intercepts=intercepts)).compute(rows)
    np.testing.assert_allclose(found, (TAU - (design @ coefficients >= Y)) @ design)


def test_a_row_whose_fit_is_censored_adds_nothing_and_a_censored_response_is_far_away():
    fit, y, fitted = replace(predictor(BETA), lowest=-0.3, highest=0.4), Y.clip(-0.3, 0.4), DESIGN @ BETA
    within, seen = (fitted > -0.3) & (fitted < 0.4), y == Y
    assert 50 < within.sum() < 350
    np.testing.assert_allclose(plain_gradient(fit).compute(s.Rows(X, y)), within * (TAU - (y <= fitted)) @ DESIGN)
    sizes = s.ResidualCounts(fit, np.array([99.0]), sizes=True).compute(s.Rows(X, y))
    assert sizes.tolist() == [np.sum(within & seen), np.sum(within & ~seen)]


def test_a_row_with_a_gap_or_without_a_positive_weight_adds_nothing_to_a_fit():
    x, y, weights = np.c_[X, np.ones(400), np.zeros(400)], Y.copy(), np.ones(400)
    x[:3, 1], y[3:6], weights[6:10] = EXTREMES[:3], EXTREMES[:3], [np.nan, np.inf, 0, -1]
    x[10, 3], x[11:13, 4] = np.nan, [1, np.nan]
    fit = replace(predictor(BETA), counting=s.Counting(1, 1.0, required=(3,), excluded=(4,)))
    gram = s.Gram(fit, s.Weighting(s.Whitened(np.eye(4)), 1e6, 1e12))
    np.testing.assert_allclose(unpacked(gram.compute(s.Rows(x, y, None, weights))), DESIGN[13:].T @ DESIGN[13:])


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
    slopes = s.LineSlopes(plain_gradient(predictor(BETA)), OTHER, np.array([0.0, 0.3, 2.0]), 100.0)

    def loss(multiple):
        return len(Y) * check_loss(Y - DESIGN @ (BETA + multiple * OTHER), TAU)

    falls = [(loss(multiple) - loss(multiple + 1e-7)) / 1e-7 for multiple in slopes.multiples]
    np.testing.assert_allclose(100 * slopes.compute(s.Rows(X, Y)), falls, rtol=1e-5)


def test_the_quick_lookup_of_a_cell_equals_its_definition():
    edges = np.outer([1, 1.25, 1.625], 2.0 ** np.arange(-126, 127, 7)).astype(np.float32).ravel()
    anything = np.random.default_rng(0).integers(0, 2**32, 5000, np.uint32).view(np.float32)
    values = np.r_[anything, edges, -edges, np.nextafter(edges, np.float32(0)), np.float32([0, np.inf])]
    counts = s.SplitCounts(s.Predictor.constant(0, s.Counting()), np.zeros(len(values)), centres=False)
    cells = counts.compute(s.Rows(values[None], np.ones(1)))[1].argmax(1)
    assert cells.tolist() == [folded_cell(value) for value in values.tolist()]


def statistics_and_units(seed):
    """Return every statistic, and hostile units with their sites. They are persons if the seed is odd."""
    units = hostile_units(COLUMNS, seed, seed % 2)
    return list(every_statistic(seed).values()), units, np.arange(len(units)) % 3


@pytest.mark.parametrize("seed", range(6))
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
    for seed in (0, 12, 12, 1, 2, 24, 3, 4, 5, 0):
        for query in statistics_and_units(seed)[0]:
            np.testing.assert_array_equal(query.compute(used), query.compute(rows_of(units, sites, persons)))


@pytest.mark.parametrize("seed", range(6))
def test_statistics_cross_the_wire_unchanged(seed):
    queries, units, sites = statistics_and_units(seed)
    rows = rows_of(units, sites, seed % 2)
    answer = wire.answer(wire.decode(wire.encode(queries)), rows)
    assert len(answer) == wire.answer_size(queries)
    for query, total in zip(queries, wire.split(queries, answer), strict=True):
        np.testing.assert_array_equal(total, query.compute(rows))


@pytest.mark.parametrize("text", ['[{"type": "Rows", "x": 1, "y": 2}]', '[{"type": "Counting"}]', "{", "3"])
def test_a_message_can_name_nothing_but_statistics(text):
    with pytest.raises(InputError, match="names a statistic that this version does not have"):
        wire.decode(text)
