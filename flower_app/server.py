"""The ServerApp: it reads the run config, runs the Strategy, and prints and saves the result."""

from __future__ import annotations

import time
from collections.abc import Mapping
from logging import WARNING
from pathlib import Path
from typing import Any

from flwr.app import Context
from flwr.common import log
from flwr.serverapp import Grid, ServerApp

from dpqr_torch.errors import InputError
from dpqr_torch.estimator import PrivateQuantileRegressor
from dpqr_torch.settings import check_number
from dpqr_torch.sites import repeated
from dpqr_torch.storage import check_writable
from flower_app.config import settings_from, sites_from
from flower_app.coordinator.strategy import DPQRStrategy
from flower_app.internals import is_simulation
from flower_app.status import StatusFile

_SETTLE_SECONDS = 1.0
_OUTPUTS = ("out", "record", "status-file")

app = ServerApp()


@app.main()
def main(grid: Grid, context: Context) -> None:
    config: Mapping[str, Any] = context.run_config
    if repeated([str(Path(str(config[key])).resolve()) for key in _OUTPUTS if config[key]]):
        raise InputError(f"{', '.join(_OUTPUTS)} must be different files")
    status = StatusFile(str(_output(config, "status-file") or ""))
    with status.recording():
        out, record = _output(config, "out"), _output(config, "record")
        estimator = PrivateQuantileRegressor(**vars(settings_from(config)))
        sites, timeout = sites_from(config), check_number("timeout", config["timeout"])
        if is_simulation(grid):
            sites = sites or _count_nodes(grid, timeout)
        elif not sites:
            raise InputError('a deployment must say which sites it expects, as in sites="north,south"')
        elif record is None:
            log(WARNING, "The run config names no record, so this run cannot be resumed.")
        strategy = DPQRStrategy(
            estimator, sites=sites, retries=config["retries"], record=record, on_round=status.round_done,
            mask=config.get("mask", True), response=str(config["response"]),
        )  # fmt: skip
        strategy.start(grid, timeout=timeout)
        print(estimator.summary())
        if out is not None:
            estimator.save(out)


def _output(config: Mapping[str, Any], key: str) -> Path | None:
    if not config[key]:
        return None
    if not (path := Path(str(config[key]))).is_absolute():
        raise InputError(f"{key} must be an absolute path, because the engine runs in another folder")
    check_writable(path)
    return path


def _count_nodes(grid: Grid, timeout: float) -> int:
    """Count the nodes once no more are arriving."""
    seen, deadline = 0, time.monotonic() + timeout
    while ((count := len(list(grid.get_node_ids()))) != seen or not count) and time.monotonic() < deadline:
        seen = count
        time.sleep(_SETTLE_SECONDS)
    return count
