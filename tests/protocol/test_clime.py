"""The working-set CLIME against the whole programme in plain cvxpy."""

import cvxpy as cp
import numpy as np
import pytest

from dpqr_torch.protocol.inference.clime import clime, clime_rows
from dpqr_torch.simulation.designs import paper_design


def plain_row(matrix, tolerance, row):
    w = cp.Variable(len(matrix))
    problem = cp.Problem(cp.Minimize(cp.norm1(w)), [cp.norm_inf(matrix @ w - np.eye(len(matrix))[row]) <= tolerance])
    return problem.solve(solver=cp.CLARABEL)


@pytest.mark.parametrize(
    ("rows", "size", "noise", "tolerance"), [(200, 8, 0, 0.05), (60, 70, 0, 0.25), (300, 50, 0.1, 0.1)]
)
def test_it_reaches_the_optimum_of_the_whole_programme(rows, size, noise, tolerance):
    x, extra = paper_design(rows, size).x.astype(float), np.random.default_rng(0).normal(0, noise, (size, size))
    matrix, wanted = x.T @ x / rows + (extra + extra.T) / 2, np.array([0, 3, size - 1])
    solution, feasible = clime_rows(matrix, tolerance, wanted)
    assert feasible.all()
    assert abs(solution @ matrix - np.eye(size)[wanted]).max() <= tolerance + 1e-4
    np.testing.assert_allclose(abs(solution).sum(1), [plain_row(matrix, tolerance, row) for row in wanted], rtol=1e-4)


def test_an_infeasible_row_is_zero_and_flagged():
    matrix = np.array([[1.0, 1, 0], [1, 1, 0], [0, 0, 2]])
    solution, feasible = clime(matrix, 0.1)
    assert plain_row(matrix, 0.1, 0) == np.inf
    assert feasible.tolist() == [False, False, True]
    np.testing.assert_allclose(solution, np.diag([0, 0, 0.45]), atol=1e-7)
