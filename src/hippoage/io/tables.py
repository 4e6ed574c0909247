"""The one reader and the one writer of tables."""

import csv
import difflib
import io
import logging
import math
import os
import re
import unicodedata
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hippoage.errors import InputError
from hippoage.io import cell_values as text
from hippoage.io.access import access_fault
from hippoage.io.atomic import write_text
from hippoage.io.delimited import read_delimited
from hippoage.io.sheet import (
    Expected,
    Row,
    Sheet,
    check_size,
    column_names,
    count_expected,
    describes_columns,
    fill_merged,
    find_header,
)
from hippoage.io.workbook import is_workbook, read_workbook
from hippoage.phrasing import listing

log = logging.getLogger(__name__)

_ID_HEADER = re.compile(r"(?i:(^|[\W_])id$|^(subject|participant|eid|site|session|family)$)|[a-z]I[Dd]$")
# Leading zeros, or more digits than a float holds.
_CODE = re.compile(r"0\d+|\d{16,}")
_INFINITE = {"inf": math.inf, "-inf": -math.inf}
_SHOWN_PROBLEMS = 10
_SHOWN_COLUMNS = 5


@dataclass(frozen=True, eq=False)
class Table:
    """A table whose cells are all text, or missing. Rows count from 0, except in `where`."""

    path: Path
    frame: pd.DataFrame
    row_numbers: tuple[int, ...]
    descriptions: Mapping[str, str] = field(default_factory=dict)
    decimal: text.DecimalMark | None = None
    separator: str | None = None
    _counted: set[str] = field(default_factory=set, repr=False)

    def __len__(self) -> int:
        return len(self.frame)

    def where(self, row: int) -> str:
        """The row as an editor or a spreadsheet numbers it."""
        return f"{self.path.name}, row {self.row_numbers[row]}"

    def find(self, *names: str) -> str | None:
        """The header of the first of `names` that is present, ignoring case, spaces and punctuation."""
        for name in names:
            if name in self.frame:
                return name
            for column in self.frame:
                if text.name_key(column) == text.name_key(name):
                    return column
        return None

    def require(self, name: str) -> str:
        """As `find`, but the column must be there."""
        if column := self.find(name):
            return column
        close = difflib.get_close_matches(name, list(self.frame), n=1)
        hint = f'Did you mean "{close[0]}"?' if close else f"Its columns are {listing(list(self.frame))}."
        raise InputError(f'{self.path.name}: has no column "{name}". {hint}')

    def cells(self, column: str) -> list[str | None]:
        """A column as text, with None where it is missing."""
        return [cell if isinstance(cell, str) else None for cell in self.frame[self.require(column)].tolist()]

    def without_codes(self, columns: Iterable[str]) -> "Table":
        """The table with -999 and -9999 missing in `columns`. A column's count is printed once."""
        coded = {
            column: self.frame[column].isin(codes)
            for column in map(self.require, columns)
            if (codes := [*filter(text.MISSING_CODE.fullmatch, filter(None, set(self.cells(column))))])
        }
        if not coded:
            return self
        if new := [column for column in coded if column not in self._counted]:
            self._counted.update(shown := new[:_SHOWN_COLUMNS])
            counts = ", ".join(f'{coded[column].sum()} of "{column}"' for column in shown)
            more = f", and some of {len(new) - len(shown)} more columns" * (new != shown)
            log.info(f"{self.path.name}: cells with -999 or -9999 were read as missing: {counts}{more}.")
        frame = self.frame.copy(deep=False)
        for column, is_code in coded.items():
            frame[column] = frame[column].mask(is_code)
        return replace(self, frame=frame)

    def numbers(self, column: str) -> NDArray[np.float64]:
        """A column's values, NaN where missing, -999 or -9999. Any other text is an error."""
        cells = self.without_codes([column]).cells(column)
        values = self._values(cells)
        wrong = [row for row, cell in enumerate(cells) if cell and cell not in values]
        problems = [self._not_a_number(row, column, str(cells[row])) for row in wrong[:_SHOWN_PROBLEMS]]
        if len(wrong) > _SHOWN_PROBLEMS:
            problems.append(f"{self.path.name}: {column} has text in {len(wrong)} rows in all.")
        if problems:
            raise InputError(*problems)
        return np.array([values[cell] if cell else np.nan for cell in cells], dtype=float)

    def paths(self, column: str) -> list[Path | None]:
        """A column's files as absolute paths, None where missing. They need not exist."""
        return [locate(self.path.parent, cell) if cell else None for cell in self.cells(column)]

    def typed(self) -> pd.DataFrame:
        """The frame, with columns of numbers as numbers. Ids and codes such as ``007`` stay text."""
        table = self.without_codes(column for column in self.frame if not _is_id(column))
        return pd.DataFrame({column: table._typed(column) for column in self.frame}, index=self.frame.index)

    def _typed(self, column: str) -> pd.Series | NDArray[np.float64] | NDArray[np.int64]:
        cells = self.cells(column)
        filled = {cell for cell in cells if cell}
        if _is_id(column) or any(map(_CODE.fullmatch, filled)):
            return self.frame[column]
        values = self._values(cells) | _INFINITE
        if not filled <= values.keys() or (filled and all(math.isnan(values[cell]) for cell in filled)):
            return self.frame[column]
        numbers = np.array([values[cell] if cell else np.nan for cell in cells], dtype=float)
        is_whole = np.isfinite(numbers).all() and all(cell.lstrip("+-").isdigit() for cell in filled)
        return numbers.astype(np.int64) if is_whole and (np.abs(numbers) < 2**53).all() else numbers

    def _values(self, cells: list[str | None]) -> dict[str, float]:
        filled = {cell for cell in cells if cell}
        gaps = {cell: math.nan for cell in filled if cell.casefold() in text.UNKNOWN}
        return gaps | text.read_numbers(
            filled, decimal=self.decimal, commas_are_decimal=self.separator == ";"
        )

    def _not_a_number(self, row: int, column: str, cell: str) -> str:
        cause = "whose mark may be decimal or for thousands" if text.is_number(cell) else "not a number"
        return (
            f'{self.where(row)}: {column} is "{cell}", {cause}. Write a plain number such as 1234.5, or n/a.'
        )


