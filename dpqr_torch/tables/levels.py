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
            both, they are labels when that finds more of them.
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
        self._labels_first = self._levels_among(value_labels.values()) > self._levels_among(value_labels)

    def find(self, cell: Code) -> tuple[int, Code]:
        """Return the position, MISSING or UNKNOWN, and what was matched: the cell or its label."""
        names = [cell, self._value_labels[cell]] if cell in self._value_labels else [cell]
        for name in names[::-1] if self._labels_first else names:
            if (place := self._place(name)) != UNKNOWN:
                return place, name
        return MISSING if folded(label(cell)).removesuffix(".") in BLANKS else UNKNOWN, names[-1]

    def _place(self, cell: Code) -> int:
        if (text := folded(label(cell))) in self._by_text:
            return self._by_text[text]
        if (number := self._number(cell, self._decimal, self._binary)) is not None:
            return self._by_number.get(number, UNKNOWN)
        return self._by_text.get(text.removesuffix("."), UNKNOWN) if text != "." else UNKNOWN

    def _levels_among(self, cells: Collection[Code]) -> int:
        return len({self._place(cell) for cell in cells} - {MISSING, UNKNOWN})

    @staticmethod
    def _number(cell: Code, decimal: str | None, answers: bool) -> float | None:
        if answers and (text := folded(label(cell))) in ANSWERS:
            return ANSWERS[text]
        return plain_number(cell, decimal).value
