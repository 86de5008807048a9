"""The largest tables that are read. Each limit is far above real use, and stops a runaway file early."""

from __future__ import annotations

from dpqr_torch.errors import InputError

MOST_COLUMNS = 100_000
LONGEST_FIELD = 131_072  # characters; the csv module enforces the same number
LONGEST_LINE = 2**24


def check_width(columns: int) -> None:
    if columns > MOST_COLUMNS:
        raise InputError(f"it has more than {MOST_COLUMNS:,} columns, the limit")


def field_too_long() -> InputError:
    return InputError(f"a field is longer than {LONGEST_FIELD:,} characters, the limit. Is a quote left open?")
