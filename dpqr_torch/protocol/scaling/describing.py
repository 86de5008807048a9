"""A column's centre and scale, from its histogram.

A private median comes first, and the shares of rows at and around it. They tell three kinds apart.
A smooth column is measured by `smooth.py`, and one with many rows at its median by `tied.py`. One
that crowds into a cell of the grid, such as a year, is counted again on a finer grid.
"""

from __future__ import annotations

import math

import numpy as np

from dpqr_torch.protocol import budget
from dpqr_torch.protocol.scaling.around import Around, Shape
from dpqr_torch.protocol.scaling.scales import Scales
from dpqr_torch.protocol.scaling.smooth import LEAST_PICK, measure_smooth, share_for_picks
from dpqr_torch.protocol.scaling.tied import measure_tied
from dpqr_torch.protocol.study import Purse, Rounds, Study
from dpqr_torch.statistics import Histograms, Shares, ValueRanks
from dpqr_torch.statistics.rows import RESPONSE, Floats, Indices

ZOOMS = 3
"""Each resolves ten more bits, so an offset can be about 1e9 times the spread."""

FULL = 0.85
"""A column with this share of its rows in one cell has no useful split."""

_CROWDED = 0.6  # a cell that holds this share of a column hides too much of its spread
_WIDER = 1.5  # half-widths of that cell, from which a scale comes from the other rows
_LOPSIDED = 0.3  # the lean from which a pick is no median
_TIED = 0.2  # of the rows at one value, from which a median distance misleads
_AT_ZERO = 0.33  # of the rows at zero, from which zero takes the median's place
_SHARES = 18  # the resolution of the shares, which tells the kinds apart
_LIKELY = 5.0  # the prior log odds of a value with its own cell, such as 0, when the median falls in a gap
_MISSING = 3.5  # noise deviations at which missing values count


def describe(
    study: Study, scales: Scales, columns: Indices, purse: Purse, seen: Histograms | None = None, zooms: int = ZOOMS
) -> Rounds[None]:
    """Set the centre and scale of these columns. One whose rows hardly vary, for this budget, stays unknown.

    `seen` is a histogram of them that the gate holds already.
    """
    if len(columns) and seen is None:
        seen = scales.histograms(columns, study.counting)
        yield [seen]
    depth = 0
    while seen is not None and len(columns):
        columns, origin, unit = _read(study, scales, seen, columns, purse, depth, last=depth >= zooms)
        if len(columns):
            seen, depth = Histograms(columns, origin, unit, study.counting, "fine"), depth + 1
            yield [seen]


def _read(
    study: Study, scales: Scales, seen: Histograms, columns: Indices, purse: Purse, depth: int, last: bool
) -> tuple[Indices, Floats, Floats]:
    """Describe the columns that this histogram resolves. Return the others, with where to look for them."""
    order = np.argsort(seen.columns)
    which = order[np.searchsorted(seen.columns, columns, sorter=order)]
    origin, unit = seen.origin[which], seen.unit[which]
    if (around := _locate(study, seen, which, purse)) is None:
        return columns[:0], origin[:0], unit[:0]

    full = around.inside > np.where(around.half == 0, _TIED, _CROWDED) * around.present + (around.half == 0) * around.sd
    crowded = full & (around.half > 0) & (not last)
    split = around.inside < FULL * around.present  # so the rows outside the cell may set the scale, as a dummy's do
    shape = Shape.unknown(len(columns))
    # Deep in a zoom, a pick that has fallen beside a tie would give a scale that is thousands of times too small.
    smooth = ~full & ((depth < 2) | (abs(around.lean) < _LOPSIDED * around.present))
    for kind, measure in ((smooth, measure_smooth), (full & (split | ~crowded), measure_tied)):
        if len(at := np.flatnonzero(kind & (around.present > _MISSING * around.sd))):
            shape.fill(at, measure(study, around.only(at), purse))
    crowded &= ~(shape.scale > _WIDER * around.half)
    shape.scale[crowded] = np.nan

    known = np.isfinite(shape.scale) & (shape.scale > 0)
    scales.median[columns], scales.present[columns] = origin + unit * around.middle, around.present
    scales.centre[columns] = scales.median[columns] + unit * np.where(known, shape.shift, 0)
    scales.scale[columns] = np.where(known, unit * shape.scale, np.nan)
    scales.reach[columns], scales.tied[columns] = np.where(known, shape.reach, 1), shape.tied
    scales.stray[columns], scales.tail[columns] = shape.stray, shape.tail
    if seen.grid_name == "fine":
        scales.origin[columns] = scales.centre[columns]
        scales.unit[columns] = np.where(known, scales.scale[columns], unit)

    off_the_grid = ~known & ~np.isnan(shape.scale) & (seen.grid_name == "coarse") & (not last)
    # The cells at the grid's ends and beside zero span many magnitudes, which the fine grid has as it stands.
    zoomed = (
        crowded & (around.half < 0.9 * abs(around.middle)) & (around.cell > 0) & (around.cell < len(seen.grid.edges))
    )
    origin, unit = np.where(zoomed, scales.median[columns], origin), np.where(zoomed, 3 * unit * around.half, unit)
    again = crowded | off_the_grid
    return columns[again], origin[again], unit[again]


def _locate(study: Study, seen: Histograms, which: Indices, purse: Purse) -> Around | None:
    """Pick each column's median cell, and release the shares around it. The response gets a look at any budget."""
    grid, subject = seen.grid, "the response" if seen.columns[0] == RESPONSE else "columns"
    beside_ties = 1 + (seen.grid_name == "fine" and subject == "columns")  # a crowded column often has one
    needed = beside_ties * (2 * math.log(grid.cells) + LEAST_PICK)
    share = share_for_picks(study, needed, len(which), budget.MEDIANS * purse.left)
    if study.resolution(share, len(which)) < LEAST_PICK and subject == "columns":
        return None
    odds = _LIKELY * grid.is_point
    cell = study.gate.crossing(ValueRanks(seen, which), purse.take(share), f"median of {subject}", odds)

    zero, end = (np.full_like(cell, at) for at in (grid.code(np.zeros(1))[0], grid.cells - 1))
    bounds = np.sort(np.c_[0 * cell, cell, cell + 1, zero, zero + 1, end, end + 1])
    share = purse.take(study.share_for(_SHARES, len(which), most=budget.TIES_AND_GAPS * purse.left))
    released = study.gate.gaussian(Shares(seen, which, bounds), share, f"ties and gaps in {subject}")
    shares, sd = released.value / study.mass, released.sd / study.mass + 1e-12

    def between(low: Indices, high: Indices) -> Floats:
        starts, ends = bounds[:, :-1], bounds[:, 1:]
        return np.sum(shares * ((low[:, None] <= starts) & (starts < ends) & (ends <= high[:, None])), axis=1)

    missing = between(end, end + 1)
    present = (1 - np.where(missing > _MISSING * sd, missing, 0)).clip(0, 1)
    # Beside a mass at zero lies a gap of very many cells, and a median or a spread that falls there says nothing.
    cell = np.where(between(zero, zero + 1) > np.maximum(_AT_ZERO * present, _MISSING * sd), zero, cell)
    edges = np.r_[2 * grid.edges[0], grid.edges, 2 * grid.edges[-1]]
    lower, upper = edges[cell], np.where(grid.is_point[cell], edges[cell], edges[cell + 1])
    lean, inside = between(cell + 1, end) - between(0 * cell, cell), between(cell, cell + 1)
    return Around(seen, which, subject, sd, cell, (lower + upper) / 2, (upper - lower) / 2, lean, inside, present)
