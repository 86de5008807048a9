"""The one-way flow: table, statistic, sum, gate, protocol, result."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
SOURCES = {
    path.relative_to(ROOT).as_posix(): ast.parse(path.read_text())
    for package in ("dpqr_torch", "flower_app")
    for path in (ROOT / package).rglob("*.py")
}
LAYERS = [
    "schedule",
    "study",
    "describe",
    "fit",
    "inference",
    "plan",
    "guarantee",
    "context",
    "stages",
    "findings",
    "run",
]
RANDOMNESS = {
    "random",
    "secrets",
    "urandom",
    "opendp",
    "rand",
    "randn",
    "randn_like",
    "rand_like",
    "rvs",
    "distributions",
}


def words(tree):
    """Return every name, attribute and imported module, split at its dots."""
    found = set()
    for node in ast.walk(tree):
        for field in ("id", "attr", "module", *(["name"] if isinstance(node, ast.alias) else [])):
            found.update((getattr(node, field, None) or "").split("."))
    return found


def users_of(*names):
    return {path for path, tree in SOURCES.items() if words(tree) & set(names)}


def test_only_the_gate_and_the_sites_draw_privacy_noise():
    assert users_of("SecureNoise", "SeededNoise", "discrete_gaussian", "seeded_site_noise") == {
        "dpqr_torch/privacy/gate.py",
        "dpqr_torch/privacy/site_noise.py",
        "dpqr_torch/engine/local.py",  # for sites that are all in this process
    }
    assert users_of(*RANDOMNESS) == {
        "dpqr_torch/privacy/noise.py",
        "dpqr_torch/privacy/lasting.py",  # a run's name
        "dpqr_torch/privacy/consent.py",  # the secret behind a site's masks
        "dpqr_torch/engine/resuming.py",  # the key of a digest of rows
        "flower_app/messages.py",  # a salt
        "flower_app/launch/processes.py",  # the secret for taking Flower's tasks
        "dpqr_torch/simulation/designs.py",  # simulated data
        "dpqr_torch/simulation/planning.py",  # the same
        "dpqr_torch/protocol/inference/band.py",  # public multipliers for a released covariance
    }


def test_the_protocol_can_reach_no_row_and_no_exact_sum():
    reaching = users_of("Rows", "compute", "compute_all", "block_sum", "release", "wire", "flwr", "tables")
    assert not {path for path in reaching if path.startswith("dpqr_torch/protocol/")}


def test_the_statistics_and_the_gate_do_not_depend_on_what_comes_after_them():
    for path in users_of("protocol", "coordinator", "estimator", "flwr"):
        assert not path.startswith(("dpqr_torch/statistics/", "dpqr_torch/privacy/"))


def test_no_import_in_the_protocol_runs_upwards():
    for path, tree in SOURCES.items():
        if path.startswith("dpqr_torch/protocol/") and not path.endswith("__init__.py"):
            imports = [node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)]
            names = [f"{node.module}.{alias.name}".split(".") for node in imports for alias in node.names]
            own = LAYERS.index(path.removesuffix(".py").split("/")[2])
            assert all(LAYERS.index(name[2]) <= own for name in names if name[1] == "protocol"), path


def test_only_the_commands_import_flower():
    assert {path for path in users_of("flower_app", "flwr") if path.startswith("dpqr_torch")} == {
        "dpqr_torch/cli/engines.py",
        "dpqr_torch/cli/commands/site.py",
        "dpqr_torch/cli/commands/study.py",
    }


@pytest.mark.parametrize(
    ("code", "unwanted"),
    [
        ("from dpqr_torch import PrivateQuantileRegressor", {"torch", "flwr", "ray", "cvxpy", "opendp"}),
        (
            "from dpqr_torch.cli import main\ntry: main(['--help'])\nexcept SystemExit: pass",
            {"numpy", "pandas", "flwr"},
        ),
    ],
)
def test_heavy_libraries_load_only_when_needed(code, unwanted):
    run = subprocess.run(
        [sys.executable, "-c", f"{code}\nimport sys; print(*sys.modules)"], capture_output=True, text=True, check=True
    )
    assert not unwanted & set(run.stdout.split())
