"""A private Simulation Engine that calls no outside address and leaves nothing behind."""

from __future__ import annotations

import os
import shutil
import socket
import subprocess
import sys
import sysconfig
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import tomli_w

from dpqr_torch.errors import RunError

OFFLINE = {
    "FLWR_TELEMETRY_ENABLED": "0",
    "FLWR_DISABLE_UPDATE_CHECK": "1",
    "FLWR_DISABLE_RUNTIME_DEPENDENCY_INSTALLATION": "1",
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # binds Ray to the loopback address
    "RAY_ADDRESS": "local",
}
CONNECTION = "dpqr"
POLL_SECONDS = 0.2
_START_SECONDS = 180
_STOP_SECONDS = 5
_LONGEST_TEMP_PATH = 25  # Ray adds about 70 characters to make socket paths, which may have 107


class Processes:
    """Starts Flower's programs in a private home, and stops them with everything that they started."""

    def __init__(self, home: Path) -> None:
        self.home = home
        (home / "ray_bootstrap_config.yaml").write_text("{}")  # or Ray probes cloud metadata addresses
        (home / "flwr").mkdir()
        self._environment = {
            **{name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")},
            **OFFLINE,
            "HOME": str(home),
            "FLWR_HOME": str(home / "flwr"),
            "RAY_TMPDIR": str(home),
            "PATH": os.pathsep.join(
                [sysconfig.get_path("scripts"), str(Path(sys.executable).parent), *os.get_exec_path()]
            ),
            "PYTHONUSERBASE": sysconfig.get_config_var("userbase"),  # which would move with HOME
        }
        self._family: set[psutil.Process] = set()

    def start(self, command: Sequence[str], log: str) -> subprocess.Popen[bytes]:
        program = shutil.which(command[0], path=self._environment["PATH"])
        if program is None:
            raise RunError(f"cannot find {command[0]}: is flwr installed?")
        with (self.home / log).open("ab") as output:
            process = subprocess.Popen(
                [program, *command[1:]], cwd=self.home, env=self._environment, start_new_session=True,
                stdin=subprocess.DEVNULL, stdout=output, stderr=subprocess.STDOUT,
            )  # fmt: skip
        self._family.add(psutil.Process(process.pid))
        return process

    def track(self) -> None:
        """Note new descendants. Flower detaches some, and they outlive their parents."""
        known = {process.pid for process in self._family if process.is_running()}
        for process in psutil.process_iter():
            with suppress(psutil.Error):
                if process.pid not in known and (process.ppid() in known or self._works_here(process)):
                    self._family.add(process)
                    known.add(process.pid)

    def stop(self) -> None:
        self._end(psutil.Process.terminate)
        self.kill()

    def kill(self) -> None:
        """End everything at once, as a power cut would."""
        self._end(psutil.Process.kill)
        psutil.wait_procs(self._family, timeout=POLL_SECONDS)

    def wait_for_port(self, process: subprocess.Popen[bytes], port: int, log: str) -> None:
        deadline = time.monotonic() + _START_SECONDS
        while not listening(port):
            if process.poll() is not None or time.monotonic() > deadline:
                raise RunError(f"Flower's SuperLink did not start:\n{self.tail(log)}")
            time.sleep(POLL_SECONDS)

    def connect(self, port: int, **security: object) -> None:
        """Make the SuperLink on this port known to `flwr` as CONNECTION."""
        links = {"default": CONNECTION, CONNECTION: {"address": f"127.0.0.1:{port}", **security}}
        (self.home / "flwr" / "config.toml").write_text(tomli_w.dumps({"superlink": links}), encoding="utf-8")

    def tail(self, log: str) -> str:
        return "\n".join((self.home / log).read_text(errors="replace").splitlines()[-15:])

    def _end(self, end: Callable[[psutil.Process], None]) -> None:
        self.track()
        for process in self._family:
            with suppress(psutil.Error):
                end(process)
        deadline = time.monotonic() + _STOP_SECONDS
        while any(map(_alive, self._family)) and time.monotonic() < deadline:
            time.sleep(POLL_SECONDS / 4)

    def _works_here(self, process: psutil.Process) -> bool:
        """Only a descendant can have inherited this private folder in its environment."""
        return bool(process.environ().get("FLWR_HOME") == self._environment["FLWR_HOME"])


def _alive(process: psutil.Process) -> bool:
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False


@contextmanager
def simulation_engine() -> Iterator[Processes]:
    """Run a SuperLink of our own, known to `flwr run` as CONNECTION.

    Flower's shared background SuperLink keeps the folder and environment of whoever started it.
    """
    parent = None if len(tempfile.gettempdir()) <= _LONGEST_TEMP_PATH or os.name != "posix" else "/tmp"
    with tempfile.TemporaryDirectory(prefix="dpqr", dir=parent, ignore_cleanup_errors=True) as folder:
        processes, port = Processes(Path(folder)), free_port()
        processes.connect(port, insecure=True)
        try:
            flags = ["--insecure", "--simulation", "--disable-runtime-dependency-installation"]
            link = processes.start(
                ["flower-superlink", *flags, "--host", "127.0.0.1", "--port", str(port)], "superlink.log"
            )
            processes.wait_for_port(link, port, "superlink.log")
            yield processes
        finally:
            processes.stop()


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


def listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
