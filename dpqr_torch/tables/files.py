"""Tables from site files. An error names a file, a column or a line, never a value."""

from __future__ import annotations

import filecmp
import itertools
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from dpqr_torch.errors import InputError
from dpqr_torch.schema import layout_of
from dpqr_torch.sites import Roster, Table, absent, folded, listing, matched, repeated
from dpqr_torch.statistics import Rows
from dpqr_torch.tables.design import check_not_identifiers
from dpqr_torch.tables.encoding import Encoder
from dpqr_torch.tables.packed import table_name
from dpqr_torch.tables.persons import person_numbers
from dpqr_torch.tables.readers import naming, read_sheet
from dpqr_torch.tables.sheet import Request, suggestion

_FEW_VALUES = 10


class Auditor(Protocol):
    """Looks at what was read, for the data holder's eyes only."""

    def file(self, table: Table, encoder: Encoder, response: str) -> Sequence[str]:
        """See a file's table, its encoder and its response's heading. Return more reasons to refuse it."""

    def sites(self, tables: Sequence[Table]) -> None:
        """See each site's table, if a column has split the files into sites."""

    def persons(self, by_site: Sequence[NDArray[np.object_]]) -> None:
        """See the keys of each site's persons."""


class _Part(NamedTuple):
    """One file's rows, with the site and the person's key of each if there are such columns."""

    table: Table
    sites: NDArray[np.object_]
    persons: NDArray[np.object_] | None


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
        roles = {"the response": self.response, "the site column": self.site_column}
        named = [(role, name) for role, name in (roles | layout_of(self.schema).rules.design_columns).items() if name]
        for (first, name), (second, other) in itertools.combinations(named, 2):
            if folded(name) == folded(other):
                raise InputError(f"{name!r} cannot be both {first} and {second}")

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
        if self.site_column is not None:
            parts = _by_site(parts, rows, columns)
            check_not_identifiers([part.table.info.rows for part in parts])
        if auditor:
            if self.site_column is not None:
                auditor.sites([part.table for part in parts])
            auditor.persons([part.persons for part in parts if part.persons is not None])
        return [part.table for part in parts]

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
            known, names = [self.response, layout.rules.weight.column], [self.site_column, layout.rules.person.column]
            sheet = read_sheet(path, Request(layout, [*filter(None, known)], [*filter(None, names)]))
            encoder = Encoder(sheet, layout, audit=auditor is not None)
            response = encoder.find(self.response, "the response")
            site = self.site_column and encoder.find(self.site_column, "the site column")
            y = encoder.number(response, layout.rules.response) if response else np.zeros(sheet.rows)
            sites = encoder.names(site) if site else np.zeros(0, object)
            if (sites == "").any():
                encoder.problems.append(f"it has rows with no site in column {self.site_column!r}. Give each its site")
            persons, weights = encoder.persons(), encoder.weights()
            ends = {sheet.header[0]: slice(1, None), sheet.header[-1]: slice(-1)} if sheet.array is not None else {}
            if response in ends and not (self.schema or site or auditor):  # a slice stays on disk
                x, columns = np.asarray(sheet.array[:, ends[response]]), sheet.header[ends[response]]
            else:
                x, columns = encoder.covariates(without=[heading for heading in (response, site) if heading])
            table = Table(name, columns, Rows(x, y, None if persons is None else person_numbers(persons), weights))
            encoder.finish(auditor.file(table, encoder, response or "") if auditor else ())
        return _Part(table, sites, persons)

    def _check_no_copy(self, rows: Sequence[Rows]) -> None:
        """Find a file that was saved again, in any format or order. Two sites of one row may be equal by chance."""
        alike: dict[int, list[int]] = {}
        for index, own in enumerate(rows):
            earlier = alike.setdefault(hash(np.sort(np.nan_to_num(own.y)).tobytes()), [])
            for other in earlier if len(own) > 1 else ():
                if _same(own, rows[other]):
                    raise _copy_error(self.paths[index], self.paths[other])
            earlier.append(index)


def _by_site(files: Sequence[_Part], rows: Sequence[Rows], columns: Sequence[str]) -> list[_Part]:
    """Gather each site's rows from all the files. A person who is in several of them is one person."""
    cells = [(own.x, own.y, own.weights, file.persons, file.sites) for file, own in zip(files, rows, strict=True)]
    whole: list[Any] = [None if column[0] is None else np.concatenate(column) for column in zip(*cells, strict=True)]
    names, site_of_row = np.unique(whole[-1], return_inverse=True)
    parts = []
    for site, name in enumerate(names):
        own: list[Any] = [each if each is None else each[site_of_row == site] for each in whole]
        x, y, weights, keys, sites = own
        persons = None if keys is None else person_numbers(keys)
        parts.append(_Part(Table(name, columns, Rows(x, y, persons, weights)), sites, keys))
    return parts


@np.errstate(all="ignore")
def _same(first: Rows, second: Rows) -> bool:
    """Compare them sorted, unless the responses are so few that sorted rows could be equal by chance."""
    tables = [[rows.y, *rows.x.T] for rows in (first, second)]
    varied = len(np.unique(first.y)) > _FEW_VALUES
    order, other_order = (np.lexsort(columns) if varied else slice(None) for columns in tables)
    return all(np.array_equal(a[order], b[other_order], equal_nan=True) for a, b in zip(*tables, strict=True))


def _copy_error(path: Path, other: Path) -> InputError:
    return InputError(f"{path}: it holds the same rows as {other}, so each would count twice. Leave one of them out")


def _shortest_tails(paths: Sequence[Path]) -> list[str]:
    """Return the same number of last parts of each path, as few as tell them apart."""
    parts, depth = [path.resolve().parts for path in paths], 1
    while repeated(tails := ["/".join(part[-depth:]) for part in parts]):
        depth += 1
    return tails
