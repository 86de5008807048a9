"""Every way of saving one small table gives the same numbers, or a refusal that names the cause."""

import bz2
import codecs
import gzip
import lzma
import time
import tracemalloc
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dpqr_torch import InputError, Schema
from dpqr_torch.tables import delimited
from dpqr_torch.tables.files import SiteFiles

SCHEMA = {"columns": {"town": {"levels": ["Bern", "Zürich", "L'Isle"]}}}
CLEAN = "town,age,dose,cost\nBern,34,0.5,1234.5\nZürich,,-1.25,80\nL'Isle,78,12,0.125\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
FRAME = pd.DataFrame(
    {"town": ["Bern", "Zürich", "L'Isle"], "age": [34, None, 78], "dose": [0.5, -1.25, 12], "cost": [1234.5, 80, 0.125]}
)
TERMS = ["town=Zürich", "town=L'Isle", "age", "dose"]
EXPECTED = [[0, 0, 34, 0.5, 1234.5], [1, 0, np.nan, -1.25, 80], [0, 1, 78, 12, 0.125]]


def read(path, terms=TERMS, schema=SCHEMA, **more):
    (table,) = SiteFiles((path,), "cost", schema=Schema({**schema, **more}).to_toml()).read()
    assert len(table.info.columns) == len(terms)
    rows = table.rows(terms)
    return np.c_[rows.x, rows.y]


@pytest.fixture
def saved(tmp_path):
    def save(content, name="site.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save


SAME = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16, big end first": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "UTF-16, unmarked": CLEAN.encode("utf-16-le"),
    "Windows": CLEAN.replace("\n", "\r\n").encode("cp1252") + b"\x1a",
    "old Mac": CLEAN.replace("\n", "\r"),
    "semicolons": SEMICOLONS,
    "semicolons, grouped": "sep=;\n" + SEMICOLONS.replace("1234,5", "1.234,5"),
    "semicolons, decimal points": CLEAN.replace(",", ";"),
    "grouped": CLEAN.replace("1234.5", '"1,234.5"'),
    "grouped by spaces": SEMICOLONS.replace("1234", "1\N{NO-BREAK SPACE}234"),
    "title": 'Cost\nSpending, by town\n"Exported\nin 2024",,,\n\n' + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n , ,,\n"),
    "empty columns": "".join(f",{line},,\n" for line in CLEAN.splitlines()),
    "row labels": FRAME.to_csv(),
    "spaces": CLEAN.replace(",", " , ").replace("Bern", '"Bern"'),
    "capitals": CLEAN.upper(),
    "typeset": CLEAN.replace("'", "\u2019").replace("-", "\u2212").replace("ü", "u\u0308").replace("34", "\uff134"),
    "pasted": "```csv\n" + CLEAN + "```\n",
    "padded": CLEAN.replace("Bern", "Bern\0\0"),
    "NA": CLEAN.replace(",,", ",#N/A,"),
    "other order": FRAME.iloc[:, ::-1].to_csv(index=False),
}


@pytest.mark.parametrize("name", SAME)
def test_a_messy_csv_reads_as_the_clean_one(name, saved):
    np.testing.assert_array_equal(read(saved(SAME[name])), EXPECTED)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("34,", '"1,034",', 1), "column 'age' has numbers in which ',' may be a decimal mark"),
        (SEMICOLONS.replace("78", "7.800"), "column 'age' has numbers in which '.' may be a decimal mark"),
        (CLEAN.replace("Zürich", "Secret\x81").encode("latin-1"), "not UTF-8, and column 'town'"),
        (CLEAN.replace("78", "Secret"), "column 'age' holds text"),
        (CLEAN.replace("78", "2024-01-02"), "column 'age' holds text"),
        (CLEAN.replace("Bern", '"Secret'), "quote is left open"),
        (CLEAN.replace("Bern", "Secret,Bern"), "more fields than the header"),
        (CLEAN.replace("age", ""), "column number 2 has values but no name"),
        (CLEAN + "Total,112,11.25,1314.625\n", "a total or a note"),
        (CLEAN + "Source: the Secret registry\n", "a total or a note"),
        ("Secret,1,2,3\n", "no column 'cost'"),
        (CLEAN.replace("town", "city"), "lacks the column 'town'"),
        (CLEAN[:-4] + "\0" * 99, "line 4 holds a zero byte"),
        (b"PK\x03\x04\0\0Secret", "not a text file"),
    ],
)
def test_a_doubtful_csv_is_refused_without_quoting_it(content, message, saved):
    with pytest.raises(InputError, match=f"site.csv: .*{message}") as caught:
        read(saved(content))
    assert "Secret" not in str(caught.value)


