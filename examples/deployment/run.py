"""A study of three sites, set up by the commands of docs/deployment.md, all on this machine.

Each site has its own file, keys and lasting ledger, and adds its share of the noise. They fit the 0.75
quantile of a simulated cost, with confidence intervals. Everything lives in a temporary folder, and is
stopped and removed at the end.
"""

import signal
import socket
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pandas as pd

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


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def main() -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # clean up as for Ctrl-C
    with tempfile.TemporaryDirectory(prefix="dpqr") as folder, ExitStack() as running:

        def dpqr(command: str, wait: bool = True) -> None:
            print(f"\n$ dpqr {command}{'' if wait else ' &'}", flush=True)
            process = subprocess.Popen([sys.executable, "-m", "dpqr_torch", *command.split()], cwd=folder)
            running.callback(running.enter_context(process).terminate)
            if wait and process.wait():
                sys.exit(process.returncode)

        dpqr(f"study init study --host 127.0.0.1 --port {free_port()}")
        for site, rows in SITES.items():
            write_site(Path(folder, f"{site}.csv"), rows)
            own = f"--name {site} --data {site}.csv --total-epsilon 3"
            dpqr(f"site init {site} --invitation study/invitation.toml {own}")
        dpqr("study add study " + " ".join(f"{site}/card.toml" for site in SITES))
        dpqr("study serve study", wait=False)
        for site in SITES:
            dpqr(f"site trust {site} study/cards.toml")
            dpqr(f"site run {site}", wait=False)

        dpqr("fit --study study --response cost --quantile 0.75 --epsilon 1 --inference selected")
        print("The true slopes are 20 for age and 900 for smoker.")
        dpqr("study status study")
        dpqr("site status north")


if __name__ == "__main__":
    main()
