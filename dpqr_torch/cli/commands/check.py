"""`dpqr check`."""

from __future__ import annotations

import argparse
from typing import Any

from dpqr_torch.cli.file_flags import add_file_flags, site_files
from dpqr_torch.errors import InputError


def register(commands: Any) -> None:
    parser = commands.add_parser("check", help="show a data holder what is missing, clipped or unknown in their files")
    parser.set_defaults(run=run)
    add_file_flags(parser)


def run(arguments: argparse.Namespace) -> None:
    from dpqr_torch.sites import Roster
    from dpqr_torch.tables.audit import describe_findings

    files, sites, refusals = site_files(arguments), [], []
    print("NOT PRIVATE: these are exact counts and values. Keep them on this machine.")
    for path in files.paths:
        table, encoder = files.audit(path)
        print("\n" + describe_findings(table.info, encoder))
        sites.append(table.info)
        refusals += [f"{path}: {reason}" for reason in encoder.refusals]
    if refusals:
        others = f"\nThere are {len(refusals) - 1} more refusals." if refusals[1:] else ""
        raise InputError(f"a fit would refuse {refusals[0]}{others}")
    Roster.of(sites)
    print("\nReady to fit.")
