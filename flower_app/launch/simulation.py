"""Runs one fit on a Simulation Engine of its own."""

from __future__ import annotations

import os
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import dpqr_torch
from dpqr_torch.engine.resuming import KeptRun
from dpqr_torch.errors import InputError, RunError
from dpqr_torch.results.result import Result
from dpqr_torch.settings import Settings
from dpqr_torch.tables.files import SiteFiles
from flower_app.config import to_config
from flower_app.internals import project_file
from flower_app.launch.processes import CONNECTION, LOOPBACK, POLL_SECONDS, Processes, free_port
from flower_app.site.rules import SIMULATED_STATE
from flower_app.status import StatusFile

_ENGINE_SECONDS = 300  # allowed, on top of the sites' timeout, before a silent engine counts as stuck
_LONGEST_TEMP_PATH = 25  # Ray adds about 70 characters to make socket paths, which may have 107


@contextmanager
def simulation_engine(environment: Mapping[str, str] | None = None) -> Iterator[Processes]:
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
                ["flower-superlink", *flags, "--host", LOOPBACK, "--port", str(port)], "superlink.log", environment
            )
            processes.wait_for_port(link, port, "superlink.log")
            yield processes
        finally:
            processes.stop()


def simulate(
    settings: Settings,
    files: SiteFiles | None,
    sites: int,
    timeout: float,
    on_round: Callable[[int], object],
    *,
    mask: bool = True,
    kept: KeptRun | None = None,
) -> Result:
    """Fit `files`, or the demo's design if there are none, with one SuperNode for each site."""
    with simulation_engine({} if kept is None else {SIMULATED_STATE: str(kept.state)}) as engine:
        out, status_path = engine.home / "result.json", str(engine.home / "status.json")
        config = {"sites": sites, "timeout": timeout, "retries": 0, "out": str(out), "status-file": status_path}
        config |= {"mask": mask, "record": "" if kept is None else str(kept.record)}
        app = write_app(engine.home / "app", {**to_config(settings, files), **config})
        federation = f"num-supernodes={sites} client-resources-num-cpus=1"
        run = engine.start(
            ["flwr", "run", str(app), CONNECTION, "--stream", "--federation-config", federation], "run.log"
        )

        rounds, last_news = 0, time.monotonic()
        while True:
            ended, status = run.poll() is not None, StatusFile(status_path).read()
            if status.state == "finished":
                return Result.load(out)
            if status.error:
                raise (InputError if status.state == "refused" else RunError)(status.error)
            if ended or time.monotonic() > last_news + timeout + _ENGINE_SECONDS:
                raise RunError(f"Flower's engine stopped without a result:\n{engine.tail('run.log')}")
            if status.rounds > rounds:
                rounds, last_news = status.rounds, time.monotonic()
                on_round(rounds)
            engine.track()
            time.sleep(POLL_SECONDS)


def write_app(folder: Path, config: dict[str, Any]) -> Path:
    """Lay out a Flower app that holds this very code, wherever it was installed from."""
    for package in (Path(dpqr_torch.__file__).parent, Path(__file__).parents[1]):
        shutil.copytree(package, folder / package.name, ignore=shutil.ignore_patterns("__pycache__"))
    (folder / "pyproject.toml").write_text(project_file(config), encoding="utf-8")
    return folder
