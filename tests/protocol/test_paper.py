"""Algorithms 1 and 2."""

import math

import numpy as np
import pytest
import torch
from helpers import check_loss, coefficients, exact_fit, raw_table

from dpqr_torch import InputError, PaperOptions, PrivateQuantileRegressor, noisy_hard_threshold, pseudo_data
from dpqr_torch.simulation.designs import paper_design

X, Y, TRUTH = paper_design(6000, 20, errors="normal")
DESIGN = np.c_[np.ones(6000), X]


def fitted(x=X, y=Y, scaling="none", epsilon=math.inf, max_nonzero=5, bound=None, **options):
    return PrivateQuantileRegressor(
        method="paper", paper_options=PaperOptions(**options), scaling=scaling, epsilon=epsilon,
        max_nonzero=max_nonzero, coefficient_bound=bound, random_state=0,
    ).fit(x, y)  # fmt: skip


def test_without_noise_it_is_the_printed_iteration():
    beta = start = TRUTH + 0.2 * (TRUTH != 0)
    for _ in range(2):
        x, y = pseudo_data(DESIGN, Y, beta, bandwidth=0.4, kernel="logistic")
        for _ in range(3):
            beta = beta - 0.5 * x.T @ (x @ beta - y) / len(y)
            beta[1 + np.argsort(abs(beta[1:]))[:-7]] = 0
            beta[1:] = beta[1:].clip(-4.5, 4.5)
    options = {"outer_steps": 2, "inner_steps": 3, "step_size": 0.5, "bandwidth": 0.4, "kernel": "logistic"}
    fit = fitted(max_nonzero=7, bound=4.5, start=start, clip=1e6, **options)
    np.testing.assert_allclose(coefficients(fit), beta, atol=1e-7)


def test_without_noise_it_matches_an_exact_lp():
    fit = fitted()
    best = exact_fit(X[:, :5], Y, 0.5)
    assert check_loss(Y - fit.predict(X), 0.5) < 1.005 * check_loss(Y - DESIGN[:, :6] @ best, 0.5)


def test_a_private_fit_peels_once_in_each_inner_step():
    fit = fitted(epsilon=4, outer_steps=3, inner_steps=4)
    assert [release.count for release in fit.privacy_.releases if release.mechanism == "laplace-max"] == [5] * 12
    assert np.linalg.norm(coefficients(fit) - TRUTH) < 0.3


def test_it_works_on_raw_columns():
    x, y, slopes = raw_table()
    np.testing.assert_allclose(fitted(x, y, "auto", 8, 7, outer_steps=3, inner_steps=3).coef_, slopes, rtol=0.2)


def test_a_start_of_the_wrong_length_is_refused():
    with pytest.raises(InputError, match="start needs 21 numbers"):
        fitted(start=[0, 1])


def test_least_squares_on_pseudo_data_is_a_newton_step():
    start = TRUTH + 0.05
    x, y = pseudo_data(torch.tensor(DESIGN), torch.tensor(Y), torch.tensor(start), bandwidth=0.2)
    residuals = Y - DESIGN @ start
    weights = np.exp(-((residuals / 0.2) ** 2) / 2) / (0.2 * math.sqrt(2 * math.pi))
    newton = start - np.linalg.solve((DESIGN.T * weights) @ DESIGN, DESIGN.T @ ((residuals <= 0) - 0.5))
    np.testing.assert_allclose(torch.linalg.solve(x.T @ x, x.T @ y), newton, atol=1e-8)


def test_noisy_hard_threshold_keeps_the_largest_entries():
    values = torch.tensor([0.1, -5, 0, 3, 0.2])
    kept = noisy_hard_threshold(values, 2, epsilon=1, delta=1e-6, sensitivity=1e-3)
    assert kept.dtype == torch.float32
    assert kept.nonzero().ravel().tolist() == [1, 3]
    assert 0 < (kept - values)[[1, 3]].abs().max() < 0.5
    assert noisy_hard_threshold([1, -3, 2], 1, epsilon=math.inf, delta=1e-6, sensitivity=1).tolist() == [0, -3, 0]
    with pytest.raises(InputError, match="finite"):
        noisy_hard_threshold([np.nan], 1, epsilon=1, delta=1e-6, sensitivity=1)
