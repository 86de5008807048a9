"""Which declared level a cell is. The schema and the file's value labels settle that, never other cells."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence

from dpqr_torch.schema import Code, label
from dpqr_torch.sites import folded
from dpqr_torch.tables.cells import BLANKS
from dpqr_torch.tables.numbers import ANSWERS, plain_number

MISSING, UNKNOWN = -1, -2


class Levels:
    """Finds a cell's position among the `levels`: by its text, or else by its number, so that 1 and "1.0" agree.

    Args:
        levels, missing: The schema's codes.
        value_labels: The file's own name for each of its codes. A cell is known by either. If the levels could be
            both, they are whichever finds more of them. In a tie, words are labels and numbers are codes.
        stored: What a number becomes in this column's precision.
    """

    def __init__(
        self,
        levels: Sequence[Code],
        missing: Collection[Code],
        value_labels: Mapping[Code, str],
        stored: Callable[[float], float],
        decimal: str | None,
    ) -> None:
        self._decimal, self._value_labels = decimal, value_labels
        self._binary = all(self._number(level, None, True) in (0, 1) for level in levels)  # then yes is 1, and no is 0
        places = [*((level, place) for place, level in enumerate(levels)), *((code, MISSING) for code in missing)]
        self._by_text = {folded(label(code)): place for code, place in reversed(places)}
        numbers = [(self._number(code, None, self._binary and place >= 0), place) for code, place in reversed(places)]
        exact = {number: place for number, place in numbers if number is not None}
        self._by_number = {stored(number): place for number, place in exact.items()} | exact
        by_label, by_code = self._levels_among(value_labels.values()), self._levels_among(value_labels)
        worded = any(not any(map(str.isdigit, label(level))) for level in levels)
        self._labelled = by_label if len(by_label) + worded > len(by_code) else set()  # levels that no code can be

    def find(self, cell: Code) -> tuple[int, Code]:
        """Return the position, MISSING or UNKNOWN, and what was matched: the cell or its label."""
        text = self._value_labels.get(cell)
        own, named = self._place(cell), UNKNOWN if text is None else self._place(text)
        if text is not None and named != UNKNOWN and (self._labelled or own == UNKNOWN):
            return named, text
        if own != UNKNOWN and (isinstance(cell, str) or own not in self._labelled):
            return own, cell
        return MISSING if folded(label(cell)) in BLANKS else UNKNOWN, text or cell

    def _place(self, cell: Code) -> int:
        if (text := folded(label(cell))) in self._by_text:
            return self._by_text[text]
        if (number := self._number(cell, self._decimal, self._binary)) is not None:
            return self._by_number.get(number, UNKNOWN)
        return self._by_text.get(text.removesuffix("."), UNKNOWN) if text != "." else UNKNOWN

    def _levels_among(self, cells: Collection[Code]) -> set[int]:
        return {self._place(cell) for cell in cells} - {MISSING, UNKNOWN}

    @staticmethod
    def _number(cell: Code, decimal: str | None, answers: bool) -> float | None:
        if answers and (text := folded(label(cell))) in ANSWERS:
            return ANSWERS[text]
        return plain_number(cell, decimal).value
