"""`dpqr schema`."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

from dpqr_torch.cli.file_flags import FORMATS, check_output, column_names, emit
from dpqr_torch.errors import InputError


def register(commands: Any) -> None:
    parser = commands.add_parser("schema", help="draft a schema from a file's header and labels, never its rows")
    parser.set_defaults(run=run)
    add = parser.add_argument
    add("file", type=Path, metavar="FILE", help=FORMATS)
    add("--response", default="", metavar="COLUMN", help="the column to explain; it also finds a header below a title")
    add("--columns", type=column_names, action="extend", metavar="a,b", help="draft only these covariates")
    add("--person-column", metavar="COLUMN", help="the column that says whose each row is")
    add("--weight-column", metavar="COLUMN", help="the column of survey weights")
    add("--sheet", metavar="NAME", help="the worksheet, if several fit")
    add("--out", type=Path, metavar="FILE", help="a new file for the draft (default: print it)")


def run(arguments: argparse.Namespace) -> None:
    from dpqr_torch.tables.draft import draft_schema

    check_output(arguments.out, [arguments.file])
    if arguments.out is not None and arguments.out.exists():
        raise InputError(f"{arguments.out} exists, and a draft would replace what was declared in it")
    roles = {"response": arguments.response, "person": arguments.person_column, "weight": arguments.weight_column}
    named = {role: name for role, name in roles.items() if name}
    emit(draft_schema(arguments.file, named, arguments.sheet, arguments.columns), arguments.out)
