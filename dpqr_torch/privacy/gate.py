"""The one place where exact sums become released values.

The protocol names a reading of a statistic, a mechanism and a share of the budget. The gate holds
the exact sum, takes the sensitivity from the reading, charges the ledger, and only then draws the noise.
Every other argument is public or already released.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dpqr_torch.errors import RunError
from dpqr_torch.privacy.ledger import Ledger, Release
from dpqr_torch.privacy.noise import Noise, NoNoise, SecureNoise, SeededNoise
from dpqr_torch.statistics import Reading, Statistic
from dpqr_torch.statistics.rows import Floats, Indices

ROUNDING_MARGIN = 1 + 1e-6
"""Widens every sensitivity. Half covers the sums' floating-point error and OpenDP's grid, and half the masks."""

_FURTHEST_CENTRE = 2.0**28  # in sensitivities; subtracting more from an exact sum would round it past the margin
_TIE_BREAK = 1e-3  # of a row: without noise, a prior still decides between cells of equal loss
_USABLE = 1 - 1e-9  # so that shares which add up to 1 stay under the total after rounding

_COST = {
    # zCDP cost of one count, in units of (sensitivity / scale)^2.
    "gaussian": 0.5,
    "exponential": 0.5,  # bounded range 2 s / b, squared and divided by 8
    "laplace": 0.5,  # (s / b)-DP
    "laplace-max": 2.0,  # report noisy max is (2 s / b)-DP
}


class Noisy(NamedTuple):
    """A released sum and the standard deviation of the noise on each entry."""

    value: Floats
    sd: float


def gaussian_cost(sensitivity: float, scale: float) -> float:
    """Return the zCDP cost of Gaussian noise of this deviation, on a sum with this l2 sensitivity."""
    return (sensitivity * ROUNDING_MARGIN / scale) ** 2 / 2


def peeling_cost(picks: int, values: int) -> float:
    """Return the zCDP cost of `Gate.peel`, in units of (sensitivity / scale)^2."""
    return picks * _COST["laplace-max"] + values * _COST["laplace"]


class Gate:
    """Releases the sums of the latest round. A `share` is a fraction of the ledger's total rho.

    `transcript` lists the released values in order. A gate that is given an earlier transcript
    as `replay` hands those values out again and needs no sums for them. `on_draw` gets the
    transcript after each release, before the protocol sees the value.
    """

    def __init__(self, ledger: Ledger, seed: int | None = None, replay: Sequence[NDArray[Any]] = ()) -> None:
        self.ledger = ledger
        self.round = 0
        self.transcript: list[NDArray[Any]] = []
        self.on_draw: Callable[[Sequence[NDArray[Any]]], object] = lambda transcript: None
        self._seed, self._replay = seed, replay
        self._sums: Mapping[Statistic, Floats] = {}
        self._shares: list[float] = []

    @property
    def share_left(self) -> float:
        return 1 - math.fsum(self._shares)

    def admit(self, sums: Mapping[Statistic, Floats]) -> None:
        """Take one round's sums over all sites, and forget the last round's."""
        self._sums = sums
        self.round += 1

    def gaussian(self, reading: Reading, share: float, purpose: str) -> Noisy:
        """Release the whole reading with Gaussian noise."""
        scale = self._charge(reading, "gaussian", reading.sensitivity.l2, 1, share, purpose)
        return Noisy(self._draw(reading, lambda noise, sums: noise.gaussian(sums, scale)), scale)

    def crossing(self, curves: Reading, share: float, purpose: str, log_odds: Floats | float = 0.0) -> Indices:
        """Pick the cell in which each rising curve crosses zero, by the exponential mechanism.

        A cell's loss is how far the curve is above zero at its left edge, or below zero at its
        right edge. That moves no further than an entry does. `log_odds` is a public prior.
        """
        count = int(min(curves.shape[0], curves.sensitivity.curves))
        scale = self._charge(curves, "exponential", curves.sensitivity.entry, count, share, purpose)

        def pick(noise: Noise, right: Floats) -> Indices:
            left = np.pad(right[:, :-1], ((0, 0), (1, 0)))
            loss = np.maximum(np.maximum(left, -right), 0)
            return noise.top(max(scale, _TIE_BREAK) * log_odds - loss, 1, scale)[:, 0]

        return self._draw(curves, pick)

    def largest(self, scores: Reading, count: int, share: float, purpose: str) -> Indices:
        """Pick the positions of the largest entries, by noisy top-k."""
        scale = self._charge(scores, "exponential", scores.sensitivity.entry, count, share, purpose)
        return self._draw(scores, lambda noise, sums: noise.top(sums[None], count, scale)[0])

    def peel(
        self,
        statistic: Statistic,
        count: int,
        share: float,
        purpose: str,
        *,
        centre: Floats,
        always: Indices,
        among: Indices,
    ) -> tuple[Indices, Floats]:
        """Release the `always` entries of sum - centre, and the `count` largest `among` the rest.

        This is the paper's NoisyHT: Laplace noise of one scale picks the entries one at a time,
        and fresh noise of that scale covers their values.
        """
        bound, size = statistic.sensitivity.entry, count + len(always)
        unit = share / peeling_cost(count, size)
        kept = always
        if count:
            picking = unit * peeling_cost(count, 0)
            pick_scale = self._charge(statistic, "laplace-max", bound, count, picking, purpose)

            near = centre.clip(-_FURTHEST_CENTRE * bound, _FURTHEST_CENTRE * bound)

            def pick(noise: Noise, sums: Floats) -> Indices:
                sizes, left, picked = np.abs(sums - near), among, []
                for _ in range(count):
                    best = np.argmax(noise.laplace(sizes[left], pick_scale))
                    picked.append(left[best])
                    left = np.delete(left, best)
                return np.array(picked, np.intp)

            kept = np.concatenate([always, self._draw(statistic, pick)])
        scale = self._charge(statistic, "laplace", bound, size, unit * peeling_cost(0, size), purpose)
        return kept, self._draw(statistic, lambda noise, sums: noise.laplace(sums[kept], scale) - centre[kept])

    def _charge(self, reading: Reading, mechanism: str, bound: float, count: int, share: float, purpose: str) -> float:
        """Enter a release in the ledger and return the noise scale that its share buys."""
        if not (0 < bound < math.inf and share > 0 and count > 0):
            raise RunError(f"the release {purpose!r} has no finite sensitivity or no budget")
        bound, rho = bound * ROUNDING_MARGIN, share * _USABLE * self.ledger.rho
        scale = bound * math.sqrt(count * _COST[mechanism] / rho)
        name = type(reading).__name__
        self.ledger.charge(Release(self.round, purpose, name, mechanism, bound, scale, count, rho))
        self._shares.append(share)
        return scale

    def _draw(self, reading: Reading, mechanism: Callable[[Noise, Floats], NDArray[Any]]) -> NDArray[Any]:
        index = len(self.transcript)
        if index < len(self._replay):
            value = self._replay[index]
        else:
            sums = reading.read(self._sums[reading.source])
            if not np.isfinite(sums).all():  # OpenDP would pass NaN through unchanged
                raise RunError(f"a sum of {type(reading).__name__} is not finite")
            value = mechanism(self._noise(index), sums)
        self.transcript.append(value)
        self.on_draw(self.transcript)
        return value.copy()

    def _noise(self, index: int) -> Noise:
        if not self.ledger.private:
            return NoNoise()
        return SecureNoise() if self._seed is None else SeededNoise(self._seed, index)
