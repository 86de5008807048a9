"""Tables from arrays, tensors, lists and data frames. An error names a column, never a value."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from array_api_compat import array_namespace, device, is_torch_array
from numpy.typing import NDArray

from dpqr_torch.errors import InputError
from dpqr_torch.schema import layout_of
from dpqr_torch.sites import Table, absent, matched
from dpqr_torch.statistics import Rows
from dpqr_torch.statistics.rows import Array, Floats, Indices, is_sparse, to_numpy
from dpqr_torch.tables.cells import as_text
from dpqr_torch.tables.encoding import Encoder
from dpqr_torch.tables.persons import person_keys, person_numbers
from dpqr_torch.tables.sheet import Sheet, series


def as_table(
    name: str, x: Any, y: Any, *, schema: str | None = None, persons: Any = None, weights: Any = None
) -> Table:
    """Return the rows of `x` and `y`. Without a schema's TOML text, arrays and tensors are used in place.

    `persons` and `weights` hold a value for each row, unless they are columns of `x` that the schema names.
    """
    matrix, columns = as_matrix(x, schema=schema)
    response = _cells(y, "y")
    if response.ndim == 2 and response.shape[1] == 1:
        response = response[:, 0]
    if tuple(response.shape) != (matrix.shape[0],):
        raise InputError(
            f"y must hold one value for each of the {matrix.shape[0]} rows of X, not shape {tuple(response.shape)}"
        )
    if schema is not None or not _is_numeric(response):
        response = _response(response, schema)
    if is_torch_array(matrix):
        response = array_namespace(matrix).asarray(response, device=device(matrix), copy=True)
    elif is_torch_array(response):
        response = to_numpy(response)
    return Table(name, columns, Rows(matrix, response, *_design(x, len(response), schema, persons, weights)))


def as_matrix(x: Any, wanted: Sequence[str] | None = None, schema: str | None = None) -> tuple[Array, list[str]]:
    """Return the covariates and their names. A frame's `wanted` columns are found by name."""
    if hasattr(x, "columns"):
        sheet = Sheet.of(x)
    else:
        matrix = _sparse_rows(x, schema) if is_sparse(x) else _cells(x, "X")
        if matrix.ndim != 2:
            raise InputError(
                f"X must have two axes, not shape {tuple(matrix.shape)}. Reshape your data to rows by columns."
            )
        names = numbered(matrix.shape[1])
        if schema is None:
            if wanted is not None and len(wanted) != len(names):
                raise InputError(
                    f"X has {len(names)} features, "
                    f"but PrivateQuantileRegressor is expecting {len(wanted)} features as input"
                )
            if _is_numeric(matrix):
                return matrix, names
            wanted = None
        sheet = _sheet_of(matrix)
    if schema is None and list(wanted or ()) == numbered(len(sheet.columns)) and absent(wanted or (), [*sheet.columns]):
        wanted = None  # the fit saw an array, so there are no names to go by
    encoder = Encoder(sheet, layout_of(schema))
    encoded = encoder.covariates(wanted=wanted)
    encoder.finish()
    return encoded


def as_vector(y: Any) -> Floats:
    return _response(_cells(y, "y").ravel(), None)


def site_labels(sites: Any, rows: int) -> tuple[list[str], Indices | None]:
    """Return the sites' names, and the position among them of each row's site."""
    if sites is None:
        return ["all"], None
    positions, texts = as_text(series(_one_for_each(sites, rows, "sites", "label")))
    used, among = np.unique(positions, return_inverse=True)
    names, merged = np.unique([texts[position] for position in used], return_inverse=True)
    if "" in names.tolist():
        raise InputError("sites has missing labels")
    return names.tolist(), merged[among]


def numbered(count: int) -> list[str]:
    return [f"x{position}" for position in range(count)]


