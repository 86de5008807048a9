"""The largest tables that are read. Each limit is far above real use, and stops a runaway file early."""

from __future__ import annotations

from dpqr_torch.errors import InputError

MOST_COLUMNS = 100_000
LONGEST_FIELD = 131_072  # characters; the csv module enforces the same number
LONGEST_LINE = 2**24
FIELD_TOO_LONG = f"a field is longer than {LONGEST_FIELD:,} characters, the limit"

_ALWAYS_UNPACKED = 2**26  # bytes
_MOST_GROWTH = 200  # tables shrink by 3 to 50 times, and a file that is one pattern by 1,000 or more


def check_width(columns: int) -> None:
    if columns > MOST_COLUMNS:
        raise InputError(f"it has more than {MOST_COLUMNS:,} columns, the limit")


def check_growth(packed: int, unpacked: int) -> None:
    if unpacked > _ALWAYS_UNPACKED + _MOST_GROWTH * packed:
        raise InputError(
            f"it unpacks to more than {_MOST_GROWTH} times its size, the limit. If that is right, save it unpacked"
        )


def check_memory(rows: int, columns: int) -> None:
    """Refuse a table before it is built, because a system that runs out of memory ends the process unasked.

    The message lacks the count of rows, which is not public where there are persons.
    """
    import psutil

    if 8 * rows * columns > psutil.virtual_memory().total:
        raise InputError(f"its rows of {columns:,} columns do not fit in memory")
