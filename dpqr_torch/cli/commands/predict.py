"""`dpqr predict`."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

from dpqr_torch.cli.file_flags import FORMATS, check_output, emit
from dpqr_torch.errors import InputError


def register(commands: Any) -> None:
    parser = commands.add_parser("predict", help="apply a saved result to a raw file, and write the quantiles as CSV")
    parser.set_defaults(run=run)
    add = parser.add_argument
    add("result", type=Path, metavar="RESULT", help="what dpqr fit saved")
    add("file", type=Path, metavar="FILE", help=FORMATS)
    add("--id", action="append", default=[], metavar="COLUMN", help="copy this column to the output; may be repeated")
    add("--out", type=Path, metavar="FILE", help="default: print it")


def run(arguments: argparse.Namespace) -> None:
    from dpqr_torch.results.export import csv_text
    from dpqr_torch.results.result import Result
    from dpqr_torch.schema import layout_of
    from dpqr_torch.sites import absent, listing, matched
    from dpqr_torch.tables.encoding import Encoder
    from dpqr_torch.tables.readers import naming, read_sheet

    result = Result.load(arguments.result)
    check_output(arguments.out, [arguments.result, arguments.file])
    layout, terms = layout_of(result.settings.schema), result.roster.columns
    with naming(arguments.file):
        sheet = read_sheet(arguments.file, [*layout.columns, *terms[len(layout.terms) :]], layout.rules)
        copied = matched(arguments.id, list(sheet.columns))
        if lacking := absent(arguments.id, list(copied)):
            raise InputError(f"it has no column {listing(lacking)} for --id")
        fitted = result.predict(Encoder(sheet, layout).covariates(wanted=terms)[0])
    labels = [sheet.columns[name].astype(object).fillna("").tolist() for name in copied.values()]
    header = [*copied.values(), *(f"quantile_{level:g}" for level in result.settings.levels)]
    emit(csv_text(header, zip(*labels, *fitted.T.tolist(), strict=True)), arguments.out)
