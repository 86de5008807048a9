"""How far the rows lie along the targets' directions. That sets the clipping, and bounds what it costs."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from dpqr_torch.protocol.scaling.scales import Tail
from dpqr_torch.protocol.study import Rounds, Study
from dpqr_torch.statistics import Predictor, Reach, Weighting
from dpqr_torch.statistics.rows import Flags, Floats, Indices

_RATIO, _SHELLS = 2**0.5, 16  # of one shell's radius to the last one's, and their number
_ALONE = 4.4  # noise deviations at which a shell counts whatever lies before it: 1 in 200,000 empty ones does
_SEEN = 3.0  # and at which a shell that follows from those before it is confirmed
_DECAYS = 0.1, 0.2, 0.5  # of the mass from shell to shell: a normal tail, the slowest short one, one with no variance
_LEANING = 0.15  # the share of a coordinate that lies in longer-tailed columns, from which it is treated as they are
_FLATTENING = 1.25  # a tail is expected to decay this much more slowly than it did one shell before
_DECAY_DOUBT = 0.9  # how far off, relatively, that may be
_COHERENCE = 0.4, 1.35  # for other tails and for long ones: see Tails
_RADII, _FACTORS = 2.0 ** np.arange(0, 4, 0.125), 2.0 ** np.arange(0, 4, 0.25)


@dataclass(frozen=True)
class Tails:
    """What the columns' own tails suggest of each coordinate's.

    The allowance for clipping is `coherence` times what it would cost if all far rows pulled one way.
    In a long tail they do, since no line fits it, and their wide windows overstate the curvature as well.
    """

    slowest_decay: Floats
    coherence: Floats

    @classmethod
    def along(cls, basis: Floats, tails: Indices) -> Tails:
        squares = basis[:, 1:] ** 2
        loose, long = (squares @ (tails > kind) / (squares.sum(1) + 1e-300) for kind in (Tail.SHORT, Tail.ORDINARY))
        return cls(np.interp(loose, [0, _LEANING], _DECAYS[1:]), np.interp(long, [0, _LEANING], _COHERENCE))

    @property
    def severity(self) -> Floats:
        """How many times more a long tail makes the other coordinates' errors leak: their steps clipped it."""
        return self.coherence / _COHERENCE[0]


@dataclass(frozen=True)
class FarRows:
    """`mass` has, for each shell and coordinate, the mass of rows that lie there, at about the `lengths`.

    Where it is not `seen` above the noise, it is extrapolated.
    """

    lengths: Floats
    mass: Floats
    seen: Flags

    def clipped(self, radius: float) -> Floats:
        """Return, for each coordinate, the total length that this radius cuts off."""
        return np.sum(np.maximum(self.lengths - radius, 0) * self.mass, axis=0)

    def squares(self, inner: float, outer: Floats) -> Floats:
        """Return, for each coordinate, how much its sum of squares grows when the radius does."""
        return np.sum(np.maximum(np.minimum(self.lengths, outer) ** 2 - inner**2, 0) * self.mass, axis=0)

    def carrying(self, squares: Floats, bulk: float) -> Floats:
        """Return, for each coordinate, the size of the far values that carry half its sum of `squares`, or else 0."""
        beyond = np.cumsum((self.lengths**2 * self.mass * self.seen)[::-1], axis=0)[::-1]
        sizes = np.sqrt(np.maximum(self.lengths**2 - bulk**2, 0))
        return np.max(sizes * (beyond > np.maximum(squares, beyond[0]) / 2), axis=0)

    def shrunk(self, factors: Floats | float, bulk: float) -> FarRows:
        """Return where the rows lie once each coordinate is divided by its factor. `bulk` is a typical row's length."""
        excess = np.maximum(self.lengths**2 - bulk**2, 0)
        return replace(self, lengths=np.sqrt(bulk**2 + excess / np.square(factors)))


@dataclass(frozen=True)
class Frame:
    """The coordinates of the last releases: `basis` times the design.

    The score divides each by its entry of `factors`, and is clipped at `radius`. So a hard
    coordinate, whose rows reach far, gets more noise and costs the others nothing. `clipping` is
    the deviation to allow, in each coordinate of the score, for what is still clipped. `bulk` is a
    typical row's length.
    """

    basis: Floats
    factors: Floats
    radius: float
    bulk: float
    far_rows: FarRows
    clipping: Floats

    @property
    def for_score(self) -> Weighting:
        return Weighting(self.basis / self.factors[:, None], self.radius)

    @property
    def for_bootstrap(self) -> Weighting:
        """The bootstrap gives only correlations, and its noise grows with the radius squared."""
        return Weighting(self.basis / self.factors[:, None], min(self.radius, 2 * self.bulk + 1))

    @property
    def for_matrices(self) -> Weighting:
        return Weighting(self.basis, self.radius * self.factors.max())


def measure_reach(
    study: Study, predictor: Predictor, basis: Floats, tails: Tails, nearest: float, share: float
) -> Rounds[FarRows]:
    """Read the shells outwards from `nearest`, each weighed against what those before it suggest.

    So a tail that is too thin to see is extrapolated, and is not taken to end where the noise begins.
    """
    radii = nearest * _RATIO ** np.arange(_SHELLS)
    statistic = Reach(predictor, Weighting(basis, math.inf), radii)
    yield [statistic]
    released, sd = study.gate.gaussian(statistic, share, "how far the rows reach")
    mass, sd, decay = released.clip(0), sd + 1e-9, np.full(len(basis), _DECAYS[2])
    for shell in range(1, _SHELLS):
        expected, measured = decay * mass[shell - 1], released[shell]
        doubt = (_DECAY_DOUBT * expected) ** 2
        pooled = expected + (measured - expected) * doubt / (doubt + sd**2)
        mass[shell] = np.where(measured > _ALONE * sd, measured, pooled.clip(0))
        decay = np.clip(_FLATTENING * mass[shell] / np.maximum(mass[shell - 1], 1e-9), _DECAYS[0], tails.slowest_decay)
    return FarRows(radii[:, None] * math.sqrt(_RATIO), mass, released > _SEEN * sd)


def best_frame(
    basis: Floats,
    far_rows: FarRows,
    bulk: float,
    least: float,
    pull: Floats,
    noise: float,
    loadings: Floats,
    rest: Floats,
) -> Frame:
    """Return the radius, from `least` on, and the factors that make the intervals shortest, with their allowance.

    `pull` is the mean score that is allowed for in the clipped rows, and `noise` the score's deviation at
    radius 1. The targets have these `loadings` on the score, and the `rest` of their variance does not
    depend on the radius.
    """
    radii = least * _RADII
    options = [far_rows.shrunk(factor, bulk) for factor in _FACTORS]
    costs = np.array(
        [[(radius * noise) ** 2 + (pull * each.clipped(radius)) ** 2 for each in options] for radius in radii]
    )
    costs *= _FACTORS[:, None] ** 2
    best = np.argmin(np.log(rest + costs.min(1) @ loadings.T**2).mean(1))  # so that no one hard target decides
    factors = _FACTORS[costs[best].argmin(0)]
    clipping = factors * pull * far_rows.shrunk(factors, bulk).clipped(radii[best])
    return Frame(basis, factors, radii[best], bulk, far_rows, clipping)
