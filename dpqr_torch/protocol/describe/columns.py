"""The rounds that describe columns.

Each is first counted in octaves. One that crowds into a few cells, such as a year, is counted again around
its centre. Those that are mostly zero are counted again without their zeros, which costs far less for each.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from dpqr_torch.privacy.asks import Noisy, Sum
from dpqr_torch.protocol import schedule
from dpqr_torch.protocol.describe.scales import Scales
from dpqr_torch.protocol.describe.summary import Cells, Summary, summarise
from dpqr_torch.protocol.study import Budget, Rounds, Study, ask, nothing, together
from dpqr_torch.statistics import Histograms, NonzeroHistograms
from dpqr_torch.statistics.rows import RESPONSE, WEIGHT, Floats, Indices

LEAST_RESOLUTION = 40
"""For each column's first histogram. With less, a smooth column may not stand out from the noise."""

MOST_RARE = 4
"""So many columns can be too rare to describe, and be handled singly. With more, their effects can add up unseen."""

_SIZES = 2.0 ** np.r_[-72:-12:12, -12:24, 24:73:12]
_OCTAVES = Cells(np.unique(np.r_[-_SIZES, 0, np.nextafter([0, 1], 2), _SIZES]))
# Each closer look's cells within two scales of the centre, and its resolution. Three resolve 1e-7 of an offset.
_ZOOMS = (12, 100), (384, 100), (4000, 300)
_ZOOM_TAIL = 2.0 ** np.r_[1.5:5:0.5, 5:10]
_WANTED = 200  # the resolution that shows a tail of 1% of the rows
_WANTED_FOR_RARE = 600, 15  # and that for a dummy set in 0.7%, with so much more for each further one
_CLEAR = 6  # noise deviations below which a column's other values are counted again without its zeros
_BETWEEN_THEM = 1.5  # noise deviations of ones, on average. With fewer, they may be amounts, for which 1 is no scale.
_FOUND = 0.85  # of a column's mass, that a zoom must show
_WIDER = 3  # times the scale before: a zoom that finds more has merged cells far wider than the column


def describe(study: Study, scales: Scales, columns: Indices, budget: Budget, rounds: int) -> Rounds[None]:
    """Add a summary of each of these columns to `scales`. It spends what it needs of the budget."""
    yield from first_look(study, scales, columns, budget)
    for _ in range(rounds - 1):
        yield from closer_look(study, scales, columns, budget)


def first_look(study: Study, scales: Scales, columns: Indices, budget: Budget) -> Rounds[None]:
    columns = scales.undescribed(columns)
    indicators = columns[np.isin(columns, list(scales.indicators))]
    first_of_kind = {scales.indicators[column]: column for column in indicators[::-1].tolist()}
    ordinary = np.r_[np.setdiff1d(columns, indicators), list(first_of_kind.values())].astype(np.intp)
    yield from together(
        _count_octaves(study, scales, ordinary, np.ones(len(ordinary)), budget) if len(ordinary) else nothing(),
        _count_indicators(study, scales, indicators, first_of_kind, budget) if len(indicators) else nothing(),
    )


def closer_look(study: Study, scales: Scales, columns: Indices, budget: Budget) -> Rounds[None]:
    """Look again at those of these columns that need it. If none does, this takes no round."""
    looks, magnitudes = scales.of(columns, "looks"), scales.of(columns, "magnitude")
    others, noise = 1 - scales.of(columns, "zeros"), scales.of(columns, "noise")
    rare = (others < np.minimum(_CLEAR * noise, 0.5)) & (looks == 0) & (columns >= 0)
    off_the_grid = (magnitudes > 0) & ~rare
    coarse = (scales.of(columns, "coarse") > 0) & ~rare & ~off_the_grid
    parts = [_count_rare(study, scales, columns[rare], budget)] if rare.any() else []
    if off_the_grid.any():
        parts.append(_count_octaves(study, scales, columns[off_the_grid], magnitudes[off_the_grid], budget))
    for depth in range(len(_ZOOMS)):
        if len(own := columns[coarse & (looks == depth)]):
            parts.append(_zoom(study, scales, own, depth, budget))
    yield from together(*parts)


def _count_octaves(study: Study, scales: Scales, columns: Indices, units: Floats, budget: Budget) -> Rounds[None]:
    count = len(columns)
    share = budget.take(study.share_for(_WANTED, count, most=schedule.FIRST_LOOK * budget.left))
    statistic = Histograms(columns, np.zeros(count), units, _OCTAVES.edges, study.counting)
    released = yield from ask(Sum(statistic, share, f"histogram of {_subject(columns)}"))
    for column, unit, counts in zip(columns.tolist(), units, released.value, strict=True):
        found = summarise(_OCTAVES, counts[:-1], counts[-1], released.sd)
        if found.values == 1 and found.centre == 1 and column >= 0:  # a dummy whose zeros are too few to see
            found = replace(_dummy(found.mass, released.sd, found.mass), present=found.present)
        scales[column] = found.moved(0, unit)


