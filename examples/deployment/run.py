"""Three sites on Flower's Deployment Engine, with TLS and node authentication, all on this machine.

Each site is a SuperNode with its own file, key and lasting ledger. They fit the 0.75 quantile of a
simulated cost, with confidence intervals. Everything lives in a temporary folder, and is stopped
and removed at the end.
"""

import signal
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from dpqr_torch import load
from dpqr_torch.cli import main as dpqr
from flower_app.rehearsal import rehearsal
from flower_app.status import StatusFile

APP = Path(__file__).resolve().parents[2]
SITES = {"north": 9000, "south": 7000, "west": 4000}


def write_site(path: Path, rows: int) -> None:
    rng = np.random.default_rng(rows)
    frame = pd.DataFrame(
        {
            "age": rng.uniform(18, 85, rows),
            "smoker": rng.integers(0, 2, rows),
            "height": rng.normal(170, 10, rows),
            "visits": rng.poisson(2, rows),
        }
    )
    frame["cost"] = 500 + 20 * frame["age"] + 900 * frame["smoker"] + 300 * rng.standard_t(3, rows)
    frame.to_csv(path, index=False)


def main() -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # clean up as for Ctrl-C
    with tempfile.TemporaryDirectory(prefix="dpqr") as name, rehearsal(folder := Path(name)) as deployment:
        for site, rows in SITES.items():
            write_site(folder / f"{site}.csv", rows)
            budget = {"ledger-path": str(folder / f"{site}.ledger"), "total-epsilon": 3.0}
            deployment.add_site(site, {"data-path": str(folder / f"{site}.csv"), **budget})
        print("Starting a SuperLink and three SuperNodes. A round takes several seconds.", flush=True)
        deployment.start_server(list(SITES))
        for site in SITES:
            deployment.start_site(site)

        files = {key: str(folder / key) for key in ("out", "record", "status-file")}
        settings = {"response": "cost", "quantile": "0.75", "epsilon": 1.0, "inference": "selected"}
        run = deployment.submit(APP, {"sites": ",".join(SITES), **settings, **files}, "run.log")
        status, shown = StatusFile(files["status-file"]), 0
        while run.poll() is None:
            if (rounds := status.read().rounds) > shown:
                print(f"Round {(shown := rounds)} is done.", flush=True)
            time.sleep(1)
        if status.read().state != "finished":
            sys.exit(f"The run did not finish:\n{status.read().error or deployment.server.tail('run.log')}")

        print("\nThe true slopes are 20 for age and 900 for smoker.")
        print(load(files["out"]).summary())
        print("\nThe ledger of site north:")
        dpqr(["ledger", str(folder / "north.ledger")])


if __name__ == "__main__":
    main()
