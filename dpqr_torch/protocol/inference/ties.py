"""Whether the residuals have a density at zero. Without one, a quantile has no normal limit."""

from __future__ import annotations

import numpy as np

from dpqr_torch.privacy.asks import Noisy, Sum
from dpqr_torch.protocol.fit.estimate import Estimate
from dpqr_torch.protocol.fit.residuals import tail_of
from dpqr_torch.protocol.study import Rounds, ask
from dpqr_torch.statistics import ResidualCounts

_EDGES = 3.0 ** np.arange(-4, 13)  # in half-widths that would hold as many rows as the tail does, at the fit's density
_THIRD = 4  # the shells that lie within a third of such a half-width
_CLEAR = 4.0  # deviations of noise and chance


def has_ties(fit: Estimate, quantile: float, tied_response: bool, share: float) -> Rounds[bool]:
    tail = tail_of(quantile)
    counts = ResidualCounts(fit.predictor, _EDGES * tail / (2 * fit.density), sizes=True)
    shells = yield from ask(Sum(counts, share, "ties among the residuals"))
    return shows_ties(shells, tail * fit.mass, fit.mass, tied_response)


def shows_ties(released: Noisy, tail_mass: float, mass: float, tied_response: bool) -> bool:
    """Look for a cluster of residuals at zero, around which there is a gap.

    Under a density, the shell around the middle is twice as wide as the middle. So it holds at least
    half as much, unless it is running out of the rows that lie further out. A narrow mode
    has a gap too, but it fills its window evenly. Ties can look like that when slopes near zero spread
    them, so with a `tied_response` any gap counts.
    """
    shells, sd = released
    seen = np.where(shells > 2 * sd, shells, 0)
    inside, around, outside = seen.cumsum()[:-1], shells[1:], seen[::-1].cumsum()[::-1][1:]
    gap = around + _CLEAR * np.sqrt(sd**2 + around.clip(0)) < np.minimum(inside / 2, outside / 4)
    even = 1 / 2 < shells[:_THIRD].sum() / (tail_mass / 3) < 2
    gap &= (inside > 0.1 * tail_mass) & (outside > 0.1 * mass)
    return bool(np.any(gap if tied_response or not even else gap[:_THIRD]))
