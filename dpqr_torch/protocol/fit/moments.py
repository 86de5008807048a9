"""The Gram matrix and the Hessian: what is known of them, and how a noisy release adds to that.

A matrix is released in coordinates that the last estimate whitens. There the truth should be near the identity,
so each release can resolve a few times more collinearity than the one before.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from dpqr_torch.privacy.asks import Noisy
from dpqr_torch.statistics.base import unpacked
from dpqr_torch.statistics.rows import Flags, Floats, Indices

# What is expected of a whitened matrix before it is released.
_SCALE_SD, _CENTRE_SD = 0.3, 0.15  # the deviations of a described column's variance and mean
_RELATED = 0.45  # the sum of squares of a new column's correlations with the others
_SIZE_SD = 0.15  # the relative deviation of the matrix as a whole

_MOST_FLOOR = 0.4  # however noisy a whitened matrix is, its eigenvalues are raised no further
_SINGULAR = 3e-6  # of the largest singular value of a factor; the others stay above it, so that rounding cannot matter


@dataclass(frozen=True)
class Moments:
    """A matrix, as `factor` times its transpose, and the variance of the error in each entry once it is whitened."""

    factor: Floats
    variances: Floats

    @classmethod
    def of_intercepts(cls, shares: Floats) -> Moments:
        """A row has one intercept alone, so the entries off the diagonal are known to be zero."""
        sd = _SCALE_SD if len(shares) > 1 else 0.0
        return cls(np.diag(np.sqrt(shares)), np.diag(np.full(len(shares), sd**2)))

    @property
    def size(self) -> int:
        return len(self.factor)

    @property
    def matrix(self) -> Floats:
        return self.factor @ self.factor.T

    @property
    def whitener(self) -> Floats:
        return np.linalg.inv(self.factor)

    @property
    def inverse(self) -> Floats:
        whitener = self.whitener
        return whitener.T @ whitener

    def grown(self, count: int, intercepts: int) -> Moments:
        """Add columns that are taken to be standardised, and unrelated to the rest."""
        old, size = self.size, self.size + count
        factor, variances = np.eye(size), np.full((size, size), _RELATED / size)
        np.fill_diagonal(variances, _SCALE_SD**2)
        shares = np.sum(self.factor[:intercepts] ** 2, axis=1)
        variances[old:, :intercepts] = shares * (_CENTRE_SD**2 if intercepts == 1 else _RELATED)
        variances[:intercepts, old:] = variances[old:, :intercepts].T
        factor[:old, :old], variances[:old, :old] = self.factor, self.variances
        return Moments(factor, variances)

    def along(self, rows: Floats) -> Moments:
        """Return the matrix of other coordinates, which are `rows` times these."""
        rotation, triangle = np.linalg.qr((rows @ self.factor).T)
        signs = np.where(np.diag(triangle) < 0, -1, 1)
        return Moments(triangle.T * signs, rotation.T**2 @ self.variances @ rotation**2)

    def of(self, kept: Indices) -> Moments:
        return self.along(np.eye(self.size)[kept])

    def rotated(self, rotation: Floats) -> Moments:
        """Return the same matrix, with the columns of `rotation` as its whitened axes."""
        return Moments(self.factor @ rotation, rotation.T**2 @ self.variances @ rotation**2)

    def doubted(self, variance: Floats | float) -> Moments:
        """Add to the variance of each entry that is not known exactly."""
        return replace(
            self, variances=self.variances + variance * ((self.variances > 0) | np.eye(self.size, dtype=bool))
        )

    def scaled(self, factor: float) -> Moments:
        return replace(self, factor=self.factor * math.sqrt(factor))

    def at_least(self, factor: Floats) -> Moments:
        """Raise the matrix in the directions where `factor` times its transpose exceeds it."""
        vectors, sizes, _ = np.linalg.svd(self.whitener @ factor)
        return replace(self, factor=self.factor @ np.linalg.cholesky((vectors * np.maximum(sizes, 1) ** 2) @ vectors.T))

    def updated(self, released: Noisy, emphasis: Floats, expected: float, chance: float = 0.0) -> Moments:
        """Pool a release of `expected` times this matrix, in whitened coordinates times `emphasis`.

        `chance` is the sampling variance of a whitened entry, where that matters.
        """
        scales = expected * np.outer(emphasis, emphasis)
        noise = (released.sd / scales) ** 2 / 2 + chance + 1e-24
        whitened, variances = pool(unpacked(released.value) / scales, noise * (1 + np.eye(self.size)), self.variances)
        change = np.linalg.cholesky(whitened)
        stretch = np.linalg.inv(change) ** 2
        return Moments(_regular(self.factor @ change), (stretch @ variances @ stretch.T).clip(max=0.25))


def pool(measured: Floats, noise: Floats, prior: Floats) -> tuple[Floats, Floats]:
    """Shrink a measured matrix towards a multiple of the identity, entry by entry, by empirical Bayes.

    `noise` and `prior` hold the variances of each entry of the two.

    Returns:
        A positive definite matrix, and the variance left in each entry.
    """
    identity = np.eye(len(measured))
    multiple = common_multiple(np.diag(measured), np.diag(noise), np.diag(prior))
    surprise, noise, free = measured / multiple - identity, noise / multiple**2, (prior > 0) | (identity > 0)
    prior = _widened(prior, surprise, noise, free)
    gain = prior / (prior + noise)
    pooled, variances = _above_the_noise(identity + gain * surprise, gain * noise)
    return multiple * pooled, multiple**2 * free * variances


def common_multiple(diagonal: Floats, noise: Floats, prior: Floats) -> float:
    """Return the level of a measured diagonal that was expected to be all 1, but not one that is lost in the noise."""
    precision = 1 / (noise + prior)
    multiple = towards(1.0, precision @ diagonal / precision.sum(), _SIZE_SD**2, 1 / precision.sum())
    return max(float(multiple), min(1 / math.sqrt(np.sum(1 / noise)), 1), 1e-9)


def _widened(prior: Floats, surprise: Floats, noise: Floats, free: Flags) -> Floats:
    """Widen the prior by the surprise that noise cannot explain: that spread over all entries, and that in one."""
    size = len(prior)
    excess = surprise**2 - prior - noise * (1 + 2 / size)
    spread = max(np.average(excess, weights=free * (noise.min() / noise) ** 2), 0)
    striking = np.maximum(surprise**2 - largest_square(size**2) * noise, 0)
    return free * (prior + spread + 3 * striking) + 1e-30


def _above_the_noise(matrix: Floats, variances: Floats) -> tuple[Floats, Floats]:
    """Raise the eigenvalues to the noise along a row, and doubt the directions that lie near that floor."""
    floor = np.sqrt(np.minimum(np.sqrt(variances.sum(1)), _MOST_FLOOR) + 1e-6)
    floor = np.outer(floor, floor)
    values, vectors = np.linalg.eigh(matrix / floor)
    thin = vectors[:, values < 2]
    return floor * ((vectors * np.maximum(values, 1)) @ vectors.T), variances + (floor * (thin @ thin.T)) ** 2


def largest_square(count: int) -> float:
    """Return a bound on the largest square of this many standard normals, which fails less than once in 100."""
    return 2 * math.log(100 * count)


def towards(guess: Floats | float, measured: Floats | float, prior: Floats | float, noise: Floats | float) -> Floats:
    """Weigh a measurement against a guess by their variances, but stay within two deviations of the measurement."""
    limit = 2 * np.sqrt(noise)
    return measured - np.clip((measured - guess) * noise / (prior + noise), -limit, limit)


def quadratic(rows: Floats, matrix: Floats) -> Floats:
    """Return r' M r for each row r."""
    return np.sum(rows @ matrix * rows, axis=1)


def _regular(factor: Floats) -> Floats:
    left, values, right = np.linalg.svd(factor)
    least = _SINGULAR * values[0]
    return factor if values[-1] >= least else (left * np.maximum(values, least)) @ right
