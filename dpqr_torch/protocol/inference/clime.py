"""CLIME on a released matrix: for each row, the least l1 norm with |w H - e| <= tolerance in every entry."""

from __future__ import annotations

import numpy as np

from dpqr_torch.statistics.rows import Floats, Indices

_SOLVE_WHOLE = 24  # up to this size, a working set saves nothing
_GROWTH = 8  # indices that join a working set at a time, at least
_PENALTY = 1e6  # for passing the tolerance; a row that needs a larger l1 norm counts as infeasible
_SLACK = 1e-6
_BATCH_ENTRIES = 20_000


def clime(matrix: Floats, tolerance: float) -> tuple[Floats, np.ndarray]:
    """Return the symmetrised solution, and which rows were feasible. The others are zero."""
    rows, feasible = clime_rows(matrix, tolerance, np.arange(len(matrix)))
    return (rows + rows.T) / 2, feasible


def clime_rows(matrix: Floats, tolerance: float, wanted: Indices) -> tuple[Floats, np.ndarray]:
    """Solve the `wanted` rows exactly, each on a working set of its variables and constraints.

    A set grows by the constraints that its solution breaks and the variables that its dual asks
    for. When there are none, the solution is optimal for the whole programme.
    """
    size = len(matrix)
    solution, feasible = np.zeros((len(wanted), size)), np.ones(len(wanted), bool)
    start = size if size <= _SOLVE_WHOLE else 3
    sets = {row: np.union1d([j], np.argsort(-abs(matrix[j]))[:start]) for row, j in enumerate(wanted)}
    while sets:
        entries = np.cumsum([len(members) ** 2 for members in sets.values()])
        count = max(1, int(np.searchsorted(entries, _BATCH_ENTRIES)))
        batch = list(sets)[:count]
        solved = _solve_restricted(matrix, tolerance, [sets[row] for row in batch], wanted[batch])
        for row, (weights, dual) in zip(batch, solved, strict=True):
            members = sets.pop(row)
            broken = abs(weights @ matrix[members] - (np.arange(size) == wanted[row])) - tolerance
            urgency = np.maximum(broken, abs(dual @ matrix[members]) - 1)
            urgency[members] = 0
            joining = np.argsort(-urgency)[: max(_GROWTH, len(members) // 2)]
            if len(joining := joining[urgency[joining] > _SLACK]):
                sets[row] = np.union1d(members, joining)
            elif broken.max() > 10 * _SLACK:
                feasible[row] = False
            else:
                solution[row, members] = np.where(abs(weights) > _SLACK, weights, 0.0)
    return solution, feasible


def _solve_restricted(
    matrix: Floats, tolerance: float, sets: list[Indices], own: Indices
) -> list[tuple[Floats, Floats]]:
    """Solve several small programmes as one, and return the primal and dual solution of each."""
    import cvxpy as cp
    from scipy.sparse import block_diag

    blocks = block_diag([matrix[np.ix_(members, members)] for members in sets], format="csr")
    unit = np.concatenate([members == j for members, j in zip(sets, own, strict=True)]).astype(float)
    plus, minus, excess = (cp.Variable(len(unit), nonneg=True) for _ in range(3))
    error = blocks @ (plus - minus) - unit
    limits = [error <= tolerance + excess, -error <= tolerance + excess]
    cp.Problem(cp.Minimize(cp.sum(plus + minus + _PENALTY * excess)), limits).solve(solver=cp.HIGHS)
    ends = np.cumsum([len(members) for members in sets])[:-1]
    primal, dual = plus.value - minus.value, limits[0].dual_value - limits[1].dual_value
    return list(zip(np.split(primal, ends), np.split(dual, ends), strict=True))
