"""What a noisy histogram says of a column. These are plain functions of released values."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dpqr_torch.statistics.rows import Flags, Floats, Indices

COMMON = 0.1
"""The share of the rows that must carry a column for selection to see a moderate effect of it."""

_SURE = 5.2  # noise deviations at which a run of cells counts: one empty histogram in 30,000 has such a run
_EXPECTED = 3.0  # and at which a cell does where one is expected: of missing values, in a run, or 1 beside 0
_BESIDE = 1.5  # and at which a cell joins a run
_STRAY_DISTANCE, _MOST_STRAYS = 15, 0.1  # a small cluster so many deviations from the other rows is a code
_COARSE = 0.3  # the variance within cells, over that between them, from which a column is counted again
_CROWDED = 0.7  # or the share in one cell, since a little noise in a far cell can feign the variance between them


@dataclass(frozen=True)
class Summary:
    """What is known of one column.

    Attributes:
        centre, scale: Roughly the mean and the deviation. The scale is NaN if it was not found.
        range: A low, a middle and a high value that occur.
        kurtosis: About 100 for a dummy that is set in 1% of the rows.
        values: How many different values were seen: 1, 2, or 3 for more.
        mass: What the rows with a value count for.
        present, zeros: The share of the rows that have a value, and the share of those in which it is 0.
        strays: The share that lie far out, beyond a gap. The other fields ignore them.
        with_strays: But for this centre and scale.
        coarse: Whether the cells were too wide to measure the scale.
        in_one_cell: Whether nearly all rows were in one such cell, so that the scale may be any amount too large.
        magnitude: If the rows lie in cells much wider than an octave, a unit in which to count them again.
        noise: The deviation of the noise on a share.
        looks: How many closer looks it has had.
    """

    centre: float = 0.0
    scale: float = math.nan
    range: tuple[float, float, float] = (math.nan, math.nan, math.nan)
    kurtosis: float = 3.0
    values: int = 3
    mass: float = 0.0
    present: float = 1.0
    zeros: float = 0.0
    strays: float = 0.0
    with_strays: tuple[float, float] = (0.0, math.nan)
    coarse: bool = False
    in_one_cell: bool = False
    magnitude: float = 0.0
    noise: float = 0.0
    looks: int = 0

    @classmethod
    def of_dummy(cls, share: float) -> Summary:
        variance, (low, middle, high) = share * (1 - share), (float(share > 1 - level) for level in (0.05, 0.5, 0.95))
        return cls(share, math.sqrt(variance), (low, middle, high), 1 / variance - 3, values=2, zeros=1 - share)

    @property
    def median(self) -> float:
        return self.centre if math.isnan(self.range[1]) else self.range[1]

    @property
    def carriers(self) -> float:
        """The share of the rows that differ from the commonest value, and so carry all of the variance."""
        return max(min(1 - self.zeros, self.zeros) if self.values == 2 else 1 - self.zeros, 1e-6)

    @property
    def settled(self) -> bool:
        """Whether the scale is near enough for a Newton step, though a closer look may still follow."""
        return not self.magnitude and not self.in_one_cell

    def as_two_values(self) -> Summary:
        """Return the summary if the other rows prove to be all alike. The far ones are then no code, but a dummy."""
        dummy, (centre, scale) = Summary.of_dummy(self.strays), self.with_strays
        return replace(
            self, centre=centre, scale=scale, kurtosis=dummy.kurtosis, strays=0.0, coarse=False, in_one_cell=False
        )

    def moved(self, origin: float, unit: float) -> Summary:
        """Return the summary of origin + unit times this column."""
        low, middle, high = (origin + unit * value for value in self.range)
        return replace(
            self,
            centre=origin + unit * self.centre,
            scale=unit * self.scale,
            magnitude=unit * self.magnitude,
            range=(low, middle, high),
            with_strays=(origin + unit * self.with_strays[0], unit * self.with_strays[1]),
        )


@dataclass(frozen=True)
class Cells:
    """The cells between rising edges. One whose edges are adjacent floats is a point."""

    edges: Floats

    @cached_property
    def low(self) -> Floats:
        return np.r_[2 * self.edges[0], self.edges]

    @cached_property
    def high(self) -> Floats:
        return np.r_[self.edges, 2 * self.edges[-1]]

    @cached_property
    def points(self) -> Flags:
        return self.high == np.nextafter(self.low, np.inf)

    @cached_property
    def middles(self) -> Floats:
        """Most of a cell's rows lie nearer its inner edge, so this is the geometric mean where there is one."""
        product = self.low * self.high
        return np.where(product > 0, np.sign(self.low) * np.sqrt(abs(product)), (self.low + self.high) / 2)

    def at(self, value: float) -> Flags:
        return self.points & (self.low == value)


