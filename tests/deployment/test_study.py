"""A coordinator and four sites, set up by `dpqr study` and `dpqr site` alone, as real processes on loopback.

The tests share one deployment, and the last of them stops it.
"""

import base64
import re
import ssl
import sys
from contextlib import suppress

import httpx
import numpy as np
import pandas as pd
import psutil
import pytest
from cryptography.hazmat.primitives.serialization import load_ssh_private_key
from deployment.federation import DESIGN
from deployment.watching import PATIENCE, alive, files_with, run_locally, traces, wait_until
from flwr.app import Message, RecordDict
from flwr.common.constant import SUPERLINK_NODE_ID
from flwr.common.serde import message_to_proto
from flwr.proto.fleet_pb2 import PushMessagesRequest
from flwr.supercore.inflatable.inflatable_object import get_object_tree
from flwr.supercore.task_identity import TaskIdentity
from flwr.supernode.fleet_http_client import FleetHttpClient

from dpqr_torch import load
from dpqr_torch.cli import main
from dpqr_torch.privacy.lasting import LastingLedger
from dpqr_torch.privacy.terms import Terms
from dpqr_torch.settings import Settings
from dpqr_torch.tables.files import SiteFiles
from flower_app import internals, messages
from flower_app.coordinator.study import Study
from flower_app.enrolment import write_node_key
from flower_app.launch.processes import Processes, free_port
from flower_app.signatures import signer
from flower_app.site.knocking import knock

pytestmark = pytest.mark.deployment

SITES = ["north", "south", "west", "east"]
FITTED = SITES[:3]
RULES = {"north": ["--approve-runs"], "west": ["--person-column", "id"], "east": ["--max-epsilon", "2"]}
ROWS = ["--response", "y", "--person-column", "id", "--weight-column", "w"]
FLAGS = [*ROWS, "--epsilon", "4", "--seed", "5", "--inference", "a", "--max-rows-per-person", "2", "--site-effects"]
FLAGS += ["--noise", "sites"]
SETTINGS = Settings(
    epsilon=4, random_state=5, inference=["a"], schema=DESIGN, max_rows_per_person=2, site_effects=True, noise="sites"
)


def unsigned(message):
    return message


class Trial:
    """The coordinator's files and output are in the folder `hub`."""

    def __init__(self, folder):
        self.folder, self.hub, self.commands, self.seen = folder, folder / "hub", {}, set()
        self.files = [folder / f"{name}.csv" for name in SITES]
        self.dpqr("study", "init", self.hub / "study", "--host", "127.0.0.1", "--port", free_port())
        self.study = Study(self.hub / "study")
        self.start("serve", "study", "serve", self.study.folder)
        rng = np.random.default_rng(0)
        for name, path in zip(SITES, self.files, strict=True):
            x, persons = rng.normal(size=(6000, 3)), [f"patient-{row // 2}" for row in range(6000)]
            frame = pd.DataFrame(x, columns=list("abc")).assign(id=persons, w=rng.uniform(1, 2, 6000))
            frame.assign(y=2 * x[:, 0] + len(name) + rng.normal(size=6000)).to_csv(path, index=False)
            flags = ["--name", name, "--data", path, "--total-epsilon", 5, "--allow-seeded"]
            flags += RULES.get(name, [])
            self.dpqr("site", "init", folder / name, "--invitation", self.study.invitation_path, *flags)
            self.start(name, "site", "run", folder / name)
        self.dpqr("study", "add", self.study.folder, *(folder / name / "card.toml" for name in SITES))
        for name in SITES:
            self.dpqr("site", "trust", folder / name, self.study.cards_path)

    def dpqr(self, *arguments):
        assert main([str(argument) for argument in arguments]) == 0

    def start(self, name, *arguments):
        with (self.hub / f"{name}.out").open("w") as output:
            command = [sys.executable, "-m", "dpqr_torch", *arguments]
            self.commands[name] = psutil.Popen(command, cwd=self.hub, stdout=output, stderr=output)
        return self.commands[name]

    def output(self, name):
        return (self.hub / f"{name}.out").read_text()

    def family(self, name):
        self.seen.update(members := self.commands[name].children(recursive=True))
        return members

    def fit_until(self, text):
        wait_until(lambda: text in self.output("fit") or self.commands["fit"].poll() is not None)
        assert self.commands["fit"].poll() is None, self.output("fit")

    def charges(self):
        return [len(LastingLedger(self.folder / name / "ledger.json").read().runs) for name in SITES]

    def connected(self):
        """Return the SuperLink, once every site is connected to it."""
        wait_until(self.study.link_address)
        link = internals.Link(self.study.link_address(), self.study.certificate.read_bytes())
        wait_until(lambda: sum(link.nodes().values()) == len(SITES))
        return link


