"""What users stored with an earlier release opens whole. The samples in tests/stored are never edited."""

import json
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from dpqr_torch import Schema, SparseQuantileModel, load
from dpqr_torch.cli import main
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


@pytest.mark.parametrize("saved_again", [False, True])
def test_a_stored_result_with_inference_opens_whole_and_renders(saved_again, tmp_path):
    path = STORED / "inference-result-v1.json"
    stored = json.loads(path.read_text(encoding="utf-8"))
    if saved_again:
        load(path).save(path := tmp_path / "again.json")
    fit = load(path)
    assert (fit.coef_.tolist(), fit.intercept_.tolist()) == (stored["slopes"], stored["intercept"])
    assert [asdict(release) for release in fit.privacy_.releases] == stored["ledger"]["releases"]
    assert (fit.privacy_.unit, fit.privacy_.rho, fit.n_rounds_) == ("row", stored["ledger"]["rho"], stored["rounds"])
    for quantile, level in zip(fit.quantile, stored["intervals"], strict=True):
        band = fit.conf_int(simultaneous=True).loc[quantile]
        assert (band.index.tolist(), band["estimate"].tolist()) == (level["terms"], level["estimate"])
        widths = level["critical_value"] * np.array(level["std_error"], float)
        np.testing.assert_allclose(band["upper"] - band["estimate"], widths)
        assert fit.unavailable_[quantile, "flat"] == level["unavailable"]["flat"]
    assert (fit.site_effects_, fit.adjusted_for_, len(fit.category_tests())) == ({}, [], 0)
    assert fit.quality_.isna().all(axis=None)

    row = pd.DataFrame({"plan": ["gold"], "age": np.nan, "flat": 0, "noise": 0})
    expected = np.exp(stored["intercept"] + np.array(stored["slopes"]) @ [1, 0, stored["fill"][2], 0, 0])
    np.testing.assert_allclose(fit.predict(row), [expected])
    assert main(["report", str(path), "--out", str(tmp_path / "page.html")]) == 0
    for text in (fit.summary(), (tmp_path / "page.html").read_text(encoding="utf-8")):
        assert "gold - silver" in text
        assert "too few rows differ" in text


def from_state(state):
    module = SparseQuantileModel(3, [0.9, 0.5])
    module.load_state_dict(state)
    return module


@pytest.mark.parametrize(("name", "build"), [("module-v1.pt", lambda whole: whole), ("module-state-v1.pt", from_state)])
def test_a_stored_module_predicts_as_it_did(name, build):
    module = build(torch.load(STORED / name, weights_only=True))
    predicted = module(torch.tensor([[2, 0, 0], [np.nan, 5, 5]], dtype=torch.float64)).detach()
    np.testing.assert_allclose(predicted, [[9.551942930196, 7.372304697828], [5.868341673337, 4.544880672746]])


@pytest.mark.parametrize("saved_again", [False, True])
def test_a_stored_result_with_site_effects_opens_whole(saved_again, tmp_path):
    path = STORED / "sites-result-v2.json"
    stored = json.loads(path.read_text(encoding="utf-8"))
    if saved_again:
        load(path).save(path := tmp_path / "again.json")
    fit = load(path)
    assert (fit.coef_.tolist(), fit.intercept_.tolist()) == (stored["slopes"], stored["intercept"])
    assert np.transpose(list(fit.site_effects_.values())).tolist() == stored["site_effects"]
    assert (fit.privacy_.noise, fit.terms_[-1]) == ("coordinator", "dose:dose")  # its schema names dose three times
    for quantile, level in zip(fit.quantile, stored["intervals"], strict=True):
        assert fit.conf_int().loc[quantile, "std_error"].tolist() == level["std_error"]
        assert fit.category_tests().loc[(quantile, "plan"), ["chi_square", "df"]].tolist() == level["joint"]["plan"]
    assert main(["report", str(path), "--out", str(tmp_path / "page.html")]) == 0
    assert "north" in fit.summary()


@pytest.mark.parametrize("name", ["module-v2.pt", "module-state-v2.pt"])
def test_a_stored_module_with_sites_predicts_as_it_did(name):
    module = stored = torch.load(STORED / name, weights_only=True)
    if isinstance(stored, dict):
        module = SparseQuantileModel(5, [0.75, 0.5], sites=3)
        module.load_state_dict(stored)
    rows = torch.tensor([[40, 0, 1, 1, 1], [np.nan, 1, 0, 0, 0]], dtype=torch.float64)
    predicted = module(rows, torch.tensor([0, 2])).detach()
    np.testing.assert_allclose(predicted, [[1136.9622733536, 822.3980055964], [537.8006791334, 378.7439949473]])
