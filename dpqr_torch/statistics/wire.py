"""Statistics as JSON text, and their sums as one vector. A message can name no other code."""

from __future__ import annotations

import dataclasses
import json
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from dpqr_torch import statistics
from dpqr_torch.errors import InputError
from dpqr_torch.statistics import Rows, Statistic
from dpqr_torch.statistics.base import compute_all
from dpqr_torch.statistics.rows import Floats

_TYPES = {
    name: getattr(statistics, name)
    for name in statistics.__all__
    if dataclasses.is_dataclass(getattr(statistics, name))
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


def answer(queries: Sequence[Statistic], rows: Rows) -> Floats:
    """Return a site's exact sums, end to end."""
    return np.concatenate([total.ravel() for total in compute_all(queries, rows)])


def answer_size(queries: Sequence[Statistic]) -> int:
    return sum(math.prod(query.shape) for query in queries)


def split(queries: Sequence[Statistic], sums: Floats) -> dict[Statistic, Floats]:
    """Undo the joining that `answer` does."""
    parts = np.split(sums, np.cumsum([math.prod(query.shape) for query in queries])[:-1])
    return {query: part.reshape(query.shape) for query, part in zip(queries, parts, strict=True)}


def _to_json(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return {"type": "indices" if value.dtype.kind == "i" else "floats", "values": value.tolist()}
    if isinstance(value, np.generic):
        return value.item()
    return {"type": type(value).__name__, **vars(value)}


def _from_json(fields: dict[str, Any]) -> Any:
    kind = fields.pop("type")
    if kind in ("indices", "floats"):
        return np.array(fields["values"], np.intp if kind == "indices" else np.float64)
    return _TYPES[kind](**fields)
