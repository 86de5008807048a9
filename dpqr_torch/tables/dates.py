"""Dates as a number of days, by the pattern that the schema declares. No pattern is ever guessed from the rows."""

from __future__ import annotations

import re
from collections.abc import Collection
from contextlib import suppress
from datetime import date, datetime
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from dpqr_torch.schema import Code, label
from dpqr_torch.sites import tidy
from dpqr_torch.statistics.rows import Floats
from dpqr_torch.tables.cells import distinct
from dpqr_torch.tables.numbers import is_blank, text_codes

if TYPE_CHECKING:
    import pandas as pd

ISO_PATTERN = "%Y-%m-%d"
_ISO = re.compile(r"(\d{4,6}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d{1,3})?)?)?)\d*(Z|[+-]\d\d:?\d\d)?", re.ASCII)


def read_days(
    cells: pd.Series[Any], pattern: str, since: date, codes: Collection[Code]
) -> tuple[Floats, NDArray[np.bool_]]:
    """Return the days from `since`, with NaN for blanks and missing `codes`, and which cells are unreadable."""
    positions, values = distinct(cells)
    missing = text_codes([label(code) for code in codes])
    blank = np.array([is_blank(label(cell), missing) for cell in values], bool)
    moments = np.array([moment(label(cell), pattern) for cell in values], "M8[ms]")
    days = np.where(blank, np.nan, (moments - np.datetime64(since)) / np.timedelta64(1, "D"))
    return days[positions], (np.isnan(days) & ~blank)[positions]


def moment(cell: str, pattern: str) -> np.datetime64 | None:
    """Read the pattern, or else ISO 8601, in which stored dates arrive. The time is as the clock showed it."""
    text = tidy(cell)
    with suppress(ValueError):
        return np.datetime64(datetime.strptime(text, pattern).replace(tzinfo=None))
    with suppress(ValueError):
        return np.datetime64(found[1], "ms") if (found := _ISO.fullmatch(text)) else None
    return None
