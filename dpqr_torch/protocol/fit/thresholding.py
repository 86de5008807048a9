"""Hard thresholding of released coefficients."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from dpqr_torch.protocol.fit.working import WorkingFit
from dpqr_torch.protocol.study import Study
from dpqr_torch.statistics.rows import Floats, Indices

_ODDS = 4  # against a column that chance alone has made the best of all
_PRIVACY_DEVIATIONS = 1.5  # privacy noise is drawn after the pick, so it needs no allowance for luck


@dataclass(frozen=True)
class Cut:
    """Keep at most `most` columns, each at least `strictness` times the size that is clear of noise.

    The columns in `always` are never dropped.
    """

    most: int
    strictness: float = 1.0
    always: Indices = field(default_factory=lambda: np.zeros(0, np.intp))


def threshold(study: Study, fit: WorkingFit, quantile: float, cut: Cut) -> tuple[WorkingFit, Indices]:
    """Drop the weakest column until the rest pass the cut. Also return the columns that are clear of noise.

    Columns go one at a time, so one of two copies survives. A column was picked as the best of
    all those left out, so it must pass the largest sampling error among that many.
    """
    gram, coefficients = fit.gram, fit.predictor.coefficients
    sampling = quantile * (1 - quantile) / (fit.mass * study.evenness * fit.density**2)
    kept, varies = np.arange(len(coefficients)), fit.varies_within_sites
    staying = np.r_[True, np.isin(fit.predictor.columns, cut.always)]
    while True:
        inverse = np.linalg.inv(gram[np.ix_(kept, kept)])
        refit: Floats = inverse @ gram[kept] if len(kept) < len(gram) else np.eye(len(kept))
        luck = 2 * math.log(_ODDS * (study.columns - len(kept) + 2))
        variance = _PRIVACY_DEVIATIONS**2 * np.sum(refit @ fit.error * refit, 1) + luck * sampling * np.diag(inverse)
        strength = np.where(staying[kept], np.inf, varies[kept] * abs(refit @ coefficients) / np.sqrt(abs(variance)))
        if len(kept) <= cut.most + 1 and not strength.min() < cut.strictness:
            fit = fit.narrowed(kept, refit)
            return fit, fit.predictor.columns[strength[1:] >= 1]
        kept = np.delete(kept, np.argmin(strength))
