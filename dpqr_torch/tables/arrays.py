"""Tables from arrays, tensors and data frames. An error names a column, never a value."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from array_api_compat import array_namespace, device, is_torch_array

from dpqr_torch.errors import InputError
from dpqr_torch.sites import Table, absent, listing, repeated
from dpqr_torch.statistics import Rows
from dpqr_torch.statistics.rows import Array, to_numpy


def as_table(name: str, x: Any, y: Any, y_name: str = "y") -> Table:
    """Return the rows of `x` and `y`. Arrays and tensors are used in place."""
    matrix, columns = as_matrix(x)
    response = _numbers(y, y_name)
    if response.ndim == 2 and response.shape[1] == 1:
        response = response[:, 0]
    if tuple(response.shape) != (len(matrix),):
        raise InputError(
            f"y must hold one value for each of the {len(matrix)} rows of X, not shape {tuple(response.shape)}"
        )
    if is_torch_array(matrix):
        response = array_namespace(matrix).asarray(response, device=device(matrix), copy=True)
    elif is_torch_array(response):
        response = to_numpy(response.double())
    return Table(name, columns, Rows(matrix, response))


def as_matrix(x: Any, wanted: Sequence[str] | None = None) -> tuple[Array, list[str]]:
    """Return the covariates and their names. A frame's `wanted` columns are found by name."""
    if not hasattr(x, "columns"):
        matrix = _numbers(x, "X")
        if matrix.ndim != 2:
            raise InputError(f"X must have two axes, rows by columns, not shape {tuple(matrix.shape)}")
        if wanted is not None and len(wanted) != matrix.shape[1]:
            raise InputError(f"the fit has {len(wanted)} columns, and X has {matrix.shape[1]}")
        return matrix, numbered(matrix.shape[1])

    labels = {str(label): label for label in x.columns}
    if twice := repeated([str(label) for label in x.columns]):
        raise InputError(f"more than one column is named {listing(twice)}")
    if wanted is not None and list(wanted) == numbered(len(labels)) and absent(wanted, list(labels)):
        wanted = None  # the fit saw an array, so there are no names to go by
    names = list(labels if wanted is None else wanted)
    if missing := absent(names, list(labels)):
        raise InputError(f"X lacks the column {listing(missing)}")
    matrix = np.empty((len(x), len(names)), order="F")
    for position, name in enumerate(names):
        matrix[:, position] = _numbers(x[labels[name]], f"column {name!r}")
    return matrix, names


def site_sizes(sites: Any, rows: int) -> dict[str, int]:
    """Count the rows of each label."""
    if sites is None:
        return {"all": rows}
    import pandas as pd

    labels = np.asarray(sites.cpu() if is_torch_array(sites) else sites)
    if labels.shape != (rows,):
        raise InputError(f"sites must hold one label for each of the {rows} rows, not shape {labels.shape}")
    if pd.isna(labels).any():
        raise InputError("sites has missing labels")
    names, counts = np.unique(labels.astype(str), return_counts=True)
    return dict(zip(names.tolist(), counts.tolist(), strict=True))


def numbered(count: int) -> list[str]:
    return [f"x{position}" for position in range(count)]


def _numbers(values: Any, what: str) -> Array:
    if is_torch_array(values):
        if values.is_complex():
            raise InputError(f"{what} must hold real numbers")
        return values.detach()
    try:
        array = np.asarray(values)
        if array.dtype.kind in "OU":
            import pandas as pd

            array = np.where(pd.isna(array), np.nan, array.astype(object)).astype(np.float64)
    except (TypeError, ValueError, OverflowError):
        array = np.empty(0, object)
    if array.dtype.kind not in "biuf":
        raise InputError(f"{what} holds text or other values that are not numbers")
    return array
