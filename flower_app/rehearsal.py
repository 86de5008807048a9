"""A plain Flower deployment on the loopback address: a SuperLink with TLS, and SuperNodes that run submitted apps.

It runs the commands of docs/flower.md, and gives each party a folder of its own.
"""

from __future__ import annotations

import subprocess
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import tomli_w

from dpqr_torch.errors import RunError
from flower_app.enrolment import write_certificate, write_node_key
from flower_app.launch.processes import CONNECTION, Processes, free_port

_REGISTER_SECONDS = 120


class Rehearsal:
    """`server` and each of `sites` hold a party's processes, and its logs in their `home`."""

    def __init__(self, folder: Path, stack: ExitStack) -> None:
        self._folder, self._stack, self._port = folder, stack, free_port()
        self.server = self._party("server")
        self.sites: dict[str, Processes] = {}
        self._configs: dict[str, str] = {}
        self._certificate = str(self.server.home / "server.pem")
        write_certificate(self.server.home / "server.key", Path(self._certificate))
        self.server.connect(self._port, **{"root-certificates": self._certificate})

    def add_site(self, name: str, node_config: Mapping[str, Any]) -> None:
        self.sites[name] = site = self._party(f"site-{name}")
        self._configs[name] = str(site.home / "node.toml")
        Path(self._configs[name]).write_text(tomli_w.dumps(node_config), encoding="utf-8")
        (site.home / "key.pub").write_text(write_node_key(site.home / "key"), encoding="utf-8")

    def start_server(self, admitted: list[str]) -> None:
        """Start the SuperLink, and register the keys of these sites, which it keeps in memory only."""
        command = [
            "flower-superlink", "--host", "127.0.0.1", "--port", str(self._port),
            "--ssl-ca-certfile", self._certificate, "--ssl-certfile", self._certificate, "--ssl-keyfile", "server.key",
            "--enable-supernode-auth", "--disable-runtime-dependency-installation",
        ]  # fmt: skip
        self.server.wait_for_port(self.server.start(command, "superlink.log"), self._port, "superlink.log")
        keys = [str(self.sites[name].home / "key.pub") for name in admitted]
        started = [self.server.start(["flwr", "supernode", "register", key, CONNECTION], "keys.log") for key in keys]
        if any(process.wait(_REGISTER_SECONDS) for process in started):
            raise RunError(f"a site's key could not be registered:\n{self.server.tail('keys.log')}")

    def start_site(self, name: str) -> subprocess.Popen[bytes]:
        command = [
            "flower-supernode", "--superlink", f"127.0.0.1:{self._port}", "--root-certificates", self._certificate,
            "--auth-supernode-private-key", "key", "--host", "127.0.0.1", "--port", str(free_port()),
            "--node-config", self._configs[name],
        ]  # fmt: skip
        return self.sites[name].start(command, "supernode.log")

    def submit(self, app: Path, run_config: Mapping[str, Any], log: str) -> subprocess.Popen[bytes]:
        """Start `flwr run`, which ends when the run does."""
        path = self.server.home / f"{log}.toml"
        path.write_text(tomli_w.dumps(run_config), encoding="utf-8")
        return self.server.start(["flwr", "run", str(app), CONNECTION, "--stream", "--run-config", str(path)], log)

    def _party(self, name: str) -> Processes:
        (self._folder / name).mkdir(mode=0o700)
        party = Processes(self._folder / name)
        self._stack.callback(party.stop)
        return party


@contextmanager
def rehearsal(folder: Path) -> Iterator[Rehearsal]:
    """Lay out a deployment in `folder`, and stop all its processes at the end."""
    with ExitStack() as stack:
        yield Rehearsal(folder, stack)
