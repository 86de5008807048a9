"""The private precision matrix (Algorithm 3): a noisy kernel Hessian, then CLIME."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from dpqr_torch.protocol.curvature import floored, pooled_gram
from dpqr_torch.protocol.inference.block import Block, matrix_weighting
from dpqr_torch.protocol.inference.clime import clime
from dpqr_torch.protocol.inference.context import Level
from dpqr_torch.protocol.study import Rounds
from dpqr_torch.statistics import KernelHessian, Predictor, Weighting
from dpqr_torch.statistics.rows import Floats

_LOOSEST = 0.5  # from this tolerance on, CLIME would ignore most correlations
_LARGEST_MISFIT = 0.15  # of a whitened Hessian from the Gram matrix's shape, where noise hides the truth


@dataclass(frozen=True)
class Precision:
    """An approximate inverse Hessian on the predictor's columns, up to a factor.

    Attributes:
        gram: The Gram matrix, or the best guess of it.
        weighting: The weights under which the Hessian was measured.
        leak: The expected size of an entry of inverse times Hessian that ought to be zero.
        solved: Which rows CLIME could solve.
    """

    predictor: Predictor
    inverse: Floats
    gram: Floats
    weighting: Weighting
    leak: float
    solved: np.ndarray


def block_precision(level: Level, block: Block, target_weighting: Weighting, share: float) -> Rounds[Precision]:
    """Sum the block's Hessian over all sites, under weights that the targets' scores will also have."""
    study, (weighting, weight) = level.study, matrix_weighting(level, block.gram, share)
    weighting = replace(weighting, outer=target_weighting)
    hessian = KernelHessian(block.predictor, weighting, level.kernel, level.bandwidth)
    yield [hessian]
    noisy = study.gate.gaussian(hessian, share, "kernel Hessian of the block")

    expected, colour = weighting.whitener @ block.gram @ weighting.whitener.T, np.linalg.inv(weighting.whitener)
    unit = max(np.trace(noisy.value) / np.trace(expected), 0.3 * study.rows * level.density * weight)
    matrix = colour @ pooled_gram(expected, noisy.value / unit, noisy.sd / unit, 0) @ colour.T
    leak = math.hypot(min(noisy.sd / unit / math.sqrt(2), _LARGEST_MISFIT), (study.rows * level.mass) ** -0.5)
    inverse, solved = _invert(matrix, leak)
    return Precision(block.predictor, inverse, block.gram, weighting, leak, solved)


def lead_precision(level: Level, predictor: Predictor, lead: str, rows: int, share: float) -> Rounds[Precision]:
    """Take the Hessian of all columns from the `lead` site alone, as the paper does."""
    study, size = level.study, len(predictor.coefficients)
    weighting, weight = matrix_weighting(level, np.eye(size), share)
    hessian = KernelHessian(predictor, weighting, level.kernel, level.bandwidth, lead)
    yield [hessian]
    noisy = study.gate.gaussian(hessian, share, "kernel Hessian of the lead site")

    unit = rows * level.density * weight
    matrix = (noisy.value + noisy.value.T) / (2 * unit)
    leak = math.hypot(noisy.sd / unit / math.sqrt(2), (rows * level.mass) ** -0.5)
    tolerance = leak * math.sqrt(2 * math.log(2 * size))
    if tolerance > _LOOSEST:
        return Precision(predictor, np.eye(size), np.eye(size), weighting, leak, np.zeros(size, bool))
    np.fill_diagonal(matrix, np.maximum(np.diag(matrix), tolerance))
    inverse, solved = _invert(matrix, tolerance)
    return Precision(predictor, inverse, floored(matrix, leak), weighting, leak, solved)


def _invert(matrix: Floats, tolerance: float) -> tuple[Floats, np.ndarray]:
    """Let CLIME choose each row's entries, then solve for them exactly, which undoes its shrinkage."""
    sizes = np.sqrt(np.diag(matrix))
    unit = matrix / np.outer(sizes, sizes)
    sparse, solved = clime(unit, tolerance)
    inverse = np.eye(len(matrix))
    for row in np.flatnonzero(solved):
        members = np.union1d([0, row], np.flatnonzero(sparse[row]))
        inverse[row, members] = np.linalg.solve(floored(unit[np.ix_(members, members)], 1e-9), members == row)
    return inverse / np.outer(sizes, sizes), solved
