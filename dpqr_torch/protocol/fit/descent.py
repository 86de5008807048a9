"""A run of Newton steps on a fixed set of columns: how many there are, and what each may spend."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from dpqr_torch.protocol import budget
from dpqr_torch.protocol.fit.curvature import clipping_radius
from dpqr_torch.protocol.fit.newton import Step, checked, newton_step, resolves_hessian
from dpqr_torch.protocol.fit.site_effects import affordable_updates
from dpqr_torch.protocol.fit.thresholding import Cut, threshold
from dpqr_torch.protocol.fit.working import WorkingFit
from dpqr_torch.protocol.study import Purse, Rounds, Study
from dpqr_torch.statistics.rows import Floats

_STEP_RESOLUTION = 60  # for each coefficient; two steps more are taken each time that the budget doubles this
_RISE = 1.5  # a step gets this many times the share of the one before, whose error it mends
_FALL = 0.8  # the Gram matrix serves all later steps, so its shares fall
_AMPLE = 3000  # the resolution for each coefficient, or each site, from which every step measures it anew
_SETTLED = 0.1  # until it changes by less than this in every direction
_HESSIAN_CAUTION = 60  # a sparse fit feels a Hessian's noise more than its benefit, up to this many times the budget
_CUTS = (0.6, 0.8, 1.0)  # the strictness of the last three steps
_CARRY_RADII = (1.1, 1.8)  # in typical row lengths, at the first step and the last


@dataclass(frozen=True)
class Descent:
    """Refines a sparse fit, with thresholding by `cut` in the last steps.

    With `carrying`, it brings a fit near the unclipped solution instead, for inference. The Gram
    matrix is then known, there are more steps, and the radius widens as they go. It never passes `widest`.
    """

    cut: Cut | None
    carrying: bool = False
    widest: float = math.inf

    def run(self, study: Study, fit: WorkingFit, quantile: float, share: float, rounds: int) -> Rounds[WorkingFit]:
        purse, fresh = Purse(share), fit.fresh > 0
        plenty = max(study.resolution(share, len(fit.gram)) / _STEP_RESOLUTION, 1)
        checks = rounds > 3 and not self.carrying
        count = max(1, min(2 + int(2 * math.log2(plenty)) + 2 * fresh + 5 * self.carrying, rounds - checks))
        last_check = purse.part(budget.LAST_CHECK * (count < rounds and not self.carrying))
        settled = False
        for index, shares in enumerate(self._shares(study, fit, quantile, purse, count).T):
            radius = clipping_radius(replace(study, mass=fit.mass), len(fit.gram), quantile, share)
            radius = max(radius, self.carrying * float(np.interp(index + 1, [1, max(count, 2)], _CARRY_RADII)))
            radius = min(radius, self.widest)
            step, before = Step(radius, *shares, momentum=self.carrying), fit.gram
            if settled:  # measuring the Gram matrix again would only cost the sites time
                step = replace(step, share=step.share + step.for_gram, for_gram=0.0)
            fit = yield from newton_step(study, fit, quantile, step)
            ample = study.resolution(share, len(before)) > _AMPLE
            settled = ample and abs(fit.moments.stretch_from(before) - 1).max() < _SETTLED
            if self.cut and count - index <= len(_CUTS) and (index or count < 3 or not fresh):
                cut = replace(self.cut, strictness=self.cut.strictness * _CUTS[index - count])
                fit, _ = threshold(study, fit, quantile, cut)
        return (yield from checked(study, fit, quantile, radius, Purse(last_check))) if last_check else fit

    def _shares(self, study: Study, fit: WorkingFit, quantile: float, purse: Purse, count: int) -> Floats:
        """Return, for each step, the shares of `Step` in their order."""
        order, size = np.arange(count), len(fit.gram)

        def spread(pattern: Floats, part: float) -> Floats:
            return pattern * (purse.part(part) / pattern.sum() if part and pattern.any() else 0)

        early = (order < max(2, count // 2)) | (study.resolution(purse.size, size) > _AMPLE)
        falling = early * _FALL**order * (not self.carrying)
        grams = spread(falling, budget.GRAM_NEW if fit.fresh else budget.GRAM_KNOWN)
        late = 1.0 * (order >= count // 2 - 1) * (order < count - 1)
        part, caution = (budget.CARRY_HESSIAN, 1) if self.carrying else (budget.HESSIAN, _HESSIAN_CAUTION)

        def resolved(margin: float) -> bool:
            return bool(late.any()) and resolves_hessian(study, size, quantile, part * purse.size / late.sum() / margin)

        if not resolved(10 * caution):
            late *= order % 2 == 0
        hessians = spread(late, part * resolved(caution))

        sites = fit.site_doubt is not None
        updates = affordable_updates(study, budget.SITE_LEVELS * purse.size)
        levels: Floats = np.bincount([count // 3, 2 * count // 3, count - 1], [1, 1, 3], count).astype(float)
        if updates < levels.sum():  # inference releases the levels again after these steps
            levels = (order == 2 * count // 3) * float(updates >= 1 or not self.carrying)
        levels += study.resolution(purse.size) > _AMPLE * len(study.sites)
        levels = spread(levels, sites * budget.SITE_LEVELS)
        centres = spread(falling * (order < 2), sites * budget.SITE_CENTRES)
        rising = _RISE ** (order * min(1, 6 / count))
        return np.array([rising * purse.empty() / rising.sum(), grams, hessians, levels, centres])
