"""The time of a deployed fit with each kind of noise: the paper's Model 1, at real sites on loopback."""

import argparse
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, redirect_stdout
from pathlib import Path

import pandas as pd
from common import print_table

from dpqr_torch.cli import main as dpqr
from dpqr_torch.simulation.designs import demo_table
from flower_app.launch.processes import free_port

STARTING = 15  # seconds for the server and the sites to connect
DPQR = [sys.executable, "-m", "dpqr_torch"]


def study_seconds(folder: Path, files: list[Path], noise: str) -> tuple[int, float]:
    """Return the rounds of a fit, and the time that its whole command takes."""
    study, sites = str(folder / "study"), [str(folder / path.stem) for path in files]
    with redirect_stdout(None):
        dpqr(["study", "init", study, "--host", "127.0.0.1", "--port", str(free_port())])
        for site, path in zip(sites, files, strict=True):
            flags = ["--name", path.stem, "--data", str(path), "--total-epsilon", "2"]
            if noise == "coordinator":
                flags.append("--trust-coordinator")
            dpqr(["site", "init", site, "--invitation", f"{study}/invitation.toml", *flags])
            dpqr(["study", "add", study, f"{site}/card.toml"])
        for site in sites:
            dpqr(["site", "trust", site, f"{study}/cards.toml"])
    with ExitStack() as running:
        for command in (["study", "serve", study], *(["site", "run", site] for site in sites)):
            party = running.enter_context(subprocess.Popen(DPQR + command, stdout=subprocess.DEVNULL))
            running.callback(party.terminate)
        command = ["fit", "--study", study, "--response", "y", "--epsilon", "1", "--scaling", "none", "--noise", noise]
        time.sleep(STARTING)
        start = time.monotonic()
        fit = subprocess.run(DPQR + command, cwd=folder, capture_output=True, text=True, check=False)
        if fit.returncode:
            raise SystemExit(fit.stderr)
        return fit.stderr.count("is done"), time.monotonic() - start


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
        found = {noise: study_seconds(folder / noise, files, noise) for noise in ("coordinator", "sites")}
    print_table(["noise", "rounds", "seconds"], ([noise, rounds, f"{t:.0f}"] for noise, (rounds, t) in found.items()))


if __name__ == "__main__":
    main()
