"""The response's location and spread. Both are private quantiles, so it needs no bounds."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dpqr_torch.protocol.medians import MedianCells, find_medians, signed_grid
from dpqr_torch.protocol.study import Purse, Rounds, Study
from dpqr_torch.statistics import LineSlopes, Predictor, ResidualRanks
from dpqr_torch.statistics.rows import Floats, Indices

_MAGNITUDES = 2.0 ** np.r_[-100:-12:2, -12:28:0.25, 28:101:2]
_LOCATION_EDGES = signed_grid(_MAGNITUDES)
_RESOLUTION = 40  # at which a pick on these wide grids lands among the rows
_RELATIVE_SPREADS = 2.0 ** np.arange(-20, 8, 0.125)
_CROWDED = 0.35
_SHIFT_REACH = 64  # in spreads of the response


class Location(NamedTuple):
    """The response's median, and its median distance from that. `spread` is 0 if none was seen.

    `tied` says that many rows hold exactly the median.
    """

    median: float
    spread: float
    tied: bool


def locate(study: Study, purse: Purse) -> Rounds[Location]:
    """Find the median and the spread. Rows tied at the median do not count towards the spread."""

    def ranks(_: Indices, origin: Floats, unit: Floats, edges: Floats) -> ResidualRanks:
        return ResidualRanks(Predictor.constant(origin[0]), 0.5, unit[0] * edges)

    def crowded(cells: MedianCells) -> np.ndarray:
        return cells.inside > _CROWDED * cells.present + cells.sd

    for_spread = purse.take(0.35 * purse.size)
    cells = yield from find_medians(
        study, ranks, 1, _LOCATION_EDGES, crowded, purse, _RESOLUTION, "locate the response"
    )
    purse.left += for_spread
    median, tied = float(cells.middle[0]), bool(crowded(cells)[0])
    present = cells.present[0] - tied * (cells.inside[0] + 3 * cells.sd[0])
    if tied and present * study.resolution(0.9 * purse.left) < _RESOLUTION / 2:
        return Location(median, 0.0, tied)
    share = purse.take(study.share_for(_RESOLUTION / max(present, 1e-6), most=purse.left if tied else for_spread))
    sizes = ResidualRanks(Predictor.constant(median), 0.5, _MAGNITUDES, tied * 1.1 * float(cells.half_width[0]))
    yield [sizes]
    return Location(median, pick_value(study, sizes, share, "spread of the response"), tied)


def pick_value(study: Study, ranks: ResidualRanks | LineSlopes, share: float, purpose: str) -> float:
    """Release where a rising curve crosses zero, as the middle of its cell."""
    cell = study.gate.crossing(ranks, share, purpose)[0]
    return float(ranks.edges[np.clip([cell - 1, cell], 0, len(ranks.edges) - 1)].mean())


def shift_to(
    study: Study, predictor: Predictor, quantile: float, near: float, far: float, share: float
) -> Rounds[float]:
    """Return a quantile of the residuals, on a grid as fine as `near` that reaches well past `far`.

    A pick at a tail level drifts to the grid's end unless the budget resolves the tail's rows, so
    the level is moved inwards as far as that takes.
    """
    least_tail = min(0.5, 6 / study.resolution(share))
    level = float(np.clip(quantile, least_tail, 1 - least_tail))
    end = np.arcsinh(_SHIFT_REACH * max(near, far) / near)
    ranks = ResidualRanks(predictor, level, near * np.sinh(np.linspace(-end, end, 600)))
    yield [ranks]
    return pick_value(study, ranks, share, f"move the intercept to quantile {quantile:g}")


def residual_spread(
    study: Study, predictor: Predictor, quantile: float, location: Location, share: float
) -> Rounds[float]:
    """Return the bandwidth of a fit of which nothing is known yet."""
    if not location.spread:
        return 0.0
    sizes = ResidualRanks(predictor, near_mass(quantile), location.spread * _RELATIVE_SPREADS, beyond=-1.0)
    yield [sizes]
    return pick_value(study, sizes, share, "bandwidth")


def near_mass(quantile: float) -> float:
    """Return the fraction of residuals that lie within the bandwidth, fewer for a tail level."""
    return min(0.5, 1.5 * min(quantile, 1 - quantile))
