"""Everything that reads rows. Each statistic is a sum that declares and enforces its sensitivity.

This package needs NumPy alone, and runs on torch tensors without importing torch itself.
"""

from dpqr_torch.statistics.base import Sensitivity, Statistic
from dpqr_torch.statistics.gradients import Gradient, Gram, PseudoGradient, SelectionScores
from dpqr_torch.statistics.ranks import ColumnCounts, ColumnRanks, LineSlopes, ResidualRanks
from dpqr_torch.statistics.rows import Contrasts, Predictor, Rows, Weighting

__all__ = [
    "ColumnCounts",
    "ColumnRanks",
    "Contrasts",
    "Gradient",
    "Gram",
    "LineSlopes",
    "Predictor",
    "PseudoGradient",
    "ResidualRanks",
    "Rows",
    "SelectionScores",
    "Sensitivity",
    "Statistic",
    "Weighting",
]
