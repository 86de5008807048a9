"""The Gram matrix and the Hessian: how noisy releases of them are pooled, and how they whiten and weight rows."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from dpqr_torch.privacy.gate import Noisy
from dpqr_torch.protocol.study import Study
from dpqr_torch.statistics import Weighting
from dpqr_torch.statistics.rows import Floats, Indices
from dpqr_torch.statistics.terms import score_bound

THIN = 0.5
"""A direction is thin if a release shows less than this share of the variance that was expected."""

# What is expected of a matrix before it is released, as deviations or as sums of squares along a row.
_SCALE_DOUBT, _CENTRE_DOUBT = 0.3, 0.15  # of a column's variance and mean, once it is described
_MASS_DOUBT = 0.15  # of the rows' total weight, relatively
_RELATED = 0.3  # of a new column's correlations with the others
_UNEVEN = 0.04  # of the whitened Hessian, off the Gram matrix, because the density differs between rows
_THINNEST = 0.1  # of the density in any direction, over that of all rows

_MOST_FLOOR = 0.4  # however noisy a whitened matrix is, its eigenvalues are raised no further
_SURE = 2.6  # noise deviations at which a thin direction is known not to be empty
_SINGULAR = 1e-11  # of the largest eigenvalue; the others stay above it, so that rounding cannot matter
_LEAST_DEVIATION = 0.6  # weights make a rare column look small, and whitening must not push its rows further out
_CAP = 1.9  # a row loses weight faster once |u|^2 is this many times the radius squared, so an outlier has none
_LEAST_RADIUS, _RADIUS = 0.62, 1.05  # in typical row lengths: at the least, and where noise equals the sampling error


@dataclass(frozen=True)
class Moments:
    """A mean of x x' over standardised rows, whose first entry is 1.

    `doubt` is the variance left in each entry, once the matrix is whitened. `reach` is that of each column.
    `least` is a matrix that it cannot fall below. A direction that a few rows carry, such as a rare
    reference level, looks thinner each time that whitening pushes them further past the cap. So what
    a release has shown beyond its noise is kept.
    """

    matrix: Floats
    doubt: Floats
    reach: Floats
    least: Floats | None = None

    @classmethod
    def of_intercept(cls) -> Moments:
        return cls(np.eye(1), np.zeros((1, 1)), np.zeros(1))

    @property
    def colour(self) -> Floats:
        """A triangular factor. Whitening by its inverse leaves earlier columns as they were."""
        return np.linalg.cholesky(self.matrix)

    def stretch_from(self, before: Floats) -> Floats:
        """Return the factors by which this matrix differs from an earlier one, along their common axes."""
        return np.linalg.eigvals(np.linalg.solve(before, self.matrix)).real

    def grown(self, reach: Floats) -> Moments:
        """Add columns that are taken to be standardised, and unrelated to the rest."""
        old, size = len(self.matrix), len(self.matrix) + len(reach)
        matrix, doubt = np.eye(size), np.full((size, size), _RELATED / size)
        np.fill_diagonal(doubt, _SCALE_DOUBT**2)
        doubt[0] = doubt[:, 0] = _CENTRE_DOUBT**2
        matrix[:old, :old], doubt[:old, :old] = self.matrix, self.doubt
        least = None if self.least is None else np.pad(self.least, (0, len(reach)))
        return Moments(matrix, doubt, np.r_[self.reach, reach], least)

    def of(self, kept: Indices) -> Moments:
        both = np.ix_(kept, kept)
        least = None if self.least is None else self.least[both]
        return Moments(self.matrix[both], self.doubt[both], self.reach[kept], least)

    def uneven(self, gram: Floats) -> Moments:
        """Return what this matrix says of the next Hessian over the density."""
        return replace(self, doubt=self.doubt + _UNEVEN / len(gram), least=_THINNEST * gram)

    def weighting(self, radius: float) -> Weighting:
        """Whiten, and clip at `radius` typical lengths.

        A column that reaches far is whitened less, so that the rows which carry it keep their weight.
        """
        radius *= math.sqrt(len(self.matrix))
        lift = np.maximum(np.maximum(self.reach / radius, _LEAST_DEVIATION) / np.sqrt(np.diag(self.matrix)), 1)
        return Weighting(np.linalg.inv(self.colour) / lift[:, None], radius, _CAP * radius**2)

    def typical(self, weighting: Weighting) -> float:
        """Return the mean of |u|^2 for rows with these moments."""
        return float(np.sum((weighting.whitener @ self.colour) ** 2))

    def mean_weight(self, weighting: Weighting) -> float:
        """Return the mean weight of such rows. The formula is a fit to normal ones."""
        return 1 / math.hypot(1, 0.8 * self.typical(weighting) / min(weighting.cap, 2 * weighting.radius**2))

    def pooled(self, released: Noisy, whitener: Floats, expected: float) -> tuple[Floats, Floats, float]:
        """Weigh a released sum of w u u' against `expected` times this matrix, in whitened coordinates.

        Each entry is shrunk by its variances. A surprise that noise cannot explain is believed,
        whether it is spread over all entries, or in one entry, or along one eigenvector. Last,
        eigenvalues are floored at the noise that remains.

        Returns:
            The whitened matrix, whose first entry is 1, the variance left in each entry, and its unit.
        """
        size, guess, change = len(self.matrix), np.eye(len(self.matrix)), np.linalg.inv(whitener @ self.colour)
        matrix, stretch = change @ released.value @ change.T, np.linalg.norm(change, axis=1)
        deviation = (released.sd + 1e-12 * expected) * np.outer(stretch, stretch)
        precision = 1 / (2 * np.diag(deviation) ** 2 + expected**2 * np.diag(self.doubt))
        measured = precision @ np.diag(matrix) / precision.sum()
        unit = float(towards(expected, measured, (_MASS_DOUBT * expected) ** 2, 1 / precision.sum()))
        unit = max(unit, released.sd, 1e-9 * expected)
        surprise, deviation = matrix / unit - guess, deviation / unit

        noise = deviation**2 * (1 + guess)
        spread = np.average(surprise**2 - self.doubt - noise * (1 + 2 / size), weights=(noise.min() / noise) ** 2)
        striking = np.maximum(surprise**2 - 2 * math.log(2 + size**2 / 2) * noise, 0)  # past the largest by chance
        prior = self.doubt + max(spread, 0) + 3 * striking + 1e-30
        values, vectors = np.linalg.eigh(surprise * noise / (prior + noise) / deviation)
        values -= np.sign(values) * np.sqrt(np.maximum(values**2 - 4 * size, 0))  # pure noise stays within 2 sqrt(size)
        matrix, doubt = guess + surprise - deviation * ((vectors * values) @ vectors.T), prior * noise / (prior + noise)

        least = np.sqrt(np.minimum(np.sqrt(doubt.sum(1)), _MOST_FLOOR) + 1e-6)
        least = np.outer(least, least)
        values, vectors = np.linalg.eigh(matrix / least)
        matrix, low = least * floored(matrix / least, 1), vectors[:, values < 2]
        return matrix / matrix[0, 0], doubt + (least * (low @ low.T)) ** 2, unit * matrix[0, 0]

    def updated(self, released: Noisy, weighting: Weighting, mass: float, chance: float = 0.0) -> tuple[Moments, float]:
        """Pool a release from rows with about this `mass`, and also return the mass that it shows.

        `chance` is the sampling variance of an entry, where that matters.
        """
        whitened, doubt, total = self.pooled(released, weighting.whitener, mass * self.mean_weight(weighting))
        colour, change = self.colour, np.linalg.inv(weighting.whitener @ self.colour)
        values, vectors = np.linalg.eigh(change @ released.value @ change.T / total)
        noise = 2**0.5 * released.sd / total * np.sum((vectors.T @ change) ** 2, axis=1)
        least = (vectors * (values - noise) * (values > _SURE * noise) * (values < THIN)) @ vectors.T
        if self.least is not None:
            least = _larger(least, np.linalg.solve(colour, np.linalg.solve(colour, self.least).T))
        whitened = _larger(whitened, least)
        stretch = np.linalg.inv(np.linalg.cholesky(whitened)) ** 2
        matrix, doubt = floored(colour @ whitened @ colour.T, 0), (stretch @ doubt @ stretch.T + chance).clip(max=0.25)
        moments = Moments(matrix, doubt, self.reach, colour @ least @ colour.T)
        return moments, total / moments.mean_weight(weighting)


def _larger(first: Floats, second: Floats) -> Floats:
    """Raise a symmetric matrix in the directions where a second one exceeds it."""
    values, vectors = np.linalg.eigh(second - first)
    return first + (vectors * values.clip(0)) @ vectors.T


def towards(guess: Floats | float, measured: Floats | float, prior: Floats | float, noise: Floats | float) -> Floats:
    """Weigh a measurement against a guess by their variances, but stay within two deviations of the measurement."""
    limit = 2 * np.sqrt(noise)
    return measured - np.clip((measured - guess) * noise / (prior + noise), -limit, limit)


def floored(matrix: Floats, least: float) -> Floats:
    """Raise the eigenvalues of a symmetric matrix to `least`."""
    values, vectors = np.linalg.eigh(matrix)
    least = max(least, _SINGULAR * values[-1])
    return matrix if values[0] >= least else (vectors * np.maximum(values, least)) @ vectors.T


def clipping_radius(study: Study, size: int, quantile: float, share: float) -> float:
    """Return the radius, in typical row lengths, for `size` coefficients that get `share` in all.

    It widens as the privacy noise falls below the sampling error, so the weights fade out. A
    matrix's noise grows with its square, so it widens by a cube root, and that noise falls too.
    """
    sampling = math.sqrt(quantile * (1 - quantile) / study.size)
    noise = 2 * score_bound(quantile) * math.sqrt(size) / study.resolution(share)
    return max(_LEAST_RADIUS, _RADIUS * (sampling / noise) ** (1 / 3))
