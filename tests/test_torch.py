"""Fitting from torch's own containers, and the fitted module in torch's tools."""

import math
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import coefficients
from torch.utils.data import (
    BatchSampler,
    ConcatDataset,
    DataLoader,
    Dataset,
    IterableDataset,
    RandomSampler,
    StackDataset,
    Subset,
    SubsetRandomSampler,
    TensorDataset,
    WeightedRandomSampler,
    default_collate,
)

from dpqr_torch import InputError, PrivateQuantileRegressor
from dpqr_torch.privacy.gate import Gate
from dpqr_torch.simulation.designs import paper_design
from dpqr_torch.tables.loaders import read_sources

X, Y = (torch.tensor(part, dtype=torch.float32) for part in paper_design(3000, 8)[:2])
DATA, FIRST, SECOND = TensorDataset(X, Y), TensorDataset(X[:1000], Y[:1000]), TensorDataset(X[1000:], Y[1000:])


def fitted(*data, quantile=0.5):
    return PrivateQuantileRegressor(quantile, random_state=0).fit(*data)


def mixup(items):
    x, y = default_collate(items)
    return (x + x.flip(0)) / 2, (y + y.flip(0)) / 2


@pytest.mark.parametrize(
    ("data", "sites"),
    [
        ((X.double(), Y.double()), 1),
        ((DATA,), 1),
        ((StackDataset(TensorDataset(X), Y),), 1),
        ((DATA, None, np.arange(3000) % 3), 3),
        ((DataLoader(DATA, batch_size=64, shuffle=True, drop_last=True),), 1),
        ((DataLoader(DATA, batch_size=None),), 1),
        ((DataLoader(DATA, batch_size=64, collate_fn=mixup),), 1),
        (([DataLoader(FIRST, shuffle=True), SECOND],), 2),
        (({"a": DataLoader(DATA, sampler=SubsetRandomSampler(range(10))), "b": Subset(DATA, range(10, 3000))},), 2),
    ],
)
def test_every_container_gives_the_fit_of_its_rows(data, sites):
    fit = fitted(*data)
    np.testing.assert_allclose(coefficients(fit), coefficients(fitted(X, Y)), rtol=1e-9)
    assert f"3,000 rows at {sites} site" in fit.summary()


class Jittered(Dataset):
    def __len__(self):
        return 100

    def __getitem__(self, index):
        return X[index] + torch.randn(8), Y[index]


class Mixing(DataLoader):
    def __iter__(self):
        return (mixup(list(zip(*batch, strict=True))) for batch in super().__iter__())


class Stream(IterableDataset):
    def __iter__(self):
        return iter(DATA)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (DataLoader(DATA, sampler=RandomSampler(DATA, replacement=True, num_samples=2)), "repeats rows"),
        (DataLoader(DATA, sampler=RandomSampler(DATA, num_samples=6000)), "repeats rows"),
        (DataLoader(DATA, sampler=WeightedRandomSampler(torch.ones(3000), 3000)), "repeats rows"),
        (DataLoader(DATA, batch_sampler=[[0, 1], [1, 2]]), "repeats rows"),
        (Subset(DATA, [0, 1, -3000]), "repeats rows"),
        (ConcatDataset([FIRST, SECOND, FIRST]), "repeats rows"),
        ([FIRST, DATA], "site 'site1' repeats rows"),
        ([StackDataset(X, Y), StackDataset(X[2000:], Y[2000:])], "site 'site1' repeats rows"),
        ([StackDataset(X.numpy(), Y.numpy()), DATA], "site 'site1' repeats rows"),
        (Mixing(DATA), "its own __iter__"),
        (Jittered(), "other rows each time"),
        (DataLoader(Stream()), "IterableDataset"),
        (DataLoader(FIRST, collate_fn=lambda items: default_collate(items * 2)), "adds or drops rows"),
        (TensorDataset(X), r"\(x, y\) pairs"),
        ([FIRST, TensorDataset(X[1000:, :3], Y[1000:])], "number of columns"),
    ],
)
def test_a_source_that_would_break_the_guarantee_is_refused(data, message, monkeypatch):
    monkeypatch.setattr(Gate, "release", lambda *_: pytest.fail("a round was run"))
    with pytest.raises(InputError, match=message):
        fitted(data)


@pytest.mark.parametrize("quantile", [0.5, [0.8, 0.5]], ids=str)
def test_the_module_survives_export_compile_and_a_weights_only_load(quantile, tmp_path):
    fit = fitted(X, Y, quantile=quantile)
    exported = torch.export.export(fit.module_, (X[:5].clone(),), dynamic_shapes=({0: torch.export.Dim("rows")},))
    torch.save(fit.module_, tmp_path / "module.pt")
    compiled = torch.compile(fit.module_, fullgraph=True, backend="aot_eager")  # this backend needs no C++ compiler
    for module in (exported.module(), compiled, torch.load(tmp_path / "module.pt", weights_only=True)):
        np.testing.assert_allclose(module(X).detach(), fit.predict(X), atol=1e-4)


def test_one_missing_response_leaves_the_others_whole():
    x = np.random.default_rng(0).integers(0, 2, (4000, 1))
    y = [math.nan, *(1_700_000_000 + 10 * x[1:, 0] + np.arange(3999) % 3).tolist()]
    loader = DataLoader(list(zip(torch.tensor(x), y, strict=True)))
    np.testing.assert_array_equal(read_sources({"a": loader})[1], y)


def doubled(pair):
    return 2 * pair[0], pair[1]


@pytest.mark.parametrize(
    "options",
    [
        {"collate_fn": doubled},
        {"sampler": BatchSampler(range(1000), 64, drop_last=True)},
        {"sampler": [[0, 1, 2], list(range(3, 1000))], "collate_fn": doubled},
    ],
)
def test_a_loader_without_a_batch_size_gives_all_its_rows_as_it_makes_them(options):
    x, y, _ = read_sources({"a": DataLoader(FIRST, batch_size=None, **options)})
    np.testing.assert_array_equal(x, X[:1000] * (2 if "collate_fn" in options else 1))
    np.testing.assert_array_equal(y, Y[:1000])


def test_a_whole_module_loads_after_the_import_that_the_manual_names():
    manual = (Path(__file__).parents[1] / "docs" / "integration.md").read_text()
    (line,) = re.findall(r"`(from dpqr_torch import \w+)`", manual)
    code = f"import sys, torch\n{line}\nprint(torch.load(sys.argv[1], weights_only=True))"
    stored = Path(__file__).parent / "stored" / "module-v1.pt"
    assert b"in_features=3" in subprocess.check_output([sys.executable, "-c", code, stored])
