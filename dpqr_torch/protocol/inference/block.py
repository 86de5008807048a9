"""The block of columns that the estimates are adjusted for, where the budget does not allow all of them.

It holds the sparse fit's columns, the targets, and the columns that predict each target best. That is the
double selection of Belloni, Chernozhukov and Hansen.
"""

from __future__ import annotations

import numpy as np

from dpqr_torch.protocol import schedule
from dpqr_torch.protocol.describe.columns import first_look
from dpqr_torch.protocol.describe.scales import Scales
from dpqr_torch.protocol.fit.selection import Search, select
from dpqr_torch.protocol.inference.targets import Request
from dpqr_torch.protocol.study import Budget, Rounds, Study, together
from dpqr_torch.statistics import Predictor
from dpqr_torch.statistics.rows import Indices

_FOR_A_MATRIX = 3.5  # d columns need a resolution of this times d^1.5, or noise rivals their eigenvalues
_MOST_COLUMNS = 256  # beyond this, drawing the noise for their matrices takes minutes
_SMALL_BLOCK = 0.2  # of the affordable columns: a block that cannot be all of them is kept small, for short intervals
_NEIGHBOURS = (2, 6)  # for each target, at least and at most


def affordable_columns(full_resolution: float) -> int:
    """Return how many columns the estimates can be adjusted for."""
    return min(int((full_resolution / _FOR_A_MATRIX) ** (2 / 3)), _MOST_COLUMNS)


def choose_block(
    study: Study, scales: Scales, request: Request, support: Indices, wide: bool, budget: Budget
) -> Rounds[tuple[Indices, Indices]]:
    """Return the block, and the targets' columns that stay outside it. If they are `wide`, most do."""
    block = np.union1d(support, request.whole if wide else request.columns)
    targets = block if request.selected else np.intersect1d(block, request.columns)
    room = int(_SMALL_BLOCK * affordable_columns(study.full_resolution)) - len(block)
    near = yield from _neighbours(study, scales, scales.usable(targets), block, room, budget)
    yield from first_look(study, scales, near, budget)
    block = scales.usable(np.r_[block, near])
    return block, scales.usable(np.setdiff1d(request.columns, block))


def _neighbours(
    study: Study, scales: Scales, targets: Indices, taken: Indices, room: int, budget: Budget
) -> Rounds[Indices]:
    """Select with each target in the response's place."""
    among = np.setdiff1d(np.arange(study.columns), taken)
    if not len(among) or not len(targets):
        return among[:0]
    each, share, parts = int(np.clip(room // len(targets), *_NEIGHBOURS)), budget.part(schedule.NEIGHBOURS), []
    for target in targets.tolist():
        summary = scales[target]
        below = max(summary.zeros, 0.5) if summary.values > 2 else float(np.clip(summary.zeros, 0.01, 0.99))
        predictor = Predictor.constant(summary.median if summary.values > 2 else summary.centre, study.counting, target)
        search = Search(predictor, among, below, 0.1, "neighbours of a target")
        parts.append(select(study, scales, search, each, share / len(targets)))
    return np.unique(np.concatenate([picks.columns for picks in (yield from together(*parts))]))
