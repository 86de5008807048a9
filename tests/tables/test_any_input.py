"""For every kind of input: replace one raw record, and either it is refused or that one encoded row alone differs."""

import bz2
import csv
import gzip
import lzma
import random
import warnings
import zipfile
from datetime import datetime
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest
import torch
from one_record import HOSTILE, Neighbours, check_neighbours, number, outcome, write_workbook
from scipy import sparse
from torch.utils.data import BatchSampler, DataLoader, StackDataset, TensorDataset, default_collate

from dpqr_torch import PrivateQuantileRegressor
from dpqr_torch.tables.arrays import as_table
from dpqr_torch.tables.files import SiteFiles
from dpqr_torch.tables.loaders import read_sources

SIGNALLING = np.array([0x7FF0000000000001], np.uint64).view(np.float64)[0]
FLOATS = [np.nan, SIGNALLING, np.inf, -1e300, 5e-324, -0.0, 0.5, 2.0**63]
OBJECTS = [
    *(None, pd.NA, pd.NaT, np.ma.masked, True, np.True_, 1 + 0j, np.complex64(1), 10**400, 2**63 + 1, b"\xff"),
    *(np.float32(0.1), np.float16(1), np.longdouble("1e400"), Decimal("sNaN"), Decimal(1), Fraction(1, 3)),
    *([1], (1,), {"a": 1}, {1}, np.array(1.0), np.ones(2), torch.tensor(1.0), datetime(2024, 1, 1), np.timedelta64(1)),
    *("nan", "1\0", "\ud800", "?", "1,5"),
    *FLOATS,
]
SCHEMAS = [None, 'unreadable = "missing"\n', 'unreadable = "missing"\ncolumns.x1.levels = [0, 1]\n']


def holds(pairs):
    """Check each pair, and that the check was no empty one."""
    compared = 0
    for first, second in pairs:
        check_neighbours(first, second)
        compared += first is not None and second is not None
    assert compared >= 10


