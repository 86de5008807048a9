"""What the commands that read and write files share."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from dpqr_torch.errors import InputError

if TYPE_CHECKING:
    from dpqr_torch.tables.files import SiteFiles

FORMATS = "CSV, TSV, xlsx, Parquet, Stata, SAS or .npy"


def add_file_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("files", nargs="+", type=Path, metavar="FILE", help=f"a site's table: {FORMATS}")
    add("--response", default="", metavar="COLUMN", help="the column to explain, unless the schema names it")
    add("--site-column", metavar="COLUMN", help="split the rows into sites by this column")
    add("--schema", type=Path, metavar="FILE", help="the public schema, in TOML; without one, all columns are numbers")


def site_files(arguments: argparse.Namespace) -> SiteFiles:
    from dpqr_torch.schema import schema_text
    from dpqr_torch.tables.files import SiteFiles

    return SiteFiles(tuple(arguments.files), arguments.response, arguments.site_column, schema_text(arguments.schema))


def check_output(out: Path | None, inputs: Iterable[Path | None]) -> None:
    """Fail before any work if `out` cannot be written, or is one of the inputs."""
    from dpqr_torch.storage import check_writable

    if out is not None:
        check_writable(out)
        if out.resolve() in [path.resolve() for path in inputs if path]:
            raise InputError(f"the output would overwrite the input file {out}")


def emit(text: str, out: Path | None) -> None:
    """Write `text` as UTF-8 to the file, or to standard output if there is none."""
    from dpqr_torch.storage import write_whole

    if out is None:
        sys.stdout.buffer.write(text.encode())
        return
    try:
        write_whole(out, text)
    except OSError as error:
        raise InputError(f"cannot write {out}: {error.strerror}") from None
    print(f"Saved to {out}")