def read_table(
    path: Path | str,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: text.DecimalMark | None = None,
    expected: Expected | None = None,
    key: str | None = None,
    missing: Collection[str] = text.MISSING,
) -> Table:
    """Read a text table or an Excel workbook, working out its layout from its content.

    `expected` tells which names the header is likely to have, and so helps to find it and its sheet.
    `key` is the config group through which the user sets the other arguments, for use in messages.
    `missing` are the cells, in lower case, that stand for no value.
    """
    with opening(Path(path)) as path:
        sheets = (
            read_workbook(path) if is_workbook(path) else [read_delimited(path, encoding=encoding, key=key)]
        )
    chosen = _choose_sheet(path, sheets, sheet, expected, key)
    header, *rows = chosen.rows[find_header(chosen.rows, expected) :]
    if header is not chosen.rows[0]:
        log.info(f"{path.name}: the column names are in row {header.number}.")
    fill_merged(path, rows, chosen.merged)
    # Tables that were joined end to end repeat their header.
    rows = [row for row in rows if row.cells != header.cells or len(header.cells) == 1]
    _check_layout(path, chosen, header, rows)
    width = max(len(row.cells) for row in (header, *rows))
    check_size(path, columns=width, cells=width * len(rows))
    titles, *grid = (row.cells + [""] * (width - len(row.cells)) for row in (header, *rows))
    names = column_names([text.unguard_formula(title) for title in titles])
    descriptions = {}
    if describes_columns(grid):
        log.info(f"{path.name}: row {rows.pop(0).number} describes the columns, and is not data.")
        descriptions = dict(zip(names, grid.pop(0), strict=True))
    columns = {
        name: pd.Series([_value(cells[index], missing) for cells in grid], dtype="str")
        for index, name in enumerate(names)
        if titles[index] or any(cells[index] for cells in grid)
    }
    numbers = tuple(row.number for row in rows)
    return Table(path, pd.DataFrame(columns), numbers, descriptions, decimal, chosen.separator)


def write_table(path: Path | str, frame: pd.DataFrame) -> None:
    """Write a TSV, whole or not at all: one line a row, ``n/a`` for gaps, numbers at full precision.

    Text that a spreadsheet would run as a formula gets a leading apostrophe, which `read_table` takes off.
    """
    written = io.StringIO()
    writer = csv.writer(written, delimiter="\t", lineterminator="\n")
    writer.writerow(text.guard_formula(text.clean(str(name))) for name in frame.columns)
    writer.writerows(zip(*(map(_written, column.array) for _, column in frame.items()), strict=True))
    write_text(Path(path), written.getvalue())


