"""A sheet as stored, in numbered rows of text, and finding its column names among titles and descriptions."""

import re
from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from hippoage.errors import InputError
from hippoage.io.cell_values import ANY_UNIT, MISSING, UNKNOWN, is_number

MAX_BYTES = 256 * 2**20
MAX_ROWS = 1_000_000
MAX_COLUMNS = 50_000
MAX_CELLS = 25_000_000
Expected = Callable[[str], bool]
_SEARCHED_ROWS = 60
_NDA_DESCRIPTION = re.compile("The NDAR? Global Unique Identifier|Age in months at the time", re.IGNORECASE)
# A phrase or a unit. Any other lone word may be a badly filled cell of a real row.
_DESCRIPTION = re.compile(rf"[^\d<>~].*\s.*|[(\[].*|{ANY_UNIT}|[cm]m[23²³]?|ml|kg|m?s|%")


@dataclass(frozen=True)
class Row:
    """`number` is the one an editor or a spreadsheet shows.

    `cells` has no empty cells at its end; `width` counts those too.
    """

    number: int
    cells: list[str]
    width: int


@dataclass(frozen=True)
class Merge:
    """Cells merged from the row numbered `top` down to `bottom`. `column` counts from 0."""

    top: int
    bottom: int
    column: int


@dataclass(frozen=True)
class Sheet:
    """Blank rows are left out. `separator` is None in a workbook, and `name` None in a text file."""

    rows: list[Row]
    name: str | None = None
    separator: str | None = None
    merged: Sequence[Merge] = ()


def fill_merged(path: Path, rows: list[Row], merged: Sequence[Merge]) -> None:
    """Give a merged cell's value, which is stored in its top row alone, to all of `rows` that it spans.

    A title or a header that reaches into `rows` from above gives them nothing.
    """
    numbers, spent = [row.number for row in rows], 0
    for merge in merged:
        top, end = bisect_left(numbers, merge.top), bisect_right(numbers, merge.bottom)
        if top == end or numbers[top] != merge.top:
            continue
        value = "".join(rows[top].cells[merge.column : merge.column + 1])
        for row in rows[top + 1 : end] if value else ():
            padding = [""] * (merge.column + 1 - len(row.cells))
            spent += len(padding) or 1
            check_size(path, cells=spent)
            row.cells.extend(padding)
            row.cells[merge.column] = value


def trimmed(cells: list[str]) -> list[str]:
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return cells[:end]


def check_size(path: Path, *, size_bytes: int = 0, rows: int = 0, columns: int = 0, cells: int = 0) -> None:
    """Refuse a table beyond the limits, before memory is spent on it."""
    if size_bytes > MAX_BYTES or rows > MAX_ROWS or columns > MAX_COLUMNS or cells > MAX_CELLS:
        raise InputError(
            f"{path.name}: too large. The limits for a table are {MAX_BYTES // 2**20} MB, {MAX_ROWS:,} rows, "
            f"{MAX_COLUMNS:,} columns and {MAX_CELLS:,} cells. Save a copy with only those that you need."
        )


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
