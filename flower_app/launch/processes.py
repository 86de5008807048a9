"""Starts Flower's programs so that they call no outside address, and leave nothing behind."""

from __future__ import annotations

import os
import secrets
import shutil
import socket
import subprocess
import sys
import sysconfig
import time
import uuid
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import tomli_w

from dpqr_torch.errors import RunError
from dpqr_torch.storage import move, write_whole
from flower_app.launch import family
from flower_app.launch.proxies import without_proxies

OFFLINE = {
    "FLWR_TELEMETRY_ENABLED": "0",
    "FLWR_DISABLE_UPDATE_CHECK": "1",
    "FLWR_DISABLE_RUNTIME_DEPENDENCY_INSTALLATION": "1",
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # binds Ray to the loopback address
    "RAY_ADDRESS": "local",
    "TPU_VISIBLE_CHIPS": "",  # or Ray takes /dev/accel* and /dev/vfio for TPUs, and asks a metadata address about them
}
CONNECTION = "dpqr"
LOOPBACK = "127.0.0.1"
POLL_SECONDS = 0.2
_START_SECONDS = 180


class Processes:
    """Starts programs in a private home, and stops them with everything that they started."""

    def __init__(self, home: Path) -> None:
        self.home = home
        (home / "ray_bootstrap_config.yaml").write_text("{}")  # or Ray probes cloud metadata addresses
        (home / "flwr").mkdir(exist_ok=True)
        self.environment = {
            **without_proxies(os.environ),
            **OFFLINE,
            "HOME": str(home),
            "USERPROFILE": str(home),  # which is what Python takes for the home on Windows
            "FLWR_HOME": str(home / "flwr"),
            "RAY_TMPDIR": str(home),
            "PATH": os.pathsep.join(
                [sysconfig.get_path("scripts"), str(Path(sys.executable).parent), *os.get_exec_path()]
            ),
            "PYTHONUSERBASE": sysconfig.get_config_var("userbase"),  # which would move with HOME
            "PYTHONIOENCODING": "utf-8",  # of the logs; Windows' own code page lacks signs that Flower prints
        }
        self._mark = uuid.uuid4().hex
        self._family = family.Family(self._mark)
        self._started: list[subprocess.Popen[bytes]] = []
        self._guard: subprocess.Popen[bytes] | None = None

    def start(
        self, command: Sequence[str], log: str, environment: Mapping[str, str] | None = None
    ) -> subprocess.Popen[bytes]:
        program = shutil.which(command[0], path=self.environment["PATH"])
        if program is None:
            raise RunError(f"cannot find {command[0]}: is flwr installed?")
        if self._guard is None:
            self._guard = subprocess.Popen(
                [sys.executable, "-m", family.__name__, self._mark],
                cwd=self.home,
                env=self.environment,
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                **_detached(),
            )
        with open(self.home / log, "ab", opener=lambda path, flags: os.open(path, flags, 0o600)) as output:
            process = subprocess.Popen(
                [program, *command[1:]],
                cwd=self.home,
                env={**self.environment, **(environment or {}), family.MARK: self._mark},
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=subprocess.STDOUT,
                **_detached(),
            )
        self._started.append(process)
        return process

    def rotate(self, log: str) -> None:
        """Keep the last log, and no earlier one, under the ending .1."""
        if (self.home / log).exists():
            move(self.home / log, self.home / f"{log}.1")

    def track(self) -> None:
        self._family.track()

    def stop(self) -> None:
        self._family.stop()
        self._reap()

    def kill(self) -> None:
        """End everything at once, as a power cut would."""
        self._family.kill()
        self._reap()

    def wait_for_port(self, process: subprocess.Popen[bytes], port: int, log: str) -> None:
        deadline = time.monotonic() + _START_SECONDS
        while not listening(port):
            if process.poll() is not None or time.monotonic() > deadline:
                raise RunError(f"Flower's SuperLink did not start:\n{self.tail(log)}")
            time.sleep(POLL_SECONDS)

    def connect(self, port: int, **security: object) -> None:
        """Make the SuperLink on this port known to `flwr` as CONNECTION."""
        links = {"default": CONNECTION, CONNECTION: {"address": f"{LOOPBACK}:{port}", **security}}
        (self.home / "flwr" / "config.toml").write_text(tomli_w.dumps({"superlink": links}), encoding="utf-8")

    def tail(self, log: str) -> str:
        return "\n".join((self.home / log).read_text("utf-8", "replace").splitlines()[-15:])

    def _reap(self) -> None:
        while self._started:
            process = self._started.pop()
            process.kill()
            process.wait()
        if self._guard is not None:
            self._guard.kill()
            self._guard.communicate()
            self._guard = None


def _detached() -> dict[str, Any]:
    """Return the options of Popen that keep the terminal's Ctrl-C, and its closing, from reaching a child."""
    if sys.platform == "win32":  # which ignores start_new_session
        return {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP | subprocess.CREATE_NO_WINDOW}
    return {"start_new_session": True}


def write_secret(path: Path) -> None:
    """Write the secret without which a SuperLink or a SuperNode hands out no task."""
    write_whole(path, secrets.token_hex(32), private=True)


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind((LOOPBACK, 0))
        return int(probe.getsockname()[1])


def listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((LOOPBACK, port)) == 0
