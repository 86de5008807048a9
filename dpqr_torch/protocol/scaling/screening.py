"""Finding the few columns that need care, at a cost that grows with their number and not with all columns'."""

from __future__ import annotations

import math

import numpy as np

from dpqr_torch.protocol import budget
from dpqr_torch.protocol.scaling.describing import FULL
from dpqr_torch.protocol.study import Purse, Study
from dpqr_torch.statistics import Entries, Fullest, Histograms
from dpqr_torch.statistics.rows import Floats, Indices

MOSTLY = 0.5
"""A column that is missing in more than this share of the rows draws a warning."""

_MEASURE = 25  # the resolution at which a picked column's share is measured


def crowded_columns(study: Study, seen: Histograms, among: Indices, purse: Purse) -> tuple[Indices, bool]:
    """Return the columns that selection's grid cannot split, such as years, and whether those are all of them."""
    cells = np.flatnonzero(~seen.grid.is_point)
    found, _, complete = _fuller_than(study, seen, among, cells, FULL, purse, "columns far from zero")
    return found, complete


def mostly_missing(study: Study, seen: Histograms, purse: Purse) -> tuple[Indices, Floats]:
    """Return the columns that are mostly missing, and the share of each that is."""
    missing = np.array([seen.grid.cells - 1])
    return _fuller_than(study, seen, seen.columns, missing, MOSTLY, purse, "columns that are mostly missing")[:2]


def _fuller_than(
    study: Study, seen: Histograms, among: Indices, cells: Indices, bar: float, purse: Purse, purpose: str
) -> tuple[Indices, Floats, bool]:
    """Pick the fullest columns in batches that double, until a batch has one that is not above the bar."""
    found, shares, count = among[:0], np.zeros(0), 1
    pick = 2 * (math.log(max(len(among), 1)) + 2)  # so that half of all rows outweigh the luck of the others
    while len(among):
        count = min(count, len(among))
        most = budget.SCREENING_BATCH * purse.left
        picking, measuring = (study.share_for(each, count, most=most) for each in (pick, _MEASURE))
        if study.resolution(picking, count) < pick / 2:
            return found, shares, not len(found)
        fullest = Fullest(seen, among, cells)
        picked = study.gate.largest(fullest, count, purse.take(picking), purpose)
        mass = study.gate.gaussian(Entries(fullest, picked), purse.take(measuring), purpose)
        above = mass.value > bar * study.mass + mass.sd
        found, shares = np.r_[found, among[picked[above]]], np.r_[shares, (mass.value[above] / study.mass).clip(0, 1)]
        among, count = np.delete(among, picked), 2 * count
        if not above.all():
            break
    return found, shares, True
