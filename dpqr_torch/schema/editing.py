"""Schemas that follow from another."""

from __future__ import annotations

import tomllib
from collections.abc import Sequence

import tomli_w

from dpqr_torch.errors import InputError
from dpqr_torch.schema.layout import layout_of
from dpqr_torch.schema.public import Schema
from dpqr_torch.sites import folded, listing, matched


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


def without_cubes(text: str | None) -> str | None:
    """Return a stored schema as releases before 0.3 read it: a column that a group names thrice gave a square."""
    if not text:
        return text
    fields = tomllib.loads(text)
    for group in fields.get("interactions", ()):
        names = [folded(str(name)) for name in group]
        group[:] = [name for at, name in enumerate(group) if names[:at].count(names[at]) < 2]
    return tomli_w.dumps(fields)
