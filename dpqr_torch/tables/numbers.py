"""Numbers from cells. A cell's value never depends on another cell.

The rest of a file can show that a cell such as 1,234 is ambiguous. The file is then refused, and
never read another way: that would let one row change the values of all the others.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dpqr_torch.schema import Code
from dpqr_torch.sites import folded
from dpqr_torch.statistics.rows import Floats
from dpqr_torch.tables.cells import BLANKS, as_stored, distinct, is_arrow_text

if TYPE_CHECKING:
    import pandas as pd

ANSWERS = {"yes": 1.0, "y": 1.0, "no": 0.0, "n": 0.0}
_TRUTHS = {"true": 1.0, "false": 0.0}
_OTHER = {".": ",", ",": "."}
_DIGITS = r"[+-]?(\d+(\.\d*)?|\.\d+)"
_PLAIN = re.compile(rf"{_DIGITS}(e[+-]?\d+)?|[+-]?(inf|infinity|nan)", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(?P<group>[., '])\d{3}((?P=group)\d{3})*((?!(?P=group))[.,]\d*)?", re.ASCII)
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)  # a decimal mark, or thousands
_CURRENCY = r"[a-z]{0,2}\$|[€£¥₹₩₽₺₪]|usd|eur|gbp|chf|cad|aud|jpy"
_UNIT = re.compile(rf"^(?P<start>[(+-]?) ?(?P<before>{_CURRENCY}) ?| ?(?P<after>{_CURRENCY}|%)(?P<end>[)-]?)$")
_AMOUNT = re.compile(r"[+-]?[\d.,' ]+", re.ASCII)
_DEBT = re.compile(r"\(([\d.,' ]+)\)|([\d.,' ]+)-", re.ASCII)  # as accountants write it


class Number(NamedTuple):
    """A cell's value or None, the decimal mark that it implies, whether that is certain, and its currency or "%"."""

    value: float | None
    mark: str = ""
    certain: bool = True
    unit: str = ""


def plain_number(cell: Code, decimal: str | None = None, exponent: str = "") -> Number:
    """Read digits, true and false: the spellings under which a code is the same code."""
    if not isinstance(cell, str):
        return Number(float(cell))
    text = folded(cell)
    if text in _TRUTHS:
        return Number(_TRUTHS[text])
    ambiguous, grouped = _AMBIGUOUS.fullmatch(text), _GROUPED.fullmatch(text)
    mark = ""
    if grouped and not (ambiguous and decimal in (None, grouped["group"])):
        text, mark = text.replace(grouped["group"], ""), _OTHER.get(grouped["group"], "")
    mark = "," if "," in text else "." if "." in text else mark
    text = text.replace(",", ".")
    if not _PLAIN.fullmatch(text) or (decimal and mark not in ("", decimal)):
        return Number(None)
    return Number(float(text + exponent), mark, bool(decimal) or not ambiguous)


def parse(cell: Code, decimal: str | None = None) -> Number:
    """Read a plain number, money, a percentage as its fraction, or yes and no."""
    if (number := plain_number(cell, decimal)).value is not None:
        return number
    text, unit = folded(str(cell)), ""
    if text in ANSWERS:
        return Number(ANSWERS[text])
    if found := _UNIT.search(text):
        unit = found["before"] or found["after"]
        text = text[: found.start()] + (found["start"] or found["end"] or "") + text[found.end() :]
    money = unit not in ("", "%")
    if money and text == "-":  # a spreadsheet's zero
        return Number(0.0, unit=unit)
    if debt := _DEBT.fullmatch(text):
        text = "-" + (debt[1] or debt[2]).strip()
    if not _AMOUNT.fullmatch(text):
        return Number(None)
    if money and not decimal and "," in text and _AMBIGUOUS.fullmatch(text):  # $1,234, unless the file says otherwise
        return Number(float(text.replace(",", "")), ".", False, unit)
    return plain_number(text, decimal, "e-2" if unit == "%" else "")._replace(unit=unit)


def is_blank(cell: Code, codes: Collection[str]) -> bool:
    """Say whether a cell is text that means "missing". The `codes` are folded."""
    return isinstance(cell, str) and ((text := folded(cell)) in BLANKS or text in codes)


def text_codes(codes: Collection[Code]) -> set[str]:
    return {folded(code) for code in codes if isinstance(code, str)}


