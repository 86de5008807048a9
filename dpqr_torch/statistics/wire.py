"""Statistics as JSON text, and their sums as one vector. A message can name no other code."""

from __future__ import annotations

import dataclasses
import json
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from dpqr_torch import statistics
from dpqr_torch.errors import InputError
from dpqr_torch.statistics import Reading, Rows, Statistic
from dpqr_torch.statistics.base import compute_all
from dpqr_torch.statistics.rows import Floats

MOST_SITES = 1024
"""That one statistic can name."""

_TYPES = {
    name: getattr(statistics, name)
    for name, kind in vars(statistics).items()
    if isinstance(kind, type)
    and dataclasses.is_dataclass(kind)
    and (issubclass(kind, Statistic) or not issubclass(kind, Reading))  # other readings are for the gate alone
}
_MATRICES = {"whitener", "explained", "centres"}
_LONGEST = {
    # A site may hold a number for each row and each entry of these. Any other field has one entry for each column.
    **dict.fromkeys(["sizes", "radii", "parts", "WideLengths.edges"], 256),
    **dict.fromkeys(["names", "levels", "centres"], MOST_SITES),
    "edges": 2**16,  # these are only searched
}


def encode(queries: Sequence[Statistic]) -> str:
    return json.dumps(list(queries), default=_to_json)


def decode(text: str) -> list[Statistic]:
    try:
        queries = json.loads(text, object_hook=_from_json)
        if isinstance(queries, list) and all(isinstance(query, Statistic) for query in queries):
            return queries
    except (KeyError, TypeError, ValueError, OverflowError, RecursionError):
        pass
    raise InputError("the request names a statistic that this version does not have, or is malformed")


def check_lengths(queries: Sequence[Statistic], columns: int) -> None:
    """Refuse fields whose sizes would have a site hold much more than its table."""
    for owner, name, value in _fields(queries):
        if isinstance(value, np.ndarray | list):
            shape = value.shape if isinstance(value, np.ndarray) else (len(value),)
            longest = _LONGEST.get(f"{owner}.{name}", _LONGEST.get(name, 0))
            axes = [longest or columns + 1, *[columns + 1] * (name in _MATRICES)]
            if len(shape) > len(axes) or any(length > most for length, most in zip(shape, axes, strict=False)):
                raise InputError(f"the request is too large: {owner} has {name} of shape {shape!r:.60}")


def rehearse(queries: Sequence[Statistic], columns: int, site: str) -> None:
    """Answer on one made-up row, so that a request which cannot work fails before any row is read for it."""
    try:
        totals = compute_all(queries, Rows(np.zeros((1, columns)), np.zeros(1)).held_by([site]))
        if all(total.size == math.prod(query.shape) for query, total in zip(queries, totals, strict=True)):
            return
    except Exception:  # the fields can hold anything
        pass
    raise InputError("the request's statistics do not fit this site's table")


def singles_out(queries: Sequence[Statistic], site: str) -> bool:
    """Say whether these name the site, so that their total over all sites can show its own sums."""
    return any(name == "names" or (name in ("site", "lead") and value == site) for _, name, value in _fields(queries))


def answer(queries: Sequence[Statistic], rows: Rows) -> Floats:
    """Return a site's exact sums, end to end."""
    return np.concatenate([total.ravel() for total in compute_all(queries, rows)])


def answer_size(queries: Sequence[Statistic]) -> int:
    return sum(math.prod(query.shape) for query in queries)


def split(queries: Sequence[Statistic], sums: Floats) -> dict[Statistic, Floats]:
    """Undo the joining that `answer` does."""
    parts = np.split(sums, np.cumsum([math.prod(query.shape) for query in queries])[:-1])
    return {query: part.reshape(query.shape) for query, part in zip(queries, parts, strict=True)}


def _fields(values: Sequence[Any]) -> Iterator[tuple[str, str, Any]]:
    """Yield the class, name and value of every field, however deep."""
    for each in filter(dataclasses.is_dataclass, values):
        for name, value in vars(each).items():
            yield type(each).__name__, name, value
            yield from _fields(value if isinstance(value, list) else [value])


def _to_json(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        kind = "indices" if value.dtype.kind == "i" else "floats"
        return {"type": kind, "shape": value.shape, "values": value.ravel().tolist()}
    if isinstance(value, np.generic):
        return value.item()
    return {"type": type(value).__name__, **vars(value)}


def _from_json(fields: dict[str, Any]) -> Any:
    kind = fields.pop("type")
    if kind in ("indices", "floats"):
        return np.array(fields["values"], np.intp if kind == "indices" else np.float64).reshape(fields["shape"])
    return _TYPES[kind](**fields)
