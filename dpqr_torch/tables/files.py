"""Tables from numeric CSV files. An error names a file and a column, never a value."""

from __future__ import annotations

import csv
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from dpqr_torch.errors import InputError
from dpqr_torch.sites import Roster, SiteInfo, Table, listing, repeated
from dpqr_torch.tables.arrays import as_table

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class SiteFiles:
    """Each file is a site, unless `site_column` says which site each row belongs to."""

    paths: tuple[Path, ...]
    response: str
    site_column: str | None = None
    schema: str | None = None  # as TOML text

    def __post_init__(self) -> None:
        if twice := repeated([str(path.resolve()) for path in self.paths]):
            raise InputError(f"{listing(twice)} is given twice, which would count its rows twice")
        if self.response == self.site_column:
            raise InputError(f"{self.response!r} cannot be both the response and the site column")

    def read(self) -> list[Table]:
        if self.site_column is None:
            return [self.read_file(index) for index in range(len(self.paths))]
        import pandas as pd

        frames = [self._frame(path) for path in self.paths]
        Roster.of(
            [
                SiteInfo(str(path), len(frame), list(frame.columns))
                for path, frame in zip(self.paths, frames, strict=True)
            ]
        )
        groups = pd.concat(frames).groupby(self.site_column)
        return [self._table(str(name), frame.drop(columns=self.site_column), f"site {name}") for name, frame in groups]

    def read_file(self, index: int) -> Table:
        """Read one file as one site, named by its stem, or by its path where stems repeat."""
        path, distinct = self.paths[index], not repeated([path.stem for path in self.paths])
        return self._table(path.stem if distinct else _shortest_tails(self.paths)[index], self._frame(path), str(path))

    def _frame(self, path: Path) -> pd.DataFrame:
        frame = read_csv(path, self.site_column)
        for role, name in (("response", self.response), ("site column", self.site_column)):
            if name is not None and name not in frame:
                raise InputError(f"{path} has no column {name!r} for the {role}")
        if self.site_column is not None and (frame[self.site_column] == "").any():
            raise InputError(f"{path} has rows with no site in column {self.site_column!r}")
        return frame

    def _table(self, name: str, frame: pd.DataFrame, source: str) -> Table:
        try:
            return as_table(name, frame.drop(columns=self.response), frame[self.response], f"column {self.response!r}")
        except InputError as error:
            raise InputError(f"{source}: {error}") from None


def read_csv(path: Path, text_column: str | None = None) -> pd.DataFrame:
    import pandas as pd

    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            header = next(csv.reader(file), [])
        if twice := repeated(header):
            raise InputError(f"{path} has more than one column named {listing(twice)}")
        with warnings.catch_warnings():
            warnings.simplefilter("error", pd.errors.ParserWarning)
            frame = pd.read_csv(path, index_col=False, low_memory=False)
        if text_column in header:  # read again as it stands: "NA" and "01" are labels
            frame[text_column] = pd.read_csv(path, usecols=[text_column], dtype=str, na_filter=False)[text_column]
        return frame
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except UnicodeError:
        raise InputError(f"cannot read {path}: it is not UTF-8 text") from None
    except pd.errors.EmptyDataError:
        raise InputError(f"cannot read {path}: it is empty") from None
    except (csv.Error, pd.errors.ParserError, pd.errors.ParserWarning):
        raise InputError(f"cannot read {path}: a row has more fields than the header, or an open quote") from None


def _shortest_tails(paths: Sequence[Path]) -> list[str]:
    """Return the same number of last parts of each path, as few as tell them apart."""
    parts, depth = [path.resolve().parts for path in paths], 1
    while repeated(tails := ["/".join(part[-depth:]) for part in parts]):
        depth += 1
    return tails
