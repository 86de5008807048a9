"""How the estimates vary together, within a level and across levels."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dpqr_torch.statistics.rows import Floats, Indices


@dataclass(frozen=True)
class Covariance:
    """The covariance of some interval estimates, in the data's units and with the privacy noise in it.

    `rows` holds their positions among all levels' `Intervals`, end to end in the order of `settings.levels`.
    It leaves out an estimate that is withheld, and one whose covariance is not known.
    """

    rows: Indices
    matrix: Floats

    @classmethod
    def from_fields(cls, fields: Mapping[str, Any]) -> Covariance:
        rows = np.array(fields["rows"], np.intp)
        return cls(rows, np.array(fields["matrix"], float).reshape(len(rows), len(rows)))
