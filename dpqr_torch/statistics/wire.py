"""Statistics as JSON text, and their sums as one vector. A message can name no other code."""

from __future__ import annotations

import dataclasses
import json
import math
import types
from collections.abc import Iterator, Sequence
from functools import cache
from typing import Annotated, Any, Union, get_args, get_origin, get_type_hints

import numpy as np

from dpqr_torch import statistics
from dpqr_torch.errors import InputError
from dpqr_torch.statistics import Rows, Scores, Statistic
from dpqr_torch.statistics.base import compute_all
from dpqr_torch.statistics.fields import MOST_SITES
from dpqr_torch.statistics.rows import Floats
from dpqr_torch.statistics.splits import FOLDED_CELLS

_TYPES = {
    name: kind
    for name, kind in vars(statistics).items()
    if isinstance(kind, type) and dataclasses.is_dataclass(kind) and not issubclass(kind, Scores)
}
_MOST_PARTS = 256  # of a tuple of statistics
_CELLS_OF_A_HISTOGRAM = 128  # at most, where it is of all columns


def encode(queries: Sequence[Statistic]) -> str:
    return json.dumps(list(queries), default=_to_json)


def decode(text: str) -> list[Statistic]:
    """Return the statistics of a request, if every field has its type and every sum a finite bound."""
    try:
        queries = json.loads(text, object_hook=_from_json)
        if isinstance(queries, list) and all(isinstance(query, Statistic) for query in queries):
            if not all(0 < query.sensitivity.l2 < math.inf for query in queries):
                raise InputError("the request has a statistic without a finite sensitivity")
            return queries
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, OverflowError, RecursionError):
        pass
    raise InputError("the request names a statistic that this version does not have, or is malformed")


def check_lengths(queries: Sequence[Statistic], columns: int) -> None:
    """Refuse fields whose sizes would have a site hold much more than its table."""
    for owner, name, value in _fields(queries):
        if isinstance(value, np.ndarray | tuple) and name not in ("edges", "multiples"):
            shape = value.shape if isinstance(value, np.ndarray) else (len(value),)
            if max(shape) > (_MOST_PARTS if name == "gradients" else columns + MOST_SITES):
                raise InputError(f"the request is too large: {owner} has {name} of shape {shape}")


def rehearse(queries: Sequence[Statistic], columns: int, site: str) -> None:
    """Answer on made-up rows, so that a request which cannot work fails before any row is read for it.

    Two numbers of rows are tried, since an array of the wrong length could fit one by chance.
    """
    try:
        for count in (1, 2):
            totals = compute_all(queries, Rows(np.ones((count, columns)), np.zeros(count)).held_by([site]))
            if any(total.shape != query.shape for query, total in zip(queries, totals, strict=True)):
                raise ValueError
    except Exception:  # the fields' lengths may not agree in any number of ways
        raise InputError("the request's statistics do not fit this site's table") from None


def singles_out(queries: Sequence[Statistic], site: str) -> bool:
    """Say whether these name the site, so that their total over all sites can show its own sums."""
    return any(
        (name == "sites" and len(value) > 0) or (name in ("site", "lead") and value == site)
        for _, name, value in _fields(queries)
    )


def most_columns(values: int) -> int:
    """Return the most columns for which any one statistic has no more than this many values."""
    return values // max(2 * FOLDED_CELLS, _CELLS_OF_A_HISTOGRAM)


def answer(queries: Sequence[Statistic], rows: Rows) -> Floats:
    """Return a site's exact sums, end to end."""
    return np.concatenate([total.ravel() for total in compute_all(queries, rows)])


def answer_size(queries: Sequence[Statistic]) -> int:
    return sum(math.prod(query.shape) for query in queries)


def split(queries: Sequence[Statistic], sums: Floats) -> list[Floats]:
    """Undo the joining that `answer` does."""
    parts = np.split(sums, np.cumsum([math.prod(query.shape) for query in queries])[:-1])
    return [part.reshape(query.shape) for query, part in zip(queries, parts, strict=True)]


def _fields(values: Sequence[Any]) -> Iterator[tuple[str, str, Any]]:
    """Yield the class, name and value of every field, however deep."""
    for each in filter(dataclasses.is_dataclass, values):
        for name, value in vars(each).items():
            yield type(each).__name__, name, value
            yield from _fields(value if isinstance(value, tuple) else [value])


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
    checked, hints = {}, _hints(_TYPES[kind])
    for name, value in fields.items():
        try:
            checked[name] = _conformed(value, hints[name])
        except TypeError as wanted:
            raise InputError(f"the request is malformed: {name} of {kind} must be {wanted}") from None
    return _TYPES[kind](**checked)


@cache
def _hints(kind: type) -> dict[str, Any]:
    return get_type_hints(kind, include_extras=True)


def _conformed(value: Any, hint: Any) -> Any:
    """Return a field's value as its annotation has it, or raise a TypeError that says what it must be."""
    origin, arguments = get_origin(hint), get_args(hint)
    if origin is Annotated:
        value = _conformed(value, arguments[0])
        for rule in arguments[1:]:
            if not rule.holds(value):
                raise TypeError(rule.words)
        return value
    if origin in (Union, types.UnionType):
        own = [option for option in arguments if option is type(value)]
        return _conformed(value, own[0] if own else arguments[0])
    if origin is tuple and type(value) is list:
        return tuple(_conformed(item, arguments[0]) for item in value)
    if hint is float and type(value) is int:
        return float(value)
    if type(value) is not (wanted := get_origin(getattr(origin, "__value__", None)) or origin or hint):
        raise TypeError(f"of the type {wanted.__name__}")
    return value
