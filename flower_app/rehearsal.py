"""A whole deployment on one machine's loopback address: a SuperLink with TLS, and authenticated SuperNodes.

It runs the commands of docs/deployment.md, and gives each party a folder of its own.
"""

from __future__ import annotations

import subprocess
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from datetime import UTC, datetime, timedelta
from ipaddress import ip_address
from pathlib import Path
from typing import Any

import tomli_w
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat, PublicFormat

from dpqr_torch.errors import RunError
from dpqr_torch.storage import replacing
from flower_app.launch.processes import CONNECTION, Processes, free_port

_REGISTER_SECONDS = 120


class Rehearsal:
    """`server` and each of `sites` hold a party's processes, and its logs in their `home`."""

    def __init__(self, folder: Path, stack: ExitStack) -> None:
        self._folder, self._stack, self._port = folder, stack, free_port()
        self.server = self._party("server")
        self.sites: dict[str, Processes] = {}
        self._configs: dict[str, str] = {}
        self._certificate = str(_write_certificate(self.server.home))
        self.server.connect(self._port, **{"root-certificates": self._certificate})

    def add_site(self, name: str, node_config: Mapping[str, Any]) -> None:
        self.sites[name] = site = self._party(f"site-{name}")
        self._configs[name] = str(site.home / "node.toml")
        Path(self._configs[name]).write_text(tomli_w.dumps(node_config), encoding="utf-8")
        key = _write_key(site.home / "key", PrivateFormat.OpenSSH)
        (site.home / "key.pub").write_bytes(key.public_key().public_bytes(Encoding.OpenSSH, PublicFormat.OpenSSH))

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


def _write_key(path: Path, form: PrivateFormat) -> ec.EllipticCurvePrivateKey:
    key = ec.generate_private_key(ec.SECP384R1())
    with replacing(path) as file:
        file.write(key.private_bytes(Encoding.PEM, form, NoEncryption()))
    return key


def _write_certificate(folder: Path) -> Path:
    """Write a key and a self-signed certificate for the loopback address."""
    key, now = _write_key(folder / "server.key", PrivateFormat.PKCS8), datetime.now(UTC)
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "dpqr rehearsal")])
    builder = x509.CertificateBuilder(
        name, name, key.public_key(), x509.random_serial_number(), now - timedelta(hours=1), now + timedelta(days=7)
    ).add_extension(x509.SubjectAlternativeName([x509.IPAddress(ip_address("127.0.0.1"))]), critical=False)
    (folder / "server.pem").write_bytes(builder.sign(key, hashes.SHA256()).public_bytes(Encoding.PEM))
    return folder / "server.pem"
