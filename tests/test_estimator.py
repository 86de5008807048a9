import json
import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import coefficients, coordinator_for, raw_table
from scipy import sparse

from dpqr_torch import InputError, PaperOptions, PrivateQuantileRegressor, RunError, load
from dpqr_torch.engine.local import run_local
from dpqr_torch.privacy.gate import Gate
from dpqr_torch.statistics import Rows

X, Y, _ = raw_table()


def seeded(**settings):
    return PrivateQuantileRegressor(**{"random_state": 987654321, **settings})


@pytest.fixture
def nothing_spent(monkeypatch):
    monkeypatch.setattr(Gate, "release", lambda *_: pytest.fail("a round was run"))


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *(("quantile", value) for value in (0, 1, 50, "0.5", [], [0.5, 0.5], [0.5, 2], None)),
        *(("epsilon", value) for value in (0, -1, math.nan, -math.inf, "1", True)),
        *(("delta", value) for value in (0, 1, math.nan)),
        *(("max_nonzero", value) for value in (-1, 2.5)),
        ("method", "lasso"),
        ("scaling", None),
        ("coefficient_bound", 0),
        ("random_state", -1),
        ("paper_options", PaperOptions()),
    ],
)
def test_a_bad_argument_is_named(name, value, nothing_spent):
    with pytest.raises(InputError, match=name):
        seeded(**{name: value}).fit(X, Y)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ((X[:, 0], Y), "X must have two axes"),
        ((X, Y[1:]), "y must hold one value for each"),
        ((X, Y, ["a"]), "sites must hold one label"),
        ((X[:2], Y[:2], ["a", None]), "sites has missing labels"),
        ((X[:0], Y[:0]), "no rows"),
        ((X + 0j, Y), "real numbers"),
        ((pd.DataFrame({"name": ["Secret"]}), [1.0]), "column 'name' holds text"),
        ((pd.DataFrame([[1, 2]], columns=["a", "a"]), [1.0]), "more than one column is named 'a'"),
    ],
)
def test_bad_data_is_refused_without_quoting_it(data, message, nothing_spent):
    with pytest.raises(InputError, match=message) as caught:
        seeded().fit(*data)
    assert "Secret" not in str(caught.value)
    assert caught.value.__context__ is None


def test_arrays_tensors_and_frames_give_one_fit():
    expected = coefficients(seeded().fit(X, Y))
    mixed = pd.DataFrame(X).astype({1: bool, 3: "Int64", 4: int, 6: "Float64"})
    for x, y in [(torch.tensor(X, requires_grad=True), torch.tensor(Y)), (torch.tensor(X), Y), (mixed, pd.Series(Y))]:
        np.testing.assert_allclose(coefficients(seeded().fit(x, y, np.arange(len(Y)) % 7)), expected, rtol=1e-9)


@pytest.mark.parametrize(
    "settings", [{}, {"quantile": 0.9}, {"epsilon": math.inf}, {"method": "paper", "epsilon": 20}], ids=str
)
def test_the_split_of_the_rows_does_not_matter(settings):
    order = np.random.default_rng(0).permutation(len(Y))
    parts = [Rows(X[part], Y[part]) for part in np.split(order, [1, 3, 5000])]
    split = run_local(coordinator_for(X, random_state=987654321, **settings), parts)
    whole = seeded(**settings).fit(X, Y)
    np.testing.assert_allclose(np.r_[split.intercept, split.slopes[0]], coefficients(whole), rtol=1e-9)


@pytest.mark.parametrize("kind", [sparse.csr_array, sparse.csc_matrix, sparse.coo_array])
def test_a_sparse_matrix_gives_the_dense_fit_and_is_never_made_dense_whole(kind, monkeypatch):
    rng = np.random.default_rng(0)
    x = (rng.random((8000, 300)) < 0.2) * rng.lognormal(size=(8000, 300))
    y = 2 * x[:, 7] + rng.normal(size=8000)
    dense, toarray = seeded(epsilon=4, inference=[7]).fit(x, y), sparse.csr_array.toarray

    def in_parts(self):
        assert self.shape[0] * self.shape[1] < x.size / 3
        return toarray(self)

    for csr in (sparse.csr_array, sparse.csr_matrix):
        monkeypatch.setattr(csr, "toarray", in_parts)
    fit = seeded(epsilon=4, inference=[7]).fit(kind(x), y)
    assert fit.coef_[7] == pytest.approx(2, abs=0.1)
    np.testing.assert_allclose(fit.predict(kind(x)), dense.predict(x), atol=1e-9)
    np.testing.assert_allclose(fit.conf_int(), dense.conf_int(), atol=1e-9)


def test_no_fit_goes_on_without_a_site_or_with_a_broken_answer():
    with pytest.raises(RunError, match="no answer from site 'all'"):
        coordinator_for(X).receive({})
    with pytest.raises(RunError, match="site 'all' sent a malformed answer"):
        coordinator_for(X).receive({"all": np.zeros(3)})


def test_noise_is_secure_and_fresh_unless_seeded():
    first, second = (PrivateQuantileRegressor().fit(X, Y) for _ in range(2))
    assert first.privacy_.secure
    assert first.intercept_ != second.intercept_
    assert "NOT SECURE" in seeded().fit(X, Y).summary()


def test_predict_matches_columns_by_name(frame):
    fit = seeded().fit(frame.drop(columns="cost"), frame["cost"])
    np.testing.assert_allclose(fit.predict(frame[frame.columns[::-1]]), X @ fit.coef_ + fit.intercept_)
    with pytest.raises(InputError, match="lacks the column 'age'"):
        fit.predict(frame.drop(columns="age"))
    with pytest.raises(InputError, match="expecting 12 features"):
        fit.predict(X[:, :3])


def test_an_unfitted_estimator_says_so():
    assert not hasattr(seeded(), "coef_")
    with pytest.raises(ValueError, match="call fit first"):
        seeded().predict(X)


@pytest.mark.parametrize(
    "settings",
    [{}, {"epsilon": math.inf}, {"quantile": [0.5]}, {"method": "paper", "paper_options": PaperOptions(outer_steps=1)}],
)
def test_a_saved_fit_loads_whole_and_holds_no_seed(settings, tmp_path):
    fit = seeded(**settings).fit(X, Y)
    fit.save(tmp_path / "fit.json")
    again, text = load(tmp_path / "fit.json"), (tmp_path / "fit.json").read_text()
    np.testing.assert_array_equal(again.predict(X), fit.predict(X))
    assert again.privacy_ == fit.privacy_
    assert again.summary() == fit.summary()
    assert "987654321" not in text
    json.loads(text, parse_constant=pytest.fail)


@pytest.mark.parametrize(
    "path", sorted((Path(__file__).parent / "stored").glob("result-*.json")), ids=lambda path: path.name
)
def test_every_stored_format_still_opens(path):
    fit = load(path)
    assert fit.privacy_.epsilon == 1
    assert fit.privacy_.rho_spent == pytest.approx(fit.privacy_.rho)
    assert fit.predict(np.array([[1.0, 0.0]])) == pytest.approx([3], abs=0.2)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("\x80 pickle", "not a dpqr result"),
        ("[]", "not a dpqr result"),
        ('{"format": "dpqr-result", "version": 99}', "format version 99"),
        ('{"format": "dpqr-result", "version": 1}', "damaged"),
    ],
)
def test_load_explains_a_file_it_cannot_use(text, message, tmp_path):
    (tmp_path / "fit.json").write_text(text)
    with pytest.raises(InputError, match=message):
        load(tmp_path / "fit.json")
