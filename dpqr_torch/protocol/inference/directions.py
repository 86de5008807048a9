"""The direction in which each target is corrected: its row of the inverse Hessian (Algorithm 3)."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from statistics import NormalDist

import numpy as np

from dpqr_torch.protocol.fit.curvature import Moments, floored
from dpqr_torch.protocol.fit.newton import hessian_cap
from dpqr_torch.protocol.fit.quantiles import widest_mass
from dpqr_torch.protocol.fit.working import WorkingFit
from dpqr_torch.protocol.inference.clime import clime
from dpqr_torch.protocol.study import Rounds, Study
from dpqr_torch.statistics import KernelHessian, Predictor, Weighting
from dpqr_torch.statistics.kernels import kernel_peak
from dpqr_torch.statistics.rows import Flags, Floats

_HESSIAN_NOISE = 0.05  # on a whitened entry; the window and the cap widen or narrow to give this
_WIDEST = 0.8  # of the widest window that a step may use, since a standard error feels the window's bias
_RADIUS = 2.2  # for the whole Hessian, in typical row lengths
_LOOSEST = 0.5  # from this tolerance on, CLIME would ignore most correlations


@dataclass(frozen=True)
class Kernel:
    """How a Hessian is measured: `mass` of the residuals lie within `window` of zero, and rows are capped at `cap`."""

    name: str
    mass: float
    window: float
    cap: float

    @classmethod
    def of(cls, name: str, study: Study, fit: WorkingFit, quantile: float, typical: float, share: float) -> Kernel:
        """Choose for rows whose |u|^2 is `typical`. The mass is Hall and Sheather's, widened for the privacy noise."""
        z, affordable = NormalDist().inv_cdf(quantile), _HESSIAN_NOISE * study.resolution(share)
        rule = 2 * (1.96**2 * 1.5 * NormalDist().pdf(z) ** 2 / (2 * z**2 + 1) / study.size) ** (1 / 3)
        mass = min(1.5 * max(rule, hessian_cap(typical) / affordable), _WIDEST * widest_mass(quantile))
        return cls(
            name, mass, mass / (2 * fit.density), max(hessian_cap(typical), min(mass * affordable, 1e4 * typical))
        )

    def hessian(self, predictor: Predictor, weighting: Weighting, site: str | None = None) -> KernelHessian:
        """At this bandwidth the kernel's peak is that of a box as wide as the window."""
        bandwidth, cap = 2 * self.window * kernel_peak(self.name), min(self.cap, weighting.radius**2)
        return KernelHessian(predictor, weighting, self.name, bandwidth, cap, site)


@dataclass(frozen=True)
class Precision:
    """The Hessian over the residuals' density, and an approximate inverse of it. CLIME may leave rows not `solved`."""

    hessian: Moments
    inverse: Floats
    solved: Flags


def lead_resolves(study: Study, lead: str, share: float) -> bool:
    """Return, from public numbers, whether CLIME can tolerate the largest error in the lead site's Hessian."""
    size, part = study.columns + 1, study.sites[lead] / study.units
    noise = hessian_cap(size) / (_WIDEST * widest_mass(0.5) * part * study.resolution(share))
    return noise * math.sqrt(2 * math.log(2 * size)) < _LOOSEST


def find_precision(
    study: Study, fit: WorkingFit, quantile: float, kernel: str, lead: str | None, sparse: bool, share: float
) -> Rounds[Precision]:
    """Release the kernel Hessian, of all sites or of the `lead` site, and invert it: by CLIME if it may be `sparse`.

    With no share, what the steps have found of the Hessian stands.
    """
    size, hessian = len(fit.gram), fit.hessian or fit.expected_hessian
    if share:
        part = 1 if lead is None else study.sites[lead] / study.units
        query = Kernel.of(kernel, study, fit, quantile, size, share * part**2)
        weighting = replace(fit.moments.weighting(max(_RADIUS, math.sqrt(query.cap / size))), cap=math.inf)
        statistic = query.hessian(fit.predictor, weighting, lead)
        yield [statistic]
        released = study.symmetric(statistic, share, "kernel Hessian" + " of the lead site" * (lead is not None))
        hessian, _ = fit.expected_hessian.updated(
            released, weighting, part * fit.mass * fit.density, 1 / (part * study.size * query.mass)
        )
    if not sparse:
        return Precision(hessian, np.linalg.inv(hessian.matrix), np.ones(size, bool))
    return Precision(hessian, *_by_clime(hessian.matrix, min(math.sqrt(np.median(hessian.doubt)), _LOOSEST)))


def _by_clime(matrix: Floats, tolerance: float) -> tuple[Floats, Flags]:
    """Let CLIME choose each row's entries, then solve for them exactly, which undoes its shrinkage."""
    sizes = np.sqrt(np.diag(matrix))
    unit = matrix / np.outer(sizes, sizes)
    inverse = np.linalg.inv(unit)
    # A row of a nearly singular matrix is long, and the error that it tolerates is as many times smaller.
    sparse, solved = clime(unit, tolerance / math.sqrt(np.diag(inverse).max()))
    for row in np.flatnonzero(solved):
        members, inverse[row] = np.union1d([0, row], np.flatnonzero(sparse[row])), 0
        inverse[row, members] = np.linalg.solve(floored(unit[np.ix_(members, members)], 0), members == row)
    return inverse / np.outer(sizes, sizes), solved


def basis_for(directions: Floats, whitener: Floats) -> Floats:
    """Return rows that span the directions, and are orthonormal once whitened."""
    whitened = directions @ np.linalg.inv(whitener)
    whitened /= np.linalg.norm(whitened, axis=1, keepdims=True)
    _, strengths, span = np.linalg.svd(whitened, full_matrices=False)
    span = span[strengths > 1e-9]
    # The nearest to the whitened axes that the span favours. It does not depend on how the SVD breaks ties.
    axes = np.sort(np.argsort(-np.round(np.sum(span**2, axis=0), 9), kind="stable")[: len(span)])
    left, _, right = np.linalg.svd(span[:, axes].T)
    return left @ right @ span @ whitener
