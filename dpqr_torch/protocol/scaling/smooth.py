"""The shape of a column without a large tie: its median distance from the median, and then its tails."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from dpqr_torch.protocol import budget
from dpqr_torch.protocol.scaling.around import STRAY, STRAY_DEVIATIONS, Around, Shape, by_side
from dpqr_torch.protocol.scaling.scales import Tail
from dpqr_torch.protocol.study import Purse, Study
from dpqr_torch.statistics import DistanceRanks
from dpqr_torch.statistics.rows import Floats

LEAST_PICK = 14
"""A pick of a median needs this resolution, and two more for each factor e in the number of cells."""

_SURE = 1.6  # times that, at which fewer than one pick in a million strays
_DEVIATION = 1.483  # of a normal law, over its median distance
_SHELLS = 3 * 2.0 ** np.arange(7)  # in such deviations; a normal law has 0.3% beyond the first
_TAILS, _LEAST_TAILS = 200, 42  # the resolution wanted for the tails, and that below which noise would invent some
_SURVEYED = 0.012  # the noise on a shell's share, below which an empty shell speaks for a short tail
_SEEN = 2.5  # noise deviations at which the first shell counts
_DECAY = 0.27  # what a shell is expected to hold, of the one before


def share_for_picks(study: Study, needed: float, count: int, most: float) -> float:
    """Buy the `needed` resolution, at which one pick in a thousand strays, and where it is cheap, a sure one."""
    sure = study.share_for(_SURE * needed, count, most=budget.SURE_PICKS * most)
    return max(study.share_for(needed, count, most=most), sure)


def measure_smooth(study: Study, around: Around, purse: Purse) -> Shape:
    count, edges = len(around.which), around.seen.grid.edges
    radii = 2.0 ** np.arange(math.log2(edges[edges > 1e-40][0]) + 1, math.log2(edges[-1]), 0.125)
    others = float(np.min(around.present - np.where(around.inside > 2 * around.sd, around.inside, 0)))
    needed = (2 * math.log(len(radii)) + LEAST_PICK) / max(others, 0.05)
    share = purse.take(share_for_picks(study, needed, count, most=budget.SPREADS * purse.left))
    ranks = DistanceRanks(around.seen, around.which, around.cell, around.middle, radii)
    # A stray pick that is too small would blow a coefficient up, and one that is too large would only lose it.
    ends = np.r_[radii, np.inf]
    odds = 0.3 * np.log(ends).clip(None, 0) * (study.resolution(share, count) < needed / 1.3)
    odds = odds - 100 * (ends < around.half[:, None])  # a row outside the cell cannot be nearer than that
    found = study.gate.crossing(ranks, share, f"spread of {around.subject}", odds)
    distance = np.r_[0, np.sqrt(radii[1:] * radii[:-1]), np.inf][found]

    # Leaving the median's cell out lengthens the distance. What the cell's width does not explain is a tie.
    finite = np.maximum(distance - 2 / 3 * around.half, distance / 3).clip(radii[0], radii[-1])
    tied = around.inside / around.present - 0.55 * around.half / finite
    tied = np.where(tied > 2 * around.sd / around.present, tied, 0).clip(0, 0.9)
    bulk = _DEVIATION * finite * (1 - tied)
    shift = finite * (around.lean / around.present).clip(-1, 1)
    shape = replace(Shape.unknown(count), shift=shift, scale=bulk, tied=tied)
    share = study.share_for(_TAILS, count, most=budget.TAILS * purse.left)
    if around.subject == "columns" and study.resolution(share, count) >= _LEAST_TAILS:
        shape = _with_tails(study, around, shape, purse.take(share))
    shape.scale = np.where((distance == 0) | np.isinf(distance), distance, shape.scale)
    return shape


def _with_tails(study: Study, around: Around, bulk: Shape, share: float) -> Shape:
    """Add the far rows, which carry most of a skewed column's variance.

    Shells of doubling width are read outwards, each weighed against what the one before suggests. So
    a tail too thin to see is extrapolated, while a cluster beyond a gap, such as a code 999, is stray.
    """
    released = study.gate.gaussian(around.shells(bulk.scale[:, None] * _SHELLS), share, "tails of columns")
    mass = study.mass * around.present[:, None, None]
    outer, sd = by_side(released.value)[:, :, 1:] / mass, released.sd / mass[:, :, 0] + 1e-12
    measured = outer[:, :, :-1]
    shares: Floats = np.zeros(measured.shape)
    expected = np.where(measured[:, :, 0] > _SEEN * sd, measured[:, :, 0], 0)
    for shell in range(measured.shape[2]):
        pooled = expected + (measured[:, :, shell] - expected) * expected**2 / (expected**2 + sd**2)
        shares[:, :, shell] = np.where(pooled > sd / 8, pooled, 0)
        expected = _DECAY * shares[:, :, shell]
    sizes = 1.35 * _SHELLS[:-1]  # most of a shell's rows lie near its inner edge
    shift = (shares[:, 1] - shares[:, 0]) @ sizes
    variance = np.maximum(1 + shares.sum(1) @ sizes**2 - shift**2, 1)
    reach = np.sqrt(1 + shares.sum(1) @ sizes**4) / variance
    cluster = outer[:, :, 1:] > np.maximum(4 * measured, STRAY_DEVIATIONS * sd[:, :, None])
    stray = np.sum(outer[:, :, 1:] * cluster * (_SHELLS[1:] >= STRAY * np.sqrt(variance)[:, None, None]), axis=(1, 2))
    shift, scale = bulk.shift + bulk.scale * shift, bulk.scale * np.sqrt(variance)
    return Shape(shift, scale, reach, bulk.tied, stray, Tail.of(reach, sd[:, 0] < _SURVEYED, may_be_long=True))
