"""A sheet as stored: numbered rows of text, before any of them is known to be the header."""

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
class Sheet:
    """Blank rows are left out. `separator` is None in a workbook, and `name` None in a text file."""

    rows: list[Row]
    name: str | None = None
    separator: str | None = None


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
