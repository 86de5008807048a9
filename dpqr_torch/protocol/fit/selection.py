"""Picking the columns that go with a fit's residuals.

A split divides a column's values in two, by their sign and their size. Its score is the sum of the rows' quantile
scores on one side, less that on the other, so one row moves it by at most twice a quantile score. Sizes are taken
modulo a power of two ("folded"), so the same splits serve a column in any unit.

A gate that can pick takes the columns with the best splits by noisy top-k. That needs no scales, and its cost grows
with the logarithm of the number of columns. Otherwise the gradient on all columns is released.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from dpqr_torch.privacy.asks import Largest, Sum
from dpqr_torch.protocol.describe.scales import Scales
from dpqr_torch.protocol.study import Rounds, Study, ask
from dpqr_torch.statistics import BestSplits, Gradient, Predictor, Remainders, SplitCounts, Weighting
from dpqr_torch.statistics.rows import Floats, Indices

ONE_CELL = 0.85
"""With this fraction of its rows at zero a column is rare, and with as many in another cell it has no split."""

_SPLIT_SLOPE = 0.8  # the mean size of a normal value, and so a split's score over that of the standardised column
_REAL = 1.8  # noise deviations below which a pick's score shows that noise alone has picked it
_BEST_SPLIT = 1.5  # times the luck of the best column, since each has many splits
_RADIUS = 0.8  # of the gradient, in typical row lengths. Among many columns, that is also each row's weight.
_KEPT, _SURE = 0.8, 1.2  # times the luck of the best column: from which an entry is picked, and counts as an effect


@dataclass(frozen=True)
class Picks:
    """The columns picked. `clear` is each one's mean of score times value, beyond what chance and noise explain."""

    columns: Indices
    clear: Floats
    noise: float


@dataclass(frozen=True)
class Search:
    """Looks `among` some columns for those that go with the signs of a `predictor`'s residuals.

    The share of rows below the fit is `quantile`, give or take `imbalance`.
    """

    predictor: Predictor
    among: Indices
    quantile: float
    imbalance: float
    purpose: str


def select(
    study: Study, scales: Scales, search: Search, count: int, share: float, counts: SplitCounts | None = None
) -> Rounds[Picks]:
    count = min(count, len(search.among))
    if study.gate.can_pick:
        return (
            yield from _by_splits(study, counts or split_counts(study, scales, search.predictor), search, count, share)
        )
    return (yield from _by_gradient(study, scales, search, count, share))


def split_counts(study: Study, scales: Scales, predictor: Predictor) -> SplitCounts:
    """Folded cells cannot split a column that lies far from zero for its spread, so it is counted from its centre."""
    columns = np.arange(study.columns)
    centre, scale = scales.of(columns, "centre"), scales.of(columns, "scale")
    if not len(scales.undescribed(columns)):
        return SplitCounts(predictor, centre, centres=True)
    return SplitCounts(predictor, np.where(abs(centre) > 8 * scale, centre, 0), centres=False)


def _chance(study: Study, quantile: float) -> float:
    """Return the mean score that chance gives the best of all columns."""
    return math.sqrt(2 * math.log(4 * study.columns) * quantile * (1 - quantile) / study.mass)


def _by_splits(study: Study, counts: SplitCounts, search: Search, count: int, share: float) -> Rounds[Picks]:
    """An even split scores most by chance, and a lopsided one from the fit's imbalance.

    The difference is taken off the even ones as a handicap, so that a rare dummy can compete.
    """
    mass, chance = study.mass, _chance(study, search.quantile)
    handicap = max(chance - search.imbalance, -chance)
    splits = BestSplits(counts, search.among, search.quantile, handicap * mass, mass)
    picked = yield from ask(Largest(splits, count, share, search.purpose))
    scores, sd = picked.value / mass + handicap, picked.sd / mass  # as if the split were even, which is not released
    real = scores > math.hypot(_REAL * sd, chance)
    clear = np.maximum(scores - _BEST_SPLIT * chance - _REAL * sd, 0)
    return Picks(search.among[picked.at[real]], clear[real] / _SPLIT_SLOPE, sd / _SPLIT_SLOPE)


def _by_gradient(study: Study, scales: Scales, search: Search, count: int, share: float) -> Rounds[Picks]:
    columns = scales.usable(search.among)
    if not len(columns):
        return Picks(columns, np.zeros(0), 0.0)
    along = Remainders(columns, scales.of(columns, "centre"), scales.of(columns, "scale"))
    gradient = Gradient(search.predictor, Weighting(along, _RADIUS * math.sqrt(len(columns))), search.quantile)
    released = yield from ask(Sum(gradient, share, search.purpose))
    scores, sd = abs(released.value) / (_RADIUS * study.mass), released.sd / (_RADIUS * study.mass)
    luck = math.hypot(_chance(study, search.quantile), math.sqrt(2 * math.log(len(columns) + 1)) * sd)
    at = np.argsort(-scores, kind="stable")[:count]
    at = at[scores[at] > _KEPT * luck]
    return Picks(columns[at], np.maximum(scores[at] - _SURE * luck, 0), sd)
