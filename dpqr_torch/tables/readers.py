"""Opens a file of any supported format as a sheet."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from dpqr_torch.errors import InputError
from dpqr_torch.sites import tidy
from dpqr_torch.tables.arrays import numbered
from dpqr_torch.tables.cells import is_arrow_text
from dpqr_torch.tables.delimited import read_delimited
from dpqr_torch.tables.limits import FIELD_TOO_LONG, LONGEST_FIELD, check_memory, check_width
from dpqr_torch.tables.packed import PACKED, unpacked
from dpqr_torch.tables.sheet import Request, Sheet, check_distinct, series
from dpqr_torch.tables.statistical import FORMATS, read_statistical
from dpqr_torch.tables.workbook import read_workbook

_UNSUPPORTED = (
    *(".xls", ".xlsb", ".ods", ".numbers", ".rds", ".json", ".npz", ".feather", ".arrow"),
    *(".tar", ".tgz", ".7z", ".zst"),
)


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put the file's name before any refusal."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except MemoryError:
        raise InputError(f"{path}: it does not fit in memory") from None


def read_sheet(path: Path, request: Request) -> Sheet:
    """Read a file by its ending. A library's warning or message may quote a cell, so none is passed on."""
    ending = path.suffix.lower()
    try:
        with warnings.catch_warnings(action="ignore"), unpacked(path, _READERS) as (file, ending):
            if ending in PACKED:
                raise InputError("it is packed twice. Unpack it once")
            if ending in _UNSUPPORTED:
                raise InputError(f"{ending} files are not read. Save it as CSV, xlsx or Parquet")
            return _READERS.get(ending, read_delimited)(file, request)
    except (InputError, MemoryError, ImportError):
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.errno:
            raise InputError(f"cannot read it: {error.strerror}") from None
        raise InputError(f"it is damaged, or is not a {ending} file ({type(error).__name__})") from None


def _read_array(file: IO[bytes], request: Request) -> Sheet:
    on_disk = not file.writable()  # an unpacked copy is gone after reading
    array = np.load(file.name if on_disk else file, mmap_mode="r" if on_disk else None, allow_pickle=False)
    names = array.dtype.names
    if array.ndim != (1 if names else 2) or any(array[name].ndim > 1 for name in names or ()):
        raise InputError("it must hold rows by columns, or one record for each row")
    check_width(len(names) if names else array.shape[1])
    columns = (
        {name: array[name] for name in names} if names else dict(zip(numbered(array.shape[1]), array.T, strict=True))
    )
    used = {name: series(columns[name]) for name in request.used(list(columns))}
    numeric = not names and array.dtype.kind in "biuf" and array.itemsize <= 8
    return Sheet(used, len(array), list(columns), array=array if numeric else None)


def _read_parquet(file: IO[bytes], request: Request) -> Sheet:
    import pandas as pd
    import pyarrow.parquet as pq

    with pq.ParquetFile(file) as source:
        fields = source.schema_arrow
        check_width(len(fields))
        check_distinct([tidy(name) for name in fields.names])
        stored = {tidy(name): name for name in fields.names if not name.startswith("__index_level_")}  # row labels
        used = request.used(list(stored))
        check_memory(rows := 0 if request.header_only else source.metadata.num_rows, len(used))
        table = fields.empty_table() if request.header_only else source.read([stored[name] for name in used])
    sheet = Sheet({}, rows, list(stored))
    for name in used:
        cells = sheet.columns[name] = series(pd.Series(pd.arrays.ArrowExtensionArray(table[stored[name]])))
        if is_arrow_text(cells) and (cells.str.len() > LONGEST_FIELD).any():
            sheet.problems.append(f"in column {name!r}, {FIELD_TOO_LONG}")
    return sheet


_READERS: dict[str, Callable[[IO[bytes], Request], Sheet]] = {
    **dict.fromkeys([".csv", ".tsv"], read_delimited),
    **dict.fromkeys([".xlsx", ".xlsm"], read_workbook),
    **dict.fromkeys([".parquet", ".pq"], _read_parquet),
    **{ending: partial(read_statistical, ending=ending) for ending in FORMATS},
    ".npy": _read_array,
}
