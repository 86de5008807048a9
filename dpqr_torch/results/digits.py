"""Numbers in as many digits as they deserve."""

from __future__ import annotations

import math

_MOST_DECIMALS = 8
_LARGEST_PLAIN = 1e12


def number(value: float, doubt: float | None = None) -> str:
    """Round `value` at the second digit of its `doubt`, or else to three digits, but never before the point."""
    if not value or not math.isfinite(value):
        return f"{value + 0:g}"
    first = math.floor(math.log10(abs(value)))
    last = math.floor(math.log10(doubt)) - 1 if doubt and math.isfinite(doubt) else first - 2
    if last < -_MOST_DECIMALS or abs(value) >= _LARGEST_PLAIN:
        return f"{value:.{min(max(first - last, 1), 15)}e}"
    return f"{value:z,.{max(-last, 0)}f}"


def p_value(p: float) -> str:
    return "<0.001" if p < 0.001 else f"{p:.3f}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def percentile(quantile: float) -> str:
    """Return "median", "90th percentile" and so on."""
    if quantile == 0.5:
        return "median"
    digits = f"{100 * quantile:.10g}"
    ending = (
        "th"
        if "." in digits or digits in ("11", "12", "13")
        else {"1": "st", "2": "nd", "3": "rd"}.get(digits[-1], "th")
    )
    return f"{digits}{ending} percentile"
