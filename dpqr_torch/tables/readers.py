"""Opens a file of any supported format as a sheet."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from dpqr_torch.errors import InputError
from dpqr_torch.schema import Rules
from dpqr_torch.sites import tidy
from dpqr_torch.tables.arrays import numbered
from dpqr_torch.tables.delimited import read_delimited
from dpqr_torch.tables.limits import LONGEST_FIELD, check_width, field_too_long
from dpqr_torch.tables.sheet import Sheet, check_distinct
from dpqr_torch.tables.workbook import read_workbook

_READSTAT = {".dta": "read_dta", ".sas7bdat": "read_sas7bdat", ".xpt": "read_xport"}
_UNSUPPORTED = (".xls", ".xlsb", ".ods", ".numbers", ".sav", ".rds", ".json", ".npz", ".zip", ".gz")


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put the file's name before any refusal."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except MemoryError:
        raise InputError(f"{path}: it does not fit in memory") from None


def read_sheet(path: Path, known: Sequence[str], rules: Rules, header_only: bool = False) -> Sheet:
    """Read a file by its ending. `known` names some of its columns, by which its header is found."""
    ending = path.suffix.lower()
    if ending in _UNSUPPORTED:
        raise InputError(f"{ending} files are not read. Save it as CSV, xlsx or Parquet")
    try:
        path.open("rb").close()
        if ending in (".xlsx", ".xlsm"):
            return read_workbook(path, known, rules.sheet, header_only)
        if ending in (".parquet", ".pq"):
            return _read_parquet(path, header_only)
        if ending in _READSTAT:
            return _read_statistical(path, _READSTAT[ending], rules.encoding, header_only)
        if ending == ".npy":
            return _array_sheet(open_array(path))
        return read_delimited(path, known, rules.encoding, header_only)
    except (InputError, MemoryError, ImportError):
        raise
    except Exception as error:  # a library's message may quote a cell
        if isinstance(error, OSError) and error.errno:
            raise InputError(f"cannot read it: {error.strerror}") from None
        raise InputError(f"it is damaged, or is not a {ending} file ({type(error).__name__})") from None


def open_array(path: Path) -> Any:
    return np.load(path, mmap_mode="r", allow_pickle=False)


def _array_sheet(array: Any) -> Sheet:
    import pandas as pd

    if array.ndim != (1 if array.dtype.names else 2):
        raise InputError("it must hold rows by columns, or one record for each row")
    check_width(len(array.dtype.names) if array.dtype.names else array.shape[1])
    if array.dtype.names:
        columns = {name: array[name] for name in array.dtype.names}
    else:
        columns = dict(zip(numbered(array.shape[1]), array.T, strict=True))
    native = {name: cells if cells.dtype.isnative else cells.astype(float) for name, cells in columns.items()}
    return Sheet({name: pd.Series(cells, copy=False) for name, cells in native.items()}, len(array))


def _read_parquet(path: Path, header_only: bool) -> Sheet:
    import pyarrow as pa
    import pyarrow.compute as pc
    import pyarrow.parquet as pq

    with pq.ParquetFile(path) as file:
        fields = file.schema_arrow
        check_width(len(fields))
        check_distinct(fields.names)
        names = [name for name in fields.names if not name.startswith("__index_level_")]  # pandas' row labels
        table = fields.empty_table().select(names) if header_only else file.read(names)
    for column in table.columns:
        is_text = pa.types.is_string(column.type) or pa.types.is_large_string(column.type)
        if is_text and (pc.max(pc.utf8_length(column)).as_py() or 0) > LONGEST_FIELD:
            raise field_too_long()
    return Sheet.of(table.to_pandas(ignore_metadata=True), [tidy(name) for name in names])


def _read_statistical(path: Path, reader: str, encoding: str | None, header_only: bool) -> Sheet:
    """Read Stata or SAS. A labelled value is read as its code."""
    import pyreadstat

    read = getattr(pyreadstat, reader)
    frame, about = read(str(path), metadataonly=True, encoding=encoding)
    check_width(about.number_columns)
    return Sheet.of(frame if header_only else read(str(path), encoding=encoding)[0])
