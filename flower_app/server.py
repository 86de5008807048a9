"""The ServerApp: it reads the run config, runs the Strategy, and prints and saves the result."""

from __future__ import annotations

import time
from pathlib import Path

from flwr.app import Context
from flwr.serverapp import Grid, ServerApp

from dpqr_torch.errors import InputError
from dpqr_torch.estimator import PrivateQuantileRegressor
from dpqr_torch.result import check_writable
from flower_app.config import settings_from
from flower_app.status import StatusFile
from flower_app.strategy import DPQRStrategy

_SETTLE_SECONDS = 1.0

app = ServerApp()


@app.main()
def main(grid: Grid, context: Context) -> None:
    config = context.run_config
    status, timeout = StatusFile(str(config["status-file"])), float(config["timeout"])
    with status.recording():
        estimator = PrivateQuantileRegressor(**vars(settings_from(config)))
        out = Path(str(config["out"])) if config["out"] else None
        if out is not None:
            if not out.is_absolute():
                raise InputError("out must be an absolute path, because the engine runs in another folder")
            check_writable(out)
        sites = int(config["sites"]) or _count_nodes(grid, timeout)
        DPQRStrategy(estimator, sites=sites, on_round=status.round_done).start(grid, timeout=timeout)
        print(estimator.summary())
        if out is not None:
            estimator.save(out)


def _count_nodes(grid: Grid, timeout: float) -> int:
    """Count the nodes once no more are arriving."""
    seen, deadline = 0, time.monotonic() + timeout
    while ((count := len(list(grid.get_node_ids()))) != seen or not count) and time.monotonic() < deadline:
        seen = count
        time.sleep(_SETTLE_SECONDS)
    return count
