"""A fit on its way, as the Newton steps carry it forward. All of it is released."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag
from scipy.special import gammaincinv

from dpqr_torch.protocol.describe.scales import Scales
from dpqr_torch.protocol.describe.summary import COMMON, Summary
from dpqr_torch.protocol.fit.moments import Moments
from dpqr_torch.protocol.study import Study
from dpqr_torch.statistics import Intercepts, Predictor, Weighting, Whitened
from dpqr_torch.statistics.rows import Flags, Floats, Indices

NORMAL_PEAK = 0.4
"""A normal density at its median, times its deviation."""

ALIASED = 30
"""The variance inflation from which an unresolved column is taken for a mix of the others."""

_NO_VARIANCE = 0.25  # of a column that was standardised by a declared scale, which no histogram has confirmed
_PRIOR_SPREAD = 1.0  # how far a new coefficient may lie from its start, in deviations of the residuals
_SMALL_CHANGE = 0.1  # and how far, if selection has passed over its column
_UNEVEN = 0.22  # the sum of squares along a row of the whitened Hessian, off the Gram matrix
_CAP = 1.9  # a row loses weight faster once |u|^2 is this many times the radius squared, so an outlier has none


@dataclass(frozen=True)
class Estimate:
    """The coefficients, and what is known of the loss around them.

    Attributes:
        gram: The mean of x x' over the complete rows, whose total weight is `mass`.
        hessian: The Hessian over mass times density, if it has been released. Otherwise `gram` stands in for it.
        summaries: Of the columns that have slopes.
        density: The residuals' density at zero.
        error: The covariance of the coefficients' distance from the solution, from noise and unfinished steps.
        smoothing: Widens the score's jump, where a fit would otherwise stick at tied responses.
        damping: The fraction of a Newton step that is taken. It falls after steps that overshot.
        unchecked: The last step, while its length is a guess.
        unresolved: The columns whose variance, given the others, the last Gram matrix still found to be smaller.
        floors: Factors of matrices that earlier passes have shown the Gram matrix to exceed.
    """

    predictor: Predictor
    gram: Moments
    hessian: Moments | None
    summaries: tuple[Summary, ...]
    mass: float
    density: float
    error: Floats
    smoothing: float = 0.0
    damping: float = 1.0
    unchecked: Floats | None = None
    unresolved: tuple[int, ...] = ()
    floors: tuple[Floats, ...] = ()

    @classmethod
    def start(
        cls, study: Study, scales: Scales, intercepts: Intercepts, shares: Floats, limits: tuple[float, float]
    ) -> Estimate:
        """Return the response's median at each of the `intercepts`, which have these `shares` of the rows."""
        response, none = scales.response, np.zeros(0)
        scale = float(np.nan_to_num(response.scale, nan=1.0))
        # At a censoring limit, no row would have a score.
        level = response.median if limits[0] < response.median < limits[1] else response.centre
        level = float(np.clip(level, *np.nextafter(limits, limits[::-1])))
        predictor = Predictor(
            none.astype(np.intp), none, none, np.full(len(shares), level), study.counting, intercepts, *limits
        )
        error = (_PRIOR_SPREAD * scale) ** 2 * np.eye(len(shares)) if len(shares) > 1 else np.eye(1) * (scale / 5) ** 2
        gram, smoothing = Moments.of_intercepts(shares), response.zeros * scale
        return cls(predictor, gram, None, (), study.mass, NORMAL_PEAK / scale, error, smoothing)

    @property
    def size(self) -> int:
        return self.predictor.size

    @property
    def intercepts(self) -> int:
        """How many of the coefficients are intercepts."""
        return self.predictor.intercepts.count

    @property
    def columns(self) -> Indices:
        """All the columns that it accounts for, whether by a slope or by an intercept."""
        return np.r_[self.predictor.intercepts.dummies, self.predictor.columns].astype(np.intp)

    @property
    def constant(self) -> Floats:
        """The coefficients that give every row the fit 1."""
        return 1.0 * (np.arange(self.size) < self.intercepts)

    @property
    def kurtosis(self) -> Floats:
        return np.array([each.kurtosis for each in self.summaries])

    @property
    def two_valued(self) -> Flags:
        return np.array([each.values <= 2 for each in self.summaries], bool)

    @property
    def carriers(self) -> Floats:
        """For each coefficient, the share of the rows that it moves."""
        shares = np.sum(self.gram.factor[: self.intercepts] ** 2, axis=1)
        return np.r_[shares, [each.carriers for each in self.summaries]]

    @property
    def collinear(self) -> Flags:
        """For each slope, whether its column is unresolved, and nearly a mix of the others."""
        inflation = (np.diag(self.gram.inverse) * np.diag(self.gram.matrix))[self.intercepts :]
        return np.isin(self.predictor.columns, self.unresolved) & (inflation > ALIASED)

    @property
    def degenerate(self) -> Flags:
        """For each slope, whether its column is collinear, or unresolved and with hardly any variance at all."""
        least = [1 / ALIASED if each.mass else _NO_VARIANCE for each in self.summaries]
        hollow = np.diag(self.gram.matrix)[self.intercepts :] < least
        return self.collinear | (np.isin(self.predictor.columns, self.unresolved) & hollow)

    @property
    def prior(self) -> Floats:
        """Each coefficient's variance about its start. A rare column's rows may move as far as any others."""
        slopes = np.minimum(2 * self.carriers[self.intercepts :], 1)
        return (_PRIOR_SPREAD * self.spread) ** 2 * np.r_[np.ones(self.intercepts), slopes]

    @property
    def spread(self) -> float:
        """The deviation of normal residuals with this density."""
        return NORMAL_PEAK / self.density

    @property
    def curvature(self) -> Moments:
        """The Hessian over mass times density, as far as it is known."""
        return self.hessian or self.gram.doubted(_UNEVEN * self.unevenness)

    @property
    def imbalance(self) -> float:
        """How far the share of rows below the fit is expected to be from its level."""
        means = self.gram.matrix @ self.constant
        return self.density * math.sqrt(max(float(means @ self.error @ means), 0))

    def covariance(self, quantile: float) -> Floats:
        """Return the coefficients' covariance from noise, unfinished steps, and the sampling of independent rows."""
        inverse, variance = self.curvature.inverse, quantile * (1 - quantile) / (self.mass * self.density**2)
        return self.error + variance * inverse @ self.gram.matrix @ inverse

    def length(self, change: Floats) -> float:
        """Return the root mean square of what a change in the coefficients does to the fit."""
        return float(np.linalg.norm(change @ self.gram.factor))

    def emphasis(self, radius: float, for_matrix: bool = False) -> Floats:
        """Return a factor for each whitened coordinate, so that rows which carry a rare one are not clipped.

        Such rows lie about sqrt(kurtosis) out. The factor brings that within the radius, at the price of more noise.

        Along the intercepts every row gets the same length, whatever its level's share. A matrix needs less of
        that length than a gradient, since its entries between the intercepts are known.
        """
        deviations, count = np.linalg.norm(self.gram.factor, axis=1), self.intercepts
        along_intercepts = min(count, self.size - count + 1) if for_matrix else count
        far = np.sqrt(self.kurtosis) / (radius * math.sqrt(self.size - count + 1))
        slopes = np.minimum(deviations[count:] / far, 1)
        return np.r_[math.sqrt(along_intercepts) * deviations[:count], slopes]

    def weighting(self, radius: float, for_matrix: bool = False) -> Weighting:
        """Return the weight min(1, r / |u|, cap / |u|^2), where u is a row, whitened and times the emphasis.

        The columns' part of r is `radius` times their typical length.
        """
        emphasis = self.emphasis(radius, for_matrix)
        fixed = float(np.sum(emphasis[: self.intercepts] ** 2)) - 1  # the squared length that all rows have alike
        typical = float(np.sum(emphasis[self.intercepts :] ** 2)) + 1
        length = math.sqrt(fixed + radius**2 * typical)
        return Weighting(Whitened(emphasis[:, None] * self.gram.whitener), length, fixed + _CAP * radius**2 * typical)

    def mean_weight(self, weighting: Weighting) -> float:
        """Return the mean weight of rows with this Gram matrix, if their squared lengths follow a gamma law."""
        squares = np.sum((matrix_of(weighting) @ self.gram.factor) ** 2, axis=0)
        fixed, typical = squares[: self.intercepts].sum(), squares[self.intercepts :].sum()
        shape = (self.size - self.intercepts) / 4 + 0.25
        squared = fixed + typical * gammaincinv(shape, (np.arange(20) + 0.5) / 20) / shape
        weights = np.minimum(np.minimum(weighting.radius / np.sqrt(squared), weighting.cap / squared), 1)
        return float(np.average(weights, weights=squared))

    @property
    def unevenness(self) -> Floats:
        """How a variance of 1 is spread along a row of the whitened Hessian. A rare coordinate gets little."""
        parts = np.minimum(self.carriers, 1 / self.size)
        return np.maximum(np.minimum.outer(parts, parts), np.eye(self.size) / min(self.size, 4))

    def with_hessian(self, hessian: Moments) -> Estimate:
        """The error was known from scores, so a flatter Hessian means a larger one."""
        change = hessian.inverse @ self.curvature.matrix
        error = change @ self.error @ change.T
        most = np.maximum(np.diag(self.error), self.prior)
        shrink = np.sqrt(most / np.maximum(np.diag(error), most))
        return replace(self, hessian=hessian, error=error * np.outer(shrink, shrink))

    def moved(self, change: Floats) -> Estimate:
        predictor = replace(self.predictor, coefficients=self.predictor.coefficients + change)
        return replace(self, predictor=predictor, unchecked=None)

    def widened(self, scales: Scales, extra: Indices, passed_over: bool = False) -> Estimate:
        """Add columns at zero. Their coefficients may be large, but for common ones that were `passed_over`."""
        if not len(extra):
            return self
        old, zeros = self.predictor, np.zeros(len(extra))
        predictor = replace(
            old,
            columns=np.r_[old.columns, extra],
            centre=np.r_[old.centre, scales.of(extra, "centre")],
            scale=np.r_[old.scale, scales.of(extra, "scale")],
            coefficients=np.r_[old.coefficients, zeros],
        )
        wider = replace(
            self,
            predictor=predictor,
            gram=self.gram.grown(len(extra), self.intercepts),
            hessian=None,
            floors=(),
            damping=1.0,
            summaries=(*self.summaries, *(scales[column] for column in extra.tolist())),
            mass=max(self.mass * float(scales.of(extra, "present").min()), 1.0),
            unchecked=None if self.unchecked is None else np.r_[self.unchecked, zeros],
        )
        if self.size == self.intercepts and not passed_over:
            return replace(wider, error=np.diag(wider.prior))
        added = wider.prior
        if passed_over:
            added = np.where(wider.carriers < COMMON, added, (_SMALL_CHANGE * self.spread) ** 2)
        return replace(wider, error=block_diag(self.error, np.diag(added[self.size :])))

    def narrowed(self, kept: Indices) -> Estimate:
        """Keep the coefficients at these positions, and let them make up for the others as far as they can."""
        if np.array_equal(kept, np.arange(self.size)):
            return self
        old, at, refit = self.predictor, kept[self.intercepts :] - self.intercepts, self.refit(kept)
        coefficients = refit @ old.coefficients
        return replace(
            self,
            predictor=replace(
                old, columns=old.columns[at], centre=old.centre[at], scale=old.scale[at], coefficients=coefficients
            ),
            gram=self.gram.of(kept),
            floors=(),
            hessian=self.hessian and self.hessian.of(kept),
            summaries=tuple(self.summaries[position] for position in at),
            error=refit @ self.error @ refit.T,
            unchecked=None if self.unchecked is None else refit @ self.unchecked,
        )

    def without(self, columns: Iterable[int]) -> Estimate:
        kept = np.flatnonzero(~np.isin(self.predictor.columns, list(columns)))
        return self.narrowed(np.r_[np.arange(self.intercepts), self.intercepts + kept])

    def in_order(self) -> Estimate:
        """Sort the columns, so that all levels' fits on one block agree in the place of each."""
        return self.narrowed(np.r_[np.arange(self.intercepts), self.intercepts + np.argsort(self.predictor.columns)])

    def refit(self, kept: Indices) -> Floats:
        """Return the matrix that projects all coefficients on those that are kept."""
        return np.linalg.lstsq(self.gram.factor[kept].T, self.gram.factor.T, rcond=None)[0]

    def with_one_intercept(self) -> Estimate:
        """Turn the intercepts of a category's levels back into the slopes of its dummies."""
        old, count = self.predictor, self.intercepts
        if not old.intercepts.dummies:
            return self
        to_dummies = np.eye(self.size)  # times a row's design
        to_dummies[0, :count] = 1
        differences = np.linalg.inv(to_dummies).T
        predictor = replace(
            old,
            columns=self.columns,
            centre=np.r_[np.zeros(count - 1), old.centre],
            scale=np.r_[np.ones(count - 1), old.scale],
            coefficients=differences @ old.coefficients,
            intercepts=Intercepts(),
        )
        summaries = (*map(Summary.of_dummy, self.carriers[1:count]), *self.summaries)
        error = differences @ self.error @ differences.T
        return replace(
            self,
            predictor=predictor,
            gram=self.gram.along(to_dummies),
            floors=(),
            hessian=None,
            summaries=summaries,
            error=error,
            unchecked=None,
        )


def matrix_of(weighting: Weighting) -> Floats:
    """Return the matrix that takes a row's design to the coordinates of a whitened weighting."""
    assert isinstance(weighting.along, Whitened)
    return weighting.along.matrix