def test_the_schema_settles_what_is_ambiguous(saved):
    path = saved('dose,cost\n"1,234",5\n')
    assert [read(path, ["dose"], {}, decimal=mark)[0, 0] for mark in ".,"] == [1234, 1.234]
    polish = {"columns": {"town": {"levels": ["Bern", "Łódź"]}}, "encoding": "cp1250"}
    assert read(saved("town,cost\nŁÓDŹ,5\n".encode("cp1250")), ["town=Łódź"], polish).tolist() == [[1, 5]]


CELLS = st.sampled_from(
    ["1", "1.5", "1,5", "1.234", "1,234", "1.234,5", "1 234", "", "NA", "x", "true", "1e400", "+.5"]
)


@given(cell=CELLS, others=st.lists(CELLS, min_size=1, max_size=3), delimiter=st.sampled_from(",;\t"))
def test_other_rows_can_refuse_a_file_but_never_change_a_value(cell, others, delimiter, tmp_path_factory):
    path, seen = tmp_path_factory.getbasetemp() / "neighbours.csv", []
    for other in [cell, *others]:
        path.write_text(f'dose{delimiter}cost\n"{cell}"{delimiter}1\n"{other}"{delimiter}1\n')
        try:
            seen.append(read(path, ["dose"], {}, unreadable="missing"))
        except InputError as error:
            assert "decimal mark" in str(error)
    for values in seen:
        assert len(values) == 2
        np.testing.assert_array_equal(values[0], seen[0][0])


def test_a_record_cannot_pose_as_the_header(saved):
    path = saved("note,dose,cost\na;cost;b;c;d,,\n,1,2\n")
    np.testing.assert_array_equal(read(path, ["dose"], {}, ignore=["note"]), [[np.nan, np.nan], [1, 2]])


def test_numbers_keep_every_bit(saved):
    values = np.random.default_rng(0).normal(size=(500, 2)) * 10.0 ** np.arange(-250, 250)[:, None]
    text = pd.DataFrame(values, columns=["dose", "cost"]).to_csv(index=False)
    for content in (text, text.replace(",", " , ")):  # converted at once, and cell by cell
        np.testing.assert_array_equal(read(saved(content), ["dose"], {}), values)


