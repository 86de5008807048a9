"""The noise that a site adds itself, and what a request costs it. docs/site-noise.md has the proof.

A request names statistics, and for each the deviation s that the noise must reach in the total. The
site takes the sensitivity from the statistic's own code, so a smaller s only costs more.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from dpqr_torch.errors import InputError
from dpqr_torch.privacy.fixed_point import ROUNDING, FixedPoint
from dpqr_torch.privacy.gate import gaussian_cost
from dpqr_torch.privacy.noise import discrete_gaussian, seeded_site_noise
from dpqr_torch.statistics import Statistic

FEWEST_STEPS = 1000
"""In a site's deviation. A sum of such discrete Gaussians then differs from one by less than any float."""

_WIDEST = 1e100  # for a sensitivity, a deviation and their inverses, so that their squares keep full precision


def variance_share(sites: int, shares: bool) -> float:
    """Return the part of s^2 that a site adds. Sites that share reach s^2 even if one of them adds nothing."""
    return 1 / (sites - 1) if shares else 1.0


def noise_multiple(sharing: Sequence[bool]) -> float | None:
    """Return `Roster.noise_multiple`, given whether each site shares."""
    if all(sharing) or len(sharing) < 3:
        return None
    return math.fsum(variance_share(len(sharing), shares) for shares in sharing)


class SiteNoise:
    """One site's noise for one request, and its cost `rho`. It is made, or refused, before any row is read."""

    def __init__(self, queries: Sequence[Statistic], scales: Sequence[float], fixed: FixedPoint, share: float) -> None:
        bounds = [query.sensitivity.l2 for query in queries]
        if not all(1 / _WIDEST < value < _WIDEST for value in (*bounds, *scales)):
            raise InputError("the request has a sensitivity or a noise scale that is no usable number")
        self._sizes = fixed.sizes
        self._deviations = [math.sqrt(share) * scale / step for scale, step in zip(scales, fixed.steps, strict=True)]
        if min(self._deviations) < FEWEST_STEPS:
            raise InputError("the request has too little noise to be added in whole steps")
        for bound, step, size in zip(bounds, fixed.steps, fixed.sizes, strict=True):
            if step * math.sqrt(size) > ROUNDING * bound:
                raise InputError("the request has so much noise that rounding would pass the sensitivity's margin")
        self.rho = math.fsum(map(gaussian_cost, bounds, scales))

    def secure(self) -> NDArray[np.int64]:
        """Draw the noise for every value of the request, in steps."""
        return np.concatenate(list(map(discrete_gaussian, self._deviations, self._sizes)))

    def seeded(self, seed: int, round: int, site: str, offset: int) -> NDArray[np.int64]:
        """Draw it as one process would, for a request that starts `offset` values into the protocol's `round`."""
        draws = seeded_site_noise(seed, round, site, offset + sum(self._sizes))[offset:]
        return np.rint(draws * np.repeat(self._deviations, self._sizes)).astype(np.int64)
