"""Sums as whole numbers of steps, modulo 2^64. Masks and the sites' noise are added in that form."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from dpqr_torch.errors import InputError, RunError
from dpqr_torch.statistics import Statistic
from dpqr_torch.statistics.rows import Floats

Words = NDArray[np.uint64]

MOST_VALUES = 2**25
"""In one reply."""

ROUNDING = 5e-7
"""The part of a sensitivity that rounding may add to it: half of the gate's margin."""

_RANGE = 2**62  # of the total, in steps. A word holds twice that, and the other half is for the sites' noise
_NOISE_TAIL = 16  # in deviations. Noise beyond it could wrap around, which would cost accuracy and no privacy

# Replacing a unit changes one site's rounding, by at most a step in each entry. A release feels the l2 norm of
# those steps, or the plain sum of at most 4,096 of them, which is less. A step is below 2 bound (largest site)
# (sites) / _RANGE, so this many units keep that within ROUNDING.
MOST_UNITS = int(ROUNDING * _RANGE / (2 * math.sqrt(MOST_VALUES)))


def check_sizes(sites: int, largest: int) -> None:
    if not 0 < largest * sites <= MOST_UNITS:
        raise InputError(
            f"masks and the sites' noise need the largest site's size, times the sites, to be at most {MOST_UNITS:,}. "
            "A larger run can only go without them"
        )


class FixedPoint:
    """The steps in which `sites` sites, of at most `largest` units each, answer these queries.

    A query's step is the smallest power of two at which a site's sum fits its part of the range. If
    the sites add noise, `scales` has its deviation for each query, and that must fit as well.
    """

    def __init__(
        self, sites: int, largest: int, queries: Sequence[Statistic], scales: Sequence[float] | None = None
    ) -> None:
        check_sizes(sites, largest)
        self.sizes = [math.prod(query.shape) for query in queries]
        self._room = _RANGE / sites
        # An empty unit adds nothing, so any other adds at most the sensitivity.
        extents = [largest * min(query.sensitivity.entry, query.sensitivity.l2) for query in queries]
        if scales is not None:
            extents = [max(extent, _NOISE_TAIL * scale) for extent, scale in zip(extents, scales, strict=True)]
        if not all(0 < extent / self._room < math.inf for extent in extents):
            raise InputError("a statistic without a finite sensitivity cannot be masked, or be given noise")
        self.steps = [math.ldexp(1, math.frexp(extent / self._room)[1]) for extent in extents]

    @np.errstate(all="ignore")  # no sum may cause an error or a warning
    def words(self, sums: Floats, noise: NDArray[np.int64] | None = None) -> Words:
        """Round one site's sums, then add its noise in whole steps. A zero follows, by which the total is checked."""
        steps = np.rint(np.nan_to_num(sums / self._entry_steps())).clip(-self._room, self._room).astype(np.int64)
        if noise is not None:
            steps += noise
        return np.append(steps, 0).astype("<i8").view("<u8")

    def total(self, replies: Sequence[Words]) -> Floats:
        """Return the sum over all sites, from a reply of each."""
        words = np.zeros_like(replies[0])
        for reply in replies:
            words += reply
        if words[-1]:
            raise RunError("the sites' masks do not cancel, so nothing was released in this round")
        return words[:-1].view("<i8") * self._entry_steps()

    def _entry_steps(self) -> Floats:
        return np.repeat(self.steps, self.sizes)
