"""The outcome of a run, and its JSON form. It holds public and released values only."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from dpqr_torch.errors import InputError
from dpqr_torch.privacy.ledger import Ledger, Release
from dpqr_torch.results.covariance import Covariance
from dpqr_torch.results.intervals import Intervals
from dpqr_torch.results.quality import Quality
from dpqr_torch.schema import layout_of, without_cubes
from dpqr_torch.settings import Settings
from dpqr_torch.sites import Roster
from dpqr_torch.statistics.rows import Array, Floats, Indices, to_numpy
from dpqr_torch.storage import parse_stored, write_stored

if TYPE_CHECKING:
    from dpqr_torch.privacy.gate import Gate

VERSION = 3


@dataclass(frozen=True)
class Findings:
    """What the protocol ends with: a row for each level, in the data's units. Predictions read a gap as `fill`.

    Attributes:
        complete: By site, the released share of its rows or persons that the fit could use.
        complete_error: The deviation of the noise in `complete`.
        site_errors: The standard error of each site effect. It is infinite for a site that is too small to
            estimate, whose effect is then 0.
        set_aside: Why a term could not be estimated. Its coefficient is 0.
        ranges: For each term, a low, a middle and a high value that occur: roughly its 5%, 50% and 95% points.
            NaN is unknown.
    """

    intercept: Floats
    slopes: Floats
    fill: Floats
    intervals: tuple[Intervals, ...]
    quality: tuple[Quality, ...]
    site_effects: Floats | None
    covariance: Covariance | None = None
    complete: Floats | None = None
    complete_error: Floats | None = None
    site_errors: Floats | None = None
    set_aside: Mapping[str, str] = field(default_factory=dict)
    ranges: Floats | None = None


@dataclass(frozen=True)
class Result:
    """`intercept` and `slopes` have a row for each level, and so has `intervals` if there was inference.

    So have `quality`, except in a result of format 1, and `site_effects` if they were asked for, with
    an entry for each site of the roster. `rounds` counts the greeting too. `response` is the name that
    the command line gave, if any. `Findings` describes the fields after it, which formats 1 and 2 lack.
    """

    settings: Settings
    roster: Roster
    intercept: Floats
    slopes: Floats
    fill: Floats
    ledger: Ledger
    rounds: int
    warnings: tuple[str, ...]
    intervals: tuple[Intervals, ...] = ()
    quality: tuple[Quality, ...] = ()
    site_effects: Floats | None = None
    response: str = ""
    covariance: Covariance | None = None
    complete: Floats | None = None
    complete_error: Floats | None = None
    site_errors: Floats | None = None
    set_aside: Mapping[str, str] = field(default_factory=dict)
    ranges: Floats | None = None

    def __post_init__(self) -> None:
        vars(self).update(intervals=tuple(level.without(self.set_aside) for level in self.intervals))

    @classmethod
    def of(cls, settings: Settings, roster: Roster, fit: Findings, gate: Gate, warnings: list[str]) -> Result:
        unseeded = replace(settings, random_state=None)  # the seed would let a reader remove the noise
        return cls(unseeded, roster, ledger=gate.ledger, rounds=gate.round + 1, warnings=tuple(warnings), **vars(fit))

    def predict(self, matrix: Array, sites: Indices | None = None) -> Floats:
        """Return a column for each level from encoded rows, never crossing, in the response's own unit.

        `sites` holds each row's position in the roster. Without it, a row is at the average site.
        """
        used = np.flatnonzero(self.slopes.any(0))
        x = to_numpy(matrix[:, used])
        with np.errstate(over="ignore"):
            fitted = np.where(np.isfinite(x), x, self.fill[used]) @ self.slopes[:, used].T + self.intercept
            if sites is not None and self.site_effects is not None:
                fitted += self.site_effects.T[sites]
        return self.in_own_unit(np.sort(fitted)[:, np.argsort(np.argsort(self.settings.levels))])

    @np.errstate(over="ignore")
    def in_own_unit(self, fitted: Floats) -> Floats:
        """Undo the response's transform, and keep within its censoring limits."""
        response = layout_of(self.settings.schema).rules.response
        restored = response.restored(fitted)
        return restored.clip(response.censored[0], response.censored[1]) if response.censored else restored

    def save(self, path: str | os.PathLike[str]) -> None:
        fields = asdict(self)
        del fields["settings"]["random_state"]
        write_stored(Path(path), "result", VERSION, _plain(fields), indent=1, private=False)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Result:
        try:
            fields = parse_stored(Path(path).read_bytes(), Path(path), "result", VERSION, oldest=1)
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}") from None
        try:
            return cls._from_fields(fields)
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"{path} is damaged: {type(error).__name__}: {error}") from None

    @classmethod
    def _from_fields(cls, fields: dict[str, Any]) -> Result:
        if "\n" not in (fields["settings"].get("schema") or "\n"):  # it would be taken for a path
            raise ValueError("the schema is not TOML text")
        schema = without_cubes(fields["settings"].get("schema"))
        settings = Settings.from_dict(_with_floats(fields["settings"], "epsilon") | {"schema": schema})
        roster = Roster(
            **{
                **fields["roster"],
                "sites": dict(fields["roster"]["sites"]),
                "columns": tuple(fields["roster"]["columns"]),
            }
        )
        ledger = _with_floats(fields["ledger"], "epsilon", "rho")
        ledger["releases"] = [Release(**_with_floats(release, "rho")) for release in ledger["releases"]]
        levels, columns = len(settings.levels), len(roster.columns)
        sites, covariance = len(roster.sites), fields.get("covariance")

        def optional(name: str, *shape: int) -> Floats | None:
            return None if fields.get(name) is None else np.array(fields[name], float).reshape(shape)

        return cls(
            settings,
            roster,
            np.array(fields["intercept"], float).reshape(levels),
            np.array(fields["slopes"], float).reshape(levels, columns),
            np.array(fields["fill"], float).reshape(columns),
            Ledger(**ledger),
            fields["rounds"],
            tuple(fields["warnings"]),
            tuple(map(Intervals.from_fields, fields.get("intervals", ()))),
            tuple(
                Quality(**_with_floats(each, "gain", "gain_error", "share_below")) for each in fields.get("quality", ())
            ),
            optional("site_effects", levels, sites),
            str(fields.get("response", "")),
            None if covariance is None else Covariance.from_fields(covariance),
            optional("complete", sites),
            optional("complete_error", sites),
            optional("site_errors", levels, sites),
            dict(fields.get("set_aside", {})),
            optional("ranges", columns, 3),
        )


def _plain(value: Any) -> Any:
    """Turn arrays into lists, and infinity and NaN, which JSON lacks, into the strings "inf" and "nan"."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [_plain(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def _with_floats(fields: dict[str, Any], *names: str) -> dict[str, Any]:
    return {**fields, **{name: float(fields[name]) for name in names}}
