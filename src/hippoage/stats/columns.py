"""The columns that a test uses: numbers or categories, and which two are compared."""

from __future__ import annotations

import logging
import re
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from hippoage.errors import InputError, Problems

log = logging.getLogger(__name__)

Where = Callable[[int], str]

# Numbers in these columns are names: site 3 is not three times site 1.
_CATEGORIES = ("sex", "sex_as_given", "site", "scanner", "fold", "session_id", "family_id", "participant_id")
_SITE = re.compile(
    r"(mri?|imaging|scan|acquisition|assessment|study)?(site|scanner|centre|center)"
    r"(id|code|name|no|nr|num|number|serial|model|type)?"
)
_NAMES = re.compile(
    r"site|scanner|cent(re|er)|batch|coil|machine|device|vendor|manufacturer|protocol|sequence|cohort|study|group|"
    r"diagnosis|dx|race|ethnicity|id|code|serial"
)
_MEASURES = re.compile(
    r"age|(year|yr|month|week|day|hour|time|score|count)s?|n|(pt)?edu\w*|dose|duration|total|mean|size|volume|rating|"
    r"severity|\w?iq|mmse|moca|bmi"
)
_MOST_CODES = 40
_ROWS_A_CODE = 4


def typed_columns(
    table: pd.DataFrame,
    names: Sequence[str],
    categorical: Sequence[str],
    where: Where,
    *,
    numeric: Sequence[str] = (),
    tested: bool = False,
) -> pd.DataFrame:
    """The named columns, each as floats or as text. Text among numbers is refused, not made a category.

    Numbers are categories if `categorical` or `is_factor` says so, or in a covariate if they `may_be_codes`,
    unless `numeric` names them. A column that is `tested` only gets a warning when they may be codes.
    """
    problems, typed = Problems(), {}
    for name in names:
        cells = table[name]
        numbers = pd.to_numeric(cells, errors="coerce").astype(float)
        unreadable = cells.notna() & ~np.isfinite(numbers)
        coded = is_factor(numbers) or (not tested and may_be_codes(numbers))
        if name in categorical or (
            name not in numeric and (coded or unreadable.sum() > cells.notna().sum() / 2)
        ):
            typed[name] = as_text(cells)
            continue
        typed[name] = numbers
        for row in np.flatnonzero(unreadable)[:10]:
            problems.add(
                f'{where(int(row))}: {name} is "{cells.iloc[row]}", but most rows hold a number. '
                f"Give a number, leave the cell empty, or set categorical=[{name}]."
            )
    problems.raise_if_any()
    for name in (name for name in typed if name not in numeric):
        warn_of_codes(typed[name])
    return pd.DataFrame(typed, index=table.index)


def is_factor(column: pd.Series) -> bool:
    """Whether a column names categories: it is text, or its name or its values show that its numbers are names.

    Example:
        >>> [is_factor(pd.Series([1, 2, 3], name=name)) for name in ("ScannerID", "years_in_study")]
        [True, False]
    """
    if str(column.name).lower() in _CATEGORIES or column.dtype.kind not in "iuf":
        return True
    codes = _codes(column)
    few = len(codes) <= max(6, min(_MOST_CODES, column.count() / 2))
    if len(codes) and (is_site(column) or (few and any(map(_NAMES.fullmatch, _words(column))))):
        return True
    # Serial numbers: a few large values, far apart and not round.
    return may_be_codes(column) and bool(
        codes[0] > 100 and np.ptp(codes) > 10 * len(codes) and (codes % 5).any()
    )


def is_site(column: pd.Series) -> bool:
    """Whether a column's name says that it gives the site or the scanner."""
    return bool(_SITE.fullmatch("".join(_words(column))))


def may_be_codes(column: pd.Series) -> bool:
    """Whether a column holds a few whole numbers, each many times, and its name is not that of a measure."""
    return 0 < len(_codes(column)) <= min(_MOST_CODES, column.count() / _ROWS_A_CODE)


def warn_of_codes(column: pd.Series) -> None:
    """Say so if a column that enters as a slope may hold coded groups."""
    if not is_factor(column) and (may_be_codes(column) or 0 < len(_codes(column)) <= 6):
        values = ", ".join(f"{value:g}" for value in _codes(column))
        log.warning(
            f"{column.name} holds only {values}, and enters as a slope. "
            f"If these numbers name groups, set categorical=[{column.name}]."
        )


def _words(column: pd.Series) -> list[str]:
    return re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(column.name)).lower())


def _codes(column: pd.Series) -> np.ndarray:
    """The distinct values, if they are three or more whole numbers and the name is not that of a measure."""
    if column.dtype.kind not in "iuf" or any(map(_MEASURES.fullmatch, _words(column))):
        return np.empty(0)
    values = np.unique(column.dropna().to_numpy(dtype=np.float64))
    return values if len(values) > 2 and np.isfinite(values).all() and not (values % 1).any() else np.empty(0)


def as_text(cells: pd.Series) -> pd.Series:
    """Each cell as it would be typed: 1, not 1.0. Missing stays missing."""
    return cells.map(
        lambda cell: f"{cell:.15g}" if isinstance(cell, float) else str(cell), na_action="ignore"
    ).astype(object)


def choose_levels(levels: Sequence[str], contrast: Sequence[str] | None, name: str) -> tuple[str, str]:
    """(A, B) for the difference A - B: as `contrast` says, or else the one that sorts last comes first."""
    numbers = pd.to_numeric(pd.Series(levels, dtype=object), errors="coerce")
    order = np.argsort(numbers if numbers.notna().all() else [level.casefold() for level in levels])
    ordered = [levels[i] for i in np.asarray(order)]
    listed = ", ".join(ordered[:8]) + (", ..." if len(ordered) > 8 else "")
    if contrast is None:
        if len(ordered) == 2:
            return ordered[1], ordered[0]
        remedy = "Choose two with contrast=[A,B]." if len(ordered) > 2 else "Test something that varies."
        raise InputError(
            f"{name}: the test needs 2 values, but there are {len(ordered)} ({listed}). {remedy}"
        )
    chosen = [_level(typed, ordered) for typed in contrast]
    if len(chosen) != 2 or chosen[0] is None or chosen[1] is None or chosen[0] == chosen[1]:
        raise InputError(f"contrast=[{','.join(contrast)}]: give two different values of {name}: {listed}.")
    return chosen[0], chosen[1]


def _level(typed: str, levels: Sequence[str]) -> str | None:
    """The one level spelled so; else the one so in another case; else the one that is the same number."""
    *numbers, number = pd.to_numeric(pd.Series([*levels, typed], dtype=object), errors="coerce")
    for matches in (
        [level for level in levels if level == typed],
        [level for level in levels if level.casefold() == typed.casefold()],
        [level for level, its in zip(levels, numbers, strict=True) if its == number],
    ):
        if len(matches) == 1:
            return matches[0]
    return None
