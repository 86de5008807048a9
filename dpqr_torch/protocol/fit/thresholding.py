"""Hard thresholding of released coefficients."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dpqr_torch.protocol.fit.estimate import Estimate
from dpqr_torch.statistics.rows import Floats, Indices

_ODDS = 4  # against a column that chance alone has made the best of all
_PRIVACY_DEVIATIONS = 1.5  # privacy noise is drawn after the pick, so it needs no allowance for luck


@dataclass(frozen=True)
class Sparsity:
    """Keep at most `most` of the `columns`. Those in `always` are never dropped, and a curve's count as one.

    Attributes:
        trusted: Columns that were clear at another level, and so need no strength of their own.
    """

    most: int
    columns: int
    always: Sequence[int] = ()
    curves: Sequence[Sequence[int]] = ()
    trusted: Sequence[int] = ()

    def with_curves(self, columns: Indices) -> Indices:
        """Add the other terms of each curve that has one among these."""
        whole = [term for curve in self.curves if np.isin(curve, columns).any() for term in curve]
        return np.r_[columns, np.setdiff1d(whole, columns)].astype(np.intp)

    def blocks(self, columns: Indices) -> list[Indices]:
        """Return the positions among `columns` that stay or go together."""
        first = {term: curve[0] for curve in self.curves for term in curve}
        labels = np.array([first.get(column, column) for column in columns.tolist()], np.intp)
        return [np.flatnonzero(labels == label) for label in np.unique(labels)]


def threshold(fit: Estimate, quantile: float, sparsity: Sparsity, strictness: float = 1.0) -> Estimate:
    """Drop the weakest column until the rest have a strength of `strictness`, and are few enough."""
    while blocks := sparsity.blocks(fit.predictor.columns):
        strength = _strengths(fit, quantile, sparsity, blocks)
        strength[[np.isin(fit.predictor.columns[block], sparsity.always).any() for block in blocks]] = np.inf
        strength[[fit.predictor.columns[block[0]] in sparsity.trusted for block in blocks]] += 1
        if len(blocks) <= sparsity.most and not strength.min() < strictness:
            break
        fit = fit.narrowed(np.delete(np.arange(fit.size), fit.intercepts + blocks[int(np.argmin(strength))]))
    return fit


def _strengths(fit: Estimate, quantile: float, sparsity: Sparsity, blocks: Sequence[Indices]) -> Floats:
    """Return the size of each block's coefficients, where 1 is what noise and chance can explain.

    A column was picked as the best of all those left out, so it must pass the largest sampling error among that many.
    """
    luck = 2 * math.log(_ODDS * (max(sparsity.columns - len(fit.predictor.columns), 0) + 1))
    sampling = quantile * (1 - quantile) / (fit.mass * fit.density**2) * fit.gram.inverse
    slopes = slice(fit.intercepts, None)
    variance, values = (
        (_PRIVACY_DEVIATIONS**2 * fit.error + luck * sampling)[slopes, slopes],
        fit.predictor.coefficients[slopes],
    )
    squares = values**2 / np.diag(variance)
    for block in (block for block in blocks if len(block) > 1):
        squares[block] = (
            values[block] @ np.linalg.solve(variance[np.ix_(block, block)], values[block]) / math.sqrt(len(block))
        )
    return np.sqrt(abs(squares[[block[0] for block in blocks]]))
