"""The `Schema` that users hold, and its text."""

from __future__ import annotations

import hashlib
import itertools
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tomli_w

from dpqr_torch.errors import InputError
from dpqr_torch.schema.rules import VERSION, Column, checked_rules
from dpqr_torch.schema.terms import expand
from dpqr_torch.sites import folded, listing, repeated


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
        self._rules = rules = checked_rules(declaration)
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
        self._terms = expand(self._columns, groups)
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
