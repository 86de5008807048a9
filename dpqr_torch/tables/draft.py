"""A schema to fill in, from a file's header and its own labels. No row is read."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import tomli_w

from dpqr_torch.errors import InputError
from dpqr_torch.schema import VERSION, Code, Schema, label, layout_of, toml_value
from dpqr_torch.sites import folded, listing, matched, repeated, tidy
from dpqr_torch.tables.dates import ISO_PATTERN
from dpqr_torch.tables.numbers import plain_number
from dpqr_torch.tables.readers import naming, read_sheet
from dpqr_torch.tables.sheet import Request, Sheet

_GUIDE = """\
# This schema is public. Fill it in from a codebook or from what you know, never from the rows.
#
# A column is a number unless it has levels or a date. Under its heading it may have:
#   label = "Age in years"     its name in the report
#   levels = ["no", "yes"]     a category; the first level is the reference
#   date = "%d/%m/%Y"          a date, which counts days from since = 1970-01-01
#   knots = [20, 40, 60, 85]   a curve: a natural cubic spline, whose outer knots are its ends
#   bands = [18.5, 25, 30]     a category, cut at these values
#   bounds = [0, 100]          values outside are clipped
#   transform = "log1p"        or "log"
#   missing = [-1, "?"]        its own missing codes
#   fill = 0                   stands in for a missing value
#   centre = 50                with scale, a rough mean and deviation after the transform,
#   scale = 20                 which save the budget of finding them
"""
_LABELS = """\
# The levels below are the file's value labels. If those were made from the rows, as by Stata's
# encode, a rare one can reveal a person. Check them against the codebook.
"""
_LISTS = """\
missing = []       # codes that mean "missing" in every column
ignore = []        # columns to leave out, such as identifiers; delete their headings below
keep = []          # columns that always stay in the model
interactions = []  # [["a", "b"]] adds the product of each pair in a group
site_effects = false  # true gives each site an intercept of its own
"""
_ROLES = {
    "response": '# transform = "log1p"\n# censored = [-inf, 250000]   a value at a limit stands for that or beyond',
    "person": "# max_rows = 5     rows count equally, up to so many for a person; without it each person counts once",
    "weight": "# max = 1000       a public bound on the survey weights; without it one is found privately",
}


def draft_schema(path: Path, roles: Mapping[str, str], title: str | None, columns: Sequence[str] | None = None) -> str:
    """`roles` may name the columns of the "response", the "person" and the "weight".

    With `columns`, the schema has those covariates in that order, and ignores all others.
    """
    top: dict[str, Code] = {"version": VERSION}
    if title:
        top["sheet"] = title
    if columns is not None:
        top["undeclared"] = "ignore"
    known = [*roles.values(), *(columns or ())]
    with naming(path):
        sheet = read_sheet(path, Request(layout_of(Schema(top).to_toml()), known, header_only=True))
        found = {role: matched([name], sheet.header).get(name, "") for role, name in roles.items()}
        for role, name in roles.items():
            if not found[role]:
                raise InputError(f"it has no column {name!r} for the {role}. {sheet.lacks(name)}")
        covariates = sheet.header if columns is None else _headings(sheet, columns)
        if not known and any(plain_number(name).value is not None for name in sheet.header):
            raise InputError("its first row holds numbers, so it may be a record. Name a column with --response")
    if twice := repeated([*found.values()]):
        raise InputError(f"{listing(twice)} is given more than one role")
    guide = _GUIDE + _LABELS if any(sheet.value_labels.get(name) for name in covariates) else _GUIDE
    lines = [guide, tomli_w.dumps(top) + _LISTS]
    for role, hint in _ROLES.items():
        named = [f"column = {toml_value(found[role])}"] if role in found else []
        if named and role == "response":
            named += _declared(sheet, found[role], is_response=True)
        lines += [f"[{role}]", *(named or ['# column = "name it here, and delete it below"']), hint, ""]
    for name in covariates:
        if name not in found.values():
            lines += [tomli_w.dumps({"columns": {name: {}}}).strip(), *_declared(sheet, name, is_response=False), ""]
    return "\n".join(lines)


def _headings(sheet: Sheet, columns: Sequence[str]) -> list[str]:
    """Return the columns as the file spells them, each once."""
    found = {name: matched([name], sheet.header).get(name, "") for name in columns}
    if lacking := [name for name, heading in found.items() if not heading]:
        raise InputError("\n".join(f"it has no column {name!r} for --columns. {sheet.lacks(name)}" for name in lacking))
    return list(dict.fromkeys(found.values()))


def _declared(sheet: Sheet, name: str, is_response: bool) -> Iterator[str]:
    """Yield what the file says of a column. What it leaves in doubt is a comment."""
    if text := tidy(sheet.labels.get(name, "")):
        yield f"label = {toml_value(text)}"
    if sheet.columns[name].dtype.kind == "M" and not is_response:
        yield f"date = {toml_value(ISO_PATTERN)}"
        return
    labels = sheet.value_labels.get(name, {})
    negative = sorted(code for code in labels if not isinstance(code, str) and code < 0)  # surveys' missing codes
    codes = sorted(code for code in labels if code not in negative)
    counted = len(codes) > 1 and (isinstance(codes[0], str) or codes[:2] in ([0, 1], [1, 2]))
    if counted and not is_response:
        texts = [tidy(labels[code]) for code in codes]
        usable = all(texts) and not repeated([folded(text) for text in texts]) and not _are_numbers(texts)
        yield f"levels = {toml_value(texts if usable else [_tidy_code(code) for code in codes])}"
    elif codes:
        yield f"# labelled values: {_described(labels, codes)}"
    if negative:
        declaration = f"missing = {toml_value([_tidy_code(code) for code in negative])}"
        yield f"{'' if counted else '# '}{declaration}  # {_described(labels, negative)}"


def _are_numbers(texts: list[str]) -> bool:
    """Such labels could be taken for the codes."""
    return any(plain_number(text).value is not None for text in texts)


def _tidy_code(code: Code) -> Code:
    return int(code) if isinstance(code, float) and code.is_integer() else code


def _described(labels: dict[Code, str], codes: Sequence[Code]) -> str:
    return ", ".join(f"{toml_value(labels[code])} is {toml_value(label(code))[1:-1]}" for code in codes)
