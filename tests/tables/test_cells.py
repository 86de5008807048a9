"""What a cell means: money, percentages, answers, dates and codes."""

from datetime import UTC, date, datetime

import numpy as np
import pandas as pd
import pytest

from dpqr_torch import InputError, Schema
from dpqr_torch.tables.arrays import as_matrix, site_labels


def read(cells, rule=None, dtype="string[pyarrow]", **more):
    schema = Schema({"columns": {"a": rule or {}}, **more}).to_toml()
    return as_matrix(pd.DataFrame({"a": pd.Series(cells, dtype=dtype)}), schema=schema)[0]


@pytest.mark.parametrize("dtype", ["string[pyarrow]", object])
@pytest.mark.parametrize(
    "expected",
    [
        {"$1,234.50": 1234.5, "$1,234": 1234, "-$5": -5, "$-5": -5, "($5.25)": -5.25, "$ (7)": -7, "$ -": 0, "3": 3},
        {"1.234,50 €": 1234.5, "€ 3,5": 3.5, "-2 €": -2},
        {"CHF 1'234.50": 1234.5, "12 chf": 12},
        {"12.3%": 0.123, "-5 %": -0.05, "100%": 1, "0": 0, "": np.nan},
        {"Yes": 1, "no": 0, "Y": 1, "N": 0, "TRUE": 1},
        {"(1.25)": -1.25, "1.25-": -1.25, ".a": np.nan, ".Z": np.nan, ".5": 0.5},
    ],
    ids=lambda expected: next(iter(expected)),
)
def test_numbers_as_exports_write_them(expected, dtype):
    np.testing.assert_array_equal(read(list(expected), dtype=dtype)[:, 0], list(expected.values()))


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["$5", "€5"], "mixes currencies"),
        (["12%", "15"], "percentages with other numbers"),
        (["$1,234", "2,5"], "',' may be a decimal mark"),
        *(([cell], "holds text") for cell in ["$", "5 kg", "$5%", "1$2", "(-5)", "--5", "$1e3", "9" * 100_000 + "x"]),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_doubtful_number_is_refused(cells, message):
    with pytest.raises(InputError, match=message):
        read(cells)


def test_a_word_that_is_a_missing_code_leaves_its_number_alone():
    np.testing.assert_array_equal(read(["N", "0", "(9)", "-9"], missing=["N", "(9)"]).T, [[np.nan, 0, np.nan, -9]])


@pytest.mark.parametrize(
    ("cells", "dtype"),
    [
        (["03/02/2020", " 1/3/2020", "", "-9", "31/12/9999"], object),
        (["2020-02-03", "2020-03-01T00:00:00Z", "NA", "-9", "31/12/9999"], "string[pyarrow]"),
        ([date(2020, 2, 3), datetime(2020, 3, 1, tzinfo=UTC), pd.NaT, -9, None], object),
        (["2020-02-03", "2020-03-01", None, None, None], "datetime64[ns]"),
        (["2020-02-03", "2020-03-01", None, None, None], "datetime64[ns, Asia/Tokyo]"),
        ([date(2020, 2, 3), date(2020, 3, 1), None, None, None], "date32[pyarrow]"),
    ],
)
def test_a_date_counts_days(cells, dtype):
    rule = {"date": "%d/%m/%Y", "since": date(2020, 2, 1), "missing": [-9, "31/12/9999"]}
    np.testing.assert_array_equal(read(cells, rule, dtype).T, [[2, 29, np.nan, np.nan, np.nan]])
    with pytest.raises(InputError, match="holds text"):
        read(cells, None, dtype)


@pytest.mark.parametrize("cell", ["02/13/2020", "2020-02-30", "43864"])
def test_no_other_form_of_a_date_is_guessed(cell):
    with pytest.raises(InputError, match="not dates in the form '%d/%m/%Y'"):
        read([cell], {"date": "%d/%m/%Y"})


@pytest.mark.parametrize("dtype", [np.float32, np.float16, "Float32", "float[pyarrow]"])
def test_a_code_matches_in_the_columns_own_precision(dtype):
    np.testing.assert_array_equal(read([0.1, 0.2, 0.4], {"levels": [0.1, 0.2]}, dtype).T, [[0, 1, np.nan]])
    assert np.isnan(read([-99.9, 9999, 3], dtype=dtype, missing=[-99.9, 9999])).T.tolist() == [[True, True, False]]


def test_a_large_code_takes_no_neighbour_in_double_precision():
    np.testing.assert_array_equal(read([99_999_999, 1e8], dtype=float, missing=[99_999_999]).T, [[np.nan, 1e8]])


def test_yes_and_no_are_numbers_only_among_two_such_levels():
    assert read([True, "n", 1], {"levels": ["no", "yes"]}, object).T.tolist() == [[1, 0, 1]]
    np.testing.assert_array_equal(read([0, "S"], {"levels": ["N", "S"]}, object).T, [[np.nan, 1]])


@pytest.mark.parametrize("dtype", ["bool[pyarrow]", "boolean", "category", object])
@pytest.mark.parametrize("rule", [None, {"levels": [0, 1]}, {"levels": ["no", "yes"]}], ids=str)
def test_truth_values_with_a_gap(dtype, rule):
    np.testing.assert_array_equal(read([True, None, False], rule, dtype).T, [[1, np.nan, 0]])


def test_a_site_label_is_named_by_itself():
    assert [site_labels([1, 1, other], 3)[0][0] for other in (2, 2.5, "b")] == ["1"] * 3