def _design(x: Any, rows: int, schema: str | None, persons: Any, weights: Any) -> tuple[Indices | None, Floats | None]:
    """Return the number of each row's person and its weight, or None for either."""
    keys = None if persons is None else person_keys(series(_one_for_each(persons, rows, "persons", "label")))
    if keys is not None and (keys == "").any():
        raise InputError("persons has missing labels. Give each row its person, or remove it")
    if weights is not None:
        cells = _one_for_each(weights, rows, "sample_weight", "value")
        try:
            weights = as_vector(cells)
        except InputError:
            raise InputError("sample_weight must hold real numbers") from None
    if (rules := layout_of(schema).rules).design_columns:
        encoder = Encoder(Sheet.of(x) if hasattr(x, "columns") else _sheet_of(_cells(x, "X")), layout_of(schema))
        for argument, given, column in (
            ("persons", keys, rules.person.column),
            ("sample_weight", weights, rules.weight.column),
        ):
            if given is not None and column and matched([column], encoder.sheet.header):
                raise InputError(
                    f"{argument} is given, and so is the schema's column {column!r}. Give only one of them"
                )
        keys, weights = encoder.persons() if keys is None else keys, encoder.weights() if weights is None else weights
        encoder.finish()
    return None if keys is None else person_numbers(keys), weights


def _one_for_each(values: Any, rows: int, what: str, kind: str) -> NDArray[Any]:
    if is_torch_array(values):
        cells = _on_host(values) if values.is_floating_point() else values.cpu().numpy()
    else:
        cells = _objects(values, what)
    if cells.shape != (rows,):
        raise InputError(f"{what} must hold one {kind} for each of the {rows} rows, not shape {cells.shape}")
    return cells


def _sheet_of(matrix: Array) -> Sheet:
    return Sheet(dict(zip(numbered(matrix.shape[1]), map(series, _on_host(matrix).T), strict=True)), len(matrix))


def _response(cells: Array, schema: str | None) -> Floats:
    encoder = Encoder(Sheet({"y": series(_on_host(cells))}, len(cells)), layout_of(schema))
    values = encoder.number("y", encoder.layout.rules.response)
    encoder.finish()
    return values


@np.errstate(all="ignore")
def _sparse_rows(x: Any, schema: str | None) -> Any:
    if schema is not None:
        raise InputError("a schema cannot be applied to a sparse matrix")
    if x.dtype.kind not in "biuf":
        raise InputError("X must hold real numbers")
    return x.tocsr().astype(np.float64) if x.dtype.itemsize > 8 else x.tocsr()


def _is_numeric(cells: Array) -> bool:
    return is_torch_array(cells) or cells.dtype.kind in "biuf"


def _on_host(cells: Array) -> NDArray[Any]:
    if is_torch_array(cells):
        return to_numpy(cells, np.float32 if cells.is_floating_point() and cells.element_size() <= 4 else np.float64)
    return cells


@np.errstate(all="ignore")  # a warning would tell of a row
def _cells(values: Any, what: str) -> Array:
    """Return a tensor, or an array in which a masked cell is missing."""
    if is_torch_array(values):
        if values.is_complex():
            raise InputError(f"{what} must hold real numbers")
        return values.detach()
    array = _objects(values, what)
    if array.dtype.kind == "c":
        raise InputError(f"Complex data not supported: {what} must hold real numbers")
    return array.astype(np.float64) if array.dtype == np.longdouble else array


def _objects(values: Any, what: str) -> NDArray[Any]:
    """Return an array. A list has no type of its own, so each of its cells keeps the one that it has."""
    if np.ma.isMaskedArray(values):
        absent: Any = np.nan if values.dtype.kind in "fc" else None
        return np.where(np.ma.getmaskarray(values), absent, values.data)
    if not isinstance(values, list | tuple):
        return np.asarray(values)
    rows = [row.tolist() if hasattr(row, "tolist") and not np.isscalar(row) else row for row in values]
    shapes = {(len(row),) if isinstance(row, list | tuple) else () for row in rows}
    if len(shapes) > 1:
        raise InputError(f"the rows of {what} differ in length")
    shape = next(iter(shapes), ())
    cells = (cell for row in rows for cell in row) if shape else rows
    return np.fromiter(cells, object).reshape(len(rows), *shape)
