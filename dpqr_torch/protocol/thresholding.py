"""Hard thresholding of released coefficients."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from dpqr_torch.statistics.rows import Floats, Indices

_ODDS = 6  # against a column that chance alone has made the best of all
_PRIVACY_DEVIATIONS = 2.0


@dataclass(frozen=True)
class Cut:
    """Keep at most `most` columns, each at least `strictness` times the size that is clear of noise.

    The columns in `always` are never dropped.
    """

    most: int
    strictness: float
    always: Indices = field(default_factory=lambda: np.zeros(0, np.intp))


@dataclass(frozen=True)
class Uncertainty:
    """Coefficients b are known through `gram` b, whose error has the covariance `privacy` + `sampling` `gram`."""

    gram: Floats
    privacy: Floats
    sampling: float


def threshold(
    coefficients: Floats, doubt: Uncertainty, cut: Cut, columns: Indices, candidates: int
) -> tuple[Indices, Floats, np.ndarray]:
    """Drop the weakest column until the rest pass the cut. The intercept always stays.

    Columns go one at a time, so one of two copies survives. A column was picked as the best of
    all `candidates`, so it must pass the largest sampling error among that many.

    Returns:
        The positions kept, the matrix that refits coefficients onto them, and which of them are
        clear of noise.
    """
    luck = 2 * math.log(_ODDS * max(candidates, 1))
    covariance = _PRIVACY_DEVIATIONS**2 * doubt.privacy + luck * doubt.sampling * doubt.gram
    kept = np.arange(len(coefficients))
    staying = np.r_[True, np.isin(columns, cut.always)]
    while True:
        block = np.ix_(kept, kept)
        inverse = np.linalg.inv(doubt.gram[block])
        project = inverse @ doubt.gram[kept]
        strength = abs(project @ coefficients) / np.sqrt(np.diag(inverse @ covariance[block] @ inverse))
        strength[staying[kept]] = np.inf
        if len(kept) <= cut.most + 1 and not strength.min() < cut.strictness:
            return kept, project, strength >= 1
        kept = np.delete(kept, np.argmin(strength))
