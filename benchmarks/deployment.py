"""Seconds per round of a study, beside the same fit on a plain `flwr run` deployment.

The fit is the paper's Model 1 with 20,000 rows and 500 columns, with secure noise, masks, a record
and the sites' ledgers. The study runs before and after the plain deployment, and never beside it, so
the gap between its two rows shows how far the machine's load drifted. The greeting is left out,
because it starts the app and parses the files.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, redirect_stdout
from pathlib import Path

import numpy as np
import pandas as pd
from common import print_table

from dpqr_torch.cli import main as dpqr
from dpqr_torch.simulation.designs import demo_table
from flower_app.launch.processes import free_port
from flower_app.rehearsal import rehearsal
from flower_app.status import StatusFile

CHECKOUT = Path(__file__).resolve().parents[1]
DPQR = [sys.executable, "-m", "dpqr_torch"]


def study_rounds(folder: Path, files: list[Path]) -> list[float]:
    study, sites = str(folder / "study"), [str(folder / path.stem) for path in files]
    with redirect_stdout(None):
        dpqr(["study", "init", study, "--host", "127.0.0.1", "--port", str(free_port())])
        for site, path in zip(sites, files, strict=True):
            flags = ["--name", path.stem, "--data", str(path), "--total-epsilon", "2"]
            dpqr(["site", "init", site, "--invitation", f"{study}/invitation.toml", *flags])
            dpqr(["study", "add", study, f"{site}/card.toml"])
    with ExitStack() as running:
        for command in (["study", "serve", study], *(["site", "run", site] for site in sites)):
            party = running.enter_context(subprocess.Popen(DPQR + command, stdout=subprocess.DEVNULL))
            running.callback(party.terminate)
        command = ["fit", "--study", study, "--response", "y", "--epsilon", "1", "--scaling", "none"]
        with subprocess.Popen(DPQR + command, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as fit:
            lines = [(time.monotonic(), line) for line in fit.stderr]
    if fit.returncode:
        raise SystemExit(lines[-1][1].decode())
    return np.diff([end for end, line in lines if b"is done" in line]).tolist()


def plain_rounds(folder: Path, files: list[Path]) -> list[float]:
    folder.mkdir()
    with rehearsal(folder) as deployment:
        for path in files:
            budget = {"ledger-path": str(folder / f"{path.stem}.ledger"), "total-epsilon": 2.0}
            deployment.add_site(path.stem, {"data-path": str(path), **budget})
        deployment.start_server(list(deployment.sites))
        for site in deployment.sites:
            deployment.start_site(site)
        paths = {key: str(folder / key) for key in ("record", "status-file")}
        run = deployment.submit(CHECKOUT, {"sites": len(files), "response": "y", "scaling": "none", **paths}, "run.log")
        status, ends = StatusFile(paths["status-file"]), {}
        while run.poll() is None:
            ends.setdefault(status.read().rounds, time.monotonic())
            time.sleep(0.05)
        if status.read().state != "finished":
            raise SystemExit(deployment.server.tail("run.log"))
    return np.diff([end for rounds, end in ends.items() if rounds]).tolist()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sites", type=int, default=3)
    sites = parser.parse_args().sites
    with tempfile.TemporaryDirectory(prefix="dpqr") as name:
        folder = Path(name)
        files = [folder / f"site{site}.csv" for site in range(sites)]
        for site, path in enumerate(files):
            table = demo_table(site, sites)
            rows = table.rows(table.info.columns)
            pd.DataFrame(rows.x, columns=table.info.columns).assign(y=rows.y).to_csv(path, index=False)
        before, plain = study_rounds(folder / "before", files), plain_rounds(folder / "plain", files)
        after = study_rounds(folder / "after", files)

    seconds = {"study, before": before, "`flwr run`": plain, "study, after": after, "study, both": before + after}
    print_table(
        ["deployment", "rounds", "seconds a round", "sd", "over plain"],
        (
            [label, len(each), f"{np.mean(each):.1f}", f"{np.std(each):.1f}", f"{np.mean(each) / np.mean(plain):.2f}"]
            for label, each in seconds.items()
        ),
    )


if __name__ == "__main__":
    main()
