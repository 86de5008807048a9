"""The statistics against their textbook formulas."""

import numpy as np
import pytest
from helpers import check_loss
from scipy.integrate import quad

from dpqr_torch import pseudo_data
from dpqr_torch import statistics as s
from dpqr_torch.statistics.kernels import KERNELS, kernel_weights

RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(400, 3)), RNG.normal(size=400)
DESIGN, ROWS = np.c_[np.ones(400), X], s.Rows(X, Y)
UNWEIGHTED = s.Weighting(np.eye(4), 1e6, 1e12)
BETA, OTHER = RNG.normal(size=(2, 4)) / 3


def predictor(coefficients):
    return s.Predictor(np.arange(3), np.zeros(3), np.ones(3), coefficients)


@pytest.mark.parametrize("kernel", KERNELS)
def test_kernels_are_densities(kernel):
    area, _ = quad(lambda r: kernel_weights(kernel, np.array([r]), 0.5)[0], -20, 20, points=[-0.5, 0, 0.5])
    assert area == pytest.approx(1)


@pytest.mark.parametrize("kernel", KERNELS)
def test_the_pseudo_gradient_is_least_squares_on_the_pseudo_data(kernel):
    x, y = pseudo_data(DESIGN, Y, BETA, quantile=0.7, bandwidth=0.3, kernel=kernel)
    statistic = s.PseudoGradient(predictor(BETA), predictor(OTHER), np.zeros(3), np.ones(3), 0.7, kernel, 0.3, 1e9)
    np.testing.assert_allclose(statistic.compute(ROWS), x.T @ (x @ OTHER - y), rtol=1e-6)


def test_line_slopes_are_the_derivative_of_the_check_loss():
    sizes = np.array([0.0, 0.3, 2.0])
    slopes = s.LineSlopes(predictor(BETA), UNWEIGHTED, 0.8, OTHER, 1.0, 1e9, sizes).compute(ROWS)[0, :-1]

    def loss(size):
        return len(Y) * check_loss(Y - DESIGN @ (BETA + size * OTHER), 0.8)

    np.testing.assert_allclose(slopes, [(loss(a + 1e-7) - loss(a)) / 1e-7 for a in sizes], rtol=1e-5)


def test_gradient_and_gram_are_plain_sums_when_nothing_is_clipped():
    score = 0.8 - (Y <= DESIGN @ BETA)
    np.testing.assert_allclose(s.Gradient(predictor(BETA), UNWEIGHTED, 0.8).compute(ROWS), DESIGN.T @ score)
    np.testing.assert_allclose(s.Gram(predictor(BETA), UNWEIGHTED, np.inf).compute(ROWS), DESIGN.T @ DESIGN)


@pytest.mark.parametrize("lead", [None, "b"])
def test_bootstrap_terms_are_those_of_the_paper(lead):
    sites = np.repeat([0, 1, 2], [100, 170, 130])
    g = DESIGN * (0.8 - (Y <= DESIGN @ BETA))[:, None]
    by_site = [g[sites == site].sum(0) / np.sqrt(np.sum(sites == site)) for site in range(3)]
    terms = np.array(by_site if lead is None else [by_site[0], by_site[2], *g[sites == 1]])
    statistic = s.BootstrapTerms(predictor(BETA), [UNWEIGHTED], 0.8, lead, 100, 1e6)
    pooled = statistic.compute(s.Rows(X, Y).held_by("abc", sites))
    apart = sum(statistic.compute(s.Rows(X[sites == k], Y[sites == k]).held_by(name)) for k, name in enumerate("abc"))
    np.testing.assert_allclose(pooled, terms.T @ terms)
    np.testing.assert_allclose(apart, pooled)


@pytest.mark.parametrize("layout", [np.ascontiguousarray, np.asfortranarray, lambda x: x.astype(np.float32)])
def test_selection_scores_are_sums_of_rounded_ramps(layout):
    x = layout(np.random.default_rng(1).normal(size=(40_001, 70)).round(1))
    y, centre, width = x[:, 0] + np.sin(np.arange(len(x))), np.linspace(-1, 1, 70), np.linspace(0.2, 2, 70)
    contrast = (x > centre + width / 2) * 1.0 - (x <= centre - width / 2)
    contrast[:, 5] = np.where(abs(x[:, 5] - centre[5]) > width[5], 1, -1)
    statistic = s.SelectionScores(s.Predictor.constant(0), s.Contrasts(centre, width, np.array([5])), 0.3)
    np.testing.assert_allclose(statistic.compute(s.Rows(x, y)), (0.3 - (y <= 0)) @ contrast, atol=1e-6)
