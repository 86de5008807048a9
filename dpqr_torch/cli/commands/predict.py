"""`dpqr predict`."""

from __future__ import annotations

import argparse
import sys
from pathlib import Path
from typing import Any

from dpqr_torch.cli.file_flags import FORMATS, check_output, emit


def register(commands: Any) -> None:
    parser = commands.add_parser("predict", help="apply a saved result to a raw file, and write the quantiles as CSV")
    parser.set_defaults(run=run)
    add = parser.add_argument
    add("result", type=Path, metavar="RESULT", help="what dpqr fit saved")
    add("file", type=Path, metavar="FILE", help=FORMATS)
    add("--id", action="append", default=[], metavar="COLUMN", help="copy this column to the output; may be repeated")
    where = parser.add_mutually_exclusive_group().add_argument
    where("--site", metavar="NAME", help="with site effects, the site of all rows (default: the average site)")
    where("--site-column", metavar="COLUMN", help="with site effects, the column that names each row's site")
    add("--out", type=Path, metavar="FILE", help="default: print it")


def run(arguments: argparse.Namespace) -> None:
    from dpqr_torch.results.export import csv_text
    from dpqr_torch.results.result import Result
    from dpqr_torch.schema import layout_of
    from dpqr_torch.tables.cells import as_text
    from dpqr_torch.tables.design import known_sites
    from dpqr_torch.tables.encoding import Encoder
    from dpqr_torch.tables.readers import naming, read_sheet
    from dpqr_torch.tables.sheet import Request

    result = Result.load(arguments.result)
    check_output(arguments.out, [arguments.result, arguments.file])
    layout, terms = layout_of(result.settings.schema), result.roster.columns
    by_site = result.site_effects is not None
    site, column = (arguments.site, arguments.site_column) if by_site else (None, None)
    with naming(arguments.file):
        needed = [*layout.columns, *terms[len(layout.terms) :]]
        request = Request(layout, needed, [*arguments.id, *filter(None, [column])], only_known=True)
        encoder = Encoder(read_sheet(arguments.file, request), layout)
        if column and (heading := encoder.find(column, "the site column")):
            site = encoder.names(heading)
        copied = [heading for name in dict.fromkeys(arguments.id) if (heading := encoder.find(name, "--id"))]
        matrix = encoder.covariates(wanted=terms)[0]
        encoder.finish()
        sites = None if site is None else known_sites(site, len(matrix), list(result.roster.sites))
    if by_site and sites is None:
        print("These are for the average site. --site or --site-column adds a site's own effect.", file=sys.stderr)
    identifiers = [
        [texts[at] for at in rows] for rows, texts in (as_text(encoder.sheet.columns[name]) for name in copied)
    ]
    header = [*copied, *(f"quantile_{level:g}" for level in result.settings.levels)]
    emit(csv_text(header, zip(*identifiers, *result.predict(matrix, sites).T.tolist(), strict=True)), arguments.out)
