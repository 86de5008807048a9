"""The samplers behind the gate: OpenDP's, seeded ones of the same law, and none at all."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from dpqr_torch.statistics.rows import Floats, Indices

_GRID_BITS = 64
"""OpenDP rounds to a grid, here about 2^-64 of the noise scale. The gate's margin covers that."""

_UNLIKELY = 4  # in noise scales below the best score


class Noise(Protocol):
    def gaussian(self, values: Floats, scale: float) -> Floats: ...

    def laplace(self, values: Floats, scale: float) -> Floats: ...

    def top(self, scores: Floats, count: int, scale: float) -> Indices:
        """Return where the largest scores are after Gumbel noise, best first."""


@cache  # OpenDP's descriptors take longer to build than most draws do
class SecureNoise:
    """OpenDP's exact samplers, fed by a cryptographic generator. It holds no random state of its own."""

    def __init__(self) -> None:
        from opendp import domains, measurements, measures, metrics, mod

        mod.enable_features("contrib")
        self._make, self._zcdp = measurements, measures.zero_concentrated_divergence()
        self._vectors = cache(partial(domains.vector_domain, domains.atom_domain(T=float, nan=False)))
        self._l1, self._l2 = metrics.l1_distance(T=float), metrics.l2_distance(T=float)
        self._linf = metrics.linf_distance(T=float)

    def gaussian(self, values: Floats, scale: float) -> Floats:
        return self._add(self._make.make_gaussian, self._l2, values, scale)

    def laplace(self, values: Floats, scale: float) -> Floats:
        return self._add(self._make.make_laplace, self._l1, values, scale)

    def top(self, scores: Floats, count: int, scale: float) -> Indices:
        pick = self._make.make_noisy_top_k(self._vectors(), self._linf, self._zcdp, 1, scale)
        picks, left = np.zeros(count, np.intp), np.arange(len(scores))
        for turn in range(count):  # the k largest after Gumbel noise have the law of k picks in turn
            best = _one_pick(pick, scores[left], scale)
            picks[turn], left = left[best], np.delete(left, best)
        return picks

    def _add(self, make: Any, metric: Any, values: Floats, scale: float) -> Floats:
        add = make(self._vectors(values.size), metric, scale, k=math.floor(math.log2(scale)) - _GRID_BITS)
        return np.reshape(add(np.ascontiguousarray(values).ravel()), values.shape)


def _one_pick(pick: Callable[[Floats], Sequence[int]], scores: Floats, scale: float) -> int:
    """Pick a position with a chance in proportion to exp(score / scale).

    The sampler's time grows with its candidates, so the unlikely ones go in as one, with their
    total chance. If that one is drawn, the pick is repeated among them. The law is unchanged.
    """
    among = np.arange(len(scores))
    while True:
        top = scores[among].max()
        likely = scores[among] >= top - _UNLIKELY * scale
        candidates, rest = scores[among[likely]] - top, scores[among[~likely]] - top
        if len(rest):
            with np.errstate(under="ignore"):  # whatever the caller has set, since a warning would tell of the scores
                candidates = np.r_[candidates, rest.max() + scale * np.log(np.exp((rest - rest.max()) / scale).sum())]
        if (drawn := pick(candidates)[0]) < likely.sum():
            return int(among[likely][drawn])
        among = among[~likely]


class SeededNoise:
    """Repeatable noise. Whoever knows the seed can take it off again."""

    def __init__(self, seed: int, release: int) -> None:
        self._generator = np.random.default_rng([seed, release])

    def gaussian(self, values: Floats, scale: float) -> Floats:
        return values + self._generator.normal(0, scale, values.shape)

    def laplace(self, values: Floats, scale: float) -> Floats:
        return values + self._generator.laplace(0, scale, values.shape)

    def top(self, scores: Floats, count: int, scale: float) -> Indices:
        return _largest(scores + self._generator.gumbel(0, scale, scores.shape), count)


class NoNoise:
    """For the non-private reference."""

    def gaussian(self, values: Floats, scale: float) -> Floats:
        return values.copy()

    laplace = gaussian

    def top(self, scores: Floats, count: int, scale: float) -> Indices:
        return _largest(scores.round(6), count)  # the order of a sum must not break a tie


def discrete_gaussian(scale: float, size: int) -> NDArray[np.int64]:
    """Return OpenDP's discrete Gaussian noise, which a site adds to sums that it has rounded to whole steps."""
    from opendp import domains, measurements, metrics, mod

    mod.enable_features("contrib")
    add = measurements.make_gaussian(
        domains.vector_domain(domains.atom_domain(T="i64"), size), metrics.l2_distance(T="i64"), scale
    )
    return np.array(add(np.zeros(size, np.int64)), np.int64)


def seeded_site_noise(seed: int, round: int, site: str, size: int) -> Floats:
    """Return a site's repeatable standard normal draws for all the values of a round."""
    return np.random.default_rng([seed, round, *hashlib.sha256(site.encode()).digest()]).standard_normal(size)


def _largest(scores: Floats, count: int) -> Indices:
    return np.argsort(-scores, kind="stable")[:count]
