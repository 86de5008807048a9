"""One quantile's intervals, from a fit that has been carried to the solution on the block."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dpqr_torch.protocol import budget
from dpqr_torch.protocol.fit.newton import resolves_hessian
from dpqr_torch.protocol.fit.site_effects import settled, share_for_levels
from dpqr_torch.protocol.fit.working import WorkingFit
from dpqr_torch.protocol.inference import band, estimates
from dpqr_torch.protocol.inference.block import omitted_effects
from dpqr_torch.protocol.inference.correction import Correction
from dpqr_torch.protocol.inference.directions import find_precision
from dpqr_torch.protocol.inference.estimates import Estimates, collect
from dpqr_torch.protocol.inference.targets import Request, Target
from dpqr_torch.protocol.inference.ties import has_ties
from dpqr_torch.protocol.inference.wide import adjust, correct_wide
from dpqr_torch.protocol.scaling.scales import LEAST_PRESENT, Scales
from dpqr_torch.protocol.study import Purse, Rounds, Study, nothing, together
from dpqr_torch.results.intervals import Intervals
from dpqr_torch.settings import PaperOptions, Settings
from dpqr_torch.statistics import Remainders, Weighting
from dpqr_torch.statistics.rows import RESPONSE, Indices

ROUNDS = 4


@dataclass(frozen=True)
class Level:
    """`wide` holds the targets' columns that are outside the block. With `sparse`, CLIME finds the directions."""

    study: Study
    scales: Scales
    settings: Settings
    request: Request
    targets: list[Target]
    wide: Indices
    sparse: bool

    def run(
        self, fit: WorkingFit, quantile: float, purse: Purse, for_wide: Purse
    ) -> Rounds[tuple[WorkingFit, Intervals]]:
        """Return the corrected fit and its intervals."""
        study, scales, paper = replace(self.study, mass=fit.mass), self.scales, self.settings.method == "paper"
        inside, outside, reasons = self._divide(fit)
        kernel = (self.settings.paper_options or PaperOptions()).kernel if paper else "uniform"
        lead = band.lead_site(study.sites) if paper else None
        # Where most columns are targets, the curvature along them is the Hessian, and is measured later.
        few = 0 < len(inside) < len(fit.gram) / 2 and resolves_hessian(
            study, len(fit.gram), quantile, budget.PRECISION * purse.size
        )
        for_hessian = purse.part(budget.LEAD_PRECISION if paper else budget.PRECISION * few)
        for_omission = purse.part(budget.OMISSION * (len(fit.gram) <= study.columns))
        for_sites = purse.take(share_for_levels(study, budget.BLOCK_LEVELS * purse.size) * self.settings.site_effects)
        precision, tied, omitted, adjustment, fit = yield from together(
            find_precision(study, fit, quantile, kernel, lead, self.sparse, for_hessian),
            has_ties(study, fit, quantile, scales.tied[RESPONSE] > 0, purse.part(budget.TIES)),
            omitted_effects(study, scales, fit, quantile, for_omission),
            adjust(study, scales, fit, quantile, self.wide, for_wide) if len(self.wide) else nothing(),
            settled(study, fit, quantile, for_sites, 0),
        )
        if tied:
            reasons |= dict.fromkeys([*inside.tolist(), *outside.tolist()], estimates.TIED)
            return fit, collect(self.request, self.targets, fit.predictor.columns, [], reasons)
        rows = np.array([self.targets[at].on(fit) for at in inside]).reshape(len(inside), len(fit.gram))
        unsolved = paper & (rows[:, ~precision.solved] != 0).any(1)
        reasons |= dict.fromkeys(inside[unsolved].tolist(), estimates.NO_PRECISION)
        rows, inside, tails = rows[~unsolved], inside[~unsolved], scales.tail[fit.predictor.columns]
        correction = Correction(study, fit, quantile, precision, rows, inside, tails, kernel, self.request.names)

        parts: list[Weighting | Remainders] = [adjustment.remainders] if adjustment else []
        if corrects := not unsolved.all():
            for_reach, for_approach = purse.part(budget.REACH), purse.part(budget.APPROACH)
            for_score = (1 - budget.CURVATURE - budget.VARIANCE) * purse.left + for_approach / 3
            frame = yield from correction.frame(for_reach, for_score)
            near = yield from correction.approach(frame, for_approach)
            fit = near.fit
            parts.insert(0, frame.for_bootstrap)
        for_bootstrap = budget.BOOTSTRAP * purse.size
        bootstrap = band.choose_bootstrap(study, quantile, fit.predictor, parts, self.settings.bootstrap, for_bootstrap)
        terms, corrected, others = yield from together(
            band.release_terms(study, bootstrap, purse.take(for_bootstrap)) if bootstrap else nothing(),
            correction.run(frame, near, omitted, purse.empty()) if corrects else nothing(),
            correct_wide(study, fit, quantile, adjustment, outside, omitted, for_wide.empty())
            if adjustment
            else nothing(),
        )
        fit, in_block = corrected or (fit, None)
        found: list[Estimates] = [part for part in (in_block, others) if part]
        # The band holds at all levels at once. A null column has two chances to stand out: in the block, or outside it.
        alpha = self.settings.alpha / len(self.settings.levels) / (1 + bool(adjustment))
        intervals = collect(self.request, self.targets, fit.predictor.columns, found, reasons)
        critical = band.critical_value(found, bootstrap, terms, alpha)
        return fit, replace(intervals, critical_value=critical, bootstrap=bootstrap.form if bootstrap else None)

    def _divide(self, fit: WorkingFit) -> tuple[Indices, Indices, dict[int, str]]:
        """Return the positions of the block's targets and of the wide ones, by column, and why others are neither."""
        block, inside, outside, reasons = set(fit.predictor.columns.tolist()), [], {}, {}
        wide = set(self.wide.tolist())
        for at, target in enumerate(self.targets):
            columns = np.array(list(target.slopes), np.intp)
            if block.issuperset(target.slopes):
                inside.append(at)
            elif wide.issuperset(target.slopes):
                outside[columns[0]] = at
            elif self.scales.present[columns].min() <= LEAST_PRESENT:
                reasons[at] = estimates.MISSING
            elif len(unknown := self.scales.unknown(columns)):
                reasons[at] = estimates.RARE if self.scales.tied[unknown].max() == 1 else estimates.NO_SCALE
            else:
                reasons[at] = estimates.TOO_MANY
        return np.array(inside, np.intp), np.array([outside[column] for column in self.wide], np.intp), reasons
