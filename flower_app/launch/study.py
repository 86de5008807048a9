"""`dpqr study serve`: a SuperLink on the loopback address, behind the gateway on the public port."""

from __future__ import annotations

import json
import socket
import subprocess
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import NoReturn

import httpx
import uvicorn

from dpqr_torch.engine.resuming import holding
from dpqr_torch.errors import InputError
from dpqr_torch.storage import privacy_caveat, write_whole
from flower_app.coordinator.gateway import Gateway
from flower_app.coordinator.study import Study
from flower_app.internals import Link
from flower_app.launch.processes import LOOPBACK, Processes, free_port, write_secret
from flower_app.launch.proxies import is_loopback, spare_loopback_from_proxies

_LOG = "superlink.log"
_LOOK_SECONDS = 1.0


def serve(study: Study, listen: str | None, say: Callable[[str], object]) -> NoReturn:
    """Serve until interrupted. A SuperLink that dies is started again."""
    spare_loopback_from_proxies()
    with holding(study.home, "this study is being served already"):
        study.link_file.unlink(missing_ok=True)
        study.cards()  # a damaged card is named now
        if caveat := privacy_caveat(study.folder):
            say(caveat)
        processes, port = Processes(study.home), free_port()
        link = Link(f"{LOOPBACK}:{port}", study.certificate.read_bytes())
        gateway = Gateway(link.address, link.certificate)
        command = [
            "flower-superlink", "--host", LOOPBACK, "--port", str(port), "--enable-supernode-auth",
            "--ssl-ca-certfile", str(study.certificate), "--ssl-certfile", str(study.certificate),
            "--ssl-keyfile", str(study.key), "--disable-runtime-dependency-installation",
            "--isolation", "process", "--superexec-auth-secret-file", str(study.secret),
        ]  # fmt: skip
        with _listening(study, listen) as public:
            try:
                write_secret(study.secret)
                superlink = _start(processes, command, port)
                roll = _Roll(study, link, gateway, say)
                roll.call()
                with _serving(study, gateway, public):
                    write_whole(study.link_file, json.dumps({"address": link.address}), private=True)
                    say(f"Serving the study at {study.invitation.address}.")
                    while True:
                        time.sleep(_LOOK_SECONDS)
                        if superlink.poll() is not None:
                            say("The SuperLink has stopped, and is started again.")
                            superlink = _start(processes, command, port)
                        roll.call()
            finally:
                study.link_file.unlink(missing_ok=True)
                processes.stop()


def _start(processes: Processes, command: list[str], port: int) -> subprocess.Popen[bytes]:
    processes.rotate(_LOG)
    # At its usual level it would log each look of each idle node, for ever.
    superlink = processes.start(command, _LOG, {"FLWR_LOG_LEVEL": "WARNING"})
    processes.wait_for_port(superlink, port, _LOG)
    return superlink


class _Roll:
    """Keeps the SuperLink and the gateway in step with the folder's cards, and tells who comes and goes."""

    def __init__(self, study: Study, link: Link, gateway: Gateway, say: Callable[[str], object]) -> None:
        self._study, self._link, self._gateway, self._say = study, link, gateway, say
        self._online: set[str] = set()

    def call(self) -> None:
        with suppress(httpx.HTTPError, InputError):  # a SuperLink that is dying, or a card that is being removed
            names, nodes = {card.identity: card.name for card in self._study.cards().values()}, self._link.nodes()
            for identity in names.keys() - nodes.keys():
                self._link.register(identity)
            self._gateway.admit(names)
            online = {name for identity, name in names.items() if nodes.get(identity)}
            for name in sorted(online ^ self._online):
                self._say(f"Site {name!r} has {'connected' if name in online else 'gone offline'}.")
            self._online = online


def _listening(study: Study, listen: str | None) -> socket.socket:
    host, port = study.invitation.host, study.invitation.port
    if listen is None and is_loopback(host):
        listen = LOOPBACK if host == "localhost" else host
    try:
        if listen is None and socket.has_dualstack_ipv6():
            return socket.create_server(("::", port), family=socket.AF_INET6, dualstack_ipv6=True)
        family = socket.AF_INET6 if ":" in (listen or "") else socket.AF_INET
        return socket.create_server((listen or "", port), family=family)
    except OSError as error:
        raise InputError(f"cannot listen on port {port}: {error.strerror}") from None


@contextmanager
def _serving(study: Study, gateway: Gateway, public: socket.socket) -> Iterator[None]:
    config = uvicorn.Config(
        gateway, ssl_certfile=study.certificate, ssl_keyfile=study.key, lifespan="off", ws="none", http="h11",
        log_level="critical", access_log=False, server_header=False, proxy_headers=False, timeout_graceful_shutdown=1,
    )  # fmt: skip
    config.load()
    server = uvicorn.Server(config)
    thread = threading.Thread(target=server.run, args=([public.dup()],), daemon=True)
    thread.start()
    try:
        yield
    finally:
        server.should_exit = True
        thread.join(5)
