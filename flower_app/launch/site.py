"""`dpqr site run`: a stock SuperNode that runs no app, and the worker that answers in its place."""

from __future__ import annotations

import subprocess
import sys
import time
from collections.abc import Callable
from typing import NoReturn

from dpqr_torch.engine.resuming import holding
from dpqr_torch.storage import privacy_caveat, write_whole
from flower_app.internals import node_id_in
from flower_app.launch.processes import LOOPBACK, POLL_SECONDS, Processes, free_port, write_secret
from flower_app.launch.proxies import proxy_to, through
from flower_app.site.connection import Connection
from flower_app.site.folder import Site
from flower_app.site.knocking import knock

_WORKER_LOG = "worker.log"
_SHORTEST_PAUSE, _LONGEST_PAUSE = 1.0, 30.0  # the shortest lets a run see that the node is gone, and ask again
_WAITING_KNOCK_SECONDS, _CONNECTED_KNOCK_SECONDS = 2.0, 15.0


def run_site(site: Site, say: Callable[[str], object]) -> NoReturn:
    """Run until interrupted. If either process ends, both start again, since a message may be lost between them."""
    site.check()
    with holding(site.home, "this site is running already"):
        processes, connection, pause = Processes(site.home), Connection(site, say), _SHORTEST_PAUSE
        if caveat := privacy_caveat(site.folder):
            say(caveat)
        write_whole(site.home / "server.pem", site.invitation.certificate)
        while True:
            while obstacle := knock(site.invitation, site.node_key, node_id_in(site.node_log)):
                connection.waits(obstacle)
                time.sleep(_WAITING_KNOCK_SECONDS)
            time.sleep(pause)
            try:
                _attend(site, processes, connection)
            finally:
                processes.stop()
            pause = _SHORTEST_PAUSE if node_id_in(site.node_log) else min(2 * pause, _LONGEST_PAUSE)


def _attend(site: Site, processes: Processes, connection: Connection) -> None:
    """Start the two processes, and wait for one to end. Knock meanwhile, since a SuperNode gives no cause."""
    node, worker = _start(site, processes)
    next_knock = time.monotonic()
    while node.poll() is None and worker.poll() is None:
        if time.monotonic() >= next_knock and node_id_in(site.node_log):
            if obstacle := knock(site.invitation, site.node_key):
                connection.waits(obstacle)
            else:
                connection.stands()
            next_knock = time.monotonic() + (_WAITING_KNOCK_SECONDS if obstacle else _CONNECTED_KNOCK_SECONDS)
        time.sleep(POLL_SECONDS)
    name, log = ("SuperNode", site.node_log.name) if node.poll() is not None else ("worker", _WORKER_LOG)
    connection.restarts(f"the {name} has stopped. Its log will be kept as {site.home / log}.1")


def _start(site: Site, processes: Processes) -> tuple[subprocess.Popen[bytes], subprocess.Popen[bytes]]:
    """Start the SuperNode, which calls only the study, and the worker, which calls only the SuperNode."""
    address, port, secret = site.invitation.address, str(free_port()), site.home / "tasks.secret"
    write_secret(secret)
    for log in (site.node_log.name, _WORKER_LOG):
        processes.rotate(log)
    node = [sys.executable, "-m", "flower_app.launch.supernode", "flower-supernode", "--isolation", "process"]
    node += ["--superlink", address, "--root-certificates", "server.pem"]
    node += ["--auth-supernode-private-key", str(site.node_key)]
    node += ["--host", LOOPBACK, "--port", port, "--superexec-auth-secret-file", str(secret)]
    worker = [sys.executable, "-m", "flower_app.site.worker", str(site.folder), port, str(secret)]
    return (
        processes.start(node, site.node_log.name, {**through(proxy_to(address)), "FLWR_LOG_LEVEL": "INFO"}),
        processes.start(worker, _WORKER_LOG),
    )
