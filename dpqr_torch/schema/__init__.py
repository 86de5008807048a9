"""The public schema: what each column means. Nothing in it is ever read from the rows."""

from dpqr_torch.schema.editing import narrowed, with_design, without_cubes
from dpqr_torch.schema.layout import Layout, layout_of
from dpqr_torch.schema.public import Schema, fingerprint, schema_text
from dpqr_torch.schema.rules import (
    MOST_ROWS_PER_PERSON,
    VERSION,
    Code,
    Column,
    Numeric,
    Person,
    Response,
    Rules,
    Weight,
    label,
    toml_value,
)
from dpqr_torch.schema.terms import MOST_TERMS, Term

__all__ = [
    "MOST_ROWS_PER_PERSON",
    "MOST_TERMS",
    "VERSION",
    "Code",
    "Column",
    "Layout",
    "Numeric",
    "Person",
    "Response",
    "Rules",
    "Schema",
    "Term",
    "Weight",
    "fingerprint",
    "label",
    "layout_of",
    "narrowed",
    "schema_text",
    "toml_value",
    "with_design",
    "without_cubes",
]
