"""The block of columns that the estimates are adjusted for, where the budget does not allow all of them."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from dpqr_torch.protocol import budget
from dpqr_torch.protocol.fit.selection import SPLIT_SLOPE, select
from dpqr_torch.protocol.fit.working import WorkingFit
from dpqr_torch.protocol.inference.variance import Omitted
from dpqr_torch.protocol.scaling.describing import describe
from dpqr_torch.protocol.scaling.scales import Scales
from dpqr_torch.protocol.study import Purse, Rounds, Study
from dpqr_torch.statistics import Predictor
from dpqr_torch.statistics.rows import Indices

_POWER_FOR_A_MATRIX = 3.5  # d columns need this times d^1.5, or the noise on their Gram matrix rivals its eigenvalues
_MOST_COLUMNS = 256  # beyond this, drawing the noise for their matrices takes minutes
_NEIGHBOURS = (2, 6)  # for each target, at least and at most
_HIDDEN = 30  # so that, with two fifths of the columns in the block, one noise deviation is allowed for
_OMITTED = 4  # how many of the strongest omitted effects are looked at


def affordable_columns(power: float) -> int:
    """Return how many columns the estimates can be adjusted for."""
    return min(int((power / _POWER_FOR_A_MATRIX) ** (2 / 3)), _MOST_COLUMNS)


def neighbours(
    study: Study, scales: Scales, targets: Indices, taken: Indices, room: int, purse: Purse
) -> Rounds[Indices]:
    """Pick, for each target, the columns outside `taken` that go with it most, and find their scales.

    It is selection with the target in the response's place. Adjusting for both what predicts the
    response and what predicts the target is the double selection of Belloni, Chernozhukov and Hansen.
    """
    each, everything = int(np.clip(room // max(len(targets), 1), *_NEIGHBOURS)), np.arange(study.columns)
    splits = [Predictor.constant(scales.centre[target], study.counting, int(target)) for target in targets]
    seen = [scales.histograms(everything, study.counting, split) for split in splits]
    picked = taken[:0]
    if seen:
        yield [*seen]
    for histograms in seen:
        if len(among := np.setdiff1d(everything, np.r_[taken, picked])):
            share = purse.part((1 - budget.NEIGHBOUR_SCALES) / len(seen))
            picks = select(study, histograms, among, 0.5, 0.5, each, share, "neighbours of a target")
            picked = np.r_[picked, picks.columns]
    if len(picked):
        yield from describe(study, scales, scales.unknown(picked), purse, seen[0], zooms=1)
    return scales.usable(picked)


def omitted_effects(study: Study, scales: Scales, fit: WorkingFit, quantile: float, share: float) -> Rounds[Omitted]:
    """Return the root mean square of what the strongest columns outside the block would add to the fit.

    It counts what stands clear of chance and noise. It also returns what that noise may hide, which is
    little if the block holds nearly all columns, or if very few of them were needed.
    """
    study, everything = replace(study, mass=fit.mass), np.arange(study.columns)
    if not len(among := np.setdiff1d(everything, fit.predictor.columns)):
        return Omitted(0.0, 0.0)
    seen = scales.histograms(everything, study.counting, fit.predictor)
    yield [seen]
    picks = select(study, seen, among, quantile, fit.imbalance, _OMITTED, share, "effects outside the block")
    inside, slope = 1 - len(among) / study.columns, SPLIT_SLOPE * fit.density
    return Omitted(math.hypot(*picks.clear) / slope, _HIDDEN * inside**2 * (1 - inside) ** 3 * picks.noise / slope)