@dataclass
class NumberReader:
    """Reads the numeric columns of one file, and notes the decimal marks and the units that they use."""

    declared: str | None
    usual: str
    units: defaultdict[str, set[str]] = field(default_factory=lambda: defaultdict(set))
    _marks: defaultdict[tuple[str, bool], dict[str, None]] = field(default_factory=lambda: defaultdict(dict))
    _plain: dict[str, pd.Series[Any]] = field(default_factory=dict)

    def read(self, name: str, cells: pd.Series[Any], codes: Collection[Code]) -> tuple[Floats, NDArray[np.bool_]]:
        """Return the numbers, with NaN for blanks and missing `codes`, and which cells are unreadable."""
        unreadable, percent = np.zeros((2, len(cells)), bool)
        if cells.dtype.kind in "biuf" or _are_floats(cells):
            values, left = cells.to_numpy(np.float64, copy=True, na_value=np.nan), np.zeros(0, bool)
        elif is_arrow_text(cells):
            values, left = _at_once(cells, whole_only=self.declared == ",")
            self._plain[name] = cells[~left] if left.any() else cells
        else:
            values, left = np.empty(len(cells)), np.ones(len(cells), bool)
        if left.any():
            values[left], unreadable[left], percent[left] = self._one_by_one(name, cells[left], text_codes(codes))
        numbers = [number for code in codes if (number := plain_number(code).value) is not None]
        values[~np.isfinite(values) | np.isin(values, numbers + [as_stored(code, cells) for code in numbers])] = np.nan
        if percent.any() and (abs(values[~percent]) > 0).any():  # 12 beside 15% may or may not be 12%
            self.units[name].add("")
        return values, unreadable

    def doubts(self) -> Iterator[str]:
        """Name each column in which a mark before three digits may or may not group thousands."""
        if self.declared or not (self.usual == "," or any(mark == "," for mark, _ in self._marks)):
            return
        for name, cells in self._plain.items():
            pointed = cells[cells.str.contains(".", regex=False, na=False)].str.strip()
            for doubtful in pointed.str.fullmatch(_AMBIGUOUS.pattern).unique():
                self._marks[".", not doubtful][name] = None
        for mark, other in _OTHER.items():
            if (mark != self.usual and (mark, True) not in self._marks) or (other, True) in self._marks:
                for name in self._marks.get((mark, False), ()):
                    yield (
                        f"column {name!r} has numbers in which {',' if name in self.units else mark!r} may be a "
                        'decimal mark or group thousands. Put decimal = "." or decimal = "," in the schema'
                    )

    def _one_by_one(self, name: str, cells: pd.Series[Any], codes: set[str]) -> tuple[NDArray[Any], ...]:
        positions, values = distinct(cells)
        numbers, (unreadable, percent) = np.full(len(values), np.nan), np.zeros((2, len(values)), bool)
        for index, cell in enumerate(values):
            if is_blank(cell, codes):
                continue
            value, mark, certain, unit = parse(cell, self.declared)
            if value is None:
                unreadable[index] = True
                continue
            numbers[index], percent[index], self._marks[mark, certain][name] = value, unit == "%", None
            if unit:
                self.units[name].add(unit)
        return numbers[positions], unreadable[positions], percent[positions]


def _are_floats(cells: pd.Series[Any]) -> bool:
    """Say whether Python objects convert as they stand, as those of most lists do."""
    return cells.dtype == object and all(
        type(cell) is float or (type(cell) is int and abs(cell) < 1e300) for cell in cells.to_numpy()
    )


def _at_once(cells: pd.Series[Any], whole_only: bool) -> tuple[Floats, NDArray[np.bool_]]:
    """Convert the plainest cells of a column of text, as `parse` would, and say which are left."""
    import pyarrow as pa
    import pyarrow.compute as pc

    text, left = pa.array(cells), np.zeros(len(cells), bool)
    numbers = None if whole_only else _cast(text)
    if numbers is None and not whole_only:
        numbers = _cast(pc.if_else(pc.is_in(text, pa.array(["", "NA"], text.type)), None, text))
    if numbers is None:
        text = pc.ascii_trim_whitespace(text).fill_null("")
        plain = pc.match_substring_regex(text, r"^-?\d+$" if whole_only else r"^-?\d+(\.\d+)?([eE][+-]?\d{1,3})?$")
        numbers, left = pc.if_else(plain, text, None).cast(pa.float64()), ~np.asarray(plain)
    return np.require(numbers, requirements="W"), left


def _cast(text: Any) -> Any:
    """Return the numbers if all cells are numbers. A cast that fails is slow, so a few are tried first."""
    import pyarrow as pa

    try:
        text[:1000].cast(pa.float64())
        return text.cast(pa.float64())
    except pa.ArrowInvalid:
        return None
