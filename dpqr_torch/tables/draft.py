"""A schema to fill in, from a file's header."""

from __future__ import annotations

from pathlib import Path

import tomli_w

from dpqr_torch.errors import InputError
from dpqr_torch.schema import VERSION, Rules
from dpqr_torch.sites import matched
from dpqr_torch.tables.cells import parse
from dpqr_torch.tables.readers import naming, read_sheet

_GUIDE = """\
# This schema is public. Fill it in from a codebook or from what you know, never from the rows.
#
# A column is a number unless it has levels. Under its heading it may have:
#   levels = ["no", "yes"]     a category; the first level is the reference
#   bounds = [0, 100]          values outside are clipped
#   transform = "log1p"        or "log"
#   missing = [-1, "?"]        its own missing codes
#   fill = 0                   stands in for a missing value
#   centre = 50                with scale, a rough mean and deviation after the transform,
#   scale = 20                 which save the budget of finding them
"""
_LISTS = """\
missing = []       # codes that mean "missing" in every column
ignore = []        # columns to leave out, such as identifiers; delete their headings below
keep = []          # columns that always stay in the model
interactions = []  # [["a", "b"]] adds the product of each pair in a group
"""


def draft_schema(path: Path, response: str, sheet: str | None) -> str:
    with naming(path):
        known = [response] if response else []
        header = list(read_sheet(path, known, Rules(sheet=sheet), header_only=True).columns)
        found = matched(known, header).get(response)
        if response and found is None:
            raise InputError(f"it has no column {response!r} for the response")
        if not response and any(parse(name)[0] is not None for name in header):
            raise InputError("its first row holds numbers, so it may be a record. Name a column with --response")
    return "\n".join(
        [
            _GUIDE,
            tomli_w.dumps({"version": VERSION, **({"sheet": sheet} if sheet else {})}) + _LISTS,
            "[response]",
            tomli_w.dumps({"column": found}).strip() if found else '# column = "name it here, and delete it below"',
            '# transform = "log1p"\n',
            *(tomli_w.dumps({"columns": {name: {}}}) for name in header if name != found),
        ]
    )
