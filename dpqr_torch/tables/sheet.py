"""What a reader is asked for, and what it gives: a table's cells before the schema gives them a meaning."""

from __future__ import annotations

import difflib
import itertools
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from dpqr_torch.errors import InputError
from dpqr_torch.schema import Code, Layout
from dpqr_torch.sites import folded, listing, matched, repeated

if TYPE_CHECKING:
    import pandas as pd

_WORD = re.compile(r"[^\W_]+")


@dataclass(frozen=True)
class Request:
    """The public facts by which a file is read. A column that they leave out is not looked at.

    Attributes:
        known: Columns by which the header is found.
        names: Columns that hold names, such as the site's.
        only_known: Undeclared columns are not needed, whatever the schema says.
        header_only: No record is needed, and every column is.
    """

    layout: Layout
    known: Sequence[str]
    names: Sequence[str] = ()
    only_known: bool = False
    header_only: bool = False

    def used(self, header: Sequence[str]) -> list[str]:
        asked = [*self.known, *self.names, *self.layout.columns]
        needed = {folded(name) for name in asked + ([] if self.only_known else undeclared(self.layout, header))}
        return [name for name in header if self.header_only or folded(name) in needed]

    def numeric(self, header: Sequence[str]) -> list[str]:
        """Return the columns in which text would get the file refused."""
        others = [name for name, column in self.layout.columns.items() if column.levels or column.date]
        text = {folded(name) for name in [*others, *self.names]}
        strict = self.layout.rules.unreadable == "refuse"
        return [name for name in self.used(header) if strict and folded(name) not in text]


@dataclass
class Sheet:
    """Named columns of one length.

    Attributes:
        header: The names of all columns, read or not.
        labels, value_labels: What the file itself calls a column, and each of its codes.
        problems: Why the file must be refused. Reading goes on, so that one error can list them all.
        usual_decimal: The decimal mark that goes with the header's delimiter.
        guessed_encoding: Some text was not UTF-8, and was read as Windows-1252.
        array: All of the columns, if they are one array of numbers.
    """

    columns: dict[str, pd.Series[Any]]
    rows: int
    header: Sequence[str] = ()
    labels: dict[str, str] = field(default_factory=dict)
    value_labels: dict[str, dict[Code, str]] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)
    usual_decimal: str = "."
    guessed_encoding: bool = False
    array: Any = None

    def __post_init__(self) -> None:
        self.header = self.header or list(self.columns)

    @classmethod
    def of(cls, frame: Any, names: Sequence[str] | None = None) -> Sheet:
        """Wrap a data frame, perhaps under other names."""
        names = [str(label) for label in frame.columns] if names is None else names
        check_distinct(names)
        return cls(dict(zip(names, (series(frame[label]) for label in frame.columns), strict=True)), len(frame))

    def lacks(self, name: str, taken: Collection[str] = ()) -> str:
        """Return how to cure the lack of a column, with any near match that is not `taken`."""
        return suggestion(name, [heading for heading in self.header if heading not in taken])


def series(cells: Any) -> pd.Series[Any]:
    """Return a column of any library in a type that `cells.distinct` knows, with no type guessed from its cells."""
    import pandas as pd

    if not isinstance(cells, pd.Series):
        if hasattr(cells, "to_arrow"):  # as a NumPy array, one null would round Polars' whole numbers
            return _from_arrow(cells.to_arrow())
        array = np.asarray(cells)
        if array.dtype.kind in "biufM":
            return series(pd.Series(array.astype(array.dtype.newbyteorder("="), copy=False), copy=False))
        return pd.Series(np.fromiter(array, object, len(array)), dtype=object)
    if isinstance(cells.dtype, pd.ArrowDtype):
        return _from_arrow(cells.array.__arrow_array__())  # type: ignore[attr-defined]
    if isinstance(cells.dtype, pd.DatetimeTZDtype):
        return cells.dt.tz_localize(None)
    if isinstance(cells.dtype, pd.SparseDtype):
        return cells.sparse.to_dense()  # type: ignore[attr-defined]
    with np.errstate(all="ignore"):
        return cells.astype(np.float64) if cells.dtype == np.longdouble else cells


def undeclared(layout: Layout, header: Sequence[str]) -> list[str]:
    """Return the columns that the schema does not name, and that are covariates all the same."""
    rules = layout.rules
    spoken_for = [
        *layout.columns,
        *rules.ignore,
        *rules.design_columns.values(),
        *filter(None, [rules.response.column]),
    ]
    taken = set(matched(list(dict.fromkeys(spoken_for)), header).values())
    return [] if rules.undeclared == "ignore" else [name for name in header if name not in taken]


def near_name(name: str, others: Sequence[str]) -> str | None:
    """Return the one that is a slip of typing away, or else one that adds or lacks whole words."""
    spelling, words = {folded(other): other for other in others}, set(_WORD.findall(folded(name)))
    close = difflib.get_close_matches(folded(name), spelling, 1, 0.75)
    nested = (key for key in spelling if (own := set(_WORD.findall(key))) and words and (own < words or own > words))
    return spelling.get(next(itertools.chain(close, nested), "\n"))


def suggestion(name: str, header: Sequence[str]) -> str:
    return f"Did you mean {near!r}?" if (near := near_name(name, header)) else "Check its spelling"


def check_distinct(names: Sequence[str]) -> None:
    if twice := repeated(names):
        raise InputError(f"more than one column is named {listing(twice)}")


def _from_arrow(cells: Any) -> pd.Series[Any]:
    import pandas as pd
    import pyarrow as pa
    import pyarrow.compute as pc

    if pa.types.is_dictionary(cells.type):
        return series(cells.to_pandas())
    if pa.types.is_string_view(cells.type):
        cells = cells.cast(pa.large_string())
    kind = cells.type
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):  # Python's own dates end with the year 9999
        local = pc.local_timestamp(cells) if getattr(kind, "tz", None) else cells
        return pd.Series(np.asarray(local).astype("M8[ms]"))
    if pa.types.is_floating(kind):
        return pd.Series(np.asarray(cells), copy=False)
    if pa.types.is_integer(kind) or kind in (pa.bool_(), pa.string(), pa.large_string()):
        return pd.Series(pd.arrays.ArrowExtensionArray(cells))
    return pd.Series(cells.to_pylist(), dtype=object)
