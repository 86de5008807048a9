"""Seconds per round on the Deployment Engine, beside an empty Flower app on the same SuperLink and nodes.

The fit is the paper's Model 1 with 20,000 rows and 500 columns, with secure noise, a record and
the sites' ledgers. The empty app runs before it and after it. Each run's first round is left out,
because it installs the app and parses the files.
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import tomli_w

from dpqr_torch.simulation.designs import demo_table
from flower_app.rehearsal import Rehearsal, rehearsal
from flower_app.status import StatusFile

CHECKOUT = Path(__file__).resolve().parents[1]
EMPTY_APP = """
import json, os, time
from flwr.app import Message, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp

client = ClientApp()
server = ServerApp()

@client.train()
def train(message, context):
    return Message(RecordDict(), reply_to=message)

@server.main()
def main(grid, context):
    config = context.run_config
    while len(nodes := list(grid.get_node_ids())) < config["sites"]:
        time.sleep(0.1)
    for number in range(1, config["rounds"] + 1):
        messages = [Message(RecordDict(), node, "train") for node in nodes]
        if config["eager"]:
            waiting = set(grid.push_messages(messages))
            while waiting:
                time.sleep(0.25)
                waiting -= {reply.metadata.reply_to_message_id for reply in grid.pull_messages(waiting)}
        else:
            grid.send_and_receive(messages)
        with open(config["status-file"] + ".new", "w") as file:
            json.dump({"state": "finished" if number == config["rounds"] else "running", "rounds": number}, file)
        os.replace(file.name, config["status-file"])
"""


def write_empty_app(folder: Path) -> Path:
    folder.mkdir()
    (folder / "empty.py").write_text(EMPTY_APP)
    app = {
        "publisher": "dpqr",
        "components": {"serverapp": "empty:server", "clientapp": "empty:client"},
        "config": {"sites": 0, "rounds": 0, "eager": False, "status-file": ""},
    }
    project = {"project": {"name": "empty", "version": "1.0.0"}, "tool": {"flwr": {"app": app}}}
    (folder / "pyproject.toml").write_text(tomli_w.dumps(project))
    return folder


def round_seconds(deployment: Rehearsal, app: Path, config: dict[str, object], name: str) -> list[float]:
    path = deployment.server.home / f"{name}.status"
    run, ends = deployment.submit(app, {**config, "status-file": str(path)}, f"{name}.log"), {}
    while run.poll() is None:
        ends.setdefault(StatusFile(str(path)).read().rounds, time.monotonic())
        time.sleep(0.05)
    if StatusFile(str(path)).read().state != "finished":
        raise SystemExit(deployment.server.tail(f"{name}.log"))
    return np.diff([end for rounds, end in ends.items() if rounds]).tolist()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sites", type=int, default=3)
    parser.add_argument("--rounds", type=int, default=5, help="timed rounds in each run of the empty app")
    arguments = parser.parse_args()
    sites = arguments.sites
    with tempfile.TemporaryDirectory(prefix="dpqr") as name, rehearsal(folder := Path(name)) as deployment:
        for site in range(sites):
            table, path = demo_table(site, sites), folder / f"{site}.csv"
            rows = table.rows(table.info.columns)
            pd.DataFrame(rows.x, columns=table.info.columns).assign(y=rows.y).to_csv(path, index=False)
            budget = {"ledger-path": str(folder / f"{site}.ledger"), "total-epsilon": 2.0}
            deployment.add_site(str(site), {"data-path": str(path), **budget})
        deployment.start_server(list(deployment.sites))
        for site in deployment.sites:
            deployment.start_site(site)

        empty = write_empty_app(folder / "empty")
        plain = {"sites": sites, "rounds": arguments.rounds + 1}
        fit = {"sites": sites, "response": "y", "scaling": "none", "record": str(folder / "record")}
        runs = [
            ("empty app", empty, plain),
            ("empty app that polls as often as dpqr-torch", empty, {**plain, "eager": True}),
        ]
        seconds: dict[str, list[float]] = {}
        for number, (label, app, config) in enumerate([*runs, ("dpqr-torch", CHECKOUT, fit), *reversed(runs)]):
            seconds.setdefault(label, []).extend(round_seconds(deployment, app, config, f"run{number}"))

    print("| app | rounds | seconds a round | sd | dpqr-torch over this |\n| --- | --- | --- | --- | --- |")
    for label, times in seconds.items():
        ratio = np.mean(seconds["dpqr-torch"]) / np.mean(times)
        print(f"| {label} | {len(times)} | {np.mean(times):.1f} | {np.std(times):.1f} | {ratio:.2f} |")


if __name__ == "__main__":
    main()
