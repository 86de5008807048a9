"""Tables from arrays, tensors and data frames. An error names a column, never a value."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from array_api_compat import array_namespace, device, is_torch_array

from dpqr_torch.errors import InputError
from dpqr_torch.schema import layout_of
from dpqr_torch.sites import Table, absent
from dpqr_torch.statistics import Rows
from dpqr_torch.statistics.rows import Array, Floats, Indices, is_sparse, to_numpy
from dpqr_torch.tables.encoding import Encoder
from dpqr_torch.tables.sheet import Sheet


def as_table(name: str, x: Any, y: Any, *, schema: str | None = None) -> Table:
    """Return the rows of `x` and `y`. Without a schema's TOML text, arrays and tensors are used in place."""
    matrix, columns = as_matrix(x, schema=schema)
    response = _numbers(y, "y") if schema is None else _on_host(y)
    if response.ndim == 2 and response.shape[1] == 1:
        response = response[:, 0]
    if tuple(response.shape) != (matrix.shape[0],):
        raise InputError(
            f"y must hold one value for each of the {matrix.shape[0]} rows of X, not shape {tuple(response.shape)}"
        )
    if schema is not None:
        import pandas as pd

        response = Encoder(Sheet({}, matrix.shape[0]), layout_of(schema)).response("y", pd.Series(response))
    elif is_torch_array(matrix):
        response = array_namespace(matrix).asarray(response, device=device(matrix), copy=True)
    elif is_torch_array(response):
        response = to_numpy(response)
    return Table(name, columns, Rows(matrix, response))


def as_matrix(x: Any, wanted: Sequence[str] | None = None, schema: str | None = None) -> tuple[Array, list[str]]:
    """Return the covariates and their names. A frame's `wanted` columns are found by name."""
    if not hasattr(x, "columns"):
        if is_sparse(x):
            matrix = _sparse_rows(x, schema)
        else:
            matrix = x if schema and isinstance(x, np.ndarray) else _numbers(x, "X")
        if matrix.ndim != 2:
            raise InputError(
                f"X must have two axes, not shape {tuple(matrix.shape)}. Reshape your data to rows by columns."
            )
        if schema is None:
            if wanted is not None and len(wanted) != matrix.shape[1]:
                raise InputError(
                    f"X has {matrix.shape[1]} features, "
                    f"but PrivateQuantileRegressor is expecting {len(wanted)} features as input"
                )
            return matrix, numbered(matrix.shape[1])
        import pandas as pd

        x = pd.DataFrame(_on_host(matrix), columns=numbered(matrix.shape[1]))

    sheet = Sheet.of(x)
    if schema is None and list(wanted or ()) == numbered(len(sheet.columns)) and absent(wanted or (), [*sheet.columns]):
        wanted = None  # the fit saw an array, so there are no names to go by
    return Encoder(sheet, layout_of(schema)).covariates(wanted=wanted)


def as_vector(y: Any) -> Floats:
    return to_numpy(_numbers(y, "y")).ravel()


def site_labels(sites: Any, rows: int) -> tuple[list[str], Indices | None]:
    """Return the sites' names, and the position among them of each row's site."""
    if sites is None:
        return ["all"], None
    import pandas as pd

    labels = np.asarray(sites.cpu() if is_torch_array(sites) else sites)
    if labels.shape != (rows,):
        raise InputError(f"sites must hold one label for each of the {rows} rows, not shape {labels.shape}")
    if pd.isna(labels).any():
        raise InputError("sites has missing labels")
    names, positions = np.unique(labels.astype(str), return_inverse=True)
    return names.tolist(), positions


def numbered(count: int) -> list[str]:
    return [f"x{position}" for position in range(count)]


def _sparse_rows(x: Any, schema: str | None) -> Any:
    if schema is not None:
        raise InputError("a schema cannot be applied to a sparse matrix")
    if x.dtype.kind not in "biuf":
        raise InputError("X must hold real numbers")
    return x.tocsr()


def _on_host(values: Any) -> Any:
    """Return an array. A list keeps each cell's own type, or one text would turn all its numbers into text."""
    if is_torch_array(values):
        return to_numpy(_numbers(values, "a tensor"))
    return np.asarray(values, object if isinstance(values, list | tuple) else None)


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
    if array.dtype.kind == "c":
        raise InputError(f"Complex data not supported: {what} must hold real numbers")
    if array.dtype.kind not in "biuf":
        raise InputError(f"{what} holds text or other values that are not numbers")
    return array
