"""The keys of a schema's TOML file, and the checks on each."""

from __future__ import annotations

import datetime
import itertools
import math
import re
import tomllib
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal, Self

import numpy as np
import tomli_w
from numpy.typing import ArrayLike, NDArray
from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from dpqr_torch.errors import InputError
from dpqr_torch.sites import folded, listing, repeated

VERSION = 1
MOST_ROWS_PER_PERSON = 10**9

Code = str | int | float
_Name = Annotated[str, Field(min_length=1)]
_EPOCH = datetime.date(1970, 1, 1)
_FOR_NUMBERS = ("bounds", "transform", "centre", "scale", "date", "knots", "bands")
_Limits = Annotated[list[Annotated[float, Field(allow_inf_nan=True)]], Field(min_length=2, max_length=2)]
_UNLIMITED = -math.inf, math.inf


class _Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)


class Numeric(_Section):
    """How a number is cleaned: missing codes, then bounds, then the transform."""

    missing: list[Code] | None = None
    bounds: _Limits | None = None
    transform: Literal["log1p", "log"] | None = None
    label: _Name | None = None

    @model_validator(mode="after")
    def _bounds_fit(self) -> Self:
        if self.bounds and not self.bounds[0] < self.bounds[1]:
            raise ValueError("bounds must be [lowest, highest]")
        if self.bounds and self.bounds[0] <= self.floor and self.transform:
            raise ValueError(f"the lower bound must be above {self.floor:g} for {self.transform}")
        return self

    @property
    def floor(self) -> float:
        """The transform is defined above this."""
        return {"log1p": -1.0, "log": 0.0, None: -math.inf}[self.transform]

    def transformed(self, values: ArrayLike) -> NDArray[np.float64]:
        values = np.asarray(values, float)
        return {"log1p": np.log1p, "log": np.log}[self.transform](values) if self.transform else values

    def restored(self, values: ArrayLike) -> NDArray[np.float64]:
        """Undo the transform."""
        values = np.asarray(values, float)
        return {"log1p": np.expm1, "log": np.exp}[self.transform](values) if self.transform else values

    def transformed_limits(self, limits: Sequence[float] | None) -> tuple[float, float]:
        ends = np.array(limits or _UNLIMITED)
        ends[np.isfinite(ends)] = self.transformed(ends[np.isfinite(ends)])
        return float(ends[0]), float(ends[1])


class Response(Numeric):
    """A value at a limit of `censored` stands for that or beyond."""

    column: _Name | None = None
    censored: _Limits | None = None

    @model_validator(mode="after")
    def _censoring_fits(self) -> Self:
        if self.censored and not self.censored[0] < self.censored[1]:
            raise ValueError("censored must be [lowest, highest], with -inf or inf for a side that has no limit")
        lowest, highest = self.bounds or _UNLIMITED
        for limit in filter(math.isfinite, self.censored or ()):
            if limit <= self.floor:
                raise ValueError(f"a censoring limit must be above {self.floor:g} for {self.transform}")
            if not lowest <= limit <= highest:
                raise ValueError("a censoring limit must lie within the bounds")
        return self


class Person(_Section):
    """The column that says whose each row is. `max_rows` stands for `max_rows_per_person`."""

    column: _Name | None = None
    max_rows: Annotated[int, Field(ge=1, le=MOST_ROWS_PER_PERSON)] | None = None
    missing: list[Code] | None = None


class Weight(_Section):
    """The column of survey weights. `max` stands for `max_weight`."""

    column: _Name | None = None
    max: Annotated[float, Field(gt=0)] | None = None
    missing: list[Code] | None = None