def locate(folder: Path, cell: str) -> Path:
    """The file that a cell names, even if it was typed on Windows or its accents were stored by macOS."""
    path = folder / os.path.expanduser(cell)  # noqa: PTH111 (Path.expanduser raises on "~name")
    if not cell.isascii() or "\\" in cell:
        slashed = cell.replace("\\", "/")
        spellings = (path, folder / slashed, folder / unicodedata.normalize("NFD", slashed))
        path = next(filter(os.path.exists, spellings), path)
    # Only folders are resolved: a link to a file, as DataLad makes, has the name that tells the format.
    return Path(os.path.realpath(path.parent), path.name) if ".." in path.parts else path


@contextmanager
def opening(path: Path) -> Iterator[Path]:
    """The table's absolute path. The system's errors in finding or reading it become an `InputError`."""
    path = locate(Path.cwd(), str(path))
    try:
        check_size(path, size_bytes=path.stat().st_size)
        if path.is_dir():
            raise InputError(f"{path}: is a folder. Name the table in it, such as participants.tsv.")
        if not path.is_file():
            raise FileNotFoundError
        yield path
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{path}: no such file. Check the path of the table.") from None
    except OSError as error:
        fault = access_fault(error) or f"cannot be read ({error.strerror}). Check the file and its disk."
        raise InputError(f"{path}: {fault}") from None


def _choose_sheet(
    path: Path, sheets: list[Sheet], name: str | None, expected: Expected | None, key: str | None
) -> Sheet:
    sheets = [sheet for sheet in sheets if sheet.rows]
    if not sheets:
        raise InputError(f"{path.name}: is empty. Export or copy the table again.")
    if name is not None and sheets[0].name is not None:
        for sheet in sheets:
            if text.name_key(str(sheet.name)) == text.name_key(name):
                return sheet
        names = listing([str(sheet.name) for sheet in sheets])
        raise InputError(f'{path.name}: has no sheet "{name}" with data. Choose one of {names}.')
    if len(sheets) == 1:
        return sheets[0]
    hits = [count_expected(sheet.rows[find_header(sheet.rows, expected)], expected) for sheet in sheets]
    best = [sheet for sheet, count in zip(sheets, hits, strict=True) if count >= min(max(hits), 2)]
    if len(best) > 1 and key:
        names = listing([str(sheet.name) for sheet in best])
        raise InputError(f"{path.name}: the table could be on any of the sheets {names}. Set {key}.sheet.")
    log.info(f'{path.name}: reading the sheet "{best[0].name}".')
    return best[0]


def _check_layout(path: Path, sheet: Sheet, header: Row, rows: list[Row]) -> None:
    if all(text.is_number(cell) for cell in header.cells):
        raise InputError(
            f"{path.name}, row {header.number}: holds numbers, not column names. Add a header row above it."
        )
    if sheet.separator is None:
        return
    if short := [row for row in rows if row.width < len(header.cells)]:
        log.warning(
            f"{path.name}, row {short[0].number}: has {short[0].width} cells under {len(header.cells)} column "
            f"names ({len(short)} such rows in all). The last columns are taken as missing; check that no "
            "earlier cell was left out."
        )
    if overlong := [row for row in rows if len(row.cells) > len(header.cells)]:
        # Reading on would put values under the wrong names.
        raise InputError(
            f"{path.name}, row {overlong[0].number}: has {len(overlong[0].cells)} cells under "
            f"{len(header.cells)} column names ({len(overlong)} such rows in all). Name every column "
            "(from R, write with row.names=FALSE), and put quotes around cells that contain the separator."
        )


def _is_id(column: str) -> bool:
    return bool(_ID_HEADER.search(column.replace(text.AS_GIVEN, "")))


def _value(cell: str, missing: Collection[str]) -> str | None:
    return None if cell.casefold() in missing else text.unguard_formula(cell)


def _written(value: object) -> str:
    if pd.isna(value) is True:
        return "n/a"
    if isinstance(value, float | np.floating):
        return str(value)
    return text.guard_formula(text.clean(str(value).encode(errors="replace").decode())) or "n/a"
