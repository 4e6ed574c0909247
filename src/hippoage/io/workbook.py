"""Excel workbooks, old and new, as rows of text."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from datetime import datetime, time
from pathlib import Path
from typing import Any

from hippoage.errors import InputError
from hippoage.io.cell_values import clean
from hippoage.io.sheet import Merge, Row, Sheet, check_size, trimmed

_XLSX, _XLS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_MERGE = re.compile(rb"""<(?:\w+:)?mergeCell\s+ref\s*=\s*["']([A-Z]{1,3})(\d+):[A-Z]+(\d+)""")


def is_workbook(path: Path) -> bool:
    """Judged by content: many a ``.xls`` is text, and many a ``.csv`` a workbook."""
    with path.open("rb") as file:
        return file.read(4) in (_XLSX, _XLS)


def read_workbook(path: Path) -> list[Sheet]:
    """The visible sheets. A formula gives the value that was saved with it."""
    content = path.read_bytes()
    try:
        with warnings.catch_warnings():
            # openpyxl warns of styles and extensions that do not affect values.
            warnings.simplefilter("ignore")
            return list((_xlsx if content.startswith(_XLSX) else _xls)(path, content))
    except InputError:
        raise
    except Exception as error:  # Damage surfaces as any of a dozen types from the zip, XML and BIFF parsers.
        raise InputError(
            f"{path.name}: not a readable xlsx or xls workbook; it may be damaged, have a password or be in "
            f"another format ({error}). Save it again as xlsx or CSV."
        ) from None


def _xlsx(path: Path, content: bytes) -> Iterator[Sheet]:
    from openpyxl.reader.excel import ExcelReader

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        check_size(path, size_bytes=sum(member.file_size for member in archive.infolist()))
        _check_sheets(path, archive)
    reader = ExcelReader(io.BytesIO(content), read_only=True, data_only=True)
    reader.read()
    members = {entry.name: link.target for entry, link in reader.parser.find_sheets()}
    for sheet in reader.wb.worksheets:
        if sheet.sheet_state == "visible":
            # The declared size is often wrong, in either direction.
            sheet.reset_dimensions()
            rows = (
                ["" if c.value is None else _text(c.value, c.number_format) for c in row]
                for row in sheet.rows
            )
            yield _sheet(path, sheet.title, rows, _xlsx_merges(reader.archive, members[sheet.title]))


def _check_sheets(path: Path, archive: zipfile.ZipFile) -> None:
    """Count the tags of rows and cells, which takes a hundredth of the time that parsing them would."""
    for member in (name for name in archive.namelist() if "worksheets/" in name and name.endswith(".xml")):
        rows = cells = 0
        with archive.open(member) as file:
            while chunk := file.read(2**22):
                rows += chunk.count(b"</row>")
                cells += sum(map(chunk.count, (b"<c ", b"<c>", b"<c/>")))
                check_size(path, rows=rows, cells=cells)


def _xlsx_merges(archive: zipfile.ZipFile, member: str) -> Iterator[Merge]:
    """From the XML, as openpyxl tells of merged cells only when it holds every cell in memory."""
    from openpyxl.utils import column_index_from_string

    for match in _MERGE.finditer(archive.read(member)):
        yield Merge(int(match[2]), int(match[3]), column_index_from_string(match[1].decode()) - 1)


def _xls(path: Path, content: bytes) -> Iterator[Sheet]:
    import xlrd

    book = xlrd.open_workbook(
        file_contents=content, formatting_info=True, ragged_rows=True, logfile=io.StringIO()
    )

    def text(cell: Any) -> str:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return ""
        if cell.ctype == xlrd.XL_CELL_DATE:
            return _text(xlrd.xldate_as_datetime(cell.value, book.datemode), None)
        style = book.format_map.get(book.xf_list[cell.xf_index].format_key)
        value = bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value
        return _text(value, style and style.format_str)

    for sheet in book.sheets():
        if sheet.visibility == 0:
            merges = (Merge(top + 1, bottom, column) for top, bottom, column, _ in sheet.merged_cells)
            yield _sheet(path, sheet.name, ([*map(text, row)] for row in sheet.get_rows()), merges)


def _sheet(path: Path, name: str, rows: Iterable[list[str]], merges: Iterable[Merge]) -> Sheet:
    kept: list[Row] = []
    seen = 0
    for number, cells in enumerate(rows, start=1):
        seen += len(cells) + 1
        check_size(path, rows=len(kept), cells=seen)
        if filled := trimmed(cells):
            kept.append(Row(number, filled, len(cells)))
    return Sheet(kept, name=name, merged=[merge for merge in merges if merge.bottom > merge.top])


def _text(value: object, number_format: str | None) -> str:
    if isinstance(value, datetime):
        return value.date().isoformat() if value.time() == time() else value.isoformat(sep=" ")
    if isinstance(value, int | float) and not isinstance(value, bool) and value % 1 == 0:
        # An id shown as 007 is stored as 7 with the format 000.
        digits = len(number_format) if number_format and re.fullmatch("0+", number_format) else 1
        return f"{int(value):0{digits}d}"
    return clean(str(value))
