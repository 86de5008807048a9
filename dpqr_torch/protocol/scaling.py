"""Centring and scaling of the columns.

Selection needs only a rough split of every column, which `survey` buys. A column's centre and
scale are bought later, by `describe`, and only if selection picks it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dpqr_torch.protocol.medians import MedianCells, find_medians, signed_grid
from dpqr_torch.protocol.study import Purse, Rounds, Study
from dpqr_torch.statistics import ColumnCounts, ColumnRanks, Contrasts, Predictor
from dpqr_torch.statistics.rows import Floats, Indices

_SURVEY_EDGES = signed_grid(4.0 ** np.r_[-40:-4:4, -4:12, 12:41:4])
_SURVEY_RESOLUTION = 30
_LOPSIDED = 0.25  # a split is good enough when its smaller side has this fraction of the rows
_SHARP = 1e-45  # a ramp this narrow is a step

_RATIO = 3.0
_MAGNITUDES = _RATIO ** np.arange(-50, 51)
_DESCRIBE_EDGES = np.r_[-_MAGNITUDES[::-1] * _RATIO**0.5, _MAGNITUDES * _RATIO**0.5]
_DESCRIBE_VALUES = np.r_[-_MAGNITUDES[::-1] * _RATIO, 0, _MAGNITUDES * _RATIO]
# Noise deviations that a histogram cell must pass to count. Most cells are empty, so the bar is high,
# but less so for everyday magnitudes and next to a cell that has passed it.
_VISIBLE = np.where((abs(_DESCRIBE_VALUES) > 0.03) & (abs(_DESCRIBE_VALUES) < 30), 3.7, 4.8)
_VISIBLE_NEARBY = 2.5


@dataclass
class Scaling:
    """What has been released, or declared, about each column.

    `contrast_mean` is the mean of each contrast. `anchor` is a typical value, and values within
    `tie` of it count as equal to it. `scale` is NaN until the column has been described.
    `overlooked` marks the columns in which `describe` saw nothing but the anchor.
    """

    contrasts: Contrasts
    contrast_mean: Floats
    anchor: Floats
    tie: Floats
    centre: Floats
    scale: Floats
    overlooked: np.ndarray

    def unknown(self, columns: Indices) -> Indices:
        return columns[np.isnan(self.scale[columns])]

    def predictor(self, columns: Indices, coefficients: Floats) -> Predictor:
        return Predictor(columns, self.centre[columns], self.scale[columns], coefficients)

    def widened(self, fit: Predictor, extra: Indices) -> Predictor:
        """Return the fit with more columns, whose coefficients are zero."""
        return self.predictor(np.r_[fit.columns, extra], np.r_[fit.coefficients, np.zeros(len(extra))])


def declared(study: Study, centre: Floats, scale: Floats) -> Scaling:
    """Take these centres and scales as given. With few rows for the budget, a steeper ramp has more signal."""
    width = float(np.clip(study.power / np.sqrt(study.rows) / 50, 0.25, 1.2))
    contrasts = Contrasts(centre.copy(), width * scale, np.zeros(0, np.intp))
    mean, tie = np.zeros((2, study.columns))
    return Scaling(contrasts, mean, centre.copy(), tie, centre, scale, np.zeros(study.columns, bool))


def survey(study: Study, scaling: Scaling, purse: Purse) -> Rounds[None]:
    """Split each column with no declared scale near its median, or into its commonest value and the rest."""
    columns = scaling.unknown(np.arange(study.columns))

    def ranks(which: Indices, origin: Floats, unit: Floats, edges: Floats) -> ColumnRanks:
        return ColumnRanks(columns[which], origin, unit, edges)

    cells = yield from find_medians(
        study, ranks, len(columns), _SURVEY_EDGES, _no_good_split, purse, _SURVEY_RESOLUTION,
        "split the columns",
    )  # fmt: skip
    if np.isinf(cells.sd).any():
        study.notes.append(
            f"The budget is too small to locate {len(columns)} columns from {study.rows} rows, so "
            "selection only sees whether each value is above zero. Use fewer columns or a larger epsilon."
        )
    # A pick that landed far from the rows says nothing, and zero is the likeliest good split.
    smaller, larger = np.minimum(cells.below, cells.above), np.maximum(cells.below, cells.above)
    lost = np.isinf(cells.sd) | (larger > 0.8 * cells.present) & (cells.common == 0)
    two_sided = smaller > np.maximum(3 * cells.sd, larger / 3)
    single = ~lost & (_no_good_split(cells) | (cells.common == 1))
    folded = single & ~two_sided

    split_low = cells.below > cells.above
    centre = np.where(folded, cells.middle, np.where(split_low, cells.lower, cells.upper))
    mean = np.where(split_low, 1, -1) * (cells.present - 2 * larger)
    mean = np.where(folded, cells.present - 2 * cells.inside, mean).clip(-1, 1)
    anchor = np.where(single, cells.middle, centre)
    tie = np.where(single, 1.1 * cells.half_width, 0.0)
    centre[lost], mean[lost], anchor[lost] = 1e-40, 0, 0
    ramps = scaling.contrasts
    ramps.centre[columns], ramps.width[columns] = centre, np.where(folded, tie, _SHARP)
    scaling.contrasts = Contrasts(ramps.centre, ramps.width, columns[folded])
    scaling.contrast_mean[columns], scaling.tie[columns] = mean, tie
    scaling.anchor[columns] = scaling.centre[columns] = anchor


def describe(study: Study, scaling: Scaling, columns: Indices, share: float) -> Rounds[None]:
    """Set the centre and scale of these columns from a histogram of distances to the anchor.

    A column with no visible rows away from its anchor stays unknown, and so out of the model.
    """
    counts = ColumnCounts(columns, scaling.anchor[columns], np.ones(len(columns)), _DESCRIBE_EDGES)
    yield [counts]
    released = study.gate.gaussian(counts, share, "centre and scale the picked columns")
    for column, histogram in zip(columns, released.value, strict=True):
        clear = histogram > _VISIBLE * released.sd
        off_anchor = abs(_DESCRIBE_VALUES) > _RATIO**0.5 * scaling.tie[column]
        nearby = np.convolve(clear & off_anchor, np.ones(3), "same") > 0
        faint = (nearby | nearby[::-1]) & (histogram > _VISIBLE_NEARBY * released.sd)
        mass = np.where(clear | faint, histogram, 0.0)
        away = off_anchor & (mass > 0)
        if away.any() and np.isnan(scaling.scale[column]):
            shift, scaling.scale[column] = _robust_moments(mass, away)
            scaling.centre[column] = scaling.anchor[column] + shift
    scaling.overlooked[scaling.unknown(columns)] = True


def _no_good_split(cells: MedianCells) -> np.ndarray:
    crowded: np.ndarray = np.maximum(cells.below, cells.above) < _LOPSIDED * cells.present
    return crowded


def _robust_moments(mass: Floats, away: np.ndarray) -> tuple[float, float]:
    """Return a histogram's mean and deviation, after pulling in its far outliers."""
    bulk = np.quantile(abs(_DESCRIBE_VALUES[away]), 0.9, weights=mass[away], method="inverted_cdf")
    values = _DESCRIBE_VALUES.clip(-_RATIO * bulk, _RATIO * bulk)
    mean, square = np.average(values, weights=mass), np.average(values**2, weights=mass)
    # One visible cell has no spread of its own, although the rows in it have.
    return float(mean), float(np.sqrt(max(square - mean**2, 0.3 * square)))
