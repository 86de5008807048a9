"""Numbers from cells. A cell's value never depends on another cell.

The rest of a file can show that a cell such as 1,234 is ambiguous. The file is then refused, and
never read another way: that would let one row change the values of all the others.
"""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Hashable
from dataclasses import dataclass, field
from decimal import Decimal
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from dpqr_torch.errors import InputError
from dpqr_torch.sites import folded
from dpqr_torch.statistics.rows import Floats

if TYPE_CHECKING:
    import pandas as pd

BLANKS = frozenset(
    ["", ".", "na", "n/a", "nan", "null", "none", "<na>", "#n/a", "#null!", "#div/0!", "#value!", "#num!", "#ref!"]
)
_WORDS = {"true": 1.0, "false": 0.0}
_OTHER = {".": ",", ",": "."}
_PLAIN = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity|nan)", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(?P<group>[., '])\d{3}((?P=group)\d{3})*((?!(?P=group))[.,]\d*)?", re.ASCII)
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)  # a decimal mark, or thousands


def parse(cell: Any, decimal: str | None = None) -> tuple[float | None, str, bool]:
    """Return a cell's number or None, the decimal mark that it implies, and whether that is certain."""
    if not isinstance(cell, str):
        try:
            return float(cell) if isinstance(cell, Real | Decimal | np.bool_) else None, "", True
        except OverflowError:
            return math.inf, "", True
    text = folded(cell)
    if text in _WORDS:
        return _WORDS[text], "", True
    ambiguous, grouped = _AMBIGUOUS.fullmatch(text), _GROUPED.fullmatch(text)
    mark = ""
    if grouped and not (ambiguous and decimal in (None, grouped["group"])):
        text, mark = text.replace(grouped["group"], ""), _OTHER.get(grouped["group"], "")
    mark = "," if "," in text else "." if "." in text else mark
    text = text.replace(",", ".")
    if not _PLAIN.fullmatch(text) or (decimal and mark not in ("", decimal)):
        return None, "", True
    return float(text), mark, bool(decimal) or not ambiguous


def distinct(cells: pd.Series[Any]) -> tuple[NDArray[np.intp], list[Any]]:
    """Return each row's position among the different cells. An absent cell is the empty text, and last."""
    try:
        positions, values = cells.factorize()
    except (TypeError, NotImplementedError):  # lists and the like, which are no numbers as text either
        positions, values = cells.map(
            lambda cell: cell if isinstance(cell, Hashable) and not isinstance(cell, tuple) else str(cell)
        ).factorize()
    return positions, [*values.tolist(), ""]


@dataclass
class NumberReader:
    """Reads the numeric columns of one file, and notes the decimal marks that they use."""

    declared: str | None
    usual: str
    _marks: dict[tuple[str, bool], str] = field(default_factory=dict)
    _plain: dict[str, pd.Series[Any]] = field(default_factory=dict)

    def read(self, name: str, cells: pd.Series[Any], codes: Collection[Any]) -> tuple[Floats, NDArray[np.bool_]]:
        """Return the numbers, with NaN for blanks and missing `codes`, and which cells are unreadable."""
        unreadable = np.zeros(len(cells), bool)
        if cells.dtype.kind in "biuf":
            values = cells.to_numpy(np.float64, na_value=np.nan)
        elif self.declared != "," and (plain := _plain_numbers(cells)) is not None:
            values, self._plain[name] = plain, cells
        else:
            values, unreadable = self._one_by_one(name, cells, {folded(c) for c in codes if isinstance(c, str)})
        numeric_codes = [number for code in codes if (number := parse(code)[0]) is not None]
        return np.where(np.isfinite(values) & ~np.isin(values, numeric_codes), values, np.nan), unreadable

    def check_marks(self) -> None:
        """Refuse a file in which a mark before three digits may well group thousands."""
        if self.declared or not (self.usual == "," or any(mark == "," for mark, _ in self._marks)):
            return
        for name, cells in self._plain.items():
            pointed = cells[cells.str.contains(".", regex=False, na=False)]
            for doubtful in pointed.str.fullmatch(_AMBIGUOUS.pattern).unique():
                self._marks.setdefault((".", not doubtful), name)
        for mark, other in _OTHER.items():
            supported = (mark == self.usual or (mark, True) in self._marks) and (other, True) not in self._marks
            if (mark, False) in self._marks and not supported:
                raise InputError(
                    f"column {self._marks[mark, False]!r} has numbers in which {mark!r} may be a decimal mark or "
                    'group thousands. Put decimal = "." or decimal = "," in the schema'
                )

    def _one_by_one(self, name: str, cells: pd.Series[Any], codes: set[str]) -> tuple[Floats, NDArray[np.bool_]]:
        positions, values = distinct(cells)
        numbers, unreadable = np.full(len(values), np.nan), np.zeros(len(values), bool)
        for index, cell in enumerate(values):
            number, mark, certain = parse(cell, self.declared)
            if number is not None:
                numbers[index] = number
                self._marks.setdefault((mark, certain), name)
            else:
                unreadable[index] = not (isinstance(cell, str) and (folded(cell) in BLANKS or folded(cell) in codes))
        return numbers[positions], unreadable[positions]


def _plain_numbers(cells: pd.Series[Any]) -> Floats | None:
    """Convert a column of text at once, if all of it is plain numbers. `parse` gives the same, slowly."""
    import pandas as pd
    import pyarrow as pa
    import pyarrow.compute as pc

    if cells.dtype != pd.ArrowDtype(pa.string()):
        return None
    text = pa.array(cells)
    try:
        numbers = pc.if_else(pc.is_in(text, pa.array(["", "NA"])), None, text).cast(pa.float64())
    except pa.ArrowInvalid:
        return None
    return np.asarray(numbers.to_numpy(zero_copy_only=False))
