"""The public schema: what each column means. Nothing in it is ever read from the rows."""

from __future__ import annotations

import datetime
import hashlib
import itertools
import math
import os
import re
import tomllib
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
import tomli_w
from numpy.typing import ArrayLike, NDArray
from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from dpqr_torch.errors import InputError
from dpqr_torch.sites import folded, listing, matched, repeated

VERSION = 1
MOST_TERMS = 200_000  # columns after levels and interactions are expanded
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


@dataclass(frozen=True)
class Term:
    """One column of the model: the product of its `factors`, each a column and perhaps a position.

    The position is that of a level, a band or a knot. `centre` and `scale` are NaN unless they were declared.
    An `indicator` can only be 0 or 1.
    """

    name: str
    factors: tuple[tuple[str, int | None], ...]
    centre: float = math.nan
    scale: float = math.nan
    indicator: bool = False

    def times(self, other: Term) -> Term:
        """The centre and scale are those of a product of independent variables."""
        scale = math.hypot(self.scale * other.scale, self.centre * other.scale, other.centre * self.scale)
        name, factors = f"{self.name}:{other.name}", self.factors + other.factors
        return Term(name, factors, self.centre * other.centre, scale, self.indicator and other.indicator)

    @property
    def sources(self) -> tuple[str, ...]:
        """The columns that it is made of."""
        return tuple(name for name, _ in self.factors)


class Schema:
    """What all sites agree on in public: the response, levels, bounds, missing codes, persons and weights.

    Args:
        declaration: TOML text, or a mapping of the same shape. `Schema.load` reads a file.

    Example:
        >>> schema = Schema({"columns": {"age": {"bounds": [0, 85]}, "sex": {"levels": ["f", "m"]}}})
        >>> Schema(schema.to_toml()) == schema
        True
    """

    def __init__(self, declaration: str | Mapping[str, Any]) -> None:
        self._rules = rules = _checked(declaration)
        self._columns = dict(rules.columns)
        spelling = {folded(name): name for name in self._columns}
        for name in itertools.chain(*rules.interactions, rules.keep):
            if spelling.setdefault(folded(name), name) == name:
                self._columns.setdefault(name, Column())
        roles = [*self._columns, *rules.ignore, *filter(None, [rules.response.column])]
        if twice := repeated([folded(name) for name in roles]):
            raise InputError(f"the schema gives {listing(twice)} more than one role: response, covariate or ignored")
        modelled = [*self._columns, *filter(None, [rules.response.column])]
        if twice := repeated([folded(name) for name in [*modelled, *rules.design_columns.values()]]):
            raise InputError(
                f"the schema makes {listing(twice)} the person or weight column, and gives it another role"
            )
        groups = [[spelling[folded(name)] for name in group] for group in rules.interactions]
        self._terms = _expanded(self._columns, groups)
        kept = {spelling[folded(name)] for name in rules.keep}
        self._kept = [j for j, term in enumerate(self._terms) if len(term.factors) == 1 and term.factors[0][0] in kept]

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Schema:
        """Read a TOML file."""
        try:
            data = Path(path).read_bytes()
            return cls(data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"))
        except OSError as error:
            raise InputError(f"cannot read the schema {path}: {error.strerror}") from None
        except UnicodeError:
            raise InputError(f"cannot read the schema {path}: save it as UTF-8") from None
        except InputError as error:
            raise InputError(f"{path}: {error}") from None

    def to_toml(self) -> str:
        """Return the schema as TOML, without comments, and the same for any layout."""
        return tomli_w.dumps({"version": VERSION, **self._rules.model_dump(exclude_defaults=True)})

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Schema) and self.to_toml() == other.to_toml()

    def __hash__(self) -> int:
        return hash(self.to_toml())

    def __repr__(self) -> str:
        return f"Schema({self.to_toml()!r})"


