"""Private medians with no bounds given: pick a cell of a wide grid, and zoom in while it is crowded."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dpqr_torch.protocol.study import Purse, Rounds, Study
from dpqr_torch.statistics import Statistic
from dpqr_torch.statistics.rows import Floats, Indices

MAX_ROUNDS = 4
_COMMON_VALUES = np.array([-1.0, 0.0, 1.0, 2.0])  # each gets a cell of its own, which needs no zoom
_ZOOM_CELLS = 512
_ZOOM_OVERLAP = 0.01  # keeps a value on a cell's edge inside the next grid
_PICK_SHARE = 0.6  # of a round's budget; the rest measures the chosen cell
_LEAST_RESOLUTION = 9


@dataclass
class MedianCells:
    """For each variable, the cell (`lower`, `upper`] that was picked for its median.

    `below`, `inside` and `above` are noisy fractions of all rows. `sd` is their noise, and is
    infinite where the budget allowed no look at all.
    """

    lower: Floats
    upper: Floats
    below: Floats
    inside: Floats
    above: Floats
    sd: Floats
    common: Floats  # 1 where the cell holds one of the common values alone

    @property
    def present(self) -> Floats:
        return self.below + self.inside + self.above

    @property
    def middle(self) -> Floats:
        return (self.lower + self.upper) / 2

    @property
    def half_width(self) -> Floats:
        return (self.upper - self.lower) / 2


def signed_grid(magnitudes: Floats) -> Floats:
    """Return edges at plus and minus these magnitudes, and closely around each common value."""
    margin = np.maximum(1e-12 * abs(_COMMON_VALUES), 1e-40)
    edges = np.setdiff1d(np.r_[-magnitudes, magnitudes], _COMMON_VALUES)
    return np.sort(np.r_[edges, _COMMON_VALUES - margin, _COMMON_VALUES + margin])


def find_medians(
    study: Study,
    ranks: Callable[[Indices, Floats, Floats, Floats], Statistic],
    count: int,
    edges: Floats,
    crowded: Callable[[MedianCells], np.ndarray],
    purse: Purse,
    resolution: float,
    purpose: str,
) -> Rounds[MedianCells]:
    """Find the medians of `count` variables, zooming in on those whose cell is `crowded`.

    `ranks(variables, origin, unit, edges)` builds the rank curves. The first variable is always
    looked at if it is the only one, however small the budget.
    """
    cells = MedianCells(*np.zeros((7, count)))
    cells.sd[:] = np.inf
    which, origin, unit = np.arange(count), np.zeros(count), np.ones(count)
    for zoom in range(MAX_ROUNDS):
        picks = len(which) / _PICK_SHARE
        share = study.share_for(resolution, picks, most=0.55 * purse.left)
        if study.resolution(share, picks) < _LEAST_RESOLUTION and (zoom or count > 1):
            break
        curves = ranks(which, origin, unit, edges)
        yield [curves]
        purse.take(share)
        cell = study.gate.crossing(curves, share * _PICK_SHARE, purpose)
        cell = cell.clip(1, len(edges) - 1)
        at = np.stack([cell - 1, cell, np.full_like(cell, len(edges))], axis=1)
        heights = study.gate.gaussian_at(curves, at, share * (1 - _PICK_SHARE), purpose)
        left, right, half = heights.value.T / study.rows
        half = half.clip(0, 0.5)
        half[half > 0.5 - 2 * heights.sd / study.rows] = 0.5  # no sign of missing values

        lower, upper = origin + unit * edges[cell - 1], origin + unit * edges[cell]
        cells.lower[which], cells.upper[which] = lower, upper
        cells.below[which], cells.inside[which], cells.above[which] = half + left, right - left, half - right
        cells.sd[which] = heights.sd / study.rows
        if not zoom:
            cells.common[:] = (abs(cells.middle[:, None] - _COMMON_VALUES) < cells.half_width[:, None]).any(1)

        which = which[(crowded(cells) & (cells.common == 0))[which]]
        if not len(which):
            break
        origin, unit = cells.lower[which], 2 * cells.half_width[which]
        edges = np.linspace(-_ZOOM_OVERLAP, 1 + _ZOOM_OVERLAP, _ZOOM_CELLS)
    return cells
