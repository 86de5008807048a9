"""The one place where sums become released values.

The protocol asks for statistics, each with a share of the budget. The gate takes the sensitivity from
the statistic, charges the ledger, and only then lets a value out. `CoordinatorGate` gets exact sums and
adds the noise. `SitesGate` tells the sites how much noise to add, and gets sums that have it.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dpqr_torch.errors import RunError
from dpqr_torch.privacy.asks import Ask, HardThreshold, Largest, Noisy, Picked, Sum
from dpqr_torch.privacy.ledger import Ledger, Release
from dpqr_torch.privacy.noise import Noise, NoNoise, SecureNoise, SeededNoise
from dpqr_torch.statistics import Statistic
from dpqr_torch.statistics.rows import Floats, Indices

ROUNDING_MARGIN = 1 + 1e-6
"""Widens every sensitivity. Half covers the sums' floating-point error and OpenDP's grid, and half the masks."""

_FURTHEST_CENTRE = 2.0**28  # in sensitivities; subtracting more from an exact sum would round it past the margin
_USABLE = 1 - 1e-9  # so that shares which add up to 1 stay under the total after rounding
_LEAST_SD = 1e-9  # stands for no noise, so that the protocol can divide by it
_FOR_PICKED_VALUES = 0.2  # of the share of `Largest`

_COST = {
    # zCDP cost of one count, in units of (sensitivity / scale)^2.
    "gaussian": 0.5,
    "exponential": 0.5,  # bounded range 2 s / b, squared and divided by 8
    "laplace": 0.5,  # (s / b)-DP
    "laplace-max": 2.0,  # report noisy max is (2 s / b)-DP
}


def gaussian_cost(sensitivity: float, scale: float) -> float:
    """Return the zCDP cost of Gaussian noise of this deviation, on a sum with this l2 sensitivity."""
    return _COST["gaussian"] * (sensitivity * ROUNDING_MARGIN / scale) ** 2


def peeling_cost(picks: int, values: int) -> float:
    """Return the zCDP cost of the paper's NoisyHT, in units of (sensitivity / scale)^2."""
    return picks * _COST["laplace-max"] + values * _COST["laplace"]


class Gate(ABC):
    """Releases one round at a time.

    Attributes:
        can_pick: Whether it can release `Largest`.
        noise_multiple: The variance of its noise, over the least that the guarantee needs.
        transcript: The released values, in order. A gate that is given an earlier transcript as `replay`
            hands those values out again, and needs no sums for them.
        on_draw: Gets the transcript after each release, before the protocol sees the value.
    """

    can_pick = False
    noise_multiple = 1.0

    def __init__(self, ledger: Ledger, replay: Sequence[NDArray[Any]] = ()) -> None:
        self.ledger = ledger
        self.round = 0
        self.transcript: list[NDArray[Any]] = []
        self.on_draw: Callable[[Sequence[NDArray[Any]]], object] = lambda transcript: None
        self._replay = replay
        self._shares: list[float] = []

    @property
    def share_left(self) -> float:
        return 1 - math.fsum(self._shares)

    @abstractmethod
    def queries(self, asks: Sequence[Ask]) -> tuple[list[Statistic], list[float] | None]:
        """Return the statistics that the sites must add up, and the deviation of any noise that they owe on each."""

    def release(self, asks: Sequence[Ask], sums: Sequence[Floats] | None) -> list[Any]:
        """Answer a round's asks from the totals of its `queries`, or from the replay if there are none."""
        self.round += 1
        return [self._answer(ask, total) for ask, total in zip(asks, self._totals(asks, sums), strict=True)]

    def _totals(self, asks: Sequence[Ask], sums: Sequence[Floats] | None) -> Sequence[Any]:
        return [None] * len(asks) if sums is None else sums

    @abstractmethod
    def _answer(self, ask: Ask, total: Floats) -> Noisy | Picked: ...

    def _priced(self, ask: Ask, mechanism: str, bound: float, count: int = 1, part: float = 1.0) -> Release:
        """Return the release that this `part` of the ask's share buys."""
        if not (0 < bound < math.inf and ask.share > 0 and count > 0):
            raise RunError(f"the release {ask.purpose!r} has no finite sensitivity or no budget")
        bound, rho = bound * ROUNDING_MARGIN, part * ask.share * _USABLE * self.ledger.rho
        scale = bound * math.sqrt(count * _COST[mechanism] / rho)
        name = type(ask.scores if isinstance(ask, Largest) else ask.statistic).__name__
        return Release(self.round, ask.purpose, name, mechanism, bound, scale, count, rho)

    def _charge(self, ask: Ask, mechanism: str, bound: float, count: int = 1, part: float = 1.0) -> float:
        """Enter a release in the ledger, and return its noise scale."""
        release = self._priced(ask, mechanism, bound, count, part)
        self.ledger.charge(release)
        self._shares.append(part * ask.share)
        return release.scale

    def _let_out(self, total: Floats | None, make: Callable[[], NDArray[Any]]) -> NDArray[Any]:
        index = len(self.transcript)
        if index < len(self._replay):
            value = self._replay[index]
        elif total is None:
            raise LookupError("the replay has no more releases")
        elif not np.isfinite(total).all():  # OpenDP would pass NaN through unchanged
            raise RunError("a sum is not finite")
        else:
            value = make()
        self.transcript.append(value)
        self.on_draw(self.transcript)
        return value.copy()


