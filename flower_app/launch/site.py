"""`dpqr site run`: a stock SuperNode that runs no app, and the worker that answers in its place."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable
from typing import NoReturn

from dpqr_torch.engine.resuming import holding
from dpqr_torch.storage import write_whole
from flower_app.internals import knock, node_id_in
from flower_app.launch.processes import LOOPBACK, POLL_SECONDS, Processes, free_port, proxy_settings, write_secret
from flower_app.site.folder import Site

_WORKER_LOG = "worker.log"
_SHORTEST_PAUSE, _LONGEST_PAUSE = 1.0, 30.0  # the shortest lets a run see that the node is gone, and ask again
_KNOCK_SECONDS = 2.0


def run_site(site: Site, say: Callable[[str], object]) -> NoReturn:
    """Run until interrupted. If either process ends, both start again, since a message may be lost between them."""
    site.check()
    with holding(site.home, "this site is running already"):
        processes, pause = Processes(site.home), _SHORTEST_PAUSE
        write_whole(site.home / "server.pem", site.invitation.certificate)
        while True:
            _wait_for_study(site, say)
            time.sleep(pause)
            try:
                connected, ended = _attend(site, processes, say)
            finally:
                processes.stop()
            say(f"{ended} Starting again.")
            pause = _SHORTEST_PAUSE if connected else min(2 * pause, _LONGEST_PAUSE)


def _wait_for_study(site: Site, say: Callable[[str], object]) -> None:
    study, told = site.invitation, ""
    while obstacle := knock(study.address, study.certificate.encode(), site.node_key, node_id_in(site.node_log)):
        if obstacle != told:
            say(f"Waiting, because {(told := obstacle)}.")
        time.sleep(_KNOCK_SECONDS)


def _attend(site: Site, processes: Processes, say: Callable[[str], object]) -> tuple[bool, str]:
    """Start the two processes, and wait for one to end. Return whether the node connected, and what ended."""
    port, secret = free_port(), site.home / "tasks.secret"
    write_secret(secret)
    for log in (site.node_log.name, _WORKER_LOG):
        processes.rotate(log)
    command = [
        sys.executable, "-m", "flower_app.launch.supernode", "flower-supernode", "--superlink", site.invitation.address,
        "--root-certificates", "server.pem", "--auth-supernode-private-key", str(site.node_key),
        "--host", LOOPBACK, "--port", str(port), "--isolation", "process", "--superexec-auth-secret-file", str(secret),
    ]  # fmt: skip
    node = processes.start(command, site.node_log.name, {**proxy_settings(), "FLWR_LOG_LEVEL": "INFO"})
    worker = processes.start(
        [sys.executable, "-m", "flower_app.site.worker", str(site.folder), str(port), str(secret)], _WORKER_LOG
    )
    connected = False
    while node.poll() is None and worker.poll() is None:
        if not connected and (connected := bool(node_id_in(site.node_log))):
            say(f"Connected to the study at {site.invitation.address}.")
        time.sleep(POLL_SECONDS)
    name, log = ("SuperNode", site.node_log.name) if node.poll() is not None else ("worker", _WORKER_LOG)
    return connected, f"The {name} has stopped. Its log will be kept as {site.home / log}.1."