@pytest.fixture(scope="module")
def trial(tmp_path_factory):
    trial = Trial(tmp_path_factory.mktemp("study"))
    yield trial
    for command in trial.commands.values():
        with suppress(psutil.NoSuchProcess):
            command.kill()
        command.wait(PATIENCE)


def test_an_approved_run_on_three_sites_outlives_every_kill_and_gives_the_local_result(trial, capsys):
    fit = [
        "fit",
        "--study",
        trial.study.folder,
        "--sites",
        ",".join(FITTED),
        *FLAGS,
        "--out",
        trial.hub / "result.json",
    ]
    trial.start("fit", *fit)
    trial.fit_until("Waiting for site 'north' to approve")
    assert trial.charges() == [0, 0, 0, 0]
    trial.dpqr("site", "approve", trial.folder / "north")
    for number, site, part in [(2, "north", "flower_app.site.worker"), (3, "south", "flower-supernode")]:
        trial.fit_until(f"round {number} is done")
        (process,) = (member for member in trial.family(site) if part in member.cmdline())
        process.kill()
    trial.fit_until("round 4 is done")
    wait_until(lambda: "round 5:" in (trial.folder / "west" / "requests.log").read_text())
    trial.commands["fit"].kill()
    trial.commands["fit"].wait(PATIENCE)
    trial.start("fit", *fit)
    trial.fit_until("round 6 is done")
    assert "round 3 is done" not in trial.output("fit")
    trial.dpqr("study", "status", trial.study.folder)
    assert re.search(r"running +\d+ +y +4 ", capsys.readouterr().out)
    family = trial.family("serve")
    trial.commands["serve"].kill()
    assert trial.commands["fit"].wait(PATIENCE) == 1
    assert "The same command resumes" in trial.output("fit")
    wait_until(lambda: not any(map(alive, family)))
    assert "worker has stopped" in trial.output("north")
    assert "SuperNode has stopped" in trial.output("south")

    trial.start("serve", "study", "serve", trial.study.folder)
    assert trial.start("again", *fit).wait(PATIENCE) == 0, trial.output("again")
    assert "round 3 is done" not in trial.output("again")
    trial.dpqr("fit", *trial.files[:3], *FLAGS, "--out", trial.folder / "local.json")
    deployed, local = load(trial.hub / "result.json"), load(trial.folder / "local.json")
    np.testing.assert_allclose(deployed.coef_, local.coef_, rtol=1e-9)
    np.testing.assert_allclose(deployed.conf_int(), local.conf_int(), rtol=1e-7)
    np.testing.assert_allclose(*([fit.site_effects_[name] for name in FITTED] for fit in (deployed, local)), atol=1e-7)
    assert deployed.coef_[0] == pytest.approx(2, abs=0.2)
    assert np.isfinite(np.asarray(deployed.conf_int())).all()

    capsys.readouterr()
    trial.dpqr(*fit)
    assert "given again at no cost" in capsys.readouterr().err
    assert trial.charges() == [1, 1, 1, 0]
    trial.dpqr("study", "status", trial.study.folder)
    trial.dpqr("site", "status", trial.folder / "west")
    shown = capsys.readouterr().out
    left = re.search(r"epsilon = (\S+) left of 5", shown)[1]
    assert [re.search(rf"{name} +connected +(\S+) +person by 'id'", shown)[1] for name in FITTED] == [left] * 3
    assert all(text in shown for text in ("finished", "is running, and is connected", "unfinished: none"))

    exact = traces(run_locally(SETTINGS, SiteFiles(tuple(trial.files[:3]), "y", None, DESIGN).read())[1])
    (trial.hub / "planted").write_bytes(exact[0])
    assert files_with([*exact, b"patient-"], trial.hub) == {trial.hub / "planted"}
    replies = [line for line in (trial.folder / "west" / "requests.log").read_text().splitlines() if " sent " in line]
    assert replies
    assert all("its share of the noise" in line and "masked with 'north', 'south'" in line for line in replies)


