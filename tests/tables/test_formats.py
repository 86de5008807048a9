"""What Stata, SPSS, SAS and Parquet files hold beyond plain cells, written by the libraries that people use."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
from one_record import covariates

from dpqr_torch import InputError

NAN = np.nan


LABELLED = {"dta": pyreadstat.write_dta, "sav": pyreadstat.write_sav}


@pytest.mark.parametrize("ending", LABELLED)
@pytest.mark.parametrize(
    ("labels", "rule"),
    [
        ({1: "Basic", 2: "Gold", 9: "Refused"}, {"levels": ["basic", "gold"]}),
        ({1: "Basic", 2: "Gold", 9: "Refused"}, {"levels": [1, 2]}),
        ({1: "None", 2: "N/A"}, {"levels": [1, 2]}),
        ({1: "0", 2: "1"}, {"levels": [0, 1]}),
        ({1: "no", 2: "yes"}, {"levels": ["no", "yes"]}),
        ({1: "no", 2: "yes"}, {"levels": [1, 2]}),
    ],
)
def test_levels_match_the_labels_or_the_codes(ending, labels, rule, tmp_path):
    path = tmp_path / f"a.{ending}"
    LABELLED[ending](pd.DataFrame({"plan": [1, 2, 9, NAN], "cost": 1}), path, variable_value_labels={"plan": labels})
    np.testing.assert_array_equal(covariates(path, columns={"plan": rule}), [[0, 1, NAN, NAN]])


@pytest.mark.parametrize(
    ("labels", "expected"), [({0: "yes", 1: "no"}, [1, 0, NAN]), ({0: "no", 1: "unsure", 2: "yes"}, [0, NAN, 1])]
)
def test_a_label_outranks_the_usual_code_of_yes_and_no(labels, expected, tmp_path):
    frame, path = pd.DataFrame({"smoker": [0, 1, 2], "cost": 1}), tmp_path / "a.sav"
    pyreadstat.write_sav(frame, path, variable_value_labels={"smoker": labels})
    np.testing.assert_array_equal(covariates(path, columns={"smoker": {"levels": ["no", "yes"]}}), [expected])


def test_a_missing_code_may_be_the_files_own_or_a_label(tmp_path):
    frame, labels = pd.DataFrame({"age": [0, 98, 99], "cost": 1}), {"age": {0: "None", 98: "Refused"}}
    pyreadstat.write_sav(frame, tmp_path / "a.sav", variable_value_labels=labels, missing_ranges={"age": [99]})
    np.testing.assert_array_equal(covariates(tmp_path / "a.sav", missing=["refused"]), [[0, NAN, NAN]])


@pytest.mark.parametrize("ending", ["dta", "parquet"])
def test_a_missing_code_in_single_precision_is_missing(ending, tmp_path):
    frame, path = pd.DataFrame({"dose": np.float32([-99.9, 99_999_999, 2]), "cost": 1}), tmp_path / f"a.{ending}"
    frame.to_stata(path, write_index=False) if ending == "dta" else frame.to_parquet(path)
    np.testing.assert_array_equal(covariates(path, missing=[-99.9, 99_999_999]), [[NAN, NAN, 2]])


@pytest.mark.parametrize("ending", ["dta", "sav", "sas7bdat"])
@pytest.mark.parametrize("encoding", ["cp1250", "latin-1"])
def test_a_file_that_states_its_encoding_is_read_in_it(ending, encoding, tmp_path):
    getattr(pyreadstat, f"write_{ending}")(
        pd.DataFrame({"town": ["Zürich"], "cost": 1}), path := tmp_path / f"a.{ending}"
    )
    assert covariates(path, encoding=encoding, columns={"town": {"levels": ["Bern", "Zürich"]}}).tolist() == [[1]]


def test_a_transport_file_is_decoded_like_a_text_file(tmp_path):
    frame, path = pd.DataFrame({"town": ["~~d~"], "cost": 1}), tmp_path / "a.xpt"
    pyreadstat.write_xport(frame, path, column_labels=["patient^s town", ""])
    path.write_bytes(path.read_bytes().replace(b"t^s", b"t\x92s").replace(b"~~d~", "Łódź".encode("cp1250")))
    assert covariates(path, ignore=["town"]).shape == (0, 1)
    assert covariates(path, encoding="cp1250", columns={"town": {"levels": ["Bern", "Łódź"]}}).tolist() == [[1]]


@pytest.mark.parametrize("version", [5, 8])
@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda data: data[:-1203], "cut short"),
        (lambda data: data[:-160], "cut short"),
        (lambda data: data + data[240:], "more than one data set"),
        (lambda data: data + data, "more than one data set"),
        (lambda data: b"**COMPRESSED** " * 5 + data, "PROC CPORT"),
    ],
)
def test_a_transport_file_must_hold_one_whole_data_set(version, damage, message, tmp_path):
    frame, path = pd.DataFrame({"a": range(100), "b": 2, "cost": 1}), tmp_path / "a.xpt"
    pyreadstat.write_xport(frame, path, file_format_version=version)
    assert covariates(path).shape == (2, 100)
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(InputError, match=message):
        covariates(path)


def write_days(path, days):
    """Store days from 1970 in the format's own way."""
    frame = pd.DataFrame({"seen": np.array(days, float), "cost": 1})
    if path.suffix == ".parquet":
        pq.write_table(pa.table({"seen": pa.array(np.int32(days)).cast(pa.date32()), "cost": frame["cost"]}), path)
    elif path.suffix == ".sav":
        seconds = (frame["seen"] + 141_428) * 86_400
        pyreadstat.write_sav(frame.assign(seen=seconds), path, variable_format={"seen": "ADATE10"})
    else:
        write, shown = (pyreadstat.write_dta, "%td") if path.suffix == ".dta" else (pyreadstat.write_xport, "DATE9")
        write(frame.assign(seen=frame["seen"] + 3653), path, variable_format={"seen": shown})


@pytest.mark.parametrize("ending", ["dta", "sav", "xpt", "parquet"])
def test_a_stored_date_is_read_or_ignored_whatever_its_year(ending, tmp_path):
    write_days(path := tmp_path / f"a.{ending}", [19_753, 4_000_000])
    assert covariates(path, ignore=["seen"]).shape == (0, 2)
    assert covariates(path, columns={"seen": {"date": "%d.%m.%Y"}}).tolist() == [[19_753, 4_000_000]]
    with pytest.raises(InputError, match="column 'seen' holds text"):
        covariates(path)
