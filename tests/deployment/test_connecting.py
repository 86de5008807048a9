"""A site behind a system-wide proxy works, and one that cannot connect says the true cause.

The study is served by real processes on loopback, under a name that only the tests' own proxy knows.
"""

import os
import socket
import subprocess
import sys
import threading
from contextlib import contextmanager
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from deployment.proxy import HOST, Proxy
from deployment.watching import PATIENCE, wait_until

from dpqr_torch import load
from dpqr_torch.cli import main
from flower_app import enrolment
from flower_app.coordinator.gateway import Gateway
from flower_app.coordinator.study import Study
from flower_app.launch.processes import free_port
from flower_app.launch.proxies import proxy_to
from flower_app.launch.study import _serving
from flower_app.site.folder import Site
from flower_app.site.knocking import knock

pytestmark = pytest.mark.deployment

# Every Python process runs this first. As on Windows and macOS, the system's proxy counts unless a variable names
# one. No name is looked up. `dpqr site run` signs by a clock that is ahead by the seconds in a file.
MACHINE = """
import datetime, pathlib, sys, urllib.request

urllib.request.getproxies = lambda: urllib.request.getproxies_environment() or dict(http={proxy!r}, https={proxy!r})

def forbid(event, arguments):
    if event == "socket.getaddrinfo" and arguments[0] not in ("127.0.0.1", b"127.0.0.1"):
        raise OSError(f"{{arguments[0]}} was looked up")

sys.addaudithook(forbid)
if sys.orig_argv[3:5] == ["site", "run"]:
    from flwr.supernode import node_auth_http_interceptor as signing

    true_time = signing.now
    signing.now = lambda: true_time() + datetime.timedelta(seconds=int(pathlib.Path({clock!r}).read_text() or 0))
"""


class Hospital:
    """A study and its one site, on a machine whose system names a proxy."""

    def __init__(self, folder, proxy):
        self.folder, self.proxy, self.clock = folder, proxy, folder / "clock"
        (folder / "sitecustomize.py").write_text(MACHINE.format(proxy=proxy.url, clock=str(self.clock)))
        x, noise = np.random.default_rng(0).normal(size=(2, 6000))
        pd.DataFrame({"x": x, "y": 2 * x + noise}).to_csv(folder / "rows.csv", index=False)
        self.study = Study.create(folder / "study", HOST, free_port())
        flags = ["--invitation", self.study.invitation_path, "--name", "north", "--data", folder / "rows.csv"]
        flags += ["--total-epsilon", 9, "--trust-coordinator"]
        assert main(["site", "init", str(folder / "north"), *map(str, flags)]) == 0
        self.site = Site(folder / "north")
        self.study.enrol([self.site.card_path])

    @contextmanager
    def running(self, name, *arguments):
        environment = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
        environment["PYTHONPATH"] = os.pathsep.join([str(self.folder), *filter(None, [os.getenv("PYTHONPATH")])])
        command = [sys.executable, "-m", "dpqr_torch", *arguments]
        with (
            (self.folder / f"{name}.out").open("w") as out,
            subprocess.Popen(command, cwd=self.folder, env=environment, stdout=out, stderr=out) as process,
        ):
            try:
                yield process
            finally:
                process.terminate()

    def output(self, name):
        return (self.folder / f"{name}.out").read_text()

    def knock(self, **changes):
        return knock(replace(self.study.invitation, **changes), self.site.node_key)


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    with Proxy() as proxy:
        threading.Thread(target=proxy.serve_forever, daemon=True).start()
        hospital = Hospital(tmp_path_factory.mktemp("hospital"), proxy)
        with hospital.running("serve", "study", "serve", "study", "--listen", "127.0.0.1") as serve:
            wait_until(lambda: "Serving" in hospital.output("serve") or serve.poll() is not None)
            assert serve.poll() is None, hospital.output("serve")
            yield hospital
        proxy.shutdown()


@pytest.fixture
def hospital(served, monkeypatch):
    """In this process a variable names the proxy, and no name resolves."""
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("HTTPS_PROXY", served.proxy.url)
    resolve = socket.getaddrinfo

    def only_loopback(host, *arguments, **options):
        if host not in ("127.0.0.1", b"127.0.0.1"):
            raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")
        return resolve(host, *arguments, **options)

    monkeypatch.setattr(socket, "getaddrinfo", only_loopback)
    served.proxy.status = None
    return served


