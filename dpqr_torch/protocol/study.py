"""What every part of the protocol works with: the sizes, the gate, and rounds.

A part of the protocol is a generator. `yield [statistics]` is one round: when it resumes, the
gate holds the sums of those statistics, ready to be released.
"""

from __future__ import annotations

import math
from collections.abc import Generator, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias, TypeVar

import numpy as np

from dpqr_torch.privacy.gate import Gate, Noisy
from dpqr_torch.statistics import Counting, Reading, Statistic, Triangle

T = TypeVar("T")
Rounds: TypeAlias = Generator[list[Statistic], None, T]

_AMPLE_POWER = 1e12  # stands in for infinity, so that shares stay numbers


@dataclass
class Study:
    """The public size of the data, the gate, and the warnings that the run has collected.

    `mass` is what the usable rows count for together. It is the number of units, unless releases
    have shown that weights or missing values make it less. For its sampling error, a unit of mass
    is worth `evenness` equal units.
    """

    sites: Mapping[str, int]
    columns: int
    gate: Gate
    mass: float
    counting: Counting = field(default_factory=Counting)
    evenness: float = 1.0
    notes: list[str] = field(default_factory=list)

    @property
    def units(self) -> int:
        return sum(self.sites.values())

    @property
    def size(self) -> float:
        """The number of equal units that would give the same sampling error."""
        return self.mass * self.evenness

    @property
    def power(self) -> float:
        """Mass times sqrt(2 rho): the inverse of the noise on a mean that got the whole total."""
        return min(self.mass * math.sqrt(2 * self.gate.ledger.rho), _AMPLE_POWER)

    def resolution(self, share: float, count: float = 1) -> float:
        """Return mass over noise scale, when `share` pays for `count` values of sensitivity 1."""
        return self.power * math.sqrt(share / count)

    def share_for(self, resolution: float, count: float = 1, *, most: float) -> float:
        """Return the share that buys this resolution, but no more than `most`.

        A twentieth of `most` is spent in any case, so that precision grows with the budget.
        """
        return float(np.clip(count * (resolution / self.power) ** 2, most / 20, most))

    def symmetric(self, matrix: Reading, share: float, purpose: str) -> Noisy:
        """Release a symmetric matrix. The deviation is that of an entry off the diagonal."""
        triangle = Triangle(matrix)
        released = self.gate.gaussian(triangle, share, purpose)
        return Noisy(triangle.matrix(released.value), released.sd / math.sqrt(2))


class Purse:
    """A share of the total, set aside for one part of the protocol."""

    def __init__(self, share: float) -> None:
        self.size = self.left = share

    def take(self, share: float) -> float:
        """Take `share`, but leave something for what follows."""
        share = min(share, 0.9 * self.left)
        self.left -= share
        return share

    def part(self, fraction: float) -> float:
        """Take this fraction of what the purse held at first."""
        return self.take(fraction * self.size)

    def lend(self, share: float) -> Purse:
        """Return a purse for at most `share`. What is taken from it comes out of this one."""
        return _Loan(min(share, 0.9 * self.left), self)

    def empty(self) -> float:
        share, self.left = self.left, 0.0
        return share


class _Loan(Purse):
    def __init__(self, share: float, lender: Purse) -> None:
        super().__init__(share)
        self._lender = lender

    def take(self, share: float) -> float:
        return self._lender.take(super().take(share))

    def empty(self) -> float:
        return self._lender.take(super().empty())


def nothing() -> Rounds[Any]:
    """Stand in for a part that has no work to do."""
    yield from ()


def together(*parts: Rounds[Any]) -> Rounds[list[Any]]:
    """Run several parts in the same rounds, and return the result of each."""
    results: list[Any] = [None] * len(parts)
    running = dict(enumerate(parts))
    while True:
        queries: list[Statistic] = []
        for index, part in list(running.items()):
            try:
                queries += next(part)
            except StopIteration as end:
                results[index] = end.value
                del running[index]
        if not running:
            return results
        yield queries
