"""Which rows are one person's. Identifiers are compared here, and only numbers for the persons are kept.

A cell's key depends on that cell alone. Where two spellings could be one identifier they get one key:
two persons taken for one lose a little accuracy, but one person taken for two would lose the guarantee.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable
from decimal import MAX_PREC, Context, Decimal
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from dpqr_torch.schema import Code, label
from dpqr_torch.sites import folded
from dpqr_torch.statistics.rows import Indices
from dpqr_torch.tables.cells import BLANKS, as_text

if TYPE_CHECKING:
    import pandas as pd

_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)(e[+-]?\d{1,3})?", re.ASCII)
_EXACT = Context(prec=MAX_PREC)
_NOBODY = BLANKS | {"inf", "-inf"}


def person_keys(cells: pd.Series[Any], missing: Collection[Code] = ()) -> NDArray[np.object_]:
    """Return each row's key, which is empty if its cell is blank or a `missing` code."""
    positions, texts = as_text(cells)
    nobody = _NOBODY | {_key(label(code)) for code in missing}
    return np.array(["" if key in nobody else key for key in map(_key, texts)], object)[positions]


def person_numbers(keys: Iterable[str]) -> Indices:
    """Number the persons in the order in which they first appear, which says nothing of their identifiers."""
    seen: dict[str, int] = {}
    return np.fromiter((seen.setdefault(key, len(seen)) for key in keys), np.intp)


def _key(text: str) -> str:
    """Ignore case and stray spaces. A number goes by its exact value, so 1, 1.0, "01" and "1e0" agree."""
    if text.isascii() and text.isdigit():
        return text.lstrip("0") or "0"
    text = folded(text)
    return format(_EXACT.normalize(Decimal(text)) or Decimal(0), "f") if _NUMBER.fullmatch(text) else text
