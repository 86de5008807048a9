"""The one place that answers for the columns which an estimate is not adjusted for.

Whatever kept a column out of the block, it ends here. Either its effect gets an allowance, or the intervals
are withheld. Only a column that is nearly always missing is left out of the target itself, with a warning.
"""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np

from dpqr_torch.privacy.asks import Largest, Sum
from dpqr_torch.protocol import schedule
from dpqr_torch.protocol.describe.scales import LEAST_PRESENT, Scales
from dpqr_torch.protocol.fit.estimate import Estimate
from dpqr_torch.protocol.fit.selection import Search, select
from dpqr_torch.protocol.fit.thresholding import Sparsity
from dpqr_torch.protocol.study import Budget, Rounds, Study, ask, nothing, together
from dpqr_torch.statistics import CompleteRows, Counting, FullestCells, Predictor, SplitCounts
from dpqr_torch.statistics.rows import Indices

_STRONGEST = 4  # how many of the strongest omitted effects are looked at
_ALIGNMENT = 0.3  # the correlation allowed for between a target's direction and the effects seen outside the block
_HIDDEN = 30  # so that, with two fifths of the columns in the block, one noise deviation is allowed for
_RARE = 0.85  # the fraction of zeros from which a column may be a category's level
_MOST_RARE = 4  # with more such columns outside the block, their effects can add up unseen
_EXCLUDED_RESOLUTION = 70  # which measures the next to a fifth
_MOST_EXCLUDED = 0.1  # of the rows, for being non-zero in a column that is too rare to describe


@dataclass(frozen=True)
class Omitted:
    """The `bias` to allow for in the slope of a standardised column, and the columns whose effect has no bound."""

    bias: float = 0.0
    unbounded: Indices = field(default_factory=lambda: np.zeros(0, np.intp))


def outside(study: Study, scales: Scales, fit: Estimate, mixed: set[int]) -> Indices:
    """Return the columns that the target is adjusted for, and the fit is not."""
    others = np.setdiff1d(np.arange(study.columns), [*fit.columns, *mixed, *fit.predictor.counting.excluded]).astype(
        np.intp
    )
    constant = (scales.of(others, "values") == 1) & (scales.of(others, "zeros") < 1)
    return others[(scales.of(others, "present") > LEAST_PRESENT) & ~constant]


def omitted(
    study: Study, scales: Scales, fit: Estimate, quantile: float, sparsity: Sparsity, budget: Budget
) -> Rounds[Omitted]:
    among, excluded = outside(study, scales, fit, sparsity.mixed), np.array(fit.predictor.counting.excluded, np.intp)
    bias, unseen, too_many_excluded = yield from together(
        _bias(study, scales, fit, quantile, among, budget.part(schedule.OMITTED)) if len(among) else nothing(0.0),
        _unseen(study, scales, fit, among, sparsity.set_aside, budget) if len(among) else nothing(among),
        _excludes_many(
            study,
            fit.predictor.counting,
            budget.take(study.share_for(_EXCLUDED_RESOLUTION, 2, most=schedule.OMITTED * budget.left)),
        )
        if len(excluded)
        else nothing(False),
    )
    return Omitted(bias, np.r_[unseen, excluded] if too_many_excluded else unseen)


def _bias(study: Study, scales: Scales, fit: Estimate, quantile: float, among: Indices, share: float) -> Rounds[float]:
    """Allow for the strongest effects that stand clear of chance and noise, and for what that noise may hide.

    The second part is a fitted curve in the fraction of the columns that are inside the block. It is small if nearly
    all are, since little is left out. It is also small if very few were needed, since the model is then sparse, and
    double selection is valid. It peaks between the two, where a dense model is half adjusted for.
    """
    search = Search(fit.predictor, among, quantile, fit.imbalance, "effects outside the block")
    picks = yield from select(study, scales, search, _STRONGEST, share)
    inside = 1 - len(among) / study.columns
    hidden = _HIDDEN * inside**2 * (1 - inside) ** 3 * picks.noise
    return math.hypot(_ALIGNMENT * math.hypot(*picks.clear), hidden) / fit.density


def _unseen(
    study: Study, scales: Scales, fit: Estimate, among: Indices, dropped: Collection[int], budget: Budget
) -> Rounds[Indices]:
    """Return columns whose effects that look cannot see: many rare dummies, or without splits any that has no scale."""
    rare = among[scales.of(among, "zeros") > _RARE]
    unknown = scales.undescribed(among)
    if not study.gate.can_pick:
        if len(unscaled := np.setdiff1d(among, np.r_[np.setdiff1d(scales.usable(among), list(dropped)), rare])):
            return unscaled
    elif len(unknown) > _MOST_RARE - len(rare) >= 0:
        counts = SplitCounts(fit.predictor, np.zeros(study.columns), centres=False)
        zeros = FullestCells(counts, unknown, zeros=True)
        count = _MOST_RARE + 1 - len(rare)
        share = budget.take(
            study.share_for(4 * math.log(study.columns) + 20, count, most=schedule.OMITTED * budget.left)
        )
        picked = yield from ask(Largest(zeros, count, share, "rare columns outside the block"))
        if picked.value.mean() > _RARE * fit.mass - picked.sd:
            rare = np.r_[rare, unknown[picked.at]]
    return rare if len(rare) > _MOST_RARE else rare[:0]


def _excludes_many(study: Study, counting: Counting, share: float) -> Rounds[bool]:
    """Leaving out the rows in which a rare column is not zero adjusts for it, but changes the population."""
    everyone = Counting(counting.rows_per_person)
    rules = (Counting(counting.rows_per_person, excluded=counting.excluded), everyone)
    kept, whole = yield [
        Sum(CompleteRows(Predictor.constant(0, rule)), share / 2, "rows with a rare value") for rule in rules
    ]
    return bool(whole.value[0] - kept.value[0] > _MOST_EXCLUDED * whole.value[0])
