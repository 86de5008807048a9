"""Everything that reads rows or exact sums. Each statistic enforces its own sensitivity.

This package runs on torch tensors without importing torch itself.
"""

from dpqr_torch.statistics.base import Scores, Sensitivity, Statistic
from dpqr_torch.statistics.bootstrap import BootstrapTerms
from dpqr_torch.statistics.counting import Counting
from dpqr_torch.statistics.gradients import Gradient, LineSlopes, Losses, PseudoGradient
from dpqr_torch.statistics.histograms import CompleteRows, Histograms, Lengths, NonzeroHistograms, ResidualCounts
from dpqr_torch.statistics.moments import CrossMoments, Curvatures, Gram, Hessian, ScoreMoments, ScoreVariances, Window
from dpqr_torch.statistics.predictor import Intercepts, Predictor
from dpqr_torch.statistics.rows import Rows
from dpqr_torch.statistics.splits import BestSplits, FullestCells, SplitCounts
from dpqr_torch.statistics.weighting import Remainders, Weighting, Whitened

__all__ = [
    "BestSplits",
    "BootstrapTerms",
    "CompleteRows",
    "Counting",
    "CrossMoments",
    "Curvatures",
    "FullestCells",
    "Gradient",
    "Gram",
    "Hessian",
    "Histograms",
    "Intercepts",
    "Lengths",
    "LineSlopes",
    "Losses",
    "NonzeroHistograms",
    "Predictor",
    "PseudoGradient",
    "Remainders",
    "ResidualCounts",
    "Rows",
    "ScoreMoments",
    "ScoreVariances",
    "Scores",
    "Sensitivity",
    "SplitCounts",
    "Statistic",
    "Weighting",
    "Whitened",
    "Window",
]
