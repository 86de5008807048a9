"""The Gram matrix of the support: how it is kept up to date, and how it whitens and weights rows."""

from __future__ import annotations

import math

import numpy as np

from dpqr_torch.protocol.study import Study
from dpqr_torch.statistics import Weighting
from dpqr_torch.statistics.rows import Floats

_LEAST_RADIUS = 0.7  # in typical row lengths; by then nearly every row is scaled to the radius
_WIDE_RADIUS = 1.2
_RADIUS_GROWTH = 0.8
# Weights hide the rows that leave a subspace, so unlimited whitening would shrink onto that subspace.
_WHITENING_FLOOR = 0.2
_FRESH_VARIANCE = 0.06  # expected squared correlation of a newly picked column with another
_LEAST_EIGENVALUE = 1e-4


def clipping_radius(study: Study, size: int, quantile: float, share: float) -> float:
    """Return the radius, in typical row lengths, for `size` coefficients that get `share` in all.

    It widens as the privacy noise falls below the sampling error, so the weights fade out.
    """
    sampling = math.sqrt(quantile * (1 - quantile) / study.rows)
    noise = 2 * max(quantile, 1 - quantile) * math.sqrt(size) / study.resolution(share)
    return max(_LEAST_RADIUS, tempered(_RADIUS_GROWTH * math.sqrt(sampling / noise), 0.6))


def tempered(radius: float, exponent: float) -> float:
    """Slow a wide radius's growth. The noise on a matrix grows with its square, and must still fall with the budget."""
    return min(radius, _WIDE_RADIUS * (radius / _WIDE_RADIUS) ** exponent)


def weighting_for(gram: Floats, radius: float) -> Weighting:
    """Whiten by a triangular factor, which leaves earlier columns as they were."""
    factor = np.linalg.cholesky(floored(gram, _WHITENING_FLOOR / radius**2))
    cap = len(gram) * radius**2 * min(1.1 + radius, 2.2)
    return Weighting(np.linalg.inv(factor), radius * math.sqrt(len(gram)), cap)


def typical_weight(radius: float) -> float:
    """Return, roughly, the diagonal of the weighted Gram matrix of well-whitened rows."""
    return 1 / math.hypot(1, 0.9 / radius)


def pooled_gram(expected: Floats, noisy: Floats, sd: float, fresh: int) -> Floats:
    """Shrink a released whitened Gram matrix towards the expected one, and keep it invertible.

    The last `fresh` columns are new, so less is known about their entries. `sd` is the noise on
    each entry.
    """
    size = len(expected)
    surprise = (noisy + noisy.T) / 2 - expected
    noise = sd**2 * (1 + np.eye(size)) / 2 + 1e-30
    new = np.maximum.outer(np.arange(size), np.arange(size)) >= size - fresh
    variance = np.zeros((size, size))
    for part, least in ((~new, sd**2 / 16), (new, _FRESH_VARIANCE / max(fresh, 1))):
        if part.any():
            variance[part] = max(float(np.mean(surprise[part] ** 2 - noise[part])), least)
    gain = variance / (variance + noise)
    floor = np.clip(np.sqrt(np.mean(gain * noise) * size), _LEAST_EIGENVALUE, 0.5)
    return floored(expected + gain * surprise, floor)


def floored(matrix: Floats, least: float) -> Floats:
    """Raise the eigenvalues of a symmetric matrix to `least`."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, max(least, 1e-12 * values[-1]))) @ vectors.T


def grown(gram: Floats, by: int) -> Floats:
    """Add columns that are taken to be standardised and unrelated to the rest."""
    larger = np.eye(len(gram) + by)
    larger[: len(gram), : len(gram)] = gram
    return larger
