"""The Gram matrix of the support, kept up to date from noisy releases."""

from __future__ import annotations

import numpy as np

from dpqr_torch.statistics.rows import Floats

_FRESH_VARIANCE = 0.08  # expected squared correlation of a newly picked column with another
_LEAST_EIGENVALUE = 1e-4


def floored(matrix: Floats, least: float) -> Floats:
    """Raise the eigenvalues of a symmetric matrix to `least`."""
    values, vectors = np.linalg.eigh(matrix)
    raised: Floats = (vectors * np.maximum(values, max(least, 1e-12 * values[-1]))) @ vectors.T
    return raised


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
            variance[part] = max(np.mean(surprise[part] ** 2 - noise[part]), least)
    gain = variance / (variance + noise)
    floor = np.clip(np.sqrt(np.mean(gain * noise) * size), _LEAST_EIGENVALUE, 0.5)
    return floored(expected + gain * surprise, floor)


def grown(gram: Floats, by: int) -> Floats:
    """Add columns that are taken to be standardised and unrelated to the rest."""
    larger = np.eye(len(gram) + by)
    larger[: len(gram), : len(gram)] = gram
    return larger
