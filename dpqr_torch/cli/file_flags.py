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

FORMATS = "CSV, TSV, xlsx, Parquet, Stata, SPSS, SAS or .npy, also in .gz, .bz2, .xz or .zip"
_DESIGN_FLAGS = ("person_column", "max_rows_per_person", "weight_column", "max_weight")


def add_file_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("files", nargs="+", type=Path, metavar="FILE", help=f"a site's table: {FORMATS}")
    add("--response", default="", metavar="COLUMN", help="the column to explain, unless the schema names it")
    add("--site-column", metavar="COLUMN", help="split the rows into sites by this column")
    add("--schema", type=Path, metavar="FILE", help="the public schema, in TOML; without one, all columns are numbers")
    parser.set_defaults(columns=None, ignore=[])


def add_column_flags(parser: argparse.ArgumentParser) -> None:
    """These change the schema, so a command that has them takes its schema from `schema_from`."""
    add = parser.add_argument
    add("--columns", type=column_names, action="extend", metavar="a,b", help="use only these covariates")
    add("--ignore", type=column_names, action="extend", default=[], metavar="a,b", help="leave these columns out")


def add_design_flags(parser: argparse.ArgumentParser) -> None:
    """These change the schema too."""
    add = parser.add_argument_group("the study design").add_argument
    add("--person-column", metavar="COLUMN", help="whose each row is; the guarantee then covers all of a person's rows")
    add("--max-rows-per-person", type=int, metavar="K", help="rows count equally, up to K (default: persons do)")
    add("--weight-column", metavar="COLUMN", help="survey weights, in any unit")
    add("--max-weight", type=float, metavar="W", help="a public bound on the weights (default: found privately)")
    add("--site-effects", action="store_true", help="give each site an intercept of its own")


def schema_from(arguments: argparse.Namespace) -> str | None:
    """Return the text of the schema as the column and design flags change it. It is what every site is sent."""
    from dpqr_torch.schema import layout_of, narrowed, schema_text
    from dpqr_torch.sites import folded

    text, columns = _designed(schema_text(arguments.schema), arguments), arguments.columns
    if columns is None and not arguments.ignore:
        return text
    rules = layout_of(text).rules
    response = folded(arguments.response or rules.response.column or "")
    if response in map(folded, arguments.ignore):
        raise InputError("--ignore names the response")
    taken = {response, *map(folded, rules.design_columns.values())}
    return narrowed(text, columns and [name for name in columns if folded(name) not in taken], arguments.ignore)


def site_files(arguments: argparse.Namespace) -> SiteFiles:
    from dpqr_torch.tables.files import SiteFiles

    files = SiteFiles(tuple(arguments.files), arguments.response, arguments.site_column, schema_from(arguments))
    files.check_some_file_has(arguments.ignore, "--ignore")  # or a slip would leave an identifier in the model
    return files


def check_output(out: Path | None, inputs: Iterable[Path | None]) -> None:
    """Fail before any work if `out` cannot be written, or is an input, a ledger or the like."""
    from dpqr_torch.storage import check_writable, spare_name, stored_kind

    if out is None:
        return
    check_writable(out)
    if out.is_file() and any(path and path.exists() and out.samefile(path) for path in inputs):
        raise InputError(f"the output would overwrite the input file {out}")
    if (kind := stored_kind(out)) == "result":
        print(f"{out} holds an earlier result. If it is replaced, {spare_name(out).name} keeps it.", file=sys.stderr)
    elif kind:
        raise InputError(f"the output would overwrite the {kind} {out}")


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


def _designed(text: str | None, arguments: argparse.Namespace) -> str | None:
    from dpqr_torch.schema import with_design
    from dpqr_torch.settings import check_number, check_whole

    person, rows, weight, bound = (vars(arguments).get(flag) for flag in _DESIGN_FLAGS)
    site_effects = vars(arguments).get("site_effects", False)
    if (person, rows, weight, bound) == (None,) * 4 and not site_effects:
        return text
    return with_design(
        text,
        person=person,
        max_rows=None if rows is None else check_whole("--max-rows-per-person", rows, 1),
        weight=weight,
        max_weight=None if bound is None else check_number("--max-weight", bound),
        site_effects=site_effects,
    )


def column_names(text: str) -> list[str]:
    if not all(names := [name.strip() for name in text.split(",")]):
        raise argparse.ArgumentTypeError("give column names with commas between them")
    return names
