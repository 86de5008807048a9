"""`dpqr report`."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

from dpqr_torch.cli.file_flags import check_output, emit
from dpqr_torch.errors import InputError


def register(commands: Any) -> None:
    parser = commands.add_parser("report", help="write a saved result as one HTML page; it spends nothing")
    parser.set_defaults(run=run)
    add = parser.add_argument
    add("result", type=Path, metavar="RESULT", help="what dpqr fit saved")
    add("--out", type=Path, default=Path("report.html"), metavar="FILE", help="the page (default report.html)")
    add("--csv", type=Path, metavar="FILE", help="also write the coefficient table as CSV")


def run(arguments: argparse.Namespace) -> None:
    from dpqr_torch.report.page import render
    from dpqr_torch.report.table import coefficient_csv
    from dpqr_torch.results.result import Result

    result = Result.load(arguments.result)
    for out in (arguments.out, arguments.csv):
        check_output(out, [arguments.result])
    if arguments.csv and arguments.csv.resolve() == arguments.out.resolve():
        raise InputError("--out and --csv must be different files")
    emit(render(result), arguments.out)
    if arguments.csv:
        emit(coefficient_csv(result), arguments.csv)
