"""Everything that reads rows or exact sums. Each statistic, and each reading of one, enforces its sensitivity.

This package needs NumPy alone, and runs on torch tensors without importing torch itself.
"""

from dpqr_torch.statistics.base import Entries, Reading, Sensitivity, Statistic, Triangle
from dpqr_torch.statistics.bootstrap import BootstrapTerms
from dpqr_torch.statistics.gradients import Gradient, Gradients, LineSlopes, Losses, PseudoGradient
from dpqr_torch.statistics.histograms import (
    Balance,
    BestSplits,
    DistanceRanks,
    Fullest,
    Histograms,
    Shares,
    Total,
    ValueRanks,
)
from dpqr_torch.statistics.moments import Gram, KernelHessian, Reach, ScoreMoments, SiteMeans
from dpqr_torch.statistics.ranks import ResidualCounts, ResidualRanks, SiteRanks
from dpqr_torch.statistics.rows import Rows
from dpqr_torch.statistics.terms import Counting, Path, Predictor, SiteTerms, Weighting
from dpqr_torch.statistics.wide import CrossMoments, Remainders, WideCurvature, WideLengths, WideScores, WideVariance

__all__ = [
    "Balance",
    "BestSplits",
    "BootstrapTerms",
    "Counting",
    "CrossMoments",
    "DistanceRanks",
    "Entries",
    "Fullest",
    "Gradient",
    "Gradients",
    "Gram",
    "Histograms",
    "KernelHessian",
    "LineSlopes",
    "Losses",
    "Path",
    "Predictor",
    "PseudoGradient",
    "Reach",
    "Reading",
    "Remainders",
    "ResidualCounts",
    "ResidualRanks",
    "Rows",
    "ScoreMoments",
    "Sensitivity",
    "Shares",
    "SiteMeans",
    "SiteRanks",
    "SiteTerms",
    "Statistic",
    "Total",
    "Triangle",
    "ValueRanks",
    "Weighting",
    "WideCurvature",
    "WideLengths",
    "WideScores",
    "WideVariance",
]