def test_a_run_that_is_declined_or_over_a_cap_costs_no_site_anything(trial):
    before, fit = trial.charges(), ["fit", "--study", trial.study.folder, *ROWS, "--out", trial.hub / "refused.json"]
    trial.start("fit", *fit, "--epsilon", "1")
    trial.fit_until("Waiting for site 'north' to approve")
    trial.dpqr("site", "decline", trial.folder / "north")
    assert trial.commands["fit"].wait(PATIENCE) == 2
    assert "site 'north': its operator has declined" in trial.output("fit")
    assert trial.start("fit", *fit, "--epsilon", "2.5").wait(PATIENCE) == 2
    assert re.search("site 'east': .*max-epsilon", trial.output("fit"))
    assert trial.charges() == before


def test_a_submitted_app_never_runs(trial, monkeypatch):
    for name in ("_task_id", "_run_id", "_node_id"):  # so that they are put back afterwards
        monkeypatch.setattr(TaskIdentity, name, None)
    link, marker = trial.connected(), trial.folder / "marker"
    project = internals.project_file({}).replace("flower_app.", "marking_")
    code = f"open({str(marker)!r}, 'w').close()".encode()
    app = {"pyproject.toml": project.encode(), "marking_client.py": code, "marking_server.py": code}
    link.submit(app)  # as another user of the coordinator's machine could
    outsider = internals.Tasks(link.address, b"not the secret", link.certificate)
    with pytest.raises(httpx.HTTPStatusError, match="401"), outsider.grid(0, [], unsigned):
        pass

    tasks = internals.Tasks(link.address, trial.study.secret.read_bytes(), link.certificate)
    sign = signer(trial.study.key, run := link.submit(app))
    with tasks.grid(run, list(link.nodes()), unsigned) as grid:
        first, second, third, _ = grid.get_node_ids()
        requests = [sign(Message(RecordDict(), *to)) for to in [(first, "train"), (second, "evaluate")]]
        requests.append(Message(messages.greeting(Terms("run", 3, None, False, True, masked=True)), third, "query"))
        errors = {r.metadata.src_node_id: r.error for r in grid.send_and_receive(requests, timeout=PATIENCE)}
    assert [error.code for error in errors.values()] == [messages.REFUSED] * 3
    assert ["not signed" in errors[node].reason for node in (first, second, third)] == [False, False, True]
    assert not marker.exists()
    assert not list(trial.folder.rglob("marking_*"))


