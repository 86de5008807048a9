"""`dpqr record`."""

from __future__ import annotations

import argparse
import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dpqr_torch.errors import InputError

if TYPE_CHECKING:
    from dpqr_torch.engine.record import Record

_SHOWN, _WIDTH = 4, 200


def register(commands: Any) -> None:
    parser = commands.add_parser("record", help="show what a run's record says that it released and spent")
    parser.set_defaults(run=run)
    parser.add_argument("file", type=Path, metavar="FILE", help="a record of this release or an earlier one")
    parser.add_argument("--values", action="store_true", help="print the settings and the releases in full")


def run(arguments: argparse.Namespace) -> None:
    from dpqr_torch.engine.record import MADE_BY, Record
    from dpqr_torch.results.summary import printable

    if not arguments.file.exists():
        raise InputError(f"there is no record {arguments.file}")
    if (record := Record(arguments.file)).about is None:
        print(
            printable(f"Run {record.run[:8]} was put to the sites' operators. It has not begun, and has spent nothing.")
        )
        return
    about = dict(record.about)
    try:
        version, state = about.pop(MADE_BY), "finished" if record.finished else "unfinished"
        lines = [f"Run {record.run[:8]} is {state}. Only dpqr-torch {version}, which made it, can resume it."]
        lines += [f"Spent: {_spent(record, about)}"]
    except (AttributeError, KeyError, TypeError, ValueError):
        raise InputError(f"the record {arguments.file} is damaged") from None
    for name, value in about.items():
        if value is not None:
            text = json.dumps(value, ensure_ascii=False)
            lines.append(f"{name}: {text if arguments.values or len(text) <= _WIDTH else text[:_WIDTH] + '...'}")
    lines += ["", f"{len(record.releases)} releases:"]
    for index, release in enumerate(record.releases):
        values = release.ravel().tolist()
        shown = ", ".join(map(repr, values if arguments.values else values[:_SHOWN]))
        more = f", and {len(values) - _SHOWN:,} more" if len(values) > _SHOWN and not arguments.values else ""
        lines.append(f"round {1 + sum(before <= index for _, before in record.steps)}: {shown}{more}")
    print("\n".join(map(printable, lines)))


def _spent(record: Record, about: dict[str, Any]) -> str:
    """A run costs its whole budget from its first release on."""
    if not record.releases:
        return "nothing was released, though a site may have been charged"
    if (cost := record.cost) is None:  # as release 0.1.0 reckoned it
        if (about.get("paper_options") or {}).get("noise_scale") is not None:
            return "the cost of its noise_scale, which each site's ledger holds under this run's name"
        cost = {"epsilon": about["epsilon"], "delta": about["delta"] or min(1e-6, 0.01 / sum(about["sites"].values()))}
    unit = cost.get("unit", "row")
    return f"epsilon = {float(cost['epsilon']):g}, delta = {float(cost['delta']):.3g} for each {unit}"
