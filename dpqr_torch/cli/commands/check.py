"""`dpqr check`."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING, Any

from dpqr_torch.cli.file_flags import add_column_flags, add_design_flags, add_file_flags, site_files
from dpqr_torch.errors import InputError

if TYPE_CHECKING:
    from dpqr_torch.sites import Table
    from dpqr_torch.tables.files import SiteFiles


def register(commands: Any) -> None:
    parser = commands.add_parser(
        "check", help="show a data holder how many rows are complete, and what costs the others"
    )
    parser.set_defaults(run=run)
    add_file_flags(parser)
    add_column_flags(parser)
    add_design_flags(parser)


def run(arguments: argparse.Namespace) -> None:
    report(site_files(arguments))


def report(files: SiteFiles) -> None:
    """Print what reading does to these files, and refuse them if a fit would refuse or misread them."""
    from dpqr_torch.results.summary import printable
    from dpqr_torch.tables.audit import Audit

    audit = Audit(_show)
    print("NOT PRIVATE: these are exact counts and values. Keep them on this machine.")
    try:
        files.read(audit)
    except InputError as error:
        if not str(error).startswith(tuple(f"{path}:" for path in files.paths)):
            raise  # it is about the sites together
        raise InputError(f"a fit would {'refuse or misread' if audit.misleads else 'refuse'} {error}") from None
    if audit.by_site:
        print("\nBy site:")
        print(*(printable(f"- {name}: {own.headline}") for name, own in audit.by_site.items()), sep="\n")
    if audit.doubts:
        print("\nA fit would run, but first make sure that these are as you expect:")
        print(*(printable(f"- {doubt}") for doubt in audit.doubts), sep="\n")
    else:
        print("\nReady to fit.")


def _show(table: Table, rows: int, counts: list[list[str]], notes: list[str]) -> None:
    from dpqr_torch.results.summary import printable, text_table
    from dpqr_torch.sites import counted

    site = table.info
    persons = f" of {counted(site.rows, 'person')}" * (site.unit == "person")
    columns = counted(len(site.columns), "column")
    print(f"\n{printable(site.name)}: {counted(rows, 'row')}{persons}, and {columns} for the model")
    if counts:
        print(text_table(["column", "missing", "clipped", "unknown"], counts))
    print(*map(printable, notes), sep="\n")
