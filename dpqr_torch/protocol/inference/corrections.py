"""What debiasing returns for some of the targets."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dpqr_torch.protocol.fit.moments import quadratic
from dpqr_torch.statistics.rows import Floats, Indices

SHAKY = 0.3
"""An interval is withheld if its own standard error is uncertain by more than this fraction."""

LONGEST_STEP = 0.7
"""And if the last step moved more than this share of the tail's rows across the fit: the score is then not linear."""


@dataclass(frozen=True)
class Corrections:
    """Estimates of the targets at `positions`, whose errors are `loadings` times those of a released score.

    Attributes:
        sampling: The score's sampling covariance. It and the loadings may both be given by their diagonals.
        other_variances: For each entry of the score, the privacy noise and all allowances.
        drift: The score's mean for a unit.
        reasons: By position, why an estimate cannot be used.
    """

    positions: Indices
    values: Floats
    loadings: Floats
    sampling: Floats
    other_variances: Floats
    drift: Floats
    reasons: dict[int, str]

    @property
    def std_error(self) -> Floats:
        if self.loadings.ndim == 1:
            return abs(self.loadings) * np.sqrt(self.sampling + self.other_variances)
        return np.sqrt(quadratic(self.loadings, self.sampling + np.diag(self.other_variances)))
