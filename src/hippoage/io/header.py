"""Finding the column names among titles, export details and rows of descriptions."""

import re
from collections import Counter
from collections.abc import Callable, Sequence

from hippoage.io.cell_values import ANY_UNIT, MISSING, UNKNOWN, is_number
from hippoage.io.sheet import Row

Expected = Callable[[str], bool]
_SEARCHED_ROWS = 60
_NDA_DESCRIPTION = re.compile("The NDAR? Global Unique Identifier|Age in months at the time", re.IGNORECASE)
# A phrase or a unit. Any other lone word may be a badly filled cell of a real row.
_DESCRIPTION = re.compile(rf"[^\d<>~].*\s.*|[(\[].*|{ANY_UNIT}|[cm]m[23²³]?|ml|kg|m?s|%")


def find_header(rows: Sequence[Row], expected: Expected | None) -> int:
    """The row with the most expected names or, failing that, the first one of nearly full width."""
    rows = rows[:_SEARCHED_ROWS]
    filled = [sum(map(bool, row.cells)) for row in rows]
    wide = next(index for index, count in enumerate(filled) if count > max(filled) / 2)
    hits = [count_expected(row, expected) for row in rows]
    named = max(range(wide, len(rows)), key=lambda index: hits[index])
    # One expected name, further down, may as well be a value.
    is_better = hits[named] > 1 or (
        filled[named] > filled[wide] and not any(map(is_number, rows[named].cells))
    )
    return named if hits[named] and is_better else wide


def count_expected(row: Row, expected: Expected | None) -> int:
    return sum(map(expected, row.cells)) if expected else 0


def column_names(cells: Sequence[str]) -> list[str]:
    """Distinct names: a blank or repeated one gets its column's number."""
    counts = Counter(cells)
    return [
        f"column {number}" if not cell else f"{cell} (column {number})" if counts[cell] > 1 else cell
        for number, cell in enumerate(cells, start=1)
    ]


def describes_columns(rows: Sequence[Sequence[str]]) -> bool:
    """Whether the first of the rows below the header holds descriptions or units, as in NDA downloads.

    It does if it has a phrase or unit above columns of numbers, no numbers, and nothing like the values below it.
    """
    if rows and any(_NDA_DESCRIPTION.match(cell) for cell in rows[0]):
        return True
    if len(rows) < 2 or any(map(is_number, rows[0])):
        return False
    words_above_numbers = False
    for cell, *below in zip(*rows[:_SEARCHED_ROWS], strict=True):
        values = [value for value in below if value.casefold() not in MISSING]
        if cell.casefold() in MISSING | UNKNOWN:
            continue
        if cell in values or (re.search(r"\d", cell) and _shape(cell) in map(_shape, values)):
            return False
        if sum(map(is_number, values)) > len(values) / 2 and _DESCRIPTION.fullmatch(cell.casefold()):
            words_above_numbers = True
    return words_above_numbers


def _shape(cell: str) -> str:
    return re.sub(r"\d+", "0", re.sub(r"[^\W\d_]+", "a", cell))