WRITERS = {
    "site.xlsx": lambda path: FRAME.to_excel(path, index=False, startrow=2, startcol=1),
    "site.parquet": lambda path: (
        FRAME.set_axis([7, 3, 5]).astype({"town": "category", "age": "Int64"}).to_parquet(path)
    ),
    "site.dta": lambda path: FRAME.to_stata(path, write_index=False, version=118, value_labels={"age": {34: "34 YRS"}}),
    "site.xpt": lambda path: pyreadstat.write_xport(FRAME, str(path)),
    "old.dta": lambda path: FRAME.to_stata(path, write_index=False, version=114),
    "site.ssp": lambda path: pyreadstat.write_xport(FRAME, str(path), file_format_version=5),
    "site.sas7bdat": lambda path: pyreadstat.write_sas7bdat(FRAME, str(path)),
    "site.sav": lambda path: pyreadstat.write_sav(FRAME, str(path)),
    "site.zsav": lambda path: pyreadstat.write_sav(FRAME, str(path), compress=True),
    "site.npy": lambda path: np.save(path, FRAME.to_records(index=False, column_dtypes={"town": "U8"})),
    "site.TSV": lambda path: FRAME.to_csv(path, sep="\t", index=False),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_numbers(name, tmp_path):
    WRITERS[name](tmp_path / name)
    np.testing.assert_array_equal(read(tmp_path / name), EXPECTED)


def packed(path, ending):
    target = path.with_name(f"{path.name}.{ending}")
    if ending == "zip":
        with zipfile.ZipFile(target, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.write(path, f"export/{path.name}")
            archive.writestr("README.txt", "About this export")
            archive.writestr(f"__MACOSX/._{path.name}", "")
    else:
        target.write_bytes({"gz": gzip, "bz2": bz2, "xz": lzma}[ending].compress(path.read_bytes()))
    return target


@pytest.mark.parametrize("ending", ["gz", "bz2", "xz", "zip"])
def test_every_format_can_be_packed(ending, tmp_path):
    for name, write in WRITERS.items():
        write(tmp_path / name)
        np.testing.assert_array_equal(read(path := packed(tmp_path / name, ending)), EXPECTED)
    assert SiteFiles((path,), "cost", schema=Schema(SCHEMA).to_toml()).read_file(0).info.name == "site"


def test_an_archive_must_hold_one_table(saved):
    path = packed(saved(CLEAN), "zip")
    with pytest.raises(InputError, match="packed twice"):
        read(packed(path, "gz"))
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("other.csv", CLEAN)
    with pytest.raises(InputError, match=r"'export/site.csv', 'other.csv', and must hold one table"):
        read(path)


def test_a_file_that_unpacks_without_end_is_refused_in_little_memory(saved):
    path = saved(gzip.compress(b"1,2\n" * 2**22) * 1000, "site.csv.gz")  # 16 GB
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="more than 200 times its size"):
            read(path)
        assert tracemalloc.get_traced_memory()[1] < 2**25
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("second", ["copy.csv", "site.parquet", "site.xlsx"])
def test_a_file_that_was_saved_twice_is_not_two_sites(second, saved, tmp_path):
    WRITERS.get(second, lambda path: saved(CLEAN, second))(tmp_path / second)
    files = SiteFiles((saved(CLEAN, "first.csv"), tmp_path / second), "cost", schema=Schema(SCHEMA).to_toml())
    for reading in [files.read, *[lambda: files.read_file(1)] * (second == "copy.csv")]:
        with pytest.raises(InputError, match=r"holds the same rows as .*first.csv"):
            reading()


def test_arrow_and_the_csv_module_agree_across_blocks(saved, monkeypatch):
    monkeypatch.setattr(delimited, "_BLOCK", 3000)
    frame = pd.concat([FRAME] * 1000, ignore_index=True).assign(note='a "b", c')
    frame.loc[[700, 701, 2000], "note"] = "two\nlines"
    lines = frame.to_csv(index=False).splitlines()
    lines[1500:1500] = ["", " ,,,,"]
    np.testing.assert_array_equal(read(saved("\r\n".join(lines)), ignore=["note"]), EXPECTED * 1000)
    with pytest.raises(InputError, match="line 2901: it has more fields"):
        read(saved("\n".join([*lines[:2900], "1,2,3,4,5,6", *lines[2900:]])), ignore=["note"])
    with pytest.raises(InputError, match="line 2901: it looks like a total"):
        read(saved("\n".join([*lines[:2900], "Total,2,3,4,"])), ignore=["note"])


@pytest.mark.parametrize("ending", ["xlsx", "parquet", "dta", "sas7bdat", "sav", "xpt", "npy", "xls", "csv.gz", "zip"])
def test_a_damaged_file_is_refused_without_quoting_it(ending, saved):
    with pytest.raises(InputError, match=r"damaged|not read") as caught:
        read(saved("Secret" * 100, f"site.{ending}"))
    assert "Secret" not in str(caught.value)


@pytest.mark.parametrize(("response", "on_disk"), [(0, True), (1, False), (2, True)])
def test_an_array_stays_on_disk_if_the_response_is_first_or_last(response, on_disk, tmp_path):
    array = np.arange(12.0).reshape(4, 3)
    np.save(tmp_path / "site.npy", array)
    (table,) = SiteFiles((tmp_path / "site.npy",), f"x{response}").read()
    rows = table.rows(table.info.columns)
    np.testing.assert_array_equal(np.insert(rows.x, response, rows.y, axis=1), array)
    assert rows.x.flags.writeable != on_disk


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_the_worksheet_is_the_one_with_the_response(tmp_path):
    first, second = ([["dose", "cost"], [dose, 2]] for dose in (1.234, "3,5"))
    path = workbook(tmp_path / "a.xlsx", Notes=[["About", "this file"]], Data=first)
    assert read(path, ["dose"], {}, decimal=",").tolist() == [[1.234, 2]]
    workbook(path, Old=first, New=second)
    with pytest.raises(InputError, match="the worksheets 'Old', 'New' all fit"):
        read(path, ["dose"], {})
    assert read(path, ["dose"], {}, sheet="new").tolist() == [[3.5, 2]]


def test_a_formula_with_no_saved_result_is_not_taken_for_a_missing_value(tmp_path):
    with pytest.raises(InputError, match="formulas with no saved result"):
        read(workbook(tmp_path / "a.xlsx", Data=[["dose", "cost"], [1, 2], [1, "=A3*2"]]), ["dose"], {})


def test_sites_match_across_case_and_spaces_and_may_be_a_covariate(saved):
    paths = saved("Town,Age,cost\nbern ,1,2\nBern,3,4\n", "a.csv"), saved("cost,town,AGE\n6,Thun,5\n", "b.csv")
    schema = Schema({"columns": {"town": {"levels": ["Bern", "Thun"]}}}).to_toml()
    tables = SiteFiles(paths, "cost", "town", schema).read()
    found = {table.info.name: table.rows(["town=Thun", "age"]).x.tolist() for table in tables}
    assert found == {"Bern": [[0, 1], [0, 3]], "Thun": [[1, 5]]}


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: "cost," + ",".join(f"c{j}" for j in range(100_000)) + "\n", "more than 100,000 columns"),
        (lambda: "age,cost\n1," + "9" * 200_000 + "\n", "field is longer than 131,072"),
        (lambda: "a" * 200_000 + ",cost\n1,2\n", "field is longer than 131,072"),
        (lambda: "age,cost\n" + "1," * 10_000_000, "line is longer than 16,777,216"),
    ],
)
def test_a_file_past_a_limit_is_refused_at_once(make, message, saved):
    path, start = saved(make()), time.process_time()
    with pytest.raises(InputError, match=message):
        read(path)
    assert time.process_time() - start < 5
