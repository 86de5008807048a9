"""What every part of the protocol works with: the size of the data, the budget, and rounds.

A part of the protocol is a generator. `answers = yield asks` is one round. Each ask names a statistic and its
share of the budget, and is answered with released values. None asks for nothing, and is answered with None.

Words that all parts use:
    share: A fraction of the run's zCDP budget, rho.
    unit: What the guarantee protects: a row, or a person.
    mass: The effective number of units in a sum.
    resolution: The signal-to-noise ratio of a count of all units: their mass over the deviation of its noise.
    carriers: The fraction of the rows in which a column differs from its commonest value.
    radius: The length at which a row is clipped, in typical row lengths. That of a `Weighting` is the length itself.
    block: The columns that the intervals are adjusted for. A target outside it is wide.
    allowance: A squared bias that cannot be removed, and is added to a variance.
"""

from __future__ import annotations

import math
from collections.abc import Generator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias, TypeVar

from dpqr_torch.privacy.asks import Ask
from dpqr_torch.privacy.gate import Gate
from dpqr_torch.statistics import Counting

T = TypeVar("T")
Rounds: TypeAlias = Generator[Sequence[Ask | None], Sequence[Any], T]

_AMPLE = 1e12  # stands in for infinity, so that shares stay numbers


@dataclass(frozen=True)
class Study:
    """The public size of the data, the gate, and the warnings that the run has collected.

    Attributes:
        sites: The number of units at each site.
        mass: What the usable rows count for together. It is the number of units, unless releases have shown that
            missing values or weights make it less. With weights it is Kish's effective sample size.
    """

    sites: Mapping[str, int]
    columns: int
    gate: Gate
    mass: float
    counting: Counting = field(default_factory=Counting)
    notes: list[str] = field(default_factory=list)

    @property
    def units(self) -> int:
        return sum(self.sites.values())

    @property
    def full_resolution(self) -> float:
        """The resolution of one sum of sensitivity 1 that got the whole budget."""
        return min(self.mass * math.sqrt(2 * self.gate.ledger.rho / self.gate.noise_multiple), _AMPLE)

    def resolution(self, share: float, count: float = 1) -> float:
        """Return each sum's resolution, when `share` pays for `count` sums of sensitivity 1."""
        return self.full_resolution * math.sqrt(share / count)

    def share_for(self, resolution: float, count: float = 1, *, most: float) -> float:
        """Return the share that buys this resolution, but no more than `most`.

        A twentieth of `most` is spent in any case, so that precision grows with the budget.
        """
        return min(max(count * (resolution / self.full_resolution) ** 2, most / 20), most)


@dataclass
class Budget:
    """A share of the run's total, set aside for one part of the protocol."""

    left: float
    within: Budget | None = None

    def at_most(self, fraction: float) -> Budget:
        """Return a budget of this fraction of what is left. What it does not spend stays here."""
        return Budget(fraction * self.left, self)

    def take(self, share: float) -> float:
        self.left -= share
        if self.within is not None:
            self.within.take(share)
        return share

    def part(self, fraction: float) -> float:
        """Take this fraction of what is left."""
        return self.take(fraction * self.left)

    def rest(self) -> float:
        return self.part(1.0)


def ask(one: Ask) -> Rounds[Any]:
    """Ask for one release, in one round."""
    (released,) = yield [one]
    return released


def nothing(result: Any = None) -> Rounds[Any]:
    """Stand in for a part that has no work to do."""
    yield from ()
    return result


def together(*parts: Rounds[Any]) -> Rounds[list[Any]]:
    """Run several parts in the same rounds, and return the result of each."""
    results: list[Any] = [None] * len(parts)
    answers: dict[int, Any] = dict.fromkeys(range(len(parts)))
    while True:
        asks = {}
        for index, own in answers.items():
            try:
                asks[index] = parts[index].send(own)
            except StopIteration as end:
                results[index] = end.value
        if not asks:
            return results
        answered = iter((yield [ask for own in asks.values() for ask in own]))
        answers = {index: [next(answered) for _ in own] for index, own in asks.items()}