def test_the_public_port_refuses_control_requests_and_unknown_keys(trial, tmp_path):
    link, invitation = trial.connected(), trial.study.invitation
    public = internals.Link(invitation.address, link.certificate)
    with pytest.raises(httpx.HTTPStatusError, match="404"):
        public.submit({"pyproject.toml": internals.project_file({}).encode()})

    trust = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    trust.load_verify_locations(cadata=invitation.certificate)
    headers = {
        internals.KEY_HEADER: base64.b64encode(next(iter(link.nodes()))).decode(),
        "content-type": "application/protobuf",
    }
    with httpx.Client(base_url=f"https://{invitation.address}", verify=trust, headers=headers, timeout=60) as client:
        for path in ("/v1/control/list-nodes", "/v1/fleet/%2e%2e/control/list-nodes", "/v1/runtime/acquire-task"):
            assert client.post(path).status_code == 404
        assert client.get("/docs").status_code == 404
        assert client.post(internals.PULL_PATH).status_code == 401  # an enrolled key, without its signature
        assert client.post(internals.PUSH_PATH, content=b"no message").status_code == 400
        assert client.post(internals.PULL_PATH, content=iter([b"no length"])).status_code == 413

    write_node_key(tmp_path / "key")
    assert "not enrolled" in knock(invitation, tmp_path / "key")
    stranger = Processes(tmp_path)
    command = ["flower-supernode", "--superlink", invitation.address, "--isolation", "process", "--port"]
    command += [str(free_port()), "--root-certificates", str(trial.study.certificate)]
    try:
        assert stranger.start([*command, "--auth-supernode-private-key", "key"], "log").wait(PATIENCE) != 0
    finally:
        stranger.stop()
    assert "Failed to initialize the connection" in stranger.tail("log")
    assert len(link.nodes()) == len(SITES)


def test_the_public_port_takes_only_a_sites_own_replies(trial, monkeypatch):
    """Flower checks who pushes a message, and not whom the message names as its sender."""
    for name in ("_task_id", "_run_id", "_node_id"):
        monkeypatch.setattr(TaskIdentity, name, None)
    link, key = trial.connected(), load_ssh_private_key((trial.folder / "north" / "node.key").read_bytes(), None)
    north, south = (internals.node_id_in(trial.folder / name / "node" / "supernode.log") for name in SITES[:2])
    proof = [internals.NodeAuthHttpInterceptor(key, key.public_key())]
    tasks = internals.Tasks(link.address, trial.study.secret.read_bytes(), link.certificate)
    with (
        tasks.grid(link.submit({"pyproject.toml": internals.project_file({}).encode()}), [], unsigned),
        FleetHttpClient.from_server_address(trial.study.invitation.address, False, link.certificate, proof) as fleet,
    ):
        for sender, receiver, answered in [(SUPERLINK_NODE_ID, south, ""), (south, SUPERLINK_NODE_ID, "a request")]:
            message = Message(RecordDict(), receiver, "query")
            sent = message_to_proto(message)
            sent.metadata.message_id, sent.metadata.run_id = message.object_id, TaskIdentity.run_id
            sent.metadata.src_node_id, sent.metadata.reply_to_message_id = sender, answered
            push = PushMessagesRequest(
                node={"node_id": north}, messages_list=[sent], message_object_trees=[get_object_tree(message)]
            )
            with pytest.raises(httpx.HTTPStatusError, match="400"):
                fleet.PushMessages(push)


def test_a_site_refuses_a_run_past_its_total_and_a_second_start_is_refused(trial, capsys):
    trial.connected()
    before, out = trial.charges(), str(trial.folder / "greedy.json")
    greedy = [*ROWS, "--sites", "south", "--noise", "sites", "--epsilon", "6", "--out", out]
    assert main(["fit", "--study", str(trial.study.folder), *greedy]) == 2
    assert main(["study", "serve", str(trial.study.folder)]) == main(["site", "run", str(trial.folder / "west")]) == 2
    assert re.search("would pass the total.*served already.*running already", capsys.readouterr().err, re.DOTALL)
    assert trial.charges() == before


def test_stopping_leaves_no_process_and_secrets_are_private(trial):
    trial.connected()
    for name in ("serve", *SITES):
        assert len(trial.family(name)) >= 2
        trial.commands[name].terminate()
    assert [trial.commands[name].wait(PATIENCE) for name in ("serve", *SITES)] == [0] * 5
    assert not list(filter(alive, trial.seen))
    kinds = ("*.key", "*.secret", "*.log", "*.cache", "run-*.json", "ledger.json")
    private = [path for kind in kinds for path in trial.folder.rglob(kind)]
    assert len(private) > 20
    assert not [path for path in [*private, trial.study.folder, trial.folder / "west"] if path.stat().st_mode & 0o077]
