"""`dpqr study status`."""

from __future__ import annotations

import json
import math
from contextlib import suppress
from pathlib import Path
from typing import Any

import httpx

from dpqr_torch.engine.record import Record
from dpqr_torch.engine.resuming import RECORD, is_held
from dpqr_torch.errors import InputError
from dpqr_torch.privacy.lasting import DEFAULT_DELTA, epsilon_left
from dpqr_torch.privacy.terms import response_of
from dpqr_torch.results.summary import text_table
from dpqr_torch.sites import listing
from flower_app.coordinator.study import Study
from flower_app.internals import Link
from flower_app.launch.proxies import spare_loopback_from_proxies

RESULT = "result.json"
_RUN_HEADINGS = ["run", "state", "round", "response", "epsilon", "noise", "sites", "folder"]


def describe(study: Study) -> str:
    spare_loopback_from_proxies()
    online = None
    if (address := study.link_address()) is not None:
        with suppress(httpx.HTTPError):
            online = Link(address, study.certificate.read_bytes()).nodes()
    budgets, invitation = known_budgets(study), study.invitation
    sites = [
        [card.name, "connected" if online and online.get(card.identity) else "offline", *_left(budgets.get(card.name))]
        for card in study.cards().values()
    ]
    records = sorted(study.runs.glob(f"*/{RECORD}"), key=lambda path: path.stat().st_mtime)
    runs = [_run(path) for path in records]
    served = "is not being served" if online is None else "is being served"
    return "\n\n".join(
        [
            f"The study at {invitation.address} {served}.\nIts fingerprint is {invitation.fingerprint}.",
            text_table(["site", "state", "epsilon left", "for each", "as of"], sites)
            if sites
            else "No site is enrolled.",
            text_table(_RUN_HEADINGS, runs) if runs else "No run yet.",
        ]
    )


def known_budgets(study: Study) -> dict[str, Any]:
    """Return, by site, the `rho` left for each `unit` at the `time` of its last contact with a run."""
    try:
        return json.loads(study.budgets.read_text(encoding="utf-8"))
    except (FileNotFoundError, ValueError):
        return {}


def _left(budget: dict[str, Any] | None) -> list[str]:
    if budget is None:
        return ["told at its first run", "", ""]
    left = f"{epsilon_left(budget['rho'], DEFAULT_DELTA):g}" if budget["rho"] < math.inf else "any"
    return [left, budget["unit"], budget["time"]]


def _run(path: Path) -> list[str]:
    cells = dict.fromkeys(_RUN_HEADINGS, "") | {"folder": f"runs/{path.parent.name}"}
    try:
        record = Record(path)
        cells |= {"run": record.run[:8], "state": _state(record), "round": str(len(record.steps))}
        if (about := record.about) is not None:
            cells["response"] = response_of(about.get("response", ""), about.get("schema"))
            cells["epsilon"] = f"{float((record.cost or about)['epsilon']):g}"
            cells["noise"] = about.get("noise", "coordinator")
            cells["sites"] = listing(list(record.roster.sites), most=4)
    except InputError:
        cells["state"] = "damaged"
    return list(cells.values())


def _state(record: Record) -> str:
    folder = record.path.parent
    if (folder / RESULT).exists():
        return "finished"
    if record.about is None:
        return "awaits approval" if is_held(folder) else "not begun"
    return "running" if is_held(folder) else "unfinished"
