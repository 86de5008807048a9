"""Noisy top-k on each column's best split.

It needs no centre or scale, and its cost grows with the logarithm of the number of columns.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from dpqr_torch.protocol import budget
from dpqr_torch.protocol.fit.curvature import towards
from dpqr_torch.protocol.study import Purse, Study
from dpqr_torch.statistics import Balance, BestSplits, Entries, Histograms
from dpqr_torch.statistics.rows import Floats, Indices

SPLIT_SLOPE = 0.8
"""The mean size of a normal value. A split's mean score is this, times the density, times the standardised slope."""

_REAL = 2.0  # noise deviations below which a pick's score shows that noise alone has picked it


@dataclass(frozen=True)
class Picks:
    """The columns picked, with the mean of score times sign for the best split of each.

    `clear` is the part of each that neither chance nor noise explains, and `noise` the deviation of that noise.
    `below` is the share of rows below the fit.
    """

    columns: Indices
    scores: Floats
    clear: Floats
    below: float
    noise: float


def select(
    study: Study,
    seen: Histograms,
    among: Indices,
    quantile: float,
    doubt: float,
    picks: int,
    share: float,
    purpose: str,
) -> Picks:
    """Pick those `among` the columns whose splits go with the signs of the residuals that `seen` is split by.

    The share of rows below the fit is `quantile`, give or take `doubt`. A lopsided split would pick up
    that error, so the share is released first, and takes the level's place. An even split is
    handicapped by what chance gives the best of all columns, and a lopsided one by the error that
    remains. Last, each pick's score is released.
    """
    purse, picks = Purse(share), min(picks, len(among))
    balance = study.gate.gaussian(Balance(seen, among, quantile), purse.part(budget.BALANCE / picks), purpose)
    noise = (balance.sd / study.mass) ** 2 + 1e-30
    below = float(np.clip(quantile - towards(0.0, balance.value[0] / study.mass, doubt**2, noise), 0.005, 0.995))
    luck = math.sqrt(2 * math.log(max(study.columns, 2)) * below * (1 - below) / study.size)
    handicap = study.mass * max(luck - math.sqrt(noise * doubt**2 / (noise + doubt**2)), 0)
    splits = BestSplits(seen, among, below, 4 * handicap, study.mass)

    for_scores = purse.part(budget.PICKED_SCORES)
    picked = study.gate.largest(splits, picks, purse.empty(), purpose)
    picked = picked[np.sort(np.unique(picked % len(among), return_index=True)[1])]  # one sign for each column
    merits, sd = study.gate.gaussian(Entries(splits, picked), for_scores, purpose)
    real = merits + handicap > _REAL * sd
    picked, scores = picked[real], (merits[real] + handicap) / study.mass
    clear = np.maximum(scores - 1.5 * luck - _REAL * sd / study.mass, 0)
    return Picks(
        among[picked % len(among)], np.where(picked < len(among), scores, -scores), clear, below, sd / study.mass
    )