class Column(Numeric):
    """A category if it has `levels`, the first of which is the reference. Otherwise a number.

    With the strptime pattern of a `date`, that number is the days from `since`. `knots` make a curve of the
    number, and `bands` cut it into a category.
    """

    levels: Annotated[list[Code], Field(min_length=2)] | None = None
    fill: Code | None = None
    centre: float | None = None
    scale: float | None = None
    date: _Name | None = None
    since: datetime.date = _EPOCH
    knots: Annotated[list[float], Field(min_length=3)] | None = None
    bands: Annotated[list[float], Field(min_length=1)] | None = None

    @property
    def level_names(self) -> list[str]:
        """The names of a category's levels or of the bands, the reference first. A number has none."""
        if not self.bands:
            return [label(level) for level in self.levels or ()]
        cuts = [label(cut) for cut in self.bands]
        between = [f"{low} to {high}" for low, high in itertools.pairwise(cuts)]
        return [f"under {cuts[0]}", *between, f"{cuts[-1]} or more"]

    @model_validator(mode="after")
    def _date_is_a_pattern(self) -> Self:
        if self.date is None and self.since != _EPOCH:
            raise ValueError("since needs date")
        if self.date is not None and not _keeps_the_year(self.date):
            raise ValueError('date must be a pattern with a year in it, such as "%Y-%m-%d" or "%d/%m/%Y"')
        return self

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        if self.levels:
            keys = [folded(level) if isinstance(level, str) else label(level) for level in self.levels]
            if twice := repeated(keys):
                raise ValueError(f"the level {listing(twice)} is listed twice")
            if numeric := [key for key in _FOR_NUMBERS if vars(self)[key] is not None]:
                raise ValueError(f"a column with levels cannot have {numeric[0]}")
            if self.fill is not None and self.fill not in self.levels:
                raise ValueError("fill must be one of the levels")
        elif isinstance(self.fill, str) or (self.fill is not None and self.fill <= self.floor):
            raise ValueError("fill must be a number that the transform accepts")
        if (self.centre is None) != (self.scale is None):
            raise ValueError("give both centre and scale, or neither")
        if self.scale is not None and not 1e-100 <= self.scale <= 1e100:
            raise ValueError("scale must be positive, between 1e-100 and 1e100")
        return self

    @model_validator(mode="after")
    def _points_fit(self) -> Self:
        points = self.knots or self.bands
        if points is None:
            return self
        key = "knots" if self.knots else "bands"
        if self.knots and self.bands:
            raise ValueError("give knots or bands, not both")
        if self.scale is not None:
            raise ValueError(f"a column with {key} cannot have centre and scale")
        if self.bands and self.transform:
            raise ValueError("a column with bands cannot have transform")
        if points[0] <= self.floor:
            raise ValueError(f"the knots must be above {self.floor:g} for {self.transform}")
        if max(map(abs, points)) > 1e50 or np.diff(self.transformed(points)).min(initial=1) < 1e-50:
            raise ValueError(f"{key} must rise from one to the next, and be of ordinary size")
        lowest, highest = self.bounds or _UNLIMITED
        if points[0] < lowest or points[-1] > highest:
            raise ValueError(f"the {key} must lie within the bounds")
        if self.bands and points[0] == lowest:
            raise ValueError("the first of the bands must be above the lower bound, or no value would lie under it")
        return self


class Rules(_Section):
    """The TOML file, checked. docs/schema.md describes each key."""

    version: int = VERSION
    missing: list[Code] = []
    ignore: list[_Name] = []
    keep: list[_Name] = []
    interactions: list[Annotated[list[_Name], Field(min_length=2)]] = []
    undeclared: Literal["numeric", "ignore"] = "numeric"
    unreadable: Literal["refuse", "missing"] = "refuse"
    decimal: Literal[".", ","] | None = None
    encoding: _Name | None = None
    sheet: _Name | None = None
    site_effects: bool = False
    response: Response = Response()
    person: Person = Person()
    weight: Weight = Weight()
    columns: dict[_Name, Column] = {}

    @model_validator(mode="after")
    def _encoding_exists(self) -> Self:
        try:
            "".encode(self.encoding or "ascii")
        except LookupError:
            raise ValueError(f"there is no encoding named {self.encoding!r}") from None
        return self

    @property
    def design_columns(self) -> dict[str, str]:
        """The person column and the weight column, as far as they are named, by their roles."""
        roles = {"the person column": self.person.column, "the weight column": self.weight.column}
        return {role: name for role, name in roles.items() if name}


_SECTIONS: dict[str | int, type[_Section]] = {
    "columns": Column,
    "response": Response,
    "person": Person,
    "weight": Weight,
}


def label(code: Code) -> str:
    return str(int(code)) if isinstance(code, float) and code.is_integer() else str(code)


def toml_value(value: Code | Sequence[Code]) -> str:
    """Return a value as a schema would have it, on one line."""
    if isinstance(value, Code):
        return tomli_w.dumps({"a": value}).removeprefix("a = ").strip()
    return f"[{', '.join(map(toml_value, value))}]"


def _keeps_the_year(pattern: str) -> bool:
    sample = datetime.datetime(2004, 5, 6, tzinfo=datetime.UTC)
    try:
        return datetime.datetime.strptime(sample.strftime(pattern), pattern).year == sample.year
    except (ValueError, re.error):
        return False


def checked_rules(declaration: str | Mapping[str, Any]) -> Rules:
    if not isinstance(declaration, str | Mapping):
        raise InputError("a Schema takes TOML text or a mapping. For a file, use Schema.load")
    try:
        fields = tomllib.loads(declaration) if isinstance(declaration, str) else dict(declaration)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"the schema is not TOML: {error}") from None
    if fields.get("version", VERSION) != VERSION:
        raise InputError(f"the schema has version {fields['version']!r}, and this dpqr-torch reads version {VERSION}")
    try:
        return Rules.model_validate(fields)
    except ValidationError as error:
        first = error.errors()[0]
        place, reason = list(first["loc"]), first["msg"].removeprefix("Value error, ")
        if first["type"] == "extra_forbidden":
            known = Rules if len(place) == 1 else _SECTIONS[place[0]]
            reason = f"unknown key. The keys here are {', '.join(known.model_fields)}"
        elif place[-1:] == ["str"]:  # the first of the types that a Code may have
            place, reason = place[:-1], "Input should be a number or text in quotes"
        where = " at " + ".".join(map(str, place)) if place else ""
        raise InputError(f"the schema is wrong{where}: {reason}") from None