class SitesGate(Gate):
    """The sites add Gaussian noise to every entry, so all that this gate does with a total is post-processing."""

    def __init__(self, ledger: Ledger, noise_multiple: float, replay: Sequence[NDArray[Any]] = ()) -> None:
        super().__init__(ledger, replay)
        self.noise_multiple = noise_multiple

    def queries(self, asks: Sequence[Ask]) -> tuple[list[Statistic], list[float] | None]:
        if not math.fsum(ask.share for ask in asks) * _USABLE <= self.share_left:
            raise RunError("this round would pass the privacy budget")
        scales = [self._priced(ask, "gaussian", ask.statistic.sensitivity.l2).scale for ask in asks]
        return [ask.statistic for ask in asks], scales

    def _answer(self, ask: Ask, total: Floats) -> Noisy | Picked:
        if isinstance(ask, Largest):
            raise RunError("noisy top-k needs exact sums, which the sites do not send")
        sd = self._charge(ask, "gaussian", ask.statistic.sensitivity.l2) * math.sqrt(self.noise_multiple)
        value = self._let_out(total, lambda: total)
        if isinstance(ask, Sum):
            return Noisy(value, sd)
        value -= ask.centre
        kept = np.r_[ask.always, ask.among[np.argsort(-abs(value[ask.among]), kind="stable")[: ask.count]]]
        return Picked(kept, value[kept], sd)


class CoordinatorGate(Gate):
    """Gets exact totals, and adds the noise itself."""

    can_pick = True

    def __init__(self, ledger: Ledger, seed: int | None = None, replay: Sequence[NDArray[Any]] = ()) -> None:
        super().__init__(ledger, replay)
        self._seed = seed

    def queries(self, asks: Sequence[Ask]) -> tuple[list[Statistic], list[float] | None]:
        return list(dict.fromkeys(ask.statistic for ask in asks)), None

    def _totals(self, asks: Sequence[Ask], sums: Sequence[Floats] | None) -> Sequence[Any]:
        if sums is None:
            return super()._totals(asks, sums)
        totals = dict(zip(self.queries(asks)[0], sums, strict=True))
        return [totals[ask.statistic] for ask in asks]

    def _answer(self, ask: Ask, total: Floats) -> Noisy | Picked:
        if isinstance(ask, Largest):
            return self._largest(ask, total)
        if isinstance(ask, HardThreshold):
            return self._peel(ask, total)
        scale = self._charge(ask, "gaussian", ask.statistic.sensitivity.l2)
        return Noisy(self._let_out(total, lambda: self._noise().gaussian(total, scale)), max(scale, _LEAST_SD))

    def _largest(self, ask: Largest, total: Floats) -> Picked:
        """Pick by the exponential mechanism, and cover the picks' scores with Gaussian noise."""
        scores, bound = None if total is None else ask.scores.read(total), ask.scores.bound
        scale = self._charge(ask, "exponential", bound, ask.count, 1 - _FOR_PICKED_VALUES)
        at = self._let_out(scores, lambda: self._noise().top(scores, ask.count, scale))
        scale = self._charge(ask, "gaussian", bound * math.sqrt(ask.count), 1, _FOR_PICKED_VALUES)
        return Picked(
            at, self._let_out(scores, lambda: self._noise().gaussian(scores[at], scale)), max(scale, _LEAST_SD)
        )

    def _peel(self, ask: HardThreshold, total: Floats) -> Picked:
        """Laplace noise of one scale picks the entries one at a time, and fresh noise of that scale covers them."""
        bound, size = ask.statistic.sensitivity.entry, ask.count + len(ask.always)
        for_picks, kept = peeling_cost(ask.count, 0) / peeling_cost(ask.count, size), ask.always
        if ask.count:
            scale = self._charge(ask, "laplace-max", bound, ask.count, for_picks)
            near = ask.centre.clip(-_FURTHEST_CENTRE * bound, _FURTHEST_CENTRE * bound)
            kept = np.r_[kept, self._let_out(total, lambda: _peeled(self._noise(), abs(total - near), ask, scale))]
        scale = self._charge(ask, "laplace", bound, size, 1 - for_picks)
        values = self._let_out(total, lambda: self._noise().laplace(total[kept], scale) - ask.centre[kept])
        return Picked(kept, values, max(math.sqrt(2) * scale, _LEAST_SD))

    def _noise(self) -> Noise:
        if not self.ledger.private:
            return NoNoise()
        return SecureNoise() if self._seed is None else SeededNoise(self._seed, len(self.transcript))


def _peeled(noise: Noise, sizes: Floats, ask: HardThreshold, scale: float) -> Indices:
    left, picked = ask.among, []
    for _ in range(ask.count):
        best = np.argmax(noise.laplace(sizes[left], scale))
        picked.append(left[best])
        left = np.delete(left, best)
    return np.array(picked, np.intp)
