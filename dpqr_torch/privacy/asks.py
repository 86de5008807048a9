"""What the protocol can ask of the gate, and what it gets back. A `share` is a fraction of the run's total rho."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from dpqr_torch.statistics import Scores, Statistic
from dpqr_torch.statistics.rows import Floats, Indices


class Noisy(NamedTuple):
    """Released values, and the standard deviation of the noise on each."""

    value: Floats
    sd: float


class Picked(NamedTuple):
    """The positions that were picked, their released values, and the standard deviation of the noise on each."""

    at: Indices
    value: Floats
    sd: float


@dataclass(frozen=True)
class Sum:
    """Asks for a statistic with Gaussian noise, and gets `Noisy`."""

    statistic: Statistic
    share: float
    purpose: str


@dataclass(frozen=True)
class Largest:
    """Asks for the `count` largest scores by noisy top-k, and gets `Picked`. It needs a gate that `can_pick`."""

    scores: Scores
    count: int
    share: float
    purpose: str

    @property
    def statistic(self) -> Statistic:
        return self.scores.source


@dataclass(frozen=True)
class HardThreshold:
    """Asks for the paper's NoisyHT of a statistic less a public `centre`, and gets `Picked`.

    It keeps the entries in `always`, and the `count` largest `among` the rest.
    """

    statistic: Statistic
    centre: Floats
    always: Indices
    among: Indices
    count: int
    share: float
    purpose: str


Ask = Sum | Largest | HardThreshold