def _count_indicators(
    study: Study, scales: Scales, columns: Indices, first_of_kind: dict[tuple[str, ...], int], budget: Budget
) -> Rounds[None]:
    """The schema says that they are dummies, so only their shares are wanted. The first of a kind shows its gaps."""
    kinds = len(first_of_kind)
    share = budget.take(study.share_for(_for_rare(columns) / 2, kinds, most=schedule.INDICATORS * budget.left))
    statistic = NonzeroHistograms(columns, np.zeros(1), kinds, study.counting)
    released = yield from ask(Sum(statistic, share, "shares of the levels"))
    present = {kind: scales[column].present for kind, column in first_of_kind.items()}
    for column, count in zip(columns.tolist(), released.value[:, 1], strict=True):
        own = present[scales.indicators[column]]
        scales[column] = replace(_dummy(count, released.sd, study.mass * max(own, 0.01)), present=own)


def _count_rare(study: Study, scales: Scales, columns: Indices, budget: Budget) -> Rounds[None]:
    """If many columns still show nothing but have ones between them, they are taken for dummies."""
    expected = 1 - scales.of(columns, "zeros") + scales.of(columns, "noise") / 2  # of a row's values that are not zero
    most = min(1 + expected.sum() / 2, len(columns))
    share = budget.take(study.share_for(_for_rare(columns), most, most=schedule.RARE_LOOK * budget.left))
    statistic = NonzeroHistograms(columns, _OCTAVES.edges, most, study.counting)
    earlier = scales.snapshot(columns)
    released = yield from ask(Sum(statistic, share, "histogram of columns that are mostly zero"))
    for (column, before), counts in zip(earlier.items(), released.value, strict=True):
        counts[_OCTAVES.at(0)] = before.mass * before.zeros
        scales[column] = replace(summarise(_OCTAVES, counts, 0, released.sd), present=before.present, looks=1)
    unseen = scales.of(columns, "zeros") == 1
    ones = released.value[unseen][:, _OCTAVES.at(1)].ravel()
    if len(ones) > MOST_RARE and ones.mean() > _BETWEEN_THEM * released.sd:
        for column, count in zip(columns[unseen].tolist(), ones, strict=True):
            dummy = _dummy((count + ones.mean()) / 2, released.sd, earlier[column].mass)
            scales[column] = replace(dummy, present=earlier[column].present)


def _for_rare(columns: Indices) -> float:
    return _WANTED_FOR_RARE[0] + _WANTED_FOR_RARE[1] * len(columns)


def _dummy(count: float, sd: float, mass: float) -> Summary:
    least = min(max(sd, 1) / mass, 0.5)
    return Summary.of_dummy(min(max(count / mass, least), 1 - least))


def _zoom(study: Study, scales: Scales, columns: Indices, depth: int, budget: Budget) -> Rounds[None]:
    cells, wanted = _ZOOMS[depth]
    edges = np.r_[-_ZOOM_TAIL[::-1], np.linspace(-2, 2, cells + 1), _ZOOM_TAIL]
    statistic = Histograms(columns, scales.of(columns, "centre"), scales.of(columns, "scale"), edges, study.counting)
    share = budget.take(study.share_for(wanted, len(columns), most=schedule.ZOOM * budget.left))
    earlier = scales.snapshot(columns)
    released = yield from ask(Sum(statistic, share, f"closer histogram of {_subject(columns)}"))
    for (column, before), counts in zip(earlier.items(), released.value, strict=True):
        found = zoomed(before, edges, Noisy(counts[:-1], released.sd))
        if found.in_one_cell and found.strays and depth:
            found = found.as_two_values()
        if found.in_one_cell and depth + 1 == len(_ZOOMS):  # a constant
            found = replace(found, scale=math.nan, values=1)
        scales[column] = replace(found, looks=before.looks + 1)


def zoomed(before: Summary, edges: Floats, counts: Noisy) -> Summary:
    """Read a closer histogram in the narrowest cells that show nearly all of the mass. If none do, `before` stands."""
    for merged in (1, 4, 16, 64, 256):
        starts = np.arange(0, len(edges) + 1, merged)
        if len(starts) < 8:
            break
        cells, sums = Cells(edges[starts[1:] - 1]), np.add.reduceat(counts.value, starts)
        found = summarise(cells, sums, 0, counts.sd * math.sqrt(merged))
        if found.mass > _FOUND * before.mass and not found.scale > _WIDER:
            found = found.moved(before.centre, before.scale)
            if before.strays > found.strays:
                found = replace(found, strays=before.strays, with_strays=before.with_strays)
            return replace(found, magnitude=0.0, present=before.present, zeros=before.zeros)
    return replace(before, coarse=False, in_one_cell=False)


def _subject(columns: Indices) -> str:
    return {RESPONSE: "the response", WEIGHT: "the weights"}.get(int(columns[0]), "columns")
