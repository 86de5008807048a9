"""Sites: what each tells the server about itself, and the table that it keeps."""

from __future__ import annotations

import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

from dpqr_torch.errors import InputError
from dpqr_torch.statistics import Rows

_INVISIBLE = dict.fromkeys(map(ord, "\N{ZERO WIDTH SPACE}\N{ZERO WIDTH NO-BREAK SPACE}\N{SOFT HYPHEN}"))
_TYPED = {
    **dict.fromkeys([0x2018, 0x2019], "'"),
    **dict.fromkeys([0x201C, 0x201D], '"'),
    **dict.fromkeys([*range(0x2010, 0x2015), 0x2212], "-"),
    **{0xFEE0 + code: chr(code) for code in range(0x21, 0x7F)},  # full-width letters and digits
}


@dataclass(frozen=True)
class SiteInfo:
    """A site's public facts. If its `unit` is "person", `rows` counts persons, and its rows are not public."""

    name: str
    rows: int
    columns: Sequence[str]
    unit: str = "row"
    weighted: bool = False


@dataclass(frozen=True)
class Roster:
    """The sites of a run with their counts of units, ordered by name, and the order of the columns.

    Attributes:
        noise_multiple: The variance of the sites' total noise, over the least that the guarantee needs. None
            means that all m sites hold each other's cards, which gives m / (m - 1) from three sites on, else m.
        site_sums: Whether the sites answer requests for sums by site.
    """

    sites: dict[str, int]
    columns: tuple[str, ...]
    unit: str = "row"
    weighted: bool = False
    noise_multiple: float | None = None
    site_sums: bool = True

    @property
    def rows(self) -> int:
        return sum(self.sites.values())

    @classmethod
    def of(cls, sites: Sequence[SiteInfo]) -> Roster:
        """Check that the sites fit together. The first by name sets the order of the columns."""
        if not sites:
            raise InputError("there are no sites")
        if twice := repeated([site.name for site in sites]):
            raise InputError(f"more than one site is named {listing(twice)}")
        first, *others = ordered = sorted(sites, key=lambda site: site.name)
        for site in others:
            for has, lacks in ((first, site), (site, first)):
                if missing := absent(has.columns, list(matched(has.columns, lacks.columns))):
                    raise InputError(
                        f"the sites' columns differ: {lacks.name!r} lacks {listing(missing)}, which {has.name!r} has"
                    )
            if (site.unit, site.weighted) != (first.unit, first.weighted):
                differing = "a person column" if site.unit != first.unit else "survey weights"
                raise InputError(f"only one of the sites {first.name!r} and {site.name!r} has {differing}")
        if empty := [site.name for site in ordered if site.rows < 1]:
            raise InputError(f"there are no rows at site {listing(empty)}")
        return cls({site.name: site.rows for site in ordered}, tuple(first.columns), first.unit, first.weighted)


class Table:
    """One site's numeric covariates and response, with the covariates' names."""

    def __init__(self, name: str, columns: Sequence[str], rows: Rows) -> None:
        units = len(rows) if rows.persons is None else len(set(rows.persons.tolist()))
        unit = "row" if rows.persons is None else "person"
        self.info = SiteInfo(name, units, tuple(columns), unit, rows.weights is not None)
        self._rows = rows

    def rows(self, columns: Sequence[str]) -> Rows:
        """Return the rows with their columns in this order."""
        if tuple(columns) != self.info.columns:
            position = {name: index for index, name in enumerate(self.info.columns)}
            own = matched(columns, self.info.columns)
            x = self._rows.x[:, [position[own[name]] for name in columns]]
            self._rows = Rows(x, self._rows.y, self._rows.persons, self._rows.weights)
            self.info = replace(self.info, columns=tuple(columns))
        return self._rows.held_by([self.info.name])


def tidy(text: str) -> str:
    """Drop stray and invisible spaces, and compose accents."""
    return " ".join(unicodedata.normalize("NFC", text.translate(_INVISIBLE)).split())


def folded(text: str) -> str:
    """Return the form in which names and levels are compared."""
    return tidy(text).translate(_TYPED).casefold()


def matched(wanted: Sequence[str], present: Sequence[str]) -> dict[str, str]:
    """Pair each wanted name with itself, or else with the only other that differs in case or spaces alone."""
    exact = set(wanted) & set(present)
    spare: dict[str, list[str]] = {}
    for name in present:
        if name not in exact:
            spare.setdefault(folded(name), []).append(name)
    pairs = {name: [name] if name in exact else spare.pop(folded(name), []) for name in wanted}
    return {name: found[0] for name, found in pairs.items() if len(found) == 1}


def repeated(names: Sequence[str]) -> list[str]:
    return [name for name, count in Counter(names).items() if count > 1]


def absent(wanted: Sequence[str], present: Sequence[str]) -> list[str]:
    known = set(present)
    return [name for name in wanted if name not in known]


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def listing(names: Sequence[str], most: int = 8) -> str:
    shown = ", ".join(map(repr, names[:most]))
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"
