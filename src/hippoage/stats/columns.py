"""The columns that a test uses: numbers or categories, and which two are compared."""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from hippoage.errors import InputError, Problems

log = logging.getLogger(__name__)

Where = Callable[[int], str]

# Numbers in these columns are names: site 3 is not three times site 1.
_CATEGORIES = ("sex", "sex_as_given", "site", "scanner", "fold", "session_id", "family_id", "participant_id")


def typed_columns(
    table: pd.DataFrame, names: Sequence[str], categorical: Sequence[str], where: Where
) -> pd.DataFrame:
    """The named columns, each as floats or as text. Text among numbers is refused, not made a category."""
    problems, typed = Problems(), {}
    for name in names:
        cells = table[name]
        numbers = pd.to_numeric(cells, errors="coerce").astype(float)
        unreadable = cells.notna() & ~np.isfinite(numbers)
        if name in categorical or name.lower() in _CATEGORIES or unreadable.sum() > cells.notna().sum() / 2:
            typed[name] = as_text(cells)
            continue
        typed[name] = numbers
        for row in np.flatnonzero(unreadable)[:10]:
            problems.add(
                f'{where(int(row))}: {name} is "{cells.iloc[row]}", but most rows hold a number. '
                f"Give a number, leave the cell empty, or set categorical=[{name}]."
            )
    problems.raise_if_any()
    for column in typed.values():
        warn_of_codes(column)
    return pd.DataFrame(typed, index=table.index)


def warn_of_codes(column: pd.Series) -> None:
    """Say so if a column that enters as a slope has a few whole numbers, as coded groups have."""
    if is_factor(column) or column.name == "age":
        return
    values = np.unique(column.dropna().to_numpy(dtype=np.float64))
    if 3 <= len(values) <= 6 and (values == values.round()).all():
        log.warning(
            f"{column.name} holds only {', '.join(f'{value:g}' for value in values)}, and enters as a slope. "
            f"If these numbers name groups, set categorical=[{column.name}]."
        )


def is_factor(column: pd.Series) -> bool:
    """Whether a table's column names categories: it is text, or one such as site, whose numbers are names."""
    return str(column.name).lower() in _CATEGORIES or column.dtype.kind not in "iuf"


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
