"""Worksheets that show other values than they store, written by XlsxWriter and openpyxl."""

import zipfile

import openpyxl
import pytest
import xlsxwriter
from one_record import covariates

from dpqr_torch import InputError


def written(path, change, rows=(("dose", "cost", "note"), (1, 10), (2, 20), (3, 30))):
    with xlsxwriter.Workbook(path) as book:
        sheet = book.add_worksheet()
        for number, row in enumerate(rows):
            sheet.write_row(number, 0, row)
        change(sheet)
    return path


def with_totals(total):
    columns = [{"header": "dose"}, {"header": "cost", **total}]
    return lambda sheet: sheet.add_table("A1:B5", {"total_row": True, "columns": columns})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda sheet: sheet.write_formula("A3", "=B3/10"), "row 3: it has formulas with no saved result"),
        (lambda sheet: sheet.merge_range("A2:A4", 1), "row 2: column 'dose' has merged cells"),
        (lambda sheet: sheet.merge_range("A3:B3", 1), "row 3: column '(dose|cost)' has merged cells"),
        (lambda sheet: sheet.write_formula("B5", "=SUM(B2:B4)", value=60), "row 5: it looks like a total"),
        (lambda sheet: sheet.write_formula("B3", "=SUBTOTAL(9,$B$2:$B$2)", value=10), "row 3: it looks like a total"),
        (lambda sheet: sheet.write_formula("B5", "=ROUND(MAX(B2:B4),1)", value=30), "row 5: it looks like a total"),
        (lambda sheet: sheet.write_formula("B9", "=SUM(Claims[Cost])", value=60), "row 9: it looks like a total"),
        (with_totals({"total_function": "max", "total_value": 30}), "row 5: it looks like a total"),
        (with_totals({"total_string": "60"}), "row 5: it looks like a total"),
    ],
)
def test_a_worksheet_that_shows_other_values_than_it_stores_is_refused(change, message, tmp_path):
    with pytest.raises(InputError, match=message):
        covariates(written(tmp_path / "a.xlsx", change), ignore=["note"])


@pytest.mark.parametrize(
    "change",
    [
        lambda sheet: sheet.write_formula("A4", "=SUM(B4:B4)/10", value=3),
        lambda sheet: sheet.write_formula("A4", "=INDEX(Doses!$A$2:$A$9,B4)", value=3),
        lambda sheet: sheet.write_formula("C3", "=B3/10"),
        lambda sheet: sheet.merge_range("C2:C4", "one note"),
        lambda sheet: sheet.add_table("A1:B4", {"columns": [{"header": "dose"}, {"header": "cost"}]}),
    ],
)
def test_a_saved_result_is_read_and_an_ignored_column_is_not(change, tmp_path):
    assert covariates(written(tmp_path / "a.xlsx", change), ignore=["note"]).tolist() == [[1, 2, 3]]


def test_a_zero_that_a_spreadsheet_calculated_is_read(tmp_path):
    path = written(tmp_path / "a.xlsx", lambda sheet: sheet.write_formula("A3", "=B3-20"))
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(tmp_path / "saved.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b' fullCalcOnLoad="1"', b""))
    assert covariates(tmp_path / "saved.xlsx", ignore=["note"]).tolist() == [[1, 0, 3]]


def test_a_row_of_a_worksheet_cannot_turn_a_lone_name_into_a_title(tmp_path):
    book = openpyxl.Workbook()
    for row in (["cost"], ["cost", "HIV"], [2]):
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(InputError, match="row 2: it has more fields"):
        covariates(tmp_path / "a.xlsx")
