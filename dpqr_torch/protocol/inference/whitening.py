"""The Gram matrix of the block, from a few releases, each whitened by the one before."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from dpqr_torch.protocol import budget
from dpqr_torch.protocol.fit.curvature import THIN
from dpqr_torch.protocol.fit.site_effects import settled
from dpqr_torch.protocol.fit.working import WorkingFit
from dpqr_torch.protocol.study import Purse, Rounds, Study
from dpqr_torch.statistics import Gram, Weighting

_PASSES = 3  # each can resolve a few times more collinearity
_RISE = 1.3  # of the passes' shares: the last one's noise stays in the result
_LEAST_CAP = 1.15  # in typical |u|^2
_ROW_NOISE = 0.1  # on a row of the whitened matrix, up to which the cap is raised


def whiten(
    study: Study, fit: WorkingFit, rounds: int, share: float, spare: Purse, for_centres: float
) -> Rounds[WorkingFit]:
    """The usual passes get `share`. While a direction is still thin, further ones are paid from `spare`.

    With site effects, the sites' centres come first, twice, so that it is the matrix within sites.
    """
    size = len(fit.gram)
    if for_centres:
        for part in budget.CENTRE_PASSES:
            fit = yield from settled(study, fit, 0.5, 0, part * for_centres)
        rounds -= 1

    def cap(part: float) -> float:
        return float(np.clip(_ROW_NOISE * replace(study, mass=fit.mass).resolution(part) / size**1.5, _LEAST_CAP, 1e8))

    shares, thin = _RISE ** np.arange(max(1, min(rounds, _PASSES))), True
    shares *= share / shares.sum()
    for index in range(max(1, min(rounds, _PASSES + int(2 * math.log2(cap(shares[0])))))):
        if index >= len(shares) and not thin:
            break
        part = shares[index] if index < len(shares) else spare.take(shares[-1])
        # Lifting a far-reaching column would hide what it is related to, so only the furthest are lifted.
        lifted = fit.moments.weighting(2 * math.sqrt(cap(part)))
        weighting = Weighting(lifted.whitener, math.inf, cap(part) * fit.moments.typical(lifted))
        gram = Gram(fit.predictor, weighting)
        yield [gram]
        moments, mass = fit.moments.updated(study.symmetric(gram, part, "Gram matrix"), weighting, fit.mass)
        thin = moments.stretch_from(fit.gram).min() < THIN
        fit = replace(fit, moments=moments, mass=min(mass, study.units), hessian=None)
    return fit
