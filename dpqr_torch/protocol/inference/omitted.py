"""The one place that answers for the columns which an estimate is not adjusted for.

Whatever kept a column out of the block, it ends here. One release looks for the strongest effects among them, and
gives an allowance. Where that release is blind, the intervals are withheld. Only a column that is nearly always
missing is left out of the estimand itself, with a warning.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from dpqr_torch.privacy.asks import Largest, Sum
from dpqr_torch.protocol import schedule
from dpqr_torch.protocol.describe.columns import MOST_RARE
from dpqr_torch.protocol.describe.scales import LEAST_PRESENT, Scales
from dpqr_torch.protocol.describe.summary import COMMON
from dpqr_torch.protocol.fit.aliases import Aliases
from dpqr_torch.protocol.fit.estimate import Estimate
from dpqr_torch.protocol.fit.selection import ONE_CELL, Search, select
from dpqr_torch.protocol.study import Budget, Rounds, Study, ask, nothing, together
from dpqr_torch.statistics import CompleteRows, Counting, FullestCells, Predictor, SplitCounts
from dpqr_torch.statistics.rows import Floats, Indices

_STRONGEST = 4  # how many of the strongest omitted effects are looked at
_ALIGNMENT = 0.3  # the correlation allowed for between a target's direction and the effects seen outside the block
_HIDDEN = 30  # so that, with two fifths of the columns in the block, one noise deviation is allowed for
_REFERENCE = 0.25  # fitted on 50 and 100 districts that confound a treatment
_MOST_EXCLUDED = 0.1  # of the rows, for being non-zero in a column that is too rare to describe
_EXCLUDED_RESOLUTION = 70  # which measures that fraction to a fifth


@dataclass(frozen=True)
class Omitted:
    """The `bias` to allow for in the slope of a standardised column, and the columns whose effect has no bound."""

    bias: float = 0.0
    unbounded: Indices = field(default_factory=lambda: np.zeros(0, np.intp))


def omitted(
    study: Study, scales: Scales, fit: Estimate, quantile: float, aliases: Aliases, budget: Budget
) -> Rounds[Omitted]:
    excluded = np.array(fit.predictor.counting.excluded, np.intp)
    outside = np.setdiff1d(np.arange(study.columns), np.r_[fit.columns, excluded])
    outside = outside[scales.of(outside, "present") > LEAST_PRESENT]
    constant = (scales.of(outside, "values") == 1) & (scales.of(outside, "zeros") < 1)
    distinct = np.setdiff1d(outside[~constant], list(aliases.mixed))  # the others add next to nothing to the block

    bias, blind, too_many_excluded = yield from together(
        _bias(study, scales, fit, quantile, outside, budget.part(schedule.OMITTED)) if len(outside) else nothing(0.0),
        _blind_spots(study, scales, fit, distinct, aliases, budget),
        _excludes_many(study, fit.predictor.counting, budget) if len(excluded) else nothing(False),
    )
    bias = math.hypot(bias, _reference_bias(study, fit))
    return Omitted(bias, np.r_[blind, excluded] if too_many_excluded else blind)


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


def from_other_targets(scores: Floats, variances: Floats) -> Floats:
    """Return the squared bias in each wide target's score from the strongest others, which it is not adjusted for.

    Their own `scores` show their effects more sharply than `_bias` can, with its small share.
    """
    squares = np.maximum(scores**2 - 2 * math.log(len(scores)) * variances, 0)  # beyond the luck of the largest
    strongest = np.sort(np.r_[np.zeros(_STRONGEST), squares])[-_STRONGEST - 1 :]
    return _ALIGNMENT**2 * (strongest.sum() - np.maximum(squares, strongest[0]))


def _reference_bias(study: Study, fit: Estimate) -> float:
    """Many plain dummies may be a category. Its reference level has no column, and noise hides it in the Gram matrix.

    That noise grows as the number of dummies to the power 1.5.
    """
    dummies = np.sum(fit.two_valued & (fit.carriers[fit.intercepts :] < COMMON))
    return _REFERENCE * fit.spread * dummies**1.5 / study.full_resolution


def _blind_spots(
    study: Study, scales: Scales, fit: Estimate, among: Indices, aliases: Aliases, budget: Budget
) -> Rounds[Indices]:
    """Return the columns whose effects `_bias` cannot see.

    Those are many rare ones. A gradient is also blind to a column with no good scale, and a split to one like a year.
    """
    rare, unknown = among[scales.of(among, "zeros") > ONE_CELL], scales.undescribed(among)
    unseen = among[:0]
    if not study.gate.can_pick:
        unseen = np.setdiff1d(among, np.setdiff1d(scales.usable(among), list(aliases.dropped)))
    elif len(unknown) and len(rare) <= MOST_RARE:
        counts, room = SplitCounts(fit.predictor, np.zeros(study.columns), centres=False), MOST_RARE - len(rare)
        zeros = FullestCells(counts, unknown, zeros=True)
        unseen, more_rare = yield from together(
            _in_one_cell(study, FullestCells(counts, unknown), 1, budget),
            _in_one_cell(study, zeros, room + 1, budget) if len(unknown) > room else nothing(unseen),
        )
        rare = np.r_[rare, more_rare]
    return np.union1d(unseen, rare) if len(rare) > MOST_RARE else unseen


def _in_one_cell(study: Study, cells: FullestCells, count: int, budget: Budget) -> Rounds[Indices]:
    """Return the `count` columns with the fullest cells, if those hold nearly all rows."""
    wanted = 4 * (math.log(study.columns) + 5)  # so that such a column outweighs the luck of all others
    share = budget.take(study.share_for(wanted, count, most=schedule.OMITTED * budget.left))
    picked = yield from ask(Largest(cells, count, share, "rare or crowded columns outside the block"))
    least = max(ONE_CELL * study.mass - picked.sd / math.sqrt(count), study.mass / 2)
    return cells.among[picked.at] if picked.value.mean() > least else cells.among[:0]


def _excludes_many(study: Study, counting: Counting, budget: Budget) -> Rounds[bool]:
    """Leaving out the rows in which a rare column is not zero adjusts for it, but changes the population."""
    share = budget.take(study.share_for(_EXCLUDED_RESOLUTION, 2, most=schedule.OMITTED * budget.left))
    rules = Counting(counting.rows_per_person, excluded=counting.excluded), Counting(counting.rows_per_person)
    kept, whole = yield [
        Sum(CompleteRows(Predictor.constant(0, rule)), share / 2, "rows with a rare value") for rule in rules
    ]
    return bool(whole.value[0] - kept.value[0] > _MOST_EXCLUDED * whole.value[0])
