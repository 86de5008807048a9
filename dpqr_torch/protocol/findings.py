"""From the working fits to what users see, in the data's own units."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from statistics import NormalDist

import numpy as np

from dpqr_torch.protocol.fit.working import WorkingFit
from dpqr_torch.protocol.inference.targets import Target
from dpqr_torch.results.intervals import Intervals
from dpqr_torch.results.quality import Quality
from dpqr_torch.results.result import Findings
from dpqr_torch.settings import Settings
from dpqr_torch.statistics.rows import Floats


def in_data_units(
    settings: Settings,
    fits: Sequence[WorkingFit],
    quality: Sequence[Quality],
    intervals: Sequence[Intervals],
    targets: Sequence[Target],
    centre: Floats,
) -> Findings:
    """Undo the scaling and project the slopes onto their bound, holding the fit at the centre still.

    Where all columns are in the model, a coefficient that has an interval is that interval's estimate.
    """
    slopes, intercepts = np.zeros((len(fits), len(centre))), np.zeros(len(fits))
    bound, whole = settings.coefficient_bound or np.inf, len(centre) <= settings.max_nonzero
    effects, finished = [], []
    for row, fit in enumerate(fits):
        predictor, level = fit.predictor, intervals[row] if intervals else None
        slopes[row, predictor.columns] = predictor.coefficients[1:] / predictor.scale
        given = [] if level is None or not whole else np.flatnonzero(np.isfinite(level.std_error)).tolist()
        own = [(targets[at], at) for at in given if not targets[at].contrast]
        for target, at in own:
            slopes[row, list(target.slopes)] = intervals[row].estimate[at]
        slopes[row] = slopes[row].clip(-bound, bound)
        middle = centre.copy()
        middle[predictor.columns] = fit.centre
        intercepts[row] = predictor.coefficients[0] - slopes[row] @ middle
        for at in (at for target, at in own if target.intercept):
            half = -NormalDist().inv_cdf(settings.alpha / 2) * intervals[row].std_error[at] * (1 - 1e-9)
            intercepts[row] = np.clip(
                intercepts[row], intervals[row].estimate[at] - half, intervals[row].estimate[at] + half
            )
        if predictor.sites is not None:
            apart = predictor.centre + predictor.scale * predictor.sites.centres[:, 1:] - fit.centre
            effects.append(predictor.sites.levels - apart @ slopes[row, predictor.columns])
        if level is not None:  # a term without an interval shows the fit's own value
            fitted = [target.of(intercepts[row], slopes[row]) for target in targets]
            finished.append(replace(level, estimate=np.where(np.isfinite(level.std_error), level.estimate, fitted)))
    fill = np.where(slopes.any(0), centre, 0.0)
    return Findings(intercepts, slopes, fill, tuple(finished), tuple(quality), np.array(effects) if effects else None)
