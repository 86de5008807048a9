"""Tables from site files. An error names a file and a column, never a value."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dpqr_torch.errors import InputError
from dpqr_torch.schema import label, layout_of
from dpqr_torch.sites import Roster, Table, folded, listing, matched, repeated, tidy
from dpqr_torch.statistics import Rows
from dpqr_torch.tables.cells import distinct
from dpqr_torch.tables.encoding import Encoder
from dpqr_torch.tables.readers import naming, open_array, read_sheet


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

    def read(self) -> list[Table]:
        if self.site_column is None:
            return [self.read_file(index) for index in range(len(self.paths))]
        parts = [self._part(path, str(path)) for path in self.paths]
        columns = Roster.of([part.table.info for part in parts]).columns
        rows = [part.table.rows(columns) for part in parts]
        x, y = np.concatenate([part.x for part in rows]), np.concatenate([part.y for part in rows])
        labels = np.concatenate([part.sites for part in parts])
        spellings: dict[str, list[str]] = {}
        for spelling in sorted(set(labels)):
            spellings.setdefault(folded(spelling), []).append(spelling)
        members = {same[0]: np.isin(labels, same) for same in spellings.values()}
        return [Table(name, columns, Rows(x[inside], y[inside])) for name, inside in members.items()]

    def read_file(self, index: int) -> Table:
        """Read one file as one site, named by its stem, or by its path where stems repeat."""
        path, distinct = self.paths[index], not repeated([path.stem for path in self.paths])
        return self._part(path, path.stem if distinct else _shortest_tails(self.paths)[index]).table

    def audit(self, path: Path) -> tuple[Table, Encoder]:
        """Read one file as a fit would, and return what was found in it, for its holder alone."""
        with naming(path):
            encoder = self._encoder(path, audit=True)
            return self._encoded(encoder, path, str(path)).table, encoder

    def _part(self, path: Path, name: str) -> _Part:
        with naming(path):
            return self._encoded(self._encoder(path, audit=False), path, name)

    def _encoder(self, path: Path, audit: bool) -> Encoder:
        layout = layout_of(self.schema)
        return Encoder(read_sheet(path, [self.response], layout.rules), layout, audit)

    def _encoded(self, encoder: Encoder, path: Path, name: str) -> _Part:
        header = list(encoder.sheet.columns)
        roles = {self.response: "response", **({self.site_column: "site column"} if self.site_column else {})}
        found = matched(list(roles), header)
        for column, role in roles.items():
            if column not in found:
                raise InputError(f"it has no column {column!r} for the {role}")
        y = encoder.response(self.response, encoder.sheet.columns[found[self.response]])
        sites = np.zeros(0, object)
        if self.site_column:
            positions, values = distinct(encoder.sheet.columns[found[self.site_column]])
            sites = np.array([tidy(label(value)) for value in values], object)[positions]
            if (sites == "").any():
                raise InputError(f"it has rows with no site in column {self.site_column!r}")
        elif path.suffix.lower() == ".npy" and not (self.schema or encoder.audit):
            array, at = open_array(path), header.index(found[self.response])
            if array.ndim == 2 and array.dtype.kind in "biuf" and at in (0, len(header) - 1):
                others = slice(1, None) if at == 0 else slice(at)  # a slice stays on disk
                return _Part(Table(name, header[others], Rows(np.asarray(array[:, others]), y)), sites)
        x, columns = encoder.covariates(without=found.values())
        return _Part(Table(name, columns, Rows(x, y)), sites)


def _shortest_tails(paths: Sequence[Path]) -> list[str]:
    """Return the same number of last parts of each path, as few as tell them apart."""
    parts, depth = [path.resolve().parts for path in paths], 1
    while repeated(tails := ["/".join(part[-depth:]) for part in parts]):
        depth += 1
    return tails
