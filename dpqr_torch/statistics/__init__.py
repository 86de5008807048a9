"""Everything that reads rows. Each statistic is a sum that declares and enforces its sensitivity.

This package needs NumPy alone, and runs on torch tensors without importing torch itself.
"""

from dpqr_torch.statistics.base import Sensitivity, Statistic
from dpqr_torch.statistics.bootstrap import BootstrapTerms
from dpqr_torch.statistics.contrasts import Contrasts
from dpqr_torch.statistics.gradients import Gradient, Gram, PseudoGradient, SelectionScores
from dpqr_torch.statistics.moments import ContrastSums, KernelHessian, NeighbourScores, ScoreMoments
from dpqr_torch.statistics.ranks import ColumnCounts, ColumnRanks, LineSlopes, ResidualCounts, ResidualRanks
from dpqr_torch.statistics.rows import Rows
from dpqr_torch.statistics.terms import Predictor, Weighting
from dpqr_torch.statistics.wide import CrossMoments, Remainders, WideCurvature, WideScores, WideSquares

__all__ = [
    "BootstrapTerms",
    "ColumnCounts",
    "ColumnRanks",
    "ContrastSums",
    "Contrasts",
    "CrossMoments",
    "Gradient",
    "Gram",
    "KernelHessian",
    "LineSlopes",
    "NeighbourScores",
    "Predictor",
    "PseudoGradient",
    "Remainders",
    "ResidualCounts",
    "ResidualRanks",
    "Rows",
    "ScoreMoments",
    "SelectionScores",
    "Sensitivity",
    "Statistic",
    "Weighting",
    "WideCurvature",
    "WideScores",
    "WideSquares",
]
