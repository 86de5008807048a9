"""What a correction returns, how that becomes intervals, and the reasons for which an interval is withheld."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from dpqr_torch.protocol.inference.targets import Request, Target
from dpqr_torch.results.intervals import Intervals
from dpqr_torch.statistics.rows import Floats, Indices

SHAKY = 0.3
"""An interval is withheld if its own standard error is uncertain by more than this fraction."""

LONGEST_STEP = 0.7
"""And if the last step moved more than this share of the tail's rows across the fit: the score is then not linear."""

NO_SPREAD = "the response showed no spread"
TOO_LITTLE = "the budget or the complete rows are too few to measure its standard error"
THIN_TAIL = "the budget or the rows are too few for a quantile this far out"
RARE = "too few rows differ from its column's commonest value to find its scale"
NO_SCALE = "the budget did not find its column's scale. Name fewer targets, or give a centre and a scale in the schema"
MISSING = "its column is missing in nearly all rows"
TANGLED = "the released values cannot tell it from a mix of other columns"
WITHIN_SITES = "its column varies too little within sites, for sites of this size, to be told from their effects"
TOO_MANY = "with site effects, this budget cannot hold so many targets. Name fewer"
TIED = "many responses are tied at this quantile, so it has no density"
TOO_FAR = "the fit is too far from the pooled solution for one correction to be trusted"
NO_PRECISION = "CLIME has no useful solution on the lead site's noisy Hessian"
STRAY_ROWS = (
    "a cluster of far values in {} would decide the pooled fit, and this fit gives them almost no weight. "
    "Declare them as missing codes, or give bounds, in the schema"
)
FAR_ROWS = (
    "it depends on a few rows that lie far out in {!r}, and this budget cannot give them their full weight. "
    "Give that column a transform, bounds or missing codes in the schema"
)


@dataclass(frozen=True)
class Estimates:
    """Estimates of the targets at `positions`, whose errors are `loadings` times those of a released score.

    `sampling` is the score's covariance, and `noise` the further variance of each of its entries.
    Both matrices may be given by their diagonal. `allowance` is each estimate's further variance,
    and `drift` the score's mean for a unit. `reasons` says, by position, why an estimate cannot be used.
    """

    positions: Indices
    values: Floats
    loadings: Floats
    sampling: Floats
    noise: Floats
    allowance: Floats
    drift: Floats
    reasons: dict[int, str] = field(default_factory=dict)

    @property
    def covariance(self) -> Floats:
        """The covariance of the estimates, or its diagonal if the loadings are given so."""
        if self.loadings.ndim == 1:
            return self.loadings**2 * (self.sampling + self.noise) + self.allowance
        score = self.sampling + np.diag(self.noise)
        return self.loadings @ score @ self.loadings.T + np.diag(self.allowance)

    @property
    def std_error(self) -> Floats:
        covariance = self.covariance
        return np.sqrt(covariance if covariance.ndim == 1 else np.diag(covariance))


def collect(
    request: Request, targets: Sequence[Target], block: Indices, found: Sequence[Estimates], reasons: dict[int, str]
) -> Intervals:
    """Return the intervals, so far without a band. One that is withheld has an infinite standard error."""
    names = [target.name for target in targets]
    values, std_error = np.zeros(len(targets)), np.full(len(targets), np.inf)
    for part in found:
        values[part.positions], std_error[part.positions] = part.values, part.std_error
        reasons = reasons | part.reasons
    std_error[list(reasons)] = np.inf

    joint, position = {}, {name: at for at, name in enumerate(names)}
    for category, levels in request.categories.items():
        wanted = [position.get(request.names[level], -1) for level in levels]
        if min(wanted) >= 0 and np.isfinite(std_error[wanted]).all() and np.isin(levels, block).all():
            at = np.searchsorted(found[0].positions, wanted)  # the block's estimates come first
            wald = values[wanted] @ np.linalg.solve(found[0].covariance[np.ix_(at, at)], values[wanted])
            joint[category] = float(wald), len(wanted)
    adjusted = None if len(block) == len(request.names) else tuple(request.names[column] for column in np.sort(block))
    unavailable = {names[at]: reason for at, reason in sorted(reasons.items())}
    return Intervals(tuple(names), values, std_error, math.inf, None, unavailable, adjusted, joint)
