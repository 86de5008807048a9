"""Flower's real Simulation Engine, on loopback only."""

import shutil
import subprocess
import sys
import time
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest

from dpqr_torch import PaperOptions, load
from dpqr_torch.cli import main
from dpqr_torch.settings import Settings
from dpqr_torch.tables.files import SiteFiles
from flower_app.config import files_from, settings_from, to_config
from flower_app.launch.processes import CONNECTION
from flower_app.launch.simulation import simulation_engine
from flower_app.status import StatusFile

CHECKOUT = Path(__file__).parent.parent
FIT = ["--response", "cost", "--epsilon", "1", "--seed", "5", "--quantile", "0.5,0.8", "--inference", "age,b"]
FIT += ["--person-column", "id", "--max-rows-per-person", "2", "--weight-column", "w", "--max-weight", "3"]
FIT += ["--site-effects"]
NEW_KEYS = {
    "person-column",
    "max-rows-per-person",
    "weight-column",
    "max-weight",
    "site-effects",
    "noise",
}  # 0.1.0 lacks them


def watched(arguments, folder, interrupt=None):
    """Run `dpqr`, and return its exit code and output, its surviving descendants and their addresses."""
    with (folder / "output").open("w") as output:
        command = subprocess.Popen(
            [sys.executable, "-m", "dpqr_torch", *arguments], cwd=folder, stdout=output, stderr=output
        )
    family, addresses = set(), set()
    while command.poll() is None:
        try:
            family.update(psutil.Process(command.pid).children(recursive=True))
            for connection in psutil.net_connections():
                if connection.raddr and connection.pid in {process.pid for process in family}:
                    addresses.add(connection.raddr.ip.removeprefix("::ffff:"))
        except psutil.NoSuchProcess:
            pass
        if interrupt and interrupt(family):
            command.terminate()
            interrupt = None
        time.sleep(0.1 if interrupt else 0.3)
    assert len(family) > 3
    alive = [process for process in family if process.is_running() and process.status() != psutil.STATUS_ZOMBIE]
    return command.returncode, (folder / "output").read_text(), alive, addresses


def assert_same_fit(first, second):
    first, second = load(first), load(second)
    np.testing.assert_allclose(first.coef_, second.coef_, rtol=1e-9)
    np.testing.assert_allclose(first.intercept_, second.intercept_, rtol=1e-9)
    np.testing.assert_allclose(first.conf_int(True), second.conf_int(True), rtol=1e-7, atol=1e-12)
    for site in ("clinic", "north", "south"):
        np.testing.assert_allclose(first.site_effects_[site], second.site_effects_[site], atol=1e-4)
    assert first.privacy_.unit == second.privacy_.unit == "person"
    assert len(first.privacy_.releases) == len(second.privacy_.releases)


@pytest.fixture(scope="module")
def site_files(site_files, tmp_path_factory):
    """The usual three sites, with two rows for most persons, and survey weights."""
    folder = tmp_path_factory.mktemp("designed")
    for path in map(Path, site_files):
        frame = pd.read_csv(path)
        frame.assign(id=frame.index // 2, w=2 + np.sin(frame.index)).to_csv(folder / path.name, index=False)
    return sorted(map(str, folder.iterdir()))


@pytest.fixture(scope="module")
def local_result(site_files, tmp_path_factory):
    folder = tmp_path_factory.mktemp("local")
    assert main(["fit", *site_files, *FIT, "--out", str(folder / "result.json")]) == 0
    return folder / "result.json"


@pytest.mark.flower
def test_flower_resumes_agrees_with_the_local_engine_and_leaves_no_trace(site_files, tmp_path):
    def released(family):
        return any('"release"' in record.read_text() for record in tmp_path.glob(".dpqr-*/record"))

    fit = ["fit", *site_files, *FIT, "--noise", "sites"]
    command = [*fit, "--engine", "flower", "--ledger", "ledger", "--total-epsilon", "1.1"]
    code, output, alive, _ = watched(command, tmp_path, interrupt=released)
    assert (code, alive) == (130, []), output
    code, output, alive, addresses = watched(command, tmp_path)
    assert code == 0, output
    assert "Resuming run" in output
    assert "Privacy spent: epsilon = 1," in output
    assert not alive
    assert {"127.0.0.1"} <= addresses <= {"127.0.0.1", "::1"}
    assert main([*fit, "--out", str(tmp_path / "local.json")]) == 0
    assert_same_fit(tmp_path / "result.json", tmp_path / "local.json")
    assert not list(tmp_path.glob("ledger.runs/*.words"))


@pytest.mark.flower
def test_a_failed_run_exits_non_zero(site_files, tmp_path):
    code, output, alive, _ = watched(["fit", *site_files, *FIT, "--engine", "flower", "--timeout", "0.001"], tmp_path)
    assert code == 1
    assert "dpqr: error:" in output
    assert "3 sites" in output
    assert not alive
    assert not (tmp_path / "result.json").exists()


@pytest.mark.flower
def test_flwr_run_works_from_the_checkout(site_files, local_result, tmp_path):
    def run(name, data):
        config = (
            f'data="{data}" response="cost" seed=5 quantile="0.5,0.8" inference="age,b" '
            'person-column="id" max-rows-per-person=2 weight-column="w" max-weight=3 site-effects=true '
            f'out="{tmp_path / name}.json" status-file="{tmp_path / name}.status"'
        )
        command = ["flwr", "run", str(CHECKOUT), CONNECTION, "--stream", "--run-config", config]
        engine.start([*command, "--federation-config", "num-supernodes=3 client-resources-num-cpus=1"], name).wait(400)
        return StatusFile(f"{tmp_path / name}.status").read()

    broken = shutil.copytree(Path(site_files[0]).parent, tmp_path / "sites")
    (broken / "clinic.csv").write_text("age,cost,id,w\nSecret,1,1,1\n")
    with simulation_engine() as engine:
        assert run("good", Path(site_files[0]).parent).state == "finished", engine.tail("good")
        assert "Privacy spent" in (engine.home / "good").read_text()
        refused = run("bad", broken)
        assert "Secret" not in (engine.home / "bad").read_text()
    assert_same_fit(tmp_path / "good.json", local_result)
    assert (refused.state, refused.rounds) == ("refused", 0)
    assert "column 'age' holds text" in refused.error


def test_the_run_config_carries_every_setting():
    declared = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["tool"]["flwr"]["app"]["config"]
    assert settings_from(declared) == Settings()
    assert settings_from({key: value for key, value in declared.items() if key not in NEW_KEYS}) == Settings()
    assert settings_from(to_config(Settings(site_effects=True), None)).site_effects
    settings = Settings(
        quantile=(0.1, 0.9), epsilon=np.inf, delta=1e-9, max_nonzero=0, method="paper", scaling="none",
        coefficient_bound=3, paper_options=PaperOptions(kernel="uniform", start=[1, 2]), random_state=2**70,
        schema='ignore = ["id"]\n', max_rows_per_person=4, max_weight=2.5,
        inference=["a,b", 3], alpha=0.1, contrasts={"c": {"a": 2}}, bootstrap="m-grad", noise="sites",
    )  # fmt: skip
    files = SiteFiles((Path("/a b/'x\".csv"),), "y", "site", settings.schema)
    config = to_config(settings, files)
    assert set(config) <= set(declared)
    assert (settings_from(config), files_from(config)) == (settings, files)
