"""Arrow's parser, for a block of delimited text in which every line is plainly one whole record.

Any other block is left to the csv module, so that which of the two reads a record makes no difference to it.
"""

from __future__ import annotations

import re
from typing import Any

from dpqr_torch.tables.grid import Header
from dpqr_torch.tables.limits import LONGEST_FIELD


def plain_columns(block: str, header: Header) -> list[Any] | None:
    """Return a column of text for each cell of the header, or None if anything in the block is out of the ordinary."""
    import pyarrow as pa
    import pyarrow.compute as pc
    from pyarrow import csv

    if not header.wide or block.startswith("\N{ZERO WIDTH NO-BREAK SPACE}"):  # which Arrow would drop
        return None
    data, delimiter = block.encode(errors="replace"), re.escape(header.source)
    field = rf'("([^"\n]|"")*"|[^"\n{delimiter}]*)'
    if b'"' in data and not pc.match_substring_regex(pa.scalar(data), rf"\A({field}[\n{delimiter}])*\z").as_py():
        return None
    names = [str(position) for position in range(len(header.cells))]
    try:
        columns = csv.read_csv(
            pa.BufferReader(data),
            csv.ReadOptions(column_names=names, use_threads=False, block_size=len(data) + 1),
            csv.ParseOptions(delimiter=header.source, ignore_empty_lines=False),
            csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
        ).columns
    except pa.ArrowInvalid:
        return None
    step = LONGEST_FIELD // 2  # a line as long as the longest field would span one of these steps
    long_lines = any(data.find(b"\n", start, start + step) < 0 for start in range(0, len(data), step))
    longest = dict.fromkeys(range(len(columns)) if long_lines else (), LONGEST_FIELD) | dict.fromkeys(
        header.nameless, 0
    )
    if any(pc.max(pc.binary_length(columns[position])).as_py() > most for position, most in longest.items()):
        return None
    return None if _may_have_empty_row(columns) else columns


def _may_have_empty_row(columns: list[Any]) -> bool:
    import pyarrow.compute as pc

    suspects = None
    for column in columns:
        blank = pc.invert(pc.match_substring_regex(column, "[!-~]"))
        suspects = blank if suspects is None else pc.and_(suspects, blank)
        if not pc.any(suspects).as_py():
            return False
    return True