def test_a_site_names_a_407_and_a_fast_clock_and_then_fits_through_the_systems_proxy(hospital, capsys):
    def tells(news, state):
        """Wait until the terminal's last line has the news, and look for it in the log and the status."""
        wait_until(lambda: news in hospital.output("site").rstrip().rpartition("\n")[2] or site.poll() is not None)
        assert news in (hospital.site.folder / "requests.log").read_text(), hospital.output("site")
        capsys.readouterr()
        assert main(["site", "status", str(hospital.site.folder)]) == 0
        assert state in capsys.readouterr().out.splitlines()[0]

    hospital.proxy.status = 407
    hospital.clock.write_text("10")
    with hospital.running("site", "site", "run", "north") as site:
        tells("answers 407", "answers 407")
        hospital.proxy.status = None
        tells("seconds ahead of the coordinator's", "seconds ahead of the coordinator's")
        hospital.clock.write_text("0")
        tells("Connected to the study", "is connected")
        with hospital.running("fit", "fit", "--study", "study", "--response", "y", "--epsilon", "8") as fit:
            assert fit.wait(PATIENCE) == 0, hospital.output("fit")
        assert "Starting again" not in hospital.output("site")
        hospital.proxy.status = 403
        tells("answers 403", "answers 403")
    assert load(hospital.folder / "result.json").coef_[0] == pytest.approx(2, abs=0.3)
    assert set(hospital.proxy.asked) == {hospital.study.invitation.address}
    logs = [*hospital.folder.glob("*.out"), *hospital.folder.rglob("*.log*")]
    assert not [path for path in logs if "Secret" in path.read_text()]


@pytest.mark.parametrize(
    ("seconds", "cause"), [(0, ""), (3, ""), (-200, ""), (60, "seconds ahead of"), (-3600, "seconds behind")]
)
def test_a_clock_is_named_only_if_flower_would_refuse_it(hospital, monkeypatch, seconds, cause):
    clock = "flwr.supernode.node_auth_http_interceptor.now"
    monkeypatch.setattr(clock, lambda: datetime.now(UTC) + timedelta(seconds=seconds))
    obstacle = hospital.knock()
    assert cause in obstacle
    assert bool(obstacle) == bool(cause)


@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        ("{address}", "the proxy {address} answers 407"),
        ("http://nurse:Secret2@{address}", "the proxy {address} answers 407"),
        ("http://nurse:Secret@127.0.0.1:{closed}", "nothing answers at the proxy 127.0.0.1:{closed}"),
        ("http://nurse:Secret@proxy.invalid:80", "the name of the proxy proxy.invalid:80 does not resolve"),
        ("ftp://nurse:Secret@{address}", "proxy setting cannot be used"),
        ("http://nurse:Secret/2@{address}", "proxy setting cannot be used"),
        ("", f"the name of {HOST}:"),
    ],
)
def test_a_fault_of_the_proxy_setting_is_named_without_its_password(hospital, monkeypatch, setting, cause):
    places = {"address": hospital.proxy.address, "closed": free_port()}
    monkeypatch.setenv("HTTPS_PROXY", setting.format(**places))
    assert cause.format(**places) in hospital.knock()
    assert "Secret" not in hospital.knock()


def test_other_causes_are_told_apart(hospital, tmp_path, monkeypatch):
    assert "cannot reach" in hospital.knock(port=free_port())
    assert "does not allow other.invalid" in hospital.knock(host="other.invalid")
    assert "the connection is refused" in hospital.knock(host="127.0.0.1", port=free_port())
    assert "TLS handshake" in hospital.knock(host="127.0.0.1", port=hospital.proxy.server_port)
    other = enrolment.write_certificate(tmp_path / "key", tmp_path / "certificate", HOST)
    assert "does not hold the invitation's certificate" in hospital.knock(certificate=other)
    enrolment.write_node_key(tmp_path / "stranger")
    assert "not enrolled" in knock(hospital.study.invitation, tmp_path / "stranger")
    monkeypatch.setattr("flower_app.site.knocking._PATIENCE_SECONDS", 0.2)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        assert "in time" in hospital.knock(host="127.0.0.1", port=silent.getsockname()[1])


@pytest.mark.parametrize(("days", "cause"), [(1, "SuperLink is starting"), (-0.5, "certificate has expired")])
def test_a_gateway_without_a_superlink_or_with_an_old_certificate(hospital, tmp_path, monkeypatch, days, cause):
    monkeypatch.setattr(enrolment, "_CERTIFICATE_DAYS", days)
    with socket.create_server(("127.0.0.1", 0)) as public:
        study = Study.create(tmp_path, "127.0.0.1", public.getsockname()[1])
        gateway = Gateway(f"127.0.0.1:{free_port()}", study.certificate.read_bytes())
        gateway.admit([hospital.site.card.identity])
        with _serving(study, gateway, public):
            assert cause in knock(study.invitation, hospital.site.node_key)


@pytest.mark.parametrize("address", ["127.0.0.1:8443", "localhost:8443", "[::1]:8443", "hub.inside.invalid:8443"])
def test_the_loopback_address_and_the_exceptions_take_no_proxy(hospital, monkeypatch, address):
    monkeypatch.setenv("NO_PROXY", ".inside.invalid")
    assert proxy_to(address) is None
    assert proxy_to(f"{HOST}:8443") == hospital.proxy.url
