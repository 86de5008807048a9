"""The block of columns that debiasing adjusts for: the support, the targets and their neighbours."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dpqr_torch.protocol.curvature import clipping_radius, floored, grown, pooled_gram, typical_weight, weighting_for
from dpqr_torch.protocol.inference.context import Level
from dpqr_torch.protocol.scaling import Scaling
from dpqr_torch.protocol.selection import luck
from dpqr_torch.protocol.study import Rounds, Study
from dpqr_torch.statistics import ContrastSums, Gram, NeighbourScores, Predictor, Weighting
from dpqr_torch.statistics.rows import Floats, Indices

_BLOCK_SIZES = (12, 64)
_CAP = 1.1
_MEAN_PART = 0.15
_COLLINEAR_DEVIATIONS = 2.5
_SURELY_APART = 0.25  # of a standardised column's variance
_INVOLVED = 0.2  # a standardised coefficient from which a column takes part in a collinearity


def block_limit(study: Study, share: float) -> int:
    """Return how many columns a matrix can have before its noise rivals its eigenvalues."""
    return int(np.clip((study.resolution(share) / 30) ** (2 / 3), *_BLOCK_SIZES))


def find_neighbours(
    study: Study, scaling: Scaling, targets: Indices, taken: Indices, each: int, share: float
) -> Rounds[Indices]:
    """Pick, for each target, the `each` columns outside `taken` that go with it most."""
    sums = ContrastSums(scaling.contrasts, targets)
    yield [sums]
    means = (study.gate.gaussian(sums, _MEAN_PART * share, "centre the targets").value / study.rows).clip(-1, 1)
    scores = NeighbourScores(scaling.contrasts, targets, means)
    yield [scores]
    picked, zeros = np.zeros(0, np.intp), np.zeros(scores.shape)
    handicap = np.concatenate([luck(study, scaling, (1 - abs(mean)) / (1 + abs(mean))) for mean in means])
    for offset in np.arange(len(targets)) * study.columns:
        among = np.setdiff1d(np.arange(study.columns), np.r_[taken, picked]) + offset
        if len(among):
            part, purpose = (1 - _MEAN_PART) * share / len(targets), "neighbours of a target"
            best = study.gate.largest(
                scores, min(each, len(among)), part, purpose, among=among, centre=zeros, handicap=handicap
            )
            picked = np.r_[picked, best - offset]
    return picked


@dataclass(frozen=True)
class Block:
    """The fit on the block and its Gram matrix. `tangled` maps a column that the released matrix cannot
    tell from a mix of others, with -1 for the intercept, to one of those others."""

    predictor: Predictor
    gram: Floats
    tangled: dict[int, int]


def matrix_weighting(level: Level, gram: Floats, share: float) -> tuple[Weighting, float]:
    """Return weights whose cap suits the release of a matrix, and the typical weight of a row."""
    radius = max(1.0, clipping_radius(level.study, len(gram) ** 2, level.quantile, share))
    weighting = weighting_for(gram, radius)
    return replace(weighting, cap=_CAP * weighting.radius**2), typical_weight(radius)


def measure_block(level: Level, extra: Indices, share: float) -> Rounds[Block]:
    """Release the Gram matrix of the support and `extra`, and drop the columns that add nothing to it."""
    study, predictor, prior = level.study, level.widened(extra), grown(level.fit.gram, len(extra))
    weighting, weight = matrix_weighting(level, prior, share)
    moments = Gram(predictor, weighting, math.inf)
    yield [moments]
    noisy = study.gate.gaussian(moments, share, "Gram matrix of the block")
    unit, whitener = study.rows * weight, weighting.whitener
    colour, measured = np.linalg.inv(whitener), (noisy.value + noisy.value.T) / (2 * unit)
    pooled = colour @ pooled_gram(whitener @ prior @ whitener.T, measured, noisy.sd / unit, len(extra)) @ colour.T

    raw, names = colour @ measured @ colour.T, np.r_[-1, predictor.columns].tolist()
    kept = [0]
    tangled: dict[int, int] = {}
    for new in range(1, len(prior)):
        mix = _regress(floored(raw[np.ix_(kept, kept)], noisy.sd / unit), raw[:, new], kept, new)
        if (
            mix @ raw @ mix
            > _COLLINEAR_DEVIATIONS * noisy.sd / unit * np.sum((mix @ colour) ** 2) + 1e-9 * raw[new, new]
        ):
            kept.append(new)
            continue
        partners = sorted(kept, key=lambda position: -abs(mix[position]))
        involved = [position for position in partners if abs(mix[position]) > _INVOLVED]
        if involved != [0]:  # a column that only looks constant casts no doubt on the intercept
            tangled |= {names[position]: names[new] for position in involved}
        tangled[names[new]] = names[partners[0]]
    kept = np.union1d(range(len(level.fit.gram)), kept).tolist()  # the fit needs all of its own columns
    extra = predictor.columns[np.array(kept[len(level.fit.gram) :], np.intp) - 1]
    return Block(level.widened(extra), pooled[np.ix_(kept, kept)], tangled)


def _regress(gram: Floats, moments: Floats, kept: Sequence[int], new: int) -> Floats:
    """Return the weights that turn the block into the remainder of column `new`, given the `kept` ones."""
    mix = np.zeros(len(moments))
    mix[new], mix[kept] = 1, -np.linalg.solve(gram, moments[kept])
    return mix
