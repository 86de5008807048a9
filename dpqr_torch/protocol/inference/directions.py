"""The direction in which each target is corrected: its row of the inverse Hessian (Algorithm 3).

Whitened coordinates are turned so that the last few span those directions. The others are the nuisance.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from dpqr_torch.privacy.asks import Sum
from dpqr_torch.protocol.fit.curvature import bandwidth, usual_cap
from dpqr_torch.protocol.fit.estimate import Estimate
from dpqr_torch.protocol.fit.moments import Moments
from dpqr_torch.protocol.fit.residuals import widest_window
from dpqr_torch.protocol.inference.clime import clime
from dpqr_torch.protocol.study import Rounds, Study, ask
from dpqr_torch.statistics import Hessian, Whitened
from dpqr_torch.statistics.rows import Floats

_RADIUS = 2.5  # in typical row lengths
_LOOSEST = 0.5  # from this tolerance on, CLIME would ignore most correlations


@dataclass(frozen=True)
class Directions:
    """The `hessian` over mass times density, whose first `nuisance` whitened axes no target needs, and a `span` of
    the directions to correct along."""

    hessian: Moments
    nuisance: int
    span: Floats


def from_all_sites(study: Study, fit: Estimate, quantile: float, wanted: Floats, share: float) -> Rounds[Directions]:
    """Release the Hessian with as much of each row's length along the `wanted` rows' directions as along the rest."""
    hessian, nuisance = _turned(fit.curvature, wanted)
    emphasis = np.ones(fit.size)
    emphasis[:nuisance] = min(math.sqrt((fit.size - nuisance) / max(nuisance, 1)), 1)
    width = bandwidth(study, quantile, fit.density, float(emphasis @ emphasis), share)
    radius = max(_RADIUS, math.sqrt(width.window.cap / (emphasis @ emphasis)))
    emphasis *= width.shrinkage(fit, emphasis[:, None] * hessian.whitener)
    statistic = Hessian(
        fit.predictor, fit.weighting(radius), Whitened(emphasis[:, None] * hessian.whitener), width.window
    )
    released = yield from ask(Sum(statistic, share, "kernel Hessian"))
    hessian = hessian.updated(released, emphasis, width.expected * fit.mean_weight(statistic.weighting), width.chance)
    return Directions(hessian, nuisance, hessian.whitener[nuisance:])


@dataclass(frozen=True)
class FromLeadSite:
    """The paper's way: the Hessian of one `site`, inverted by CLIME."""

    site: str
    kernel: str

    def resolves(self, study: Study, share: float) -> bool:
        """Return, from public numbers, whether CLIME can tolerate the largest error in that Hessian."""
        size, part = study.columns + 1, study.sites[self.site] / study.units
        noise = usual_cap(size) / (widest_window(0.5) * part * study.resolution(share))
        return noise * math.sqrt(2 * math.log(2 * size)) < _LOOSEST / 2

    def __call__(
        self, study: Study, fit: Estimate, quantile: float, wanted: Floats, share: float
    ) -> Rounds[Directions]:
        part = study.sites[self.site] / study.units
        width = bandwidth(study, quantile, fit.density, fit.size, share * part**2, self.kernel)
        radius = max(_RADIUS, math.sqrt(width.window.cap / fit.size))
        statistic = Hessian(
            fit.predictor, fit.weighting(radius), Whitened(fit.curvature.whitener), width.window, self.site
        )
        released = yield from ask(Sum(statistic, share, "kernel Hessian of the lead site"))
        hessian = fit.curvature.updated(
            released,
            np.ones(fit.size),
            part * width.expected * fit.mean_weight(statistic.weighting),
            width.chance / part,
        )
        inverse = sparse_inverse(hessian.matrix, min(math.sqrt(np.median(hessian.variances)), _LOOSEST))
        return Directions(*_turned(hessian, wanted), wanted @ inverse)


def _turned(hessian: Moments, wanted: Floats) -> tuple[Moments, int]:
    """Return the Hessian with the directions as its last whitened axes, and the number of the other axes."""
    span = nearest_basis(wanted @ hessian.inverse, hessian.whitener) @ hessian.factor
    others = np.linalg.svd(span)[2][len(span) :]
    if len(others):
        others = nearest_basis(others, np.eye(hessian.size))
    return hessian.rotated(np.r_[others, span].T), len(others)


def nearest_basis(directions: Floats, whitener: Floats) -> Floats:
    """Return rows that span the directions, are orthonormal once whitened, and lie nearest to the whitened axes."""
    whitened = directions @ np.linalg.inv(whitener)
    whitened /= np.linalg.norm(whitened, axis=1, keepdims=True)
    _, strengths, span = np.linalg.svd(whitened, full_matrices=False)
    span = span[strengths > 1e-9]
    axes = np.sort(np.argsort(-np.round(np.sum(span**2, axis=0), 9), kind="stable")[: len(span)])
    left, _, right = np.linalg.svd(span[:, axes].T)
    return left @ right @ span @ whitener


def sparse_inverse(matrix: Floats, tolerance: float) -> Floats:
    """Let CLIME choose each row's entries, then solve for them exactly, which undoes its shrinkage.

    A row that has no solution within the tolerance is that of the plain inverse.
    """
    sizes = np.sqrt(np.diag(matrix))
    unit = matrix / np.outer(sizes, sizes)
    inverse = np.linalg.inv(unit)
    # A row of a nearly singular matrix is long, and the error that it tolerates is as many times smaller.
    sparse, solved = clime(unit, tolerance / math.sqrt(np.diag(inverse).max()))
    for row in np.flatnonzero(solved):
        members, inverse[row] = np.union1d([0, row], np.flatnonzero(sparse[row])), 0
        inverse[row, members] = np.linalg.solve(unit[np.ix_(members, members)], members == row)
    return inverse / np.outer(sizes, sizes)
