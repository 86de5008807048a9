"""A table's cells as they were stored, before the schema gives them a meaning."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from dpqr_torch.errors import InputError
from dpqr_torch.sites import listing, repeated

if TYPE_CHECKING:
    import pandas as pd


@dataclass
class Sheet:
    """Named columns of one length.

    Attributes:
        usual_decimal: The decimal mark that goes with the header's delimiter.
        guessed_encoding: Some line was not UTF-8, and was read as Windows-1252.
    """

    columns: dict[str, pd.Series[Any]]
    rows: int
    usual_decimal: str = "."
    guessed_encoding: bool = False

    @classmethod
    def of(cls, frame: Any, names: Sequence[str] | None = None) -> Sheet:
        """Wrap a data frame, perhaps under other names."""
        import pandas as pd

        names = [str(label) for label in frame.columns] if names is None else names
        check_distinct(names)
        columns = (frame[label] for label in frame.columns)
        series = [cells if isinstance(cells, pd.Series) else pd.Series(np.asarray(cells)) for cells in columns]
        return cls(dict(zip(names, series, strict=True)), len(frame))


def check_distinct(names: Sequence[str]) -> None:
    if twice := repeated(names):
        raise InputError(f"more than one column is named {listing(twice)}")