@dataclass(frozen=True)
class Layout:
    """A schema as the rest of the package reads it.

    A table under this schema starts with `terms`, in this order, so the server knows their
    positions without any site's header.

    Attributes:
        kept: The positions that always stay in the model.
        curves: Positions that enter and leave a sparse model together: a spline's basis, or its products
            with another column.
        categories: The positions of each category's own dummies. A column with bands is a category.
        blocks: The positions under each name that stands for several terms: a category, a curve, or an
            interaction such as "age:plan".
        censored, response_bounds: The response's limits after its transform, infinite if they are not declared.
    """

    rules: Rules
    columns: dict[str, Column]
    terms: list[Term]
    kept: list[int]
    curves: list[list[int]]
    categories: dict[str, list[int]]
    blocks: dict[str, list[int]]
    censored: tuple[float, float]
    response_bounds: tuple[float, float]

    def size(self, positions: Iterable[int]) -> int:
        """Return how many these terms count towards `max_nonzero`, where a curve is one."""
        first = {position: curve[0] for curve in self.curves for position in curve}
        return len({first.get(position, position) for position in positions})

    def whole_name(self, term: str) -> str:
        """Return the name of the curve that a term is part of, or else its own."""
        return self._curve_names.get(term, term)

    @cached_property
    def _curve_names(self) -> dict[str, str]:
        return {self.terms[at].name: ":".join(self.terms[at].sources) for curve in self.curves for at in curve}


@lru_cache(maxsize=8)
def layout_of(text: str | None) -> Layout:
    """Return the layout of a schema's TOML text. With no schema, every column is a number."""
    schema = Schema(text or "")
    columns, response = schema._columns, schema._rules.response
    by_sources: dict[tuple[str, ...], list[int]] = {}
    for position, term in enumerate(schema._terms):
        by_sources.setdefault(term.sources, []).append(position)
    curves = [own for sources, own in by_sources.items() if any(columns[name].knots for name in sources)]
    categories = {name: by_sources[name,] for name, column in columns.items() if column.level_names}
    blocks = {
        ":".join(sources): own
        for sources, own in by_sources.items()
        if len(sources) > 1 or sources[0] in categories or columns[sources[0]].knots
    }
    limits = response.transformed_limits(response.censored), response.transformed_limits(response.bounds)
    return Layout(schema._rules, columns, schema._terms, schema._kept, curves, categories, blocks, *limits)


def without_cubes(text: str | None) -> str | None:
    """Return a stored schema as releases before 0.3 read it: a column that a group names thrice gave a square."""
    if not text:
        return text
    fields = tomllib.loads(text)
    for group in fields.get("interactions", ()):
        names = [folded(str(name)) for name in group]
        group[:] = [name for at, name in enumerate(group) if names[:at].count(names[at]) < 2]
    return tomli_w.dumps(fields)


def schema_text(given: Any) -> str | None:
    """Return the TOML text of a Schema, a path, or text, which unlike a path has a line break."""
    if given is None:
        return None
    if isinstance(given, str) and "\n" in given:
        given = Schema(given)
    elif isinstance(given, str | os.PathLike):
        given = Schema.load(given)
    if not isinstance(given, Schema):
        raise InputError(f"schema must be a Schema or the path of its TOML file, not a {type(given).__name__}")
    return given.to_toml()


def fingerprint(toml_text: str) -> str:
    """Return a digest of how rows are read. It ignores comments and layout, and the keys that only set the fit.

    The order of columns and levels counts.
    """
    settings: Any = {"site_effects": True, "person": {"max_rows"}, "weight": {"max"}}
    fields = Schema(toml_text)._rules.model_dump(exclude_defaults=True, exclude=settings)
    return hashlib.sha256(Schema(fields).to_toml().encode()).hexdigest()


def label(code: Code) -> str:
    return str(int(code)) if isinstance(code, float) and code.is_integer() else str(code)


def toml_value(value: Code | Sequence[Code]) -> str:
    """Return a value as a schema would have it, on one line."""
    if isinstance(value, Code):
        return tomli_w.dumps({"a": value}).removeprefix("a = ").strip()
    return f"[{', '.join(map(toml_value, value))}]"


