"""A sheet as stored: numbered rows of text, before any of them is known to be the header."""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from hippoage.errors import InputError

MAX_BYTES = 256 * 2**20
MAX_ROWS = 1_000_000
MAX_CELLS = 25_000_000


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


def check_size(path: Path, *, size_bytes: int = 0, rows: int = 0, cells: int = 0) -> None:
    """Refuse a table beyond the limits, before memory is spent on it."""
    if size_bytes > MAX_BYTES or rows > MAX_ROWS or cells > MAX_CELLS:
        raise InputError(
            f"{path.name}: too large. The limits for a table are {MAX_BYTES // 2**20} MB, {MAX_ROWS:,} rows "
            f"and {MAX_CELLS:,} cells. Save a copy with only the rows and columns that you need."
        )
