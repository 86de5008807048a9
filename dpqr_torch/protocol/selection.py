"""Noisy top-k on the gradient. Its cost grows with the logarithm of the number of columns."""

from __future__ import annotations

import math

import numpy as np

from dpqr_torch.protocol.scaling import Scaling
from dpqr_torch.protocol.study import Rounds, Study
from dpqr_torch.statistics import Predictor, ResidualRanks, SelectionScores
from dpqr_torch.statistics.rows import Floats, Indices

_LEAST_CONTRAST_VARIANCE = 0.01


def select(
    study: Study, scaling: Scaling, predictor: Predictor, quantile: float, among: Indices, picks: int, share: float
) -> Rounds[Indices]:
    """Pick those `among` the columns whose contrasts go with the residuals' signs."""
    scores = SelectionScores(predictor, scaling.contrasts, quantile)
    mean, imbalance = scaling.contrast_mean, 0.0
    if np.any(abs(mean) > 0.5):
        # A lopsided contrast also picks up any error in the intercept, so measure that and remove it.
        ranks = ResidualRanks(predictor, quantile, np.zeros(1))
        yield [scores, ranks]
        part = share * 0.5 / (picks + 1)
        at_zero = np.zeros((1, 1), np.intp)
        imbalance = -study.gate.gaussian_at(ranks, at_zero, part, "balance of the residuals").value.item()
        share -= part
    else:
        yield [scores]
    purpose, handicap = f"select columns at quantile {quantile:g}", luck(study, scaling, quantile * (1 - quantile))
    return study.gate.largest(scores, picks, share, purpose, among=among, centre=mean * imbalance, handicap=handicap)


def luck(study: Study, scaling: Scaling, variance: float) -> Floats:
    """Return the score that chance gives each contrast, times something unrelated of this variance.

    With it as a handicap, a rare column can compete with a common one.
    """
    own = np.maximum(1 - scaling.contrast_mean**2, _LEAST_CONTRAST_VARIANCE)
    return np.sqrt(2 * math.log(study.columns) * study.rows * variance * own)