def summarise(cells: Cells, counts: Floats, missing: float, sd: float) -> Summary:
    """Read a histogram whose counts have noise of deviation `sd`."""
    runs = visible_runs(cells, counts, sd)
    masses = np.where(runs > 0, counts, 0.0)
    missing = missing if missing > _EXPECTED * sd else 0.0
    if not masses.any():
        return Summary(present=0.0 if missing else 1.0)
    total, strays = masses.sum(), _strays(cells, masses, runs)
    shares = np.where(strays, 0, masses) / masses[~strays].sum()
    centre, between, within, fourth = _moments(cells, shares)
    seen = int(np.count_nonzero(shares))
    crowded = shares[~cells.points].max() > _CROWDED and len(set(runs[shares > 0])) == 1
    whole_centre, *whole_variances, _ = _moments(cells, masses / total)
    return Summary(
        centre=centre,
        scale=math.sqrt(between + within) or math.nan,
        range=_quantiles(cells, shares),
        kurtosis=max(fourth / (between + within) ** 2, 1) if between else 3.0,
        values=min(seen, 3) if cells.points[shares > 0].all() else 3,
        mass=total,
        present=total / (total + missing),
        zeros=masses[cells.at(0)].sum() / total,
        strays=masses[strays].sum() / total,
        with_strays=(whole_centre, math.sqrt(sum(whole_variances))),
        coarse=within > _COARSE * between or crowded,
        in_one_cell=within > between / _COARSE or (crowded and (1 - shares.max()) * total < _SURE * sd),
        magnitude=_magnitude(cells, shares),
        noise=sd / total,
    )


def visible_runs(cells: Cells, counts: Floats, sd: float) -> Floats:
    """Number the runs of adjacent cells that stand out from the noise together. Other cells get 0.

    The points 0 and 1 are tested alone, since noise beside a dummy's values would make it look like a number. Cells
    beside the 1 of a count need less to stand out, and the empty cell between 1 and 2 ends no run.
    """
    points, after_one = cells.points, np.roll(cells.at(1), 1)
    for_points = _EXPECTED if counts[points].max(initial=0) > _SURE * sd else _SURE
    seen_points, faint = points & (counts > for_points * sd), (counts > _BESIDE * sd) & ~points
    runs = np.cumsum(~faint & ~cells.at(1) & ~after_one) + 1
    members = np.where(faint, runs, 0)
    sums, lengths = np.bincount(members, counts, runs[-1] + 1), np.bincount(members, minlength=runs[-1] + 1)
    bars = np.where(np.isin(np.arange(len(sums)), runs[cells.at(1) & seen_points]), _EXPECTED, _SURE)
    visible = faint & (sums > bars * sd * np.sqrt(lengths))[runs]
    return np.where(seen_points | _trimmed(visible, runs, counts > _EXPECTED * sd, points), runs, 0)


def _trimmed(visible: Flags, runs: Indices, clear: Flags, points: Flags) -> Flags:
    """End each run one cell past its clear ones. Two cells of noise at its end would treble the scale."""
    position, kept = np.cumsum(~points), visible.copy()
    for run in np.unique(runs[visible & clear]):
        ends = position[visible & clear & (runs == run)]
        kept &= (runs != run) | ((ends[0] - 1 <= position) & (position <= ends[-1] + 1))
    return kept


def _strays(cells: Cells, masses: Floats, runs: Floats) -> Flags:
    strays = np.zeros(len(masses), bool)
    for run in sorted(np.unique(runs[runs > 0]), key=lambda run: -abs(cells.middles[runs == run]).max()):
        own = (runs == run) & ~cells.points
        others = (runs > 0) & ~own & ~strays
        if 0 < masses[own].sum() < _MOST_STRAYS * masses.sum():
            centre, between, within, _ = _moments(cells, np.where(others, masses, 0) / masses[others].sum())
            gap = max(cells.low[own].min() - centre, centre - cells.high[own].max())
            extent = np.ptp(cells.middles[others])
            strays |= own & bool(0 < max(_STRAY_DISTANCE * math.sqrt(between + within), 3 * extent) < gap)
    return strays


def _magnitude(cells: Cells, shares: Floats) -> float:
    sizes = abs(cells.middles) * ~cells.points
    wide = (sizes > 0) & (cells.high - cells.low > 1.9 * sizes)
    if not shares[wide] @ sizes[wide] ** 2 > shares @ sizes**2 / 10:
        return 0.0
    return float(np.exp(np.average(np.log(sizes[sizes > 0]), weights=shares[sizes > 0])))


def _moments(cells: Cells, shares: Floats) -> tuple[float, float, float, float]:
    """Return the mean, the variances between and within cells, and the fourth moment."""
    middles = np.where(cells.points, cells.low, cells.middles)
    centre, widths = float(shares @ middles), np.where(cells.points, 0, cells.high - cells.low)
    between, fourth = (float(shares @ (middles - centre) ** power) for power in (2, 4))
    return centre, between, float(shares @ widths**2) / 12, fourth


def _quantiles(cells: Cells, shares: Floats) -> tuple[float, float, float]:
    levels, below = np.array([0.05, 0.5, 0.95]), np.cumsum(shares)
    at = np.searchsorted(below, levels)
    widths = np.where(cells.points, 0, cells.high - cells.low)[at]
    low, middle, high = (cells.low[at] + widths * (1 - (below[at] - levels) / shares[at])).tolist()
    return low, middle, high
