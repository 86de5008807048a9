"""One odd row changes how no other row is read."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from dpqr_torch import InputError
from dpqr_torch.tables.arrays import as_matrix, as_table
from dpqr_torch.tables.files import SiteFiles

LENIENT = 'decimal = ","\nunreadable = "missing"\n'


@pytest.mark.parametrize("note", ["HIV; cost; rent; food", "a|cost|b", "x\tcost\ty"])
def test_a_record_cannot_take_the_headers_place(note, tmp_path):
    (tmp_path / "a.csv").write_text(f"age,cost,note\n50,1,ok\n71,5300,{note}\n60,2,ok\n")
    (table,) = SiteFiles((tmp_path / "a.csv",), "cost", schema='ignore = ["note"]').read()
    assert (table.info.rows, table.info.columns) == (3, ("age",))


@pytest.mark.parametrize("odd", ["?", [1, 2], {"a": 1}], ids=str)
def test_an_odd_cell_leaves_its_column_as_it_was(odd):
    x = pd.DataFrame({"dose": pd.Series([odd, 2.5, 3.5], dtype=object)})
    rows = as_table("a", x, ["?", 0.5, 1.5], schema=LENIENT).rows(["dose"])
    np.testing.assert_array_equal(np.c_[rows.x, rows.y], [[np.nan, np.nan], [2.5, 0.5], [3.5, 1.5]])


@pytest.mark.parametrize(
    ("lines", "response", "value"),
    [
        ("smoker,cost\n0,1200.5\n1,310.25\n0,77\n", "1", "310"),
        ("sex,town,cost\nfemale,Leeds,NA\n", "femal", "female"),
        (",town,smoker\nann,Leeds,no\nbob,York,yes\n", "no", "Leeds"),
        ("age,cost\n1,79,310\n2,50,77\n", "1", "310"),
        ("cost\n310\n77\n5\n", "77", "310"),
        (",status\nann,positive\nbob,negative\n", "positiv", "positive"),
    ],
)
def test_a_response_that_is_no_column_brings_no_record_into_the_error(lines, response, value, tmp_path):
    (tmp_path / "a.csv").write_text(lines)
    with pytest.raises(InputError, match="has no column") as caught:
        SiteFiles((tmp_path / "a.csv",), response).read()
    assert value not in str(caught.value).replace(str(tmp_path), "")


def test_a_response_named_like_a_value_does_not_make_that_record_the_header(tmp_path):
    (tmp_path / "a.csv").write_text("age,name,cost\n50,Secret,yes\n60,Other,no\n")
    with pytest.raises(InputError, match="no column 'yes'"):
        SiteFiles((tmp_path / "a.csv",), "yes").read()


def table_of(tmp_path, text, schema="", **roles):
    (tmp_path / "a.csv").write_bytes(text.encode())
    return SiteFiles((tmp_path / "a.csv",), "cost", schema=schema, **roles).read()


def values(table):
    rows = table.rows(table.info.columns)
    return np.c_[rows.x, rows.y]


@pytest.mark.parametrize("header", ["note,age,cost", "age,note,cost", "age,cost,note"])
@pytest.mark.parametrize("gap", [1, 2, 4000, 40_000])
def test_a_stray_quote_is_refused_with_its_line(header, gap, tmp_path):
    notes = ["ok"] * 70 + ['"big'] + ["ok"] * (gap - 1) + ['wound 2"', "ok"]
    lines = [header.replace("age", "50").replace("cost", "7").replace("note", note) for note in notes]
    with pytest.raises(InputError, match=r"line 72: .*quote"):
        table_of(tmp_path, "\n".join([header, *lines]), 'ignore = ["note"]')


@pytest.mark.parametrize("header", ["note,age,cost", "age,note,cost", "age,cost,note"])
@pytest.mark.parametrize("note", ["one\ntwo", "a, b\r\nc, d", '\nsaid "no"\n\n120, 80\n', "x\n" * 5000], ids=len)
def test_a_quoted_note_with_line_breaks_is_one_record(header, note, tmp_path):
    frame = pd.DataFrame({"note": ["ok", note] * 30, "age": range(60), "cost": 7})[header.split(",")]
    (table,) = table_of(tmp_path, frame.to_csv(index=False), 'ignore = ["note"]')
    np.testing.assert_array_equal(values(table), frame[["age", "cost"]])


@pytest.mark.parametrize(
    "lines", ["id,cost,note\na,1,one\ntwo\n", "note,cost,id\na,1,b\none\rtwo,1,c\n", "id,note,cost\n\na,one\n5,1\n"]
)
def test_a_line_break_outside_quotes_cannot_add_a_row(lines, tmp_path):
    with pytest.raises(InputError, match="line 3: it has so few fields"):
        table_of(tmp_path, lines, 'ignore = ["id", "note"]\nunreadable = "missing"')


def test_commas_in_a_note_are_no_record_but_short_records_are(tmp_path):
    header, schema = "a,b,c,d,cost,note,more\n", 'ignore = ["a", "b", "c", "d", "note", "more"]'
    assert table_of(tmp_path, header + 'a,b,c,d,1,"one\ntwo, three, four, five\nsix",x\n', schema)[0].info.rows == 1
    with pytest.raises(InputError, match="line 2: a quote that opens here"):
        table_of(tmp_path, header + 'a,b,c,d,1,"big\na,b,c,d,2\na,b,c,d,3,2"\n', schema)


def test_a_delimiter_outside_quotes_cannot_move_a_records_cells(tmp_path):
    with pytest.raises(InputError, match="line 2: it has more fields"):
        table_of(tmp_path, "cost,note,site,plan\n80,pain, mild,south,\n12,ok,south,\n", 'ignore = ["note"]')
    assert table_of(tmp_path, "cost,age\n80,1,\n12,2,\n")[0].info.rows == 2


@pytest.mark.parametrize("record", [",\0", '"\0",', " ,\t\0"], ids=ascii)
def test_a_record_of_padding_does_not_vanish(record, tmp_path):
    with pytest.raises(InputError, match="line 3 holds a zero byte"):
        table_of(tmp_path, f"age,cost\n1,2\n{record}\n")


def test_a_record_may_leave_out_its_last_empty_fields(tmp_path):
    (table,) = table_of(tmp_path, "cost,a,b,c\n1,2,3,4\n1,2\n1,2,3,4\n1,2,3\n1,2,3\n")
    assert np.isnan(values(table)).sum(1).tolist() == [0, 2, 0, 1, 1]


@pytest.mark.parametrize(
    "lines",
    ["cost\n1\n2\ncost;HIV\n4\n", "cost\ncost,HIV\n2\n", "cost\n1\ncost\tHIV\n", ",cost\n0,1\ncost;HIV\n2,3\n"],
)
def test_a_record_cannot_turn_a_lone_name_into_a_title(lines, tmp_path):
    with pytest.raises(InputError, match=r"line \d") as caught:
        table_of(tmp_path, lines, 'unreadable = "missing"')
    assert "HIV" not in str(caught.value)


@pytest.mark.parametrize(("schema", "name"), [("", "north"), ("columns.site.levels = ['North', 'South']", "North")])
def test_no_row_chooses_how_its_site_is_spelt(schema, name, tmp_path):
    (table,) = table_of(tmp_path, "site,cost\nNORTH,1\n" + "north,2\n" * 9, schema, site_column="site")
    assert (table.info.name, table.info.rows) == (name, 10)


def test_a_cell_that_equals_others_does_not_stand_for_them():
    x = pd.DataFrame({"sex": pd.Series([1 + 0j, 1, 1, 0], dtype=object)})
    np.testing.assert_array_equal(as_matrix(x, schema="columns.sex.levels = [0, 1]")[0].T, [[np.nan, 1, 1, 0]])


def test_text_in_a_list_leaves_the_digits_of_its_numbers():
    np.testing.assert_array_equal(as_matrix([[np.float32(0.1)], ["nan"]])[0], [[float(np.float32(0.1))], [np.nan]])


@pytest.mark.parametrize("dtype", [int, bool, np.float32, str])
@pytest.mark.parametrize("schema", [None, ""])
def test_masked_cells_are_missing(dtype, schema):
    array = np.ma.array(np.ones((2, 2), dtype), mask=np.eye(2))
    table = as_table("a", array, array[0], schema=schema)
    np.testing.assert_array_equal(values(table), [[np.nan, 1, np.nan], [1, np.nan, 1]])


@pytest.mark.parametrize("delimiter", ",;\t|")
@pytest.mark.parametrize("note", [b"caf\xc3", b"caf\xe9", b'"a, \xe2\x82\nb"'], ids=["cut", "1252", "quoted"])
@pytest.mark.parametrize("row", [0, 70], ids=["top", "bulk"])
def test_a_cells_bytes_do_not_decide_how_its_neighbours_are_decoded(delimiter, note, row, tmp_path):
    notes = [note if number == row else b"ok" for number in range(80)]
    records = [["Zoë".encode(), own, "Malmö".encode(), "blå".encode(), b"1"] for own in notes]
    lines = [[b"id", b"note", b"site", b"plan", b"cost"], *records]
    (tmp_path / "a.csv").write_bytes(b"\n".join(map(delimiter.encode().join, lines)))
    schema = 'ignore = ["note"]\nperson.column = "id"\ncolumns.plan.levels = ["gul", "blå"]'
    (table,) = SiteFiles((tmp_path / "a.csv",), "cost", "site", schema).read()
    assert (table.info.name, table.info.rows, values(table).tolist()) == ("malmö", 1, [[1, 1]] * 80)


@pytest.mark.parametrize("encoding", ["shift_jis", "gbk"])
def test_a_cut_character_cannot_take_in_a_delimiter(encoding, tmp_path):
    schema = f'encoding = "{encoding}"\nignore = ["note", "ward"]\nperson.column = "id"'
    files = SiteFiles((tmp_path / "a.csv",), "cost", schema=schema)

    def persons(note):
        lines = [b"cost,note,id,ward", b"1,ok,ann,w1", b"2," + note + b",ann,w2"]
        files.paths[0].write_bytes(b"\n".join(lines).replace(b",", b"|"))
        return files.read()[0].info.rows

    assert persons(b"\x83|") == 1  # a whole character, whose second byte is a bar
    with pytest.raises(InputError, match=r"line 3: .*cut in mid-character"):
        persons(b"\x83")


@pytest.mark.parametrize("ending", ["dta", "sav", "xpt", "parquet"])
def test_a_cut_cell_splits_no_person_in_a_stored_format(ending, tmp_path):
    path, frame = tmp_path / f"a.{ending}", pd.DataFrame({"id": ["Zoë"] * 2, "note": ["ok", "cutQZ"], "cost": [1, 2]})
    if ending == "parquet":
        frame.to_parquet(path, compression=None)
    else:
        getattr(pyreadstat, "write_xport" if ending == "xpt" else f"write_{ending}")(frame, path)
    assert b"cutQZ" in path.read_bytes()
    path.write_bytes(path.read_bytes().replace(b"cutQZ", b"cutQ\xc3"))
    (table,) = SiteFiles((path,), "cost", schema='ignore = ["note"]\nperson.column = "id"').read()
    assert table.info.rows == 1


def test_stray_quotes_in_one_line_cannot_move_another_cell_to_the_persons_place(tmp_path):
    schema, header = 'ignore = ["a", "b", "ward"]\nperson.column = "id"', "cost,a,b,id,ward\n1,x,x,ann,w1\n"
    with pytest.raises(InputError, match="line 3: it lacks a field, and a stray quote"):
        table_of(tmp_path, header + '2,"big,wound 2",ann,w2\n', schema)
    assert table_of(tmp_path, header + '2,"big, red",x,ann,w2\n3,x,x,ann\n', schema)[0].info.rows == 1
