"""How the last scores are clipped, and what that may cost.

Clipping changes the target wherever the model is not linear. So a histogram of the rows' lengths along the
targets' directions sets a radius that clips few rows, and gives an allowance for those.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from dpqr_torch.privacy.asks import Noisy
from dpqr_torch.statistics import Weighting, Whitened
from dpqr_torch.statistics.rows import Floats

SHELLS = 2 ** (np.arange(16) / 2)
"""The edges of the histogram, in typical row lengths."""

_ALONE = 4.4  # noise deviations at which a shell counts whatever lies before it: 1 in 200,000 empty ones does
_FASTEST_DECAY = 0.1  # of the mass from shell to shell, as in a normal tail
_FLATTENING = 1.25  # a tail is expected to decay this much more slowly than it did one shell before
_DECAY_DOUBT = 0.9  # how far off, relatively, that may be
_RADII, _DIVISORS = 2.0 ** np.arange(0, 4, 0.125), 2.0 ** np.arange(0, 4, 0.25)


@dataclass(frozen=True)
class FarRows:
    """`mass` has, for each shell and coordinate, the mass of the rows that lie that way, at about the shell's `length`.

    `bulk` is a typical row's length.
    """

    lengths: Floats
    mass: Floats
    bulk: float

    @classmethod
    def read(cls, edges: Floats, released: Noisy, slowest_decay: Floats, bulk: float) -> FarRows:
        """Read the shells outwards, each weighed against what those before it suggest.

        So a tail that is too thin to see is extrapolated, and is not taken to end where the noise begins.
        """
        mass, sd, decay = released.value.clip(0), released.sd + 1e-9, np.full(len(slowest_decay), 0.5)
        for shell in range(1, len(edges)):
            expected, measured = decay * mass[shell - 1], released.value[shell]
            doubt = (_DECAY_DOUBT * expected) ** 2
            pooled = expected + (measured - expected) * doubt / (doubt + sd**2)
            mass[shell] = np.where(measured > _ALONE * sd, measured, pooled.clip(0))
            decay = np.clip(
                _FLATTENING * mass[shell] / np.maximum(mass[shell - 1], 1e-9), _FASTEST_DECAY, slowest_decay
            )
        return cls(edges[:, None] * math.sqrt(SHELLS[1]), mass, bulk)

    def cut_off(self, radius: float, divisors: Floats | float) -> Floats:
        """Return, for each coordinate, the total length that the radius cuts off once it is divided by its divisor."""
        excess = np.maximum(self.lengths**2 - self.bulk**2, 0)
        lengths = np.sqrt(np.minimum(self.lengths, self.bulk) ** 2 + excess / np.square(divisors))
        return divisors * np.sum(np.maximum(lengths - radius, 0) * self.mass, axis=0)


@dataclass(frozen=True)
class Clipping:
    """The last scores' coordinates are `basis` times the design, over `divisors`, and are clipped at `radius`.

    So a coordinate whose rows lie far out gets more noise, and costs the others nothing. `bias` is the
    deviation to allow, in each coordinate of the undivided score, for what is still clipped.
    """

    basis: Floats
    divisors: Floats
    radius: float
    bias: Floats

    @property
    def weighting(self) -> Weighting:
        return Weighting(Whitened(self.basis / self.divisors[:, None]), self.radius)


def best_clipping(
    basis: Floats, far_rows: FarRows, least: float, pull: Floats, noise: float, loadings: Floats, rest: Floats
) -> Clipping:
    """Return the radius, from `least` on, and the divisors that make the intervals shortest, with their allowance.

    `pull` is the mean score that is allowed for in the clipped rows, and `noise` the score's deviation at
    radius 1. The targets have these `loadings` on the score, and the `rest` of their variance does not
    depend on the radius.
    """
    radii = least * _RADII
    costs = np.array(
        [
            [(divisor * radius * noise) ** 2 + (pull * far_rows.cut_off(radius, divisor)) ** 2 for divisor in _DIVISORS]
            for radius in radii
        ]
    )
    best = np.argmin(np.log(rest + costs.min(1) @ loadings.T**2).mean(1))  # so that no one hard target decides
    divisors = _DIVISORS[costs[best].argmin(0)]
    return Clipping(basis, divisors, radii[best], pull * far_rows.cut_off(radii[best], divisors))
