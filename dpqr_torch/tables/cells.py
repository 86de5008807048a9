"""Cells of any type, each brought to text or a number by its own type alone.

Libraries choose one type for a whole column, and take equal cells for the same. Either would let one
cell change another, so columns of mixed cells pass through here first.
"""

from __future__ import annotations

import math
import sys
from datetime import date, datetime
from decimal import Decimal
from numbers import Integral, Real
from string import ascii_lowercase
from typing import TYPE_CHECKING, Any

import numpy as np

from dpqr_torch.schema import Code, label
from dpqr_torch.statistics.rows import Indices

if TYPE_CHECKING:
    import pandas as pd

BLANKS = frozenset(
    [
        *("", ".", "na", "n/a", "nan", "null", "none", "<na>", "\\n"),
        *("#n/a", "#null!", "#div/0!", "#value!", "#num!", "#ref!"),
        *(f".{tag}" for tag in ascii_lowercase + "_"),  # Stata's and SAS's kinds of missing value
    ]
)


def simple(cell: Any) -> Code:
    """Return a cell as text, an integer or a float. An absent cell is the empty text, and a date is ISO text."""
    if type(cell) is str:
        return cell
    if isinstance(cell, bool | np.bool_):
        return str(cell)
    if isinstance(cell, np.datetime64):
        return "" if np.isnat(cell) else _without_midnight(str(cell.astype("M8[ms]")).removesuffix(".000"))
    if isinstance(cell, Decimal | Real) and not isinstance(cell, np.timedelta64):
        return _number(cell)
    if isinstance(cell, bytes):
        return cell.decode(errors="replace")
    if cell is None or cell is np.ma.masked or type(cell).__name__ in ("NAType", "NaTType"):
        return ""
    if isinstance(cell, date):
        return _without_midnight((cell.replace(tzinfo=None) if isinstance(cell, datetime) else cell).isoformat())
    return simple(cell.tolist()) if getattr(cell, "ndim", None) == 0 and not np.isscalar(cell) else str(cell)


def distinct(cells: pd.Series[Any]) -> tuple[Indices, list[Code]]:
    """Return each row's position among the different cells, and those as `simple` gives them."""
    import pandas as pd

    if isinstance(cells.dtype, pd.CategoricalDtype):
        used, positions = np.unique(cells.cat.codes, return_inverse=True)
        among, values = distinct(pd.Series(cells.cat.categories))
        return positions, [values[among[code]] if code >= 0 else "" for code in used]
    if cells.dtype.kind in "biufM" or is_arrow_text(cells):
        positions, found = cells.factorize()
        return positions, [*map(simple, np.asarray(found) if cells.dtype.kind == "M" else found.tolist()), ""]
    seen: dict[Code, int] = {}
    return np.array([seen.setdefault(simple(cell), len(seen)) for cell in cells.tolist()], np.intp), list(seen)


def as_text(cells: pd.Series[Any]) -> tuple[Indices, list[str]]:
    """Like `distinct`, for names and identifiers. A number has the digits with which it was written."""
    positions, values = distinct(cells)
    if narrow := _narrow_type(cells):
        values = [float(str(narrow(value))) if isinstance(value, float) else value for value in values]
    return positions, [label(value).lstrip(" ") for value in values]


def as_stored(code: float, cells: pd.Series[Any]) -> float:
    """Return what single precision makes of a code, if the column has it or may once have had it."""
    narrow = _narrow_type(cells) or (float if code.is_integer() else np.float32)
    return rounded if math.isfinite(rounded := float(narrow(code))) and rounded else code


def is_arrow_text(cells: pd.Series[Any]) -> bool:
    return str(cells.dtype) in ("string[pyarrow]", "large_string[pyarrow]") or (
        str(cells.dtype) in ("str", "string") and getattr(cells.dtype, "storage", "") == "pyarrow"
    )


def _narrow_type(cells: pd.Series[Any]) -> Any:
    dtype: Any = getattr(cells.dtype, "numpy_dtype", cells.dtype)
    return dtype.type if dtype.kind == "f" and dtype.itemsize < 8 else None


def _number(cell: Any) -> Code:
    try:
        value = float(cell)
    except (OverflowError, ValueError):  # past a float's range, or a signalling NaN
        return math.inf
    if isinstance(cell, Integral) or (isinstance(cell, Decimal) and abs(value) < sys.maxsize**2 and int(cell) == cell):
        return int(cell)
    return "" if math.isnan(value) else value + 0.0  # -0.0 equals 0.0, so only one of them may be kept


def _without_midnight(text: str) -> str:
    return text.removesuffix("T00:00:00")
