"""Ages in years, and the reason for each cell that is not one."""

import logging
import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hippoage.data.columns import JOINED_AGE, describe_column, words
from hippoage.errors import InputError
from hippoage.io.cell_values import UNIT_WORDS, AgeUnit, name_key, read_numbers
from hippoage.io.tables import Table

log = logging.getLogger(__name__)

OLDEST_YEARS = 120
_PER_YEAR: dict[AgeUnit, float] = {"years": 1, "months": 12, "weeks": 365.25 / 7, "days": 365.25}
# "age_m", "age_day_1" and "age at scan day" need not be in months or days.
_DOUBTFUL_UNIT = re.compile(r"\bm\b|\b(month|week|day) (of|\d+)\b|(?<!age)(?<!in) day\b|nearest \w+")
_HCP_AGING_CODE_MONTHS = 1200
_MISSING_CODES = (777, 888, 999, 9999)
# 888 months is also 74 years, so it is a code only where no other age comes within this factor of it.
_FAR = 1.5


@dataclass(frozen=True)
class Ages:
    """`years` is NaN in the rows that have a reason."""

    years: NDArray[np.float64]
    reasons: dict[int, str]


def read_ages(table: Table, column: str, *, unit: AgeUnit | None, key: str) -> Ages:
    """Convert a column to years. With no `unit`, ages that look like months are an error."""
    stated = unit or _stated_unit(table, column, key)
    if stated not in (None, "years"):
        log.info(f'{table.path.name}: "{column}" is in {stated}, and was converted to years.')
    cells = table.cells(column)
    # No age but one in days reaches the thousands, so 41,125 has a decimal comma.
    values = (
        read_numbers(filter(None, cells), decimal=table.decimal)
        if stated == "days"
        else _small_numbers(cells)
    )
    given = np.array([values.get(cell or "", np.nan) for cell in cells])
    if unit is None:
        _question_unit(f'{table.path.name}: the ages in "{column}"', given, stated, key)
    years = given / _PER_YEAR[stated or "years"]
    codes = _far_codes(given)
    reasons = {
        row: reason
        for row, cell in enumerate(cells)
        if (reason := _reason(cell, given[row], years[row], stated or "years", codes))
    }
    years[list(reasons)] = np.nan
    if np.sum(years == 100) > 1 and not np.any((years > 91) & (years != 100)):
        log.warning(
            f"{table.path.name}: {np.sum(years == 100)} ages are exactly 100 and no other is above 91. "
            "If that is HCP Aging's code for everyone over 90, change them to n/a."
        )
    return Ages(years, reasons)


def _small_numbers(cells: list[str | None]) -> dict[str, float]:
    pointed = {cell: cell.replace(",", ".") for cell in cells if cell}
    values = read_numbers(pointed.values(), decimal="point") | {"1,200": _HCP_AGING_CODE_MONTHS}
    return {cell: values.get(cell, values.get(same, np.nan)) for cell, same in pointed.items()}


def _stated_unit(table: Table, column: str, key: str) -> AgeUnit | None:
    if name_key(column) == "interviewage":
        return "months"
    joined = JOINED_AGE.fullmatch(column.casefold())
    header = (joined and joined[1]) or re.sub("(?i)(months|years|weeks|days)", r" \1", column)
    notes = (table.descriptions.get(column, ""), describe_column(table, column).get("Units"))
    statements = [" ".join(words(str(statement))) for statement in (header, *notes)]
    for statement in statements:
        sure = _DOUBTFUL_UNIT.sub(" ", statement)
        units = [unit for unit, names in UNIT_WORDS.items() if re.search(rf"\b({names})\b", sure)]
        if len(units) == 1:
            return units[0]
    if _DOUBTFUL_UNIT.search(statements[0]) or "m" in statements:
        raise InputError(
            f'{table.path.name}: the unit of "{column}" is unclear. '
            f"Set {key}.age_unit to years, months, weeks or days."
        )
    return None


def _plain_ages(given: NDArray[np.float64]) -> NDArray[np.float64]:
    return given[(given > 0) & ~np.isin(given, (*_MISSING_CODES, _HCP_AGING_CODE_MONTHS))]


def _far_codes(given: NDArray[np.float64]) -> list[int]:
    ages = _plain_ages(given)
    return [
        code
        for code in _MISSING_CODES
        if len(ages) and not np.any((ages > code / _FAR) & (ages < code * _FAR))
    ]


def _question_unit(subject: str, given: NDArray[np.float64], stated: AgeUnit | None, key: str) -> None:
    ages = _plain_ages(given)
    if not len(ages):
        return
    span = f"{subject} run from {ages.min():g} to {ages.max():g}"
    if stated in (None, "years"):
        too_old = np.sum(ages > 105)
        if np.median(ages) > 100 or (too_old >= 3 and too_old >= len(ages) / 4):
            likely = "months" if np.median(ages) <= 12 * OLDEST_YEARS else "days"
            raise InputError(
                f"{span}, which looks like {likely}, not years. Set {key}.age_unit={likely} to convert them, "
                f"or {key}.age_unit=years to take them as they are."
            )
        if too_old:
            log.warning(f"{span}. If they are in months, set {key}.age_unit=months.")
    elif ages.min() >= 18 and ages.max() <= 100:
        log.warning(f"{span}, and were read as {stated}. If they are in years, set {key}.age_unit=years.")


def _reason(cell: str | None, given: float, years: float, unit: AgeUnit, codes: list[int]) -> str | None:
    if cell is None:
        return "age is missing (n/a)"
    if np.isnan(given):
        if re.fullmatch(r"[\[(]?[\d.]+ *(-|–|to|, ) *[\d.]+[\])]?", cell):
            return f'age is "{cell}", a range'
        if re.fullmatch(r"[<>≤≥]=? *[\d.]+|[\d.]+ *\+", cell):
            return f'age is "{cell}", a bound, not an exact age'
        return f'age is "{cell}", not a number'
    if given == _HCP_AGING_CODE_MONTHS and unit in ("months", "years"):
        return f'age is "{cell}", the code in months that HCP Aging gives everyone over 90'
    if given <= 0:
        return f'age is "{cell}", not above zero: a code for a missing value'
    if years > OLDEST_YEARS:
        return f'age is "{cell}", over {OLDEST_YEARS} years'
    return f'age is "{cell}", far from all other ages: a code for a missing value' if given in codes else None
