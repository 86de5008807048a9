"""What a statistic's fields may hold. A site checks every request against these types, in `wire.decode`.

Within them, no value can break a statistic's bound or make its sum overflow.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np

from dpqr_torch.statistics.kernels import KERNELS
from dpqr_torch.statistics.rows import WEIGHT, Floats, Indices

MOST_SITES = 1024
"""That one statistic can name."""

_SMALLEST, _LARGEST = 1e-30, 1e30  # of a bound, so that its powers stay far inside the range of floats
_LARGEST_ENTRY = 1e100  # of a matrix, so that the squared length of a whitened row is finite
_MOST_STEPS, _MOST_EDGES = 256, 4096


@dataclass(frozen=True)
class Rule:
    holds: Callable[[Any], Any]
    words: str


def _floats(dimensions: int, largest: float = math.inf) -> Rule:
    return Rule(
        lambda values: values.dtype == np.float64 and values.ndim == dimensions and np.all(abs(values) < largest),
        "a matrix of numbers of a usable size" if dimensions == 2 else "a list of finite numbers",
    )


def _rising(most: int) -> Rule:
    return Rule(
        lambda values: 0 < len(values) <= most and np.all(values[1:] > values[:-1]), f"1 to {most} rising values"
    )


Number = Annotated[float, Rule(math.isfinite, "finite")]
Limit = Annotated[float, Rule(lambda value: not math.isnan(value), "a number or infinity")]
Width = Annotated[float, Rule(lambda value: 0 <= value < math.inf, "finite and not negative")]
Positive = Annotated[float, Rule(lambda value: 0 < value < math.inf, "positive and finite")]
Level = Annotated[float, Rule(lambda value: 0 < value < 1, "between 0 and 1")]
Bound = Annotated[float, Rule(lambda value: _SMALLEST <= value <= _LARGEST, "a bound of a usable size")]
OpenBound = Annotated[
    float, Rule(lambda value: _SMALLEST <= value <= _LARGEST or value == math.inf, "a usable bound or infinity")
]
Count = Annotated[int, Rule(lambda value: 0 < value < 2**53, "a positive whole number")]
Column = Annotated[int, Rule(lambda value: WEIGHT <= value < 2**31, "a column's position")]
Kernel = Annotated[str, Rule(lambda name: name in KERNELS, "the name of a kernel")]
Names = Annotated[tuple[str, ...], Rule(lambda names: len(set(names)) == len(names) <= MOST_SITES, "different names")]
Columns = Annotated[
    Indices,
    Rule(lambda values: values.dtype == np.intp and values.ndim == 1, "a list of positions"),
    Rule(lambda values: np.all(values >= 0) or (len(values) == 1 and values[0] >= WEIGHT), "positions of columns"),
]
Vector = Annotated[Floats, _floats(1)]
Scales = Annotated[Vector, Rule(lambda values: np.all(values > 0), "positive")]
Matrix = Annotated[Floats, _floats(2, _LARGEST_ENTRY), Rule(lambda values: values.size > 0, "not empty")]
Edges = Annotated[Vector, _rising(_MOST_EDGES)]
Steps = Annotated[Vector, _rising(_MOST_STEPS)]
