"""Hard thresholding of released coefficients."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from dpqr_torch.protocol.fit.estimate import ALIASED, Estimate
from dpqr_torch.statistics.rows import Floats, Indices

_ODDS = 4  # against a column that chance alone has made the best of all
_PRIVACY_DEVIATIONS = 1.5  # privacy noise is drawn after the pick, so it needs no allowance for luck


@dataclass
class Sparsity:
    """Keep at most `most` of the `columns`. Those in `always` are never dropped, and a curve's count as one.

    The last two attributes grow during a run, and all quantiles share them.

    Attributes:
        trusted: Columns that were clear at another level, and so need no strength of their own.
        set_aside: Each column that was dropped for want of variance, and whether the intercepts alone explain it.
        mixed: The columns that are mixes of each other, whether they were dropped or not.
    """

    most: int
    columns: int
    always: Sequence[int] = ()
    curves: Sequence[Sequence[int]] = ()
    trusted: Sequence[int] = ()
    set_aside: dict[int, bool] = field(default_factory=dict)
    mixed: set[int] = field(default_factory=set)

    def with_curves(self, columns: Indices) -> Indices:
        """Add the other terms of each curve that has one among these."""
        whole = [term for curve in self.curves if np.isin(curve, columns).any() for term in curve]
        return np.r_[columns, np.setdiff1d(whole, columns)].astype(np.intp)

    def blocks(self, columns: Indices) -> list[Indices]:
        """Return the positions among `columns` that stay or go together."""
        first = {term: curve[0] for curve in self.curves for term in curve}
        labels = np.array([first.get(column, column) for column in columns.tolist()], np.intp)
        return [np.flatnonzero(labels == label) for label in np.unique(labels)]


def without_aliases(fit: Estimate, sparsity: Sparsity) -> Estimate:
    """Drop the columns in which the Gram matrix has found no variance of their own.

    Of columns that are mixes of each other the last goes, as in R, until the rest can be told apart.
    """
    while suspects := fit.predictor.columns[fit.degenerate].tolist():
        sparsity.mixed.update(fit.predictor.columns[fit.collinear].tolist())
        last = max(suspects, key=lambda column: (column not in sparsity.always, column))
        row = fit.gram.factor[fit.intercepts + fit.predictor.columns.tolist().index(last)]
        sparsity.set_aside[last] = bool(ALIASED * np.sum(row[fit.intercepts :] ** 2) < row @ row)
        fit = fit.without([last])
    return replace(fit, unresolved=())


def threshold(fit: Estimate, quantile: float, sparsity: Sparsity, strictness: float = 1.0) -> Estimate:
    """Drop the weakest column until the rest have a strength of `strictness`, and are few enough."""
    while blocks := sparsity.blocks(fit.predictor.columns):
        strength = strengths(fit, quantile, sparsity, blocks)
        strength[[np.isin(fit.predictor.columns[block], sparsity.always).any() for block in blocks]] = np.inf
        strength[[fit.predictor.columns[block[0]] in sparsity.trusted for block in blocks]] += 1
        if len(blocks) <= sparsity.most and not strength.min() < strictness:
            break
        fit = fit.narrowed(np.delete(np.arange(fit.size), fit.intercepts + blocks[int(np.argmin(strength))]))
    return fit


def strengths(fit: Estimate, quantile: float, sparsity: Sparsity, blocks: Sequence[Indices]) -> Floats:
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


def on_the_same_rows(fit: Estimate, columns: Indices) -> Estimate:
    """Keep out the rows that lack one of these columns, even once the column is dropped."""
    counting = replace(fit.predictor.counting, required=tuple(columns.tolist()))
    return replace(fit, predictor=replace(fit.predictor, counting=counting))
