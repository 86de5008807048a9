"""What users stored with release 0.1.0 opens whole. The samples in tests/stored are never edited."""

from pathlib import Path

import numpy as np
import pytest
import torch

from dpqr_torch import Schema, SparseQuantileModel
from dpqr_torch.schema import fingerprint
from dpqr_torch.tables.files import SiteFiles

STORED = Path(__file__).parent / "stored"


def test_a_stored_schema_keeps_its_text_and_its_fingerprint():
    text = (STORED / "schema-v1.toml").read_text(encoding="utf-8")
    assert Schema.load(STORED / "schema-v1.toml").to_toml() == text
    assert fingerprint(text) == "c6256708849732fc64699ac94e16a74337136a212b4de65c4d893098d638de9f"


def test_a_stored_schema_keeps_its_meaning(tmp_path):
    rows = "id;other;treated;age;dose;plan;cost\na;x;1;-5;-9;złoty;2.000\nb;y;?;40,5;2;n.a.;-1\nc;z;0;old;1;3;0\n"
    (tmp_path / "site.csv").write_text(rows, encoding="cp1250")
    (table,) = SiteFiles((tmp_path / "site.csv",), "", schema=Schema.load(STORED / "schema-v1.toml").to_toml()).read()
    expected = {
        "age": [0, 40.5, np.nan],
        "dose": [0, np.log(2), 0],
        "plan=złoty": [1, 0, 0],
        "plan=3": [0, 0, 1],
        "treated": [1, np.nan, 0],
        "age:plan=złoty": [0, 0, np.nan],
        "age:plan=3": [0, 0, np.nan],
    }
    assert list(table.info.columns) == list(expected)
    np.testing.assert_allclose(table.rows(list(expected)).x.T, list(expected.values()))
    np.testing.assert_allclose(table.rows(list(expected)).y, [np.log(1001), np.nan, 0])


def from_state(state):
    module = SparseQuantileModel(3, [0.9, 0.5])
    module.load_state_dict(state)
    return module


@pytest.mark.parametrize(("name", "build"), [("module-v1.pt", lambda whole: whole), ("module-state-v1.pt", from_state)])
def test_a_stored_module_predicts_as_it_did(name, build):
    module = build(torch.load(STORED / name, weights_only=True))
    predicted = module(torch.tensor([[2, 0, 0], [np.nan, 5, 5]], dtype=torch.float64)).detach()
    np.testing.assert_allclose(predicted, [[9.551942930196, 7.372304697828], [5.868341673337, 4.544880672746]])
