"""What the text of a cell means: nothing, a number, a name or a path."""

import math
import re
import unicodedata
from collections.abc import Iterable
from typing import Literal

DecimalMark = Literal["point", "comma"]
AgeUnit = Literal["years", "months", "weeks", "days"]

UNIT_WORDS: dict[AgeUnit, str] = {
    "years": "years?|yrs?|y",
    "months": "months?|mos?",
    "weeks": "weeks?|wks?",
    "days": "days?",
}
# A bare m names a unit, but not beyond doubt.
ANY_UNIT = "|".join([*UNIT_WORDS.values(), "m"])
# Ends the name of a user's column that would otherwise be taken for one of ours.
AS_GIVEN = "_as_given"

_SPREADSHEET_ERRORS = ("#n/a", "#div/0!", "#value!", "#ref!", "#num!", "#name?")
MISSING = frozenset({"", ".", "n/a", "na", "n.a.", "nan", "null", "<na>", *_SPREADSHEET_ERRORS})
# Categories in a column of text ("medication: none"), but gaps wherever a value is needed.
UNKNOWN = frozenset({"none", "unknown", "missing", "nk", "nd", "-", "--", "–", "—", "?"})
# As a score or a covariate, -9999 would decide every regression.
MISSING_CODE = re.compile(r"[-\u2212]999+([.,]0+)?")

_CONTROL = re.compile(r"\x1b\[[0-9;]*m|[\x00-\x08\x0e-\x1f\x7f\u200b\ufeff]")
_BREAK = re.compile(r"[\t-\r\x85\u2028\u2029]+")
_FORMULA = re.compile(r"'*[=+\-@]")
_PLAIN = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?", re.ASCII | re.IGNORECASE)
_THOUSANDS_COMMAS = re.compile(r"[+-]?[1-9]\d{0,2}([,' ]\d{3})+(\.\d+)?", re.ASCII)
_THOUSANDS_POINTS = re.compile(r"[+-]?[1-9]\d{0,2}([.' ]\d{3})+(,\d+)?", re.ASCII)
_FILE = re.compile(r".\.(nii|gz|img|hdr|mgz|mgh|mnc|head|brik|gii|tsv|csv|txt|par|1d|mat|json|npy)$", re.I)


def clean(cell: str) -> str:
    """One line of composed Unicode, without surrounding space or invisible characters."""
    if not cell.isprintable():
        cell = _BREAK.sub(" ", _CONTROL.sub("", cell))
    return (cell if cell.isascii() else unicodedata.normalize("NFC", cell)).strip()


def name_key(name: str) -> str:
    """What is left of a header when case, spaces and punctuation are ignored."""
    return re.sub(r"[\W_]+", "", name.casefold())


def guard_formula(cell: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run. Numbers stay numbers."""
    return f"'{cell}" if _FORMULA.match(cell) and not _PLAIN.fullmatch(cell) else cell


def unguard_formula(cell: str) -> str:
    """Undo `guard_formula`."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def is_number(cell: str) -> bool:
    """Whether a cell reads as a finite number, with either decimal mark."""
    return _readings(cell) != (None, None)


def is_file_name(cell: str) -> bool:
    return bool(_FILE.search(cell))


def read_numbers(
    cells: Iterable[str], *, decimal: DecimalMark | None = None, commas_are_decimal: bool = False
) -> dict[str, float]:
    """The value of each cell of one column that is, beyond doubt, a finite number.

    ``1,234`` has two readings. `decimal` settles it; else the other cells of the column do; else
    `commas_are_decimal`. If nothing does, the cell is left out.
    """
    distinct = set(cells)
    if decimal != "comma" and all(map(_PLAIN.fullmatch, distinct)):
        return {cell: number for cell in distinct if math.isfinite(number := float(cell))}
    readings = {cell: _readings(cell) for cell in distinct}
    points = any(point is not None and comma is None for point, comma in readings.values())
    commas = [cell for cell, (point, comma) in readings.items() if point is None and comma is not None]
    values = {}
    for cell, (point, comma) in readings.items():
        if point is None or comma is None or point == comma:
            value = comma if point is None else point
        elif decimal:
            value = point if decimal == "point" else comma
        elif "." in cell:
            # Beside 39,5 it may be someone else's decimal point; beside 1.234,5 it is not.
            value = point if not commas else comma if any("." in other for other in commas) else None
        elif commas or commas_are_decimal:
            value = None if points else comma
        else:
            value = point if any("," in other and readings[other][1] is None for other in readings) else None
        if value is not None:
            values[cell] = value
    return values


def _readings(cell: str) -> tuple[float | None, float | None]:
    """The cell's value if its writer used a decimal point, and if they used a decimal comma."""
    if not cell.isascii():
        cell = re.sub("[\uff0b-\uff19\xa0\u2009\u202f]", lambda m: unicodedata.normalize("NFKC", m[0]), cell)
        cell = cell.replace("\u2212", "-").replace("\u2019", "'")
    point = comma = None
    if _PLAIN.fullmatch(cell) or _THOUSANDS_COMMAS.fullmatch(cell):
        point = _finite(re.sub("[,' ]", "", cell))
    if _THOUSANDS_POINTS.fullmatch(cell) or ("." not in cell and _PLAIN.fullmatch(cell.replace(",", "."))):
        comma = _finite(re.sub("[.' ]", "", cell).replace(",", "."))
    return point, comma


def _finite(text: str) -> float | None:
    value = float(text)
    return value if math.isfinite(value) else None