def narrowed(text: str | None, columns: Sequence[str] | None, ignore: Sequence[str]) -> str:
    """Return a schema whose covariates are only `columns`, if those are given, and none of `ignore`."""
    layout = layout_of(text)
    if both := [name for name in ignore if folded(name) in map(folded, columns or ())]:
        raise InputError(f"{listing(both)} cannot be both a column of the model and ignored")
    dropped, chosen = set(map(folded, ignore)), {folded(name): name for name in columns or ()}

    def stays(name: str) -> bool:
        return folded(name) not in dropped and (columns is None or folded(name) in chosen)

    fields, declared = layout.rules.model_dump(exclude_defaults=True), set(map(folded, layout.columns))
    own = {name: column.model_dump(exclude_defaults=True) for name, column in layout.columns.items() if stays(name)}
    groups = [list(filter(stays, group)) for group in layout.rules.interactions]
    ignored = {folded(name): name for name in [*layout.rules.ignore, *ignore] if folded(name) not in chosen}
    fields["columns"] = own | {name: {} for key, name in chosen.items() if key not in declared}
    fields["interactions"] = [group for group in groups if len(group) > 1]
    fields["keep"], fields["ignore"] = list(filter(stays, layout.rules.keep)), list(ignored.values())
    return Schema(fields if columns is None else {**fields, "undeclared": "ignore"}).to_toml()


def with_design(
    text: str | None,
    *,
    person: str | None = None,
    max_rows: int | None = None,
    weight: str | None = None,
    max_weight: float | None = None,
    site_effects: bool = False,
) -> str:
    """Return a schema with the entries that are given. The person and the weight cease to be covariates."""
    layout = layout_of(text)
    if covariates := list(matched([*filter(None, [person, weight])], list(layout.columns)).values()):
        layout = layout_of(narrowed(text, None, covariates))
    fields = layout.rules.model_dump(exclude_defaults=True)
    for role, column, key, bound in (("person", person, "max_rows", max_rows), ("weight", weight, "max", max_weight)):
        section = fields.setdefault(role, {})
        if column is not None and folded(declared := section.setdefault("column", column)) != folded(column):
            raise InputError(f"the {role} column is {column!r}, but the schema says {declared!r}")
        if bound is not None:
            section[key] = bound
    return Schema(fields | {"site_effects": site_effects or layout.rules.site_effects}).to_toml()


def _keeps_the_year(pattern: str) -> bool:
    sample = datetime.datetime(2004, 5, 6, tzinfo=datetime.UTC)
    try:
        return datetime.datetime.strptime(sample.strftime(pattern), pattern).year == sample.year
    except (ValueError, re.error):
        return False


def _checked(declaration: str | Mapping[str, Any]) -> Rules:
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


def _expanded(columns: dict[str, Column], groups: list[list[str]]) -> list[Term]:
    """Return each column's terms, then the products of every pair of columns within each group."""
    for name, times in itertools.chain.from_iterable(Counter(group).items() for group in groups):
        if times > 2:
            raise InputError(
                f"an interaction names {name!r} {times} times, but only pairs are multiplied, which gives a square. "
                "For a curve, give the column knots, as in knots = [20, 40, 60, 85]"
            )
    main = {name: _own_terms(name, column) for name, column in columns.items()}
    count, pairs = sum(map(len, main.values())), dict[frozenset[str], tuple[str, str]]()
    for a, b in itertools.chain.from_iterable(itertools.combinations(group, 2) for group in groups):
        if count > MOST_TERMS:
            break
        if a == b and (columns[a].level_names or columns[a].knots):
            raise InputError(f"the {'curve' if columns[a].knots else 'category'} {a!r} cannot interact with itself")
        if frozenset((a, b)) not in pairs:
            pairs[frozenset((a, b))] = a, b
            count += len(main[a]) * len(main[b])
    if count > MOST_TERMS:
        raise InputError(f"the schema's levels and interactions expand to more than {MOST_TERMS:,} columns, the limit")
    products = [left.times(right) for a, b in pairs.values() for left in main[a] for right in main[b]]
    return [*itertools.chain(*main.values()), *products]


def _own_terms(name: str, column: Column) -> list[Term]:
    if levels := column.level_names:
        return [Term(f"{name}={level}", ((name, j),), indicator=True) for j, level in enumerate(levels) if j]
    if column.knots:
        return [Term(f"{name}@{label(knot)}", ((name, j),)) for j, knot in enumerate(column.knots) if j]
    if column.centre is None or column.scale is None:
        return [Term(name, ((name, None),))]
    return [Term(name, ((name, None),), column.centre, column.scale)]
