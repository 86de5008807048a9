"""Tables from site files. An error names a file, a column or a line, never a value."""

from __future__ import annotations

import filecmp
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dpqr_torch.errors import InputError
from dpqr_torch.schema import layout_of
from dpqr_torch.sites import Roster, Table, absent, folded, listing, matched, repeated
from dpqr_torch.statistics import Rows
from dpqr_torch.tables.encoding import Encoder
from dpqr_torch.tables.packed import table_name
from dpqr_torch.tables.readers import naming, read_sheet
from dpqr_torch.tables.sheet import Request, suggestion

Auditor = Callable[[Table, Encoder, str], Sequence[str]]
"""Is shown a file's table, its encoder and its response's heading, and returns more reasons to refuse it."""


class _Part(NamedTuple):
    """One file's rows, and the site of each if there is a site column."""

    table: Table
    sites: NDArray[np.object_]


@dataclass(frozen=True)
class SiteFiles:
    """Each file is a site, unless `site_column` says which site each row belongs to.

    An empty `response` stands for the one that the schema names.
    """

    paths: tuple[Path, ...]
    response: str
    site_column: str | None = None
    schema: str | None = None  # as TOML text

    def __post_init__(self) -> None:
        if twice := repeated([str(path.resolve()) for path in self.paths]):
            raise InputError(f"{listing(twice)} is given twice, which would count its rows twice")
        declared = layout_of(self.schema).rules.response.column
        if not (self.response or declared):
            raise InputError("name the response, with --response or in the schema")
        vars(self)["response"] = self.response or declared
        if declared and folded(declared) != folded(self.response):
            raise InputError(f"the response is {self.response!r}, but the schema says {declared!r}")
        if matched([self.response], list(layout_of(self.schema).columns)):
            raise InputError(f"{self.response!r} is the response, so the schema cannot list it as a covariate")
        if self.site_column is not None and folded(self.response) == folded(self.site_column):
            raise InputError(f"{self.response!r} cannot be both the response and the site column")

    def read(self, auditor: Auditor | None = None) -> list[Table]:
        """Return every site's table, or refuse with the problems of all the files."""
        parts, refusals = [], []
        for index, path in enumerate(self.paths):
            try:
                parts.append(self._part(path, str(path) if self.site_column else self._site_name(index), auditor))
            except InputError as error:
                refusals.append(str(error))
        if refusals:
            raise InputError("\n".join(refusals))
        columns = Roster.of([part.table.info for part in parts]).columns
        rows = [part.table.rows(columns) for part in parts]
        self._check_no_copy(rows)
        if self.site_column is None:
            return [part.table for part in parts]
        x, y = np.concatenate([part.x for part in rows]), np.concatenate([part.y for part in rows])
        names, sites = np.unique(np.concatenate([part.sites for part in parts]), return_inverse=True)
        return [Table(name, columns, Rows(x[sites == site], y[sites == site])) for site, name in enumerate(names)]

    def read_file(self, index: int) -> Table:
        """Read one file as one site. The others are not parsed, so only an exact copy among them is found."""
        path = self.paths[index]
        table = self._part(path, self._site_name(index), None).table
        for other in self.paths[:index]:
            with suppress(OSError):  # its own reader will say so
                if table.info.rows > 1 and filecmp.cmp(path, other, shallow=False):
                    raise _copy_error(path, other)
        return table

    def check_some_file_has(self, columns: Sequence[str], purpose: str) -> None:
        """Look through the headers until each of these columns is found."""
        request, seen = Request(layout_of(self.schema), [self.response], header_only=True), list[str]()
        for path in self.paths:
            if not columns:
                return
            with naming(path):
                seen += (header := read_sheet(path, request).header)
            columns = absent(columns, list(matched(columns, header)))
        if columns:
            lines = (f"no file has the column {name!r} for {purpose}. {suggestion(name, seen)}" for name in columns)
            raise InputError("\n".join(lines))

    def _site_name(self, index: int) -> str:
        """Name a site after its file, or by its path where those names repeat."""
        names = [table_name(path) for path in self.paths]
        return (_shortest_tails(self.paths) if repeated(names) else names)[index]

    def _part(self, path: Path, name: str, auditor: Auditor | None) -> _Part:
        layout = layout_of(self.schema)
        with naming(path):
            sheet = read_sheet(path, Request(layout, [self.response], [self.site_column] if self.site_column else []))
            encoder = Encoder(sheet, layout, audit=auditor is not None)
            response = encoder.find(self.response, "the response")
            site = self.site_column and encoder.find(self.site_column, "the site column")
            y = encoder.number(response, layout.rules.response) if response else np.zeros(sheet.rows)
            sites = encoder.names(site) if site else np.zeros(0, object)
            if (sites == "").any():
                encoder.problems.append(f"it has rows with no site in column {self.site_column!r}. Give each its site")
            ends = {sheet.header[0]: slice(1, None), sheet.header[-1]: slice(-1)} if sheet.array is not None else {}
            if response in ends and not (self.schema or site or auditor):  # a slice stays on disk
                x, columns = np.asarray(sheet.array[:, ends[response]]), sheet.header[ends[response]]
            else:
                x, columns = encoder.covariates(without=[heading for heading in (response, site) if heading])
            table = Table(name, columns, Rows(x, y))
            encoder.finish(auditor(table, encoder, response or "") if auditor else ())
        return _Part(table, sites)

    def _check_no_copy(self, rows: Sequence[Rows]) -> None:
        """Find a file that was saved again, in any format. Two sites of one row may be equal by chance."""
        alike: dict[int, list[int]] = {}
        for index, own in enumerate(rows):
            earlier = alike.setdefault(hash(np.nan_to_num(own.y).tobytes()), [])
            for other in earlier if len(own) > 1 else ():
                if all(map(_same, [own.y, *own.x.T], [rows[other].y, *rows[other].x.T])):
                    raise _copy_error(self.paths[index], self.paths[other])
            earlier.append(index)


@np.errstate(all="ignore")
def _same(first: NDArray[np.float64], second: NDArray[np.float64]) -> bool:
    return np.array_equal(first, second, equal_nan=True)


def _copy_error(path: Path, other: Path) -> InputError:
    return InputError(f"{path}: it holds the same rows as {other}, so each would count twice. Leave one of them out")


def _shortest_tails(paths: Sequence[Path]) -> list[str]:
    """Return the same number of last parts of each path, as few as tell them apart."""
    parts, depth = [path.resolve().parts for path in paths], 1
    while repeated(tails := ["/".join(part[-depth:]) for part in parts]):
        depth += 1
    return tails
