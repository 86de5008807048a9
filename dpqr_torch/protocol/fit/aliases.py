"""Columns that the released Gram matrix cannot tell apart."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, field, replace

import numpy as np

from dpqr_torch.protocol.fit.estimate import ALIASED, Estimate


@dataclass(frozen=True)
class Aliases:
    """What a run has found so far, at any level.

    Attributes:
        dropped: Each column that was dropped for want of variance, and whether the intercepts alone explain it.
        mixed: The columns that are mixes of each other, whether they were dropped or not.
    """

    dropped: dict[int, bool] = field(default_factory=dict)
    mixed: set[int] = field(default_factory=set)

    def drop_from(self, fit: Estimate, preferred: Collection[int]) -> Estimate:
        """Drop the columns in which the Gram matrix has found no variance of their own.

        Of columns that are mixes of each other the last goes, as in R, until the rest can be told apart.
        The `preferred` ones go after all others.
        """
        while suspects := fit.predictor.columns[fit.degenerate].tolist():
            self.mixed.update(fit.predictor.columns[fit.collinear].tolist())
            last = max(suspects, key=lambda column: (column not in preferred, column))
            row = fit.gram.factor[fit.intercepts + fit.predictor.columns.tolist().index(last)]
            self.dropped[last] = bool(ALIASED * np.sum(row[fit.intercepts :] ** 2) < row @ row)
            fit = fit.without([last])
        return replace(fit, unresolved=())
