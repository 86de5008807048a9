"""What the rows count for, when there are persons or survey weights."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from dpqr_torch.protocol import budget
from dpqr_torch.protocol.study import Purse, Study
from dpqr_torch.statistics import Histograms, Total, ValueRanks

_FIRST = np.zeros(1, np.intp)
_TOTAL = 150  # the resolution of a total, which only scales steps and guesses
_RESOLVED = 7  # noise scales that the top of the weights must hold, or else a pick drifts past the largest
_FEWEST_ABOVE = 1e-4  # the share of rows above the top weight that is looked for, however small the noise
_TRIMMED = 0.02  # the share of rows above the bound that draws a warning


def count_rows(
    study: Study, seen: Histograms, weighted: bool, max_weight: float | None, purse: Purse
) -> tuple[Study, Study]:
    """Return the study with its mass, without and with the survey weights. `seen` is the weights' histogram."""
    cells = np.r_[0, seen.grid.edges, 0].clip(0)  # the least weight in each; the last holds those that do not count

    def total(values: np.ndarray, purpose: str) -> tuple[float, float]:
        share = purse.take(study.share_for(_TOTAL * study.units / study.mass, most=budget.WEIGHT_TOTAL * purse.size))
        value, sd = study.gate.gaussian(Total(seen, _FIRST, values), share, purpose)
        return float(np.clip(value[0], sd + 1e-9, study.units)), sd

    if study.counting.rows_per_person > 1:
        study = replace(study, mass=total(np.ones(len(cells)), "what the persons count for")[0])
    if not weighted:
        return study, study
    bound = max_weight or _find_bound(study, seen, purse.part(budget.WEIGHT_BOUND))
    weights = (cells * 1.02 / bound).clip(0, 1)  # a cell's middle is that much above its edge
    mass, sd = total(weights, "total of the weights")
    squares, _ = total(weights**2, "total of the weights")
    above, _ = total(1.0 * (cells > bound), "weights above the bound")
    if mass < 4 * sd:
        study.notes.append("Hardly any weight was seen. They may be missing or zero, or far below max_weight.")
    if above > _TRIMMED * study.mass + 3 * sd:
        study.notes.append(f"About {above / study.mass:.0%} of the weights are above {bound:.4g}, and count as that.")
    evenness = float(np.clip(mass / squares, 1, max(study.mass / mass, 1)))
    return study, replace(study, mass=mass, evenness=evenness, counting=replace(study.counting, max_weight=bound))


def _find_bound(study: Study, seen: Histograms, share: float) -> float:
    """Pick the median, the top tenth and the highest quantile that the noise allows, and extrapolate beyond them."""
    edges, purse = seen.grid.edges, Purse(share)
    upper = np.r_[edges, edges[-1]].clip(1e-300)  # of each cell
    shares = *map(purse.part, budget.WEIGHT_QUANTILES), purse.empty()
    top = min(max(_RESOLVED / study.resolution(shares[-1]), _FEWEST_ABOVE), 0.1)
    found: list[float] = []
    odds = np.where(upper > 1e-299, 0, -100.0)
    for level, part in zip((0.5, 0.9, 1 - top), shares, strict=True):
        cell = study.gate.crossing(ValueRanks(seen, _FIRST, level), part, "bound on the weights", odds)[0]
        found.append(max([float(upper[cell]), *found]))
        odds = np.where(upper < found[-1], -100, 3 * (math.log(found[-1]) - np.log(upper)))  # a cubic tail
    return found[2] * min(math.sqrt(found[2] / found[1]), 2)
