"""One odd row changes how no other row is read."""

import numpy as np
import pandas as pd
import pytest

from dpqr_torch import InputError
from dpqr_torch.tables.arrays import as_table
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


def test_a_response_named_like_a_value_does_not_make_that_record_the_header(tmp_path):
    (tmp_path / "a.csv").write_text("age,name,cost\n50,Secret,yes\n60,Other,no\n")
    with pytest.raises(InputError, match="no column 'yes'"):
        SiteFiles((tmp_path / "a.csv",), "yes").read()
