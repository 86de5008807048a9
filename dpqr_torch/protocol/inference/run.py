"""Inference, from the columns to adjust for to the intervals. Every method and width takes this one path.

1. The block is every column, or else the sparse fit's, the targets and their neighbours.
2. Its Gram matrix is released, and Newton steps carry the fit to the solution on the block.
3. The inverse Hessian gives each target's direction.
4. The rows' reach along those directions sets a radius that clips almost none of them.
5. One more step along them gives the estimates, and the band is simulated.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from dpqr_torch.protocol import budget
from dpqr_torch.protocol.fit.descent import Descent
from dpqr_torch.protocol.fit.pursuit import Pursuit, slope_level
from dpqr_torch.protocol.fit.thresholding import Cut, threshold
from dpqr_torch.protocol.fit.working import WorkingFit
from dpqr_torch.protocol.inference import band, estimates, level
from dpqr_torch.protocol.inference.block import affordable_columns, neighbours
from dpqr_torch.protocol.inference.directions import lead_resolves
from dpqr_torch.protocol.inference.targets import Request, Target
from dpqr_torch.protocol.inference.whitening import whiten
from dpqr_torch.protocol.scaling.describing import describe
from dpqr_torch.protocol.scaling.scales import Scales
from dpqr_torch.protocol.study import Purse, Rounds, Study, nothing, together
from dpqr_torch.results.intervals import Intervals
from dpqr_torch.settings import Settings
from dpqr_torch.sites import listing
from dpqr_torch.statistics.rows import RESPONSE, Indices

SPARSE_ROUNDS = 10
"""The last round of a sparse fit that inference goes on from."""

_DENSE_START, _STRONGEST = 60, 10  # below this power for each column, so many of them get a start by selection
_SCALE_RESOLUTION = 55  # for all the releases that find one column's centre and scale
_LEAST_POWER = 200  # for each level; with less, no standard error can be measured
_PARTIAL_BLOCK = 0.2  # of the affordable columns: a block that cannot be all of them is kept small, for short intervals
_MIXED = 50  # the variance inflation from which a coefficient is taken to be arbitrary
_MIXED_STRICTNESS = 5  # for such a coefficient, which wanders further than its known error says


def hopeless(study: Study, scales: Scales, settings: Settings, names: Sequence[str], quantile: float) -> str | None:
    """Return why a level can have no intervals, if that is known before anything is spent on them."""
    if math.isnan(scales.scale[RESPONSE]):
        return estimates.NO_SPREAD
    if study.resolution(1, len(settings.levels)) < _LEAST_POWER:
        return estimates.TOO_LITTLE
    if slope_level(study, quantile, len(settings.levels)) != quantile:
        return estimates.THIN_TAIL
    if len(scales.with_strays) and study.gate.ledger.private:
        return estimates.STRAY_ROWS.format(listing([names[column] for column in scales.with_strays]))
    share = budget.PAPER_INFERENCE * budget.LEAD_PRECISION / 2 / len(settings.levels)
    if settings.method == "paper" and not lead_resolves(study, band.lead_site(study.sites), share):
        return estimates.NO_PRECISION
    return None


@dataclass(frozen=True)
class Inference:
    """Gives intervals at `levels` by round `last_round`. With `everything`, the block is every usable column."""

    study: Study
    scales: Scales
    settings: Settings
    request: Request
    cut: Cut
    levels: Sequence[float]
    everything: bool
    last_round: int

    def run(
        self, start: WorkingFit, sparse: Sequence[WorkingFit], shown: Indices, share: float
    ) -> Rounds[tuple[list[WorkingFit], list[Intervals], list[Target]]]:
        """Return each level's fit, thresholded, its intervals, and their targets.

        `sparse` holds the levels' sparse fits, if there are any. The columns in `shown` count as selected.
        """
        purse, study, levels = Purse(share), self.study, self.levels
        block, wide = yield from self._block(sparse, shown, purse)
        for_wide = purse.take(budget.WIDE * purse.left * bool(len(wide))) / len(levels)
        fits = yield from self._carried(start, sparse, block, purse)

        supports = [threshold(study, *each, self.cut)[0].predictor.columns for each in zip(fits, levels, strict=True)]
        supports = [block] * len(levels) if study.columns <= self.cut.most else supports
        targets = self.request.targets(np.unique(np.concatenate([shown, *supports])))
        sparse_precision = not self.everything or self.settings.method == "paper"
        one = level.Level(study, self.scales, self.settings, self.request, targets, wide, sparse_precision)
        each = purse.empty() / len(levels)
        found = yield from together(
            *(one.run(*at, Purse(each), Purse(for_wide)) for at in zip(fits, levels, strict=True))
        )
        fits = [
            self._thresholded(fit, intervals, targets, quantile, support)
            for (fit, intervals), quantile, support in zip(found, levels, supports, strict=True)
        ]
        return fits, [intervals for _, intervals in found], targets

    def _block(self, sparse: Sequence[WorkingFit], shown: Indices, purse: Purse) -> Rounds[tuple[Indices, Indices]]:
        """Return the columns to adjust for, and the targets' columns that do not fit among them."""
        study, scales, asked = self.study, self.scales, self.request.columns
        if self.everything:
            return scales.usable(np.arange(study.columns)), asked[:0]
        support = np.unique(
            np.concatenate([shown, scales.usable(self.cut.always), *(fit.predictor.columns for fit in sparse)])
        )
        affordable = affordable_columns(study.resolution(purse.left))
        inside = (
            asked if len(np.union1d(support, asked)) <= max(affordable // 2, len(support) + 4) else self.request.whole
        )
        block = np.union1d(support, inside)
        # Wide targets are not centred within sites.
        wide = asked[:0] if self.settings.site_effects else np.setdiff1d(asked, block)
        unknown, (least, most) = scales.unknown(np.r_[block, wide]), np.multiply(budget.TARGET_SCALES, purse.size)
        describing = purse.lend(max(least, study.share_for(_SCALE_RESOLUTION, len(unknown), most=most)))
        yield from describe(study, scales, unknown, describing, zooms=1)
        targets = scales.usable(block if self.request.selected else np.intersect1d(block, asked))
        room, finding = int(_PARTIAL_BLOCK * affordable) - len(block), purse.lend(budget.NEIGHBOURS * purse.size)
        near = yield from neighbours(study, scales, targets, block, room, finding)
        return scales.usable(np.r_[block, near]), scales.usable(np.setdiff1d(wide, near))

    def _carried(
        self, start: WorkingFit, sparse: Sequence[WorkingFit], block: Indices, purse: Purse
    ) -> Rounds[list[WorkingFit]]:
        """Whiten the block, and carry each level's fit to the solution on it."""
        study, levels, last_round = self.study, self.levels, self.last_round - level.ROUNDS
        crowding = min(2 * (len(block) + 1) / max(affordable_columns(study.resolution(purse.left)), 1), 1)
        for_centres = purse.take(budget.BLOCK_CENTRES * purse.left * self.settings.site_effects)
        for_gram, for_steps = (
            purse.take(np.interp(crowding, [0, 1], pair) * purse.left) for pair in (budget.WHITENING, budget.CARRY)
        )
        starts = [fit.widened(self.scales, np.setdiff1d(block, fit.predictor.columns)) for fit in sparse or [start]]
        passes, count = (last_round - study.gate.round) // 2, len(starts)
        *starts, rough = yield from together(
            *(whiten(study, fit, passes, for_gram / count, purse, for_centres / count) for fit in starts),
            nothing() if sparse else self._rough_median(start, block, purse),
        )
        descent, rounds = Descent(None, carrying=True), last_round - study.gate.round
        if sparse:
            each = zip(starts, levels, strict=True)
            return (yield from together(*(descent.run(study, *at, for_steps / count, rounds) for at in each)))
        first = starts[0] if rough is None else starts[0].at(rough)
        pursuit = Pursuit(study, self.scales, self.cut, block[:0], descent, last_round)
        return (yield from pursuit.fit(first, levels, for_steps))

    def _rough_median(self, start: WorkingFit, block: Indices, purse: Purse) -> Rounds[WorkingFit | None]:
        """Find the strongest effects first, if noisy steps in all columns would not get far from zero."""
        if self.settings.site_effects or self.study.power > _DENSE_START * len(block):
            return None
        cut = Cut(_STRONGEST)
        pursuit = Pursuit(self.study, self.scales, cut, block, Descent(cut), SPARSE_ROUNDS)
        return (yield from pursuit.fit(start, [0.5], purse.take(budget.ROUGH_MEDIAN * purse.left)))[0]

    def _thresholded(
        self, fit: WorkingFit, intervals: Intervals, targets: Sequence[Target], quantile: float, support: Indices
    ) -> WorkingFit:
        """Keep the support. Of columns that are mixes of each other, whose coefficients are arbitrary, some go."""
        fit, _ = threshold(self.study, fit, quantile, Cut(len(support), math.inf, support))
        distinct = fit.predictor.columns[((np.diag(np.linalg.inv(fit.gram)) < _MIXED) & fit.varies_within_sites)[1:]]
        given = [j for target in compress(targets, np.isfinite(intervals.std_error)) for j in target.slopes]
        staying = np.r_[distinct, self.cut.always, np.array(given, np.intp)]
        return threshold(self.study, fit, quantile, Cut(len(support), _MIXED_STRICTNESS, staying))[0]