def zipped(data, path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("site.csv", data)


TEXT = {
    "csv": lambda text, path: path.write_bytes(text.encode()),
    "1252.csv": lambda text, path: path.write_bytes(text.encode("cp1252", "replace")),
    "16.txt": lambda text, path: path.write_bytes(text.encode("utf-16")),
    "csv.gz": lambda text, path: path.write_bytes(gzip.compress(text.encode())),
    "csv.bz2": lambda text, path: path.write_bytes(bz2.compress(text.encode())),
    "csv.xz": lambda text, path: path.write_bytes(lzma.compress(text.encode(), preset=0)),
    "zip": zipped,
}


@pytest.mark.parametrize("ending", TEXT)
def test_text_files(ending, tmp_path):
    rng, path = random.Random(ending), tmp_path / f"site.{ending}"

    def pair():
        tables = Neighbours.draw(rng, dates=ending != "csv")
        return [(TEXT[ending](text, path), tables.read(path))[1] for text in tables.texts(rng)]

    holds(pair() for _ in range(300 if ending == "csv" else 30))


def typed(header, records):
    """Return a frame as a statistical package holds it, with a type for each column."""
    frame = pd.DataFrame(records, columns=header, dtype=object).map(lambda cell: cell.replace("\0", ""))
    for name in {"cost", "dose", "weight"} & set(header):
        with np.errstate(over="ignore"):
            frame[name] = np.array([number(cell) for cell in frame[name]], np.float32 if name == "dose" else float)
    return frame


def with_readstat(writer, **options):
    return lambda header, records, path: writer(typed(header, records), str(path), **options)


BINARY = {
    "xlsx": lambda header, records, path: write_workbook([header, *records], path),
    "parquet": lambda header, records, path: typed(header, records).to_parquet(path),
    "text.parquet": lambda header, records, path: pd.DataFrame(records, columns=header).to_parquet(path),
    "dta": with_readstat(pyreadstat.write_dta),
    "old.dta": with_readstat(pyreadstat.write_dta, version=12),
    "sav": with_readstat(pyreadstat.write_sav),
    "zsav": with_readstat(pyreadstat.write_sav, compress=True),
    "sas7bdat": with_readstat(pyreadstat.write_sas7bdat),
    "xpt": with_readstat(pyreadstat.write_xport),
    "ssp": with_readstat(pyreadstat.write_xport, file_format_version=5),
    "npy": lambda header, records, path: np.save(
        path,
        typed(header, records).to_records(
            index=False, column_dtypes=dict.fromkeys(["plan", "seen", "note", "site", "who"], "U40")
        ),
    ),
}


@pytest.mark.parametrize("ending", BINARY)
def test_other_files(ending, tmp_path):
    rng, path = random.Random(ending), tmp_path / f"site.{ending}"

    def pair():
        tables = Neighbours.draw(rng)
        if ending.endswith("dta"):  # Stata has no infinity, and its old texts are short
            tables.hostile = [cell[:30].replace("1e400", "1e30").replace("inf", "1e30") for cell in tables.hostile]
        return [
            (BINARY[ending](tables.header, rows, path), tables.read(path))[1]
            for rows in (tables.records, tables.replaced)
        ]

    holds(pair() for _ in range(30))


def objects(rows):
    return np.fromiter((cell for row in rows for cell in row), object).reshape(len(rows), -1)


def frame_of(array):
    return pd.DataFrame({f"x{j}": pd.Series(column, dtype=array.dtype) for j, column in enumerate(array.T)})


def split(convert):
    return lambda array: (convert(array[:, :2]), array[:, 2])


def masked(array):
    return np.ma.masked_invalid(array[:, :2]), np.ma.masked_invalid(array[:, 2])


def with_polars(array):
    x = pl.DataFrame({"x0": array[:, 0], "x1": [int(cell) if abs(cell) < 1e18 else None for cell in array[:, 1]]})
    return x, pl.Series(array[:, 2])


ANY_CELLS = {
    "list": lambda rows: ([row[:2] for row in rows], [row[2] for row in rows]),
    "object array": lambda rows: split(np.asarray)(objects(rows)),
    "object frame": lambda rows: split(frame_of)(objects(rows)),
}
NUMBERS = {
    "array": (float, split(np.asarray)),
    "float32": (np.float32, split(np.asarray)),
    "long double": (np.longdouble, split(np.asarray)),
    "masked array": (float, masked),
    "list of masked rows": (float, lambda array: tuple(map(list, masked(array)))),
    "frame": (float, split(frame_of)),
    "long double frame": (np.longdouble, split(frame_of)),
    "categorical frame": (float, split(lambda x: frame_of(x).astype("category"))),
    "Arrow frame": (float, split(lambda x: frame_of(x).astype("double[pyarrow]"))),
    "Polars frame": (float, with_polars),
    "tensor": (float, split(torch.tensor)),
    "sparse": (float, split(sparse.coo_array)),
}


def neighbours(odd_cells):
    """Yield rows of two covariates and a response, and the same with one odd cell in the first or the last."""
    rows = [[np.float32(0.1), 1, 1_700_000_001], [np.float32(2.7), 1, 1_700_000_011], [np.float32(0), 0, 3]] * 2
    rng = random.Random(0)
    for odd in odd_cells:
        for place in range(3):
            other = [list(row) for row in rows]
            other[rng.choice([0, 0, -1])][place] = odd
            yield rows, other


def read_both(inputs, schema):
    return [outcome(lambda x=x, y=y: [as_table("a", x, y, schema=schema)]) for x, y in inputs]


@pytest.mark.parametrize("kind", ANY_CELLS)
def test_python_objects(kind):
    pairs = neighbours(OBJECTS + HOSTILE[::6])
    holds(read_both(map(ANY_CELLS[kind], pair), schema) for pair in pairs for schema in SCHEMAS[::2])


@pytest.mark.parametrize("kind", NUMBERS)
def test_arrays_and_frames_of_numbers(kind):
    dtype, convert = NUMBERS[kind]
    with np.errstate(all="ignore"):
        pairs = [
            [convert(np.array(rows, dtype)) for rows in pair] for pair in neighbours([*FLOATS, np.longdouble("1e400")])
        ]
    holds(read_both(pair, schema) for pair in pairs for schema in SCHEMAS)


@pytest.mark.parametrize("convert", [np.asarray, sparse.csr_array, torch.from_numpy], ids=lambda kind: kind.__name__)
def test_rows_that_are_used_in_place_raise_no_warning_in_a_fit(convert):
    x = np.random.default_rng(0).normal(size=(8000, 3)).astype(np.float32)
    y = x[:, 0] + x[::-1, 1]
    x.view(np.uint32)[0] = y.view(np.uint32)[1] = 0x7F800001  # a signalling NaN
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        fit = PrivateQuantileRegressor(epsilon=4, inference=[0], random_state=0).fit(convert(x), y)
    assert fit.coef_[0] == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("how", ["arguments", "columns", "files"])
def test_one_person_decides_only_their_own_rows(how, tmp_path):
    """The newcomer has any identifier, any weight, and another number of rows, which lie anywhere."""
    others = [[2**53, 1.5], [2**53 + 1, 2], ["a", 0], [7, None], ["A ", 1e300], [7.0, 3], [np.float32(2.7), 1]]
    schema = 'unreadable = "missing"\n' + 'person.column = "x1"\nweight.column = "x2"\n' * (how != "arguments")

    def read(rows):
        rows = [[row, *cells] for row, cells in rows]
        if how == "files":
            paths = tmp_path / "2019.csv", tmp_path / "2020.csv"
            for path, late in zip(paths, (False, True), strict=True):
                with path.open("w", encoding="utf-8", errors="replace", newline="") as file:
                    records = [[*row, 1, "a"] for row in rows if (row[0] > 3) == late]
                    csv.writer(file).writerows([["x0", "x1", "x2", "y", "site"], *records])
            return SiteFiles(paths, "y", "site", schema).read()
        x, persons, weights = np.split(objects(rows), 3, axis=1)
        given = {"persons": persons[:, 0], "weights": weights[:, 0]} if how == "arguments" else {}
        return [as_table("a", x if given else frame_of(objects(rows)), [1] * len(rows), schema=schema, **given)]

    def among_others(newcomer, places):
        rows = list(enumerate(others))
        for place in places:
            rows.insert(place, (-1, newcomer))
        if (found := outcome(lambda: read(rows))) is not None:
            own = found.rows[:, 0] < 0
            assert own.sum() == len(places)
            assert len(set(found.rows[own, -1])) == 1
            found.rows = found.rows[~own]
            found.rows[:, -1] = np.unique(found.rows[:, -1], return_inverse=True)[1]
            assert found.rows[:, -1].tolist() == [0, 1, 2, 3, 2, 3, 4]
            assert found.rows[:, -2].tolist() == [1.5, 2, 0, np.inf, 1e300, 3, 1]
        return found

    rng, first = random.Random(how), among_others(["Secret", 1], [0])
    odd_cells = [cell for cell in OBJECTS + HOSTILE[::3] if not (isinstance(cell, str) and number(cell) == 2**53)]
    newcomers = [pair for odd in odd_cells for pair in ([odd, 1], ["Secret", odd])]
    holds((first, among_others(each, rng.choices(range(8), k=rng.choice([2, 30])))) for each in newcomers)


def tensors(rows):
    table = torch.tensor([[float(cell) for cell in row] for row in rows], dtype=torch.float64)
    return table[:, :2], table[:, 2]


def items(rows):
    return [(torch.tensor([float(row[0]), float(row[1])]), row[2]) for row in rows]


def centred(batch):
    x, y = default_collate(batch)
    return x - x.mean(0), y


LOADERS = {
    "TensorDataset": (FLOATS, lambda rows: TensorDataset(*tensors(rows))),
    "StackDataset": (FLOATS, lambda rows: StackDataset(*tensors(rows))),
    "Python numbers": (FLOATS, lambda rows: DataLoader(items(rows), batch_size=4, shuffle=True)),
    "any objects": (OBJECTS, lambda rows: DataLoader([(row[:2], row[2]) for row in rows])),
    "collate_fn": (FLOATS, lambda rows: DataLoader(items(rows), batch_size=4, collate_fn=centred)),
    "no batch size": (FLOATS, lambda rows: DataLoader(items(rows), batch_size=None)),
    "BatchSampler": (
        FLOATS,
        lambda rows: DataLoader(TensorDataset(*tensors(rows)), None, sampler=BatchSampler(range(6), 4, True)),
    ),
}


@pytest.mark.parametrize("kind", LOADERS)
def test_datasets_and_loaders(kind):
    odd_cells, make = LOADERS[kind]

    def read(rows):
        return outcome(lambda: [as_table("a", *read_sources({"a": make(rows)})[:2])])

    holds(map(read, pair) for pair in neighbours(odd_cells))
