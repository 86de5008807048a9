"""The plain `flwr run` deployment: a SuperLink with TLS and two authenticated SuperNodes, on loopback.

A round takes seconds, so the tests share one deployment and a fit of few rounds.
"""

import json
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from deployment.watching import PATIENCE, files_with, run_locally, traces, wait_until

from dpqr_torch import PaperOptions
from dpqr_torch.engine.record import Record
from dpqr_torch.privacy.consent import rows_digest
from dpqr_torch.privacy.lasting import LastingLedger
from dpqr_torch.results.result import Result
from dpqr_torch.settings import Settings
from dpqr_torch.tables.files import SiteFiles
from flower_app.config import to_config
from flower_app.launch.processes import CONNECTION
from flower_app.rehearsal import rehearsal
from flower_app.status import StatusFile

pytestmark = pytest.mark.deployment

CHECKOUT = Path(__file__).parents[2]
SITES = ["north", "south"]
MARKER = 7391.52846117
OPTIONS = PaperOptions(start=[1, 1.5, 0, 0], outer_steps=1, inner_steps=1)
SETTINGS = Settings(method="paper", paper_options=OPTIONS, scaling="none", max_nonzero=2, random_state=5)


class Trial:
    """The deployment, and what the local engine makes of the same files."""

    def __init__(self, folder, deployment):
        self.folder, self.deployment = folder, deployment
        self.files = {name: folder / "data" / f"{name}.csv" for name in SITES}
        (folder / "data").mkdir()
        rng = np.random.default_rng(0)
        for name, path in self.files.items():
            x = rng.normal(size=(3000, 3))
            x[7, 1] = MARKER
            frame = pd.DataFrame(x, columns=["a", "b", "c"]).assign(y=1 + 2 * x[:, 0] + rng.normal(size=3000))
            frame[frame.columns[:: 1 if name == "north" else -1]].to_csv(path, index=False)
            rules = {"ledger-path": str(self.ledger(name).path), "total-epsilon": 4.0, "allow-seeded": True}
            deployment.add_site(name, {"data-path": str(path), **rules})
        tables = SiteFiles(tuple(self.files.values()), "y").read()
        self.local, exact = run_locally(SETTINGS, tables)
        self.secrets = [*traces(exact), *traces(np.array([MARKER]), 1), *(rows_digest(t).encode() for t in tables)]

    def ledger(self, site):
        return LastingLedger(self.folder / f"site-{site}" / "ledger.json")

    def start(self):
        self.deployment.start_server(SITES)
        for name in SITES:
            self.deployment.start_site(name)

    def path(self, run, kind):
        return self.deployment.server.home / f"{run}.{kind}"

    def submit(self, run, **changes):
        config = {
            **to_config(SETTINGS, None), "response": "y", "sites": ",".join(SITES), "timeout": 120.0,
            **{key: str(self.path(run, key)) for key in ("out", "record", "status-file")}, **changes,
        }  # fmt: skip
        return self.deployment.submit(CHECKOUT, config, f"{run}.log")

    def status(self, run):
        return StatusFile(str(self.path(run, "status-file"))).read()

    def wait_for_round(self, run, number):
        wait_until(lambda: self.status(run).rounds >= number or self.status(run).error)
        assert self.status(run).state == "running", self.status(run)

    @contextmanager
    def undisturbed_outcome(self, run):
        """Check that the enclosed run ends with the local result, and is charged once at each site."""
        yield
        assert self.status(run).state == "finished", self.deployment.server.tail(f"{run}.log")
        result = Result.load(self.path(run, "out"))
        np.testing.assert_allclose(result.slopes, self.local.slopes, rtol=1e-9)
        np.testing.assert_allclose(result.intercept, self.local.intercept, rtol=1e-9)
        assert result.slopes.any()
        assert (result.ledger, result.roster) == (self.local.ledger, self.local.roster)
        runs = {Record(path).run for path in self.deployment.server.home.glob("*.record")}
        for site in SITES:
            charges = self.ledger(site).read().runs
            assert set(charges) == runs
            assert {charge.rho for charge in charges.values()} == {self.local.ledger.rho}


@pytest.fixture(scope="module")
def trial(tmp_path_factory):
    folder = tmp_path_factory.mktemp("deployment")
    with rehearsal(folder) as deployment:
        trial = Trial(folder, deployment)
        trial.start()
        yield trial


@pytest.fixture(autouse=True)
def nothing_exact_is_written(trial):
    """After every test, only each site's data file and private state folder may hold a secret."""
    yield
    found = files_with(trial.secrets, trial.folder)
    private = {*trial.files.values(), *trial.folder.glob("site-*/flwr/dpqr/r[ou]*")}
    assert found <= private
    assert {".csv", ".cache"} <= {path.suffix for path in found}  # so the search can find them


def test_the_deployed_result_is_the_local_one_and_a_stranger_is_refused(trial):
    trial.deployment.add_site("stranger", {"data-path": str(trial.files["north"]), "name": "stranger"})
    stranger = trial.deployment.start_site("stranger")
    with trial.undisturbed_outcome("plain"):
        trial.submit("plain", data="/nowhere/else.csv").wait(PATIENCE)
    assert stranger.wait(PATIENCE) != 0
    assert "SuperNode ID" not in (trial.folder / "site-stranger" / "supernode.log").read_text()
    assert "SuperNode ID" in (trial.folder / "site-north" / "supernode.log").read_text()


@pytest.mark.long
def test_a_run_outlives_a_killed_supernode(trial):
    with trial.undisturbed_outcome("node"):
        run = trial.submit("node")
        trial.wait_for_round("node", 3)
        trial.deployment.sites["south"].kill()
        # The SuperLink turns the node away until it has missed its heartbeats.
        wait_until(
            lambda: "site 'south' went offline" in (log := trial.path("node", "log").read_text()) or "Error" in log
        )
        trial.deployment.start_site("south")
        run.wait(PATIENCE)


@pytest.mark.long
def test_a_run_resumes_after_the_server_is_killed(trial):
    with trial.undisturbed_outcome("server"):
        trial.submit("server")
        trial.wait_for_round("server", 3)
        for party in (trial.deployment.server, *trial.deployment.sites.values()):
            party.kill()
        before = trial.path("server", "record").read_text()
        assert trial.status("server").state == "running"
        assert '"release"' in before
        trial.start()
        trial.submit("server").wait(PATIENCE)
    assert trial.path("server", "record").read_text().startswith(before)
    assert trial.path("server", "log").read_text().count("[ROUND 2] done") <= 1


@pytest.mark.long
def test_a_refused_run_is_told_from_a_finished_one(trial):
    before = {site: trial.ledger(site).path.read_text() if trial.ledger(site).path.exists() else None for site in SITES}
    trial.submit("greedy", epsilon=5.0).wait(PATIENCE)
    assert trial.status("greedy").state == "refused"
    assert "would pass the total of site 'north'" in trial.status("greedy").error
    assert not trial.path("greedy", "record").exists()
    assert not trial.path("greedy", "out").exists()
    assert all(text in (None, trial.ledger(site).path.read_text()) for site, text in before.items())
    server = trial.deployment.server
    server.start(["flwr", "list", CONNECTION, "--format", "json"], "list.json").wait(PATIENCE)
    runs = json.loads((server.home / "list.json").read_text())["runs"]
    assert [run["status"] for run in runs].count("finished:failed") == 1
