"""Which rows are one run's, in a table that may pool the trials of many people, visits, tasks and runs."""

import re
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hippoage.data.columns import candidates
from hippoage.data.ids import bare_id, same_visit
from hippoage.errors import InputError
from hippoage.io.cell_values import name_key, read_numbers
from hippoage.io.tables import Table
from hippoage.phrasing import listing

LABELS = ("participant_id", "session_id", "task", "run")
# Runs may take turns among this many pooled files, and none is gone through twice.
KEPT_TABLES = 32


def label_header(table: Table, label: str) -> str | None:
    """The column that holds one of `LABELS`. Among trials, a bare ``id`` is as often the stimulus's."""
    if label in ("task", "run"):
        return table.find(label, f"{label}_id", f"{label}_number")
    return next((header for header in candidates(table, label) if name_key(header) != "id"), None)


def own_rows(
    table: Table, labels: Mapping[str, str | None], *, shared: bool = True
) -> tuple[NDArray[np.intp], list[str]]:
    """The rows that have all the `labels`, and notes. Where a label is None, they must agree among themselves.

    A file that is not `shared` with other runs may call its one session or run by another name.
    """
    rows, notes = np.arange(len(table)), []
    for label, wanted in labels.items():
        if (header := label_header(table, label)) is None:
            continue
        cells, everywhere = table.frame[header], _values(table, header)
        people = _people(table, header) if label == "participant_id" else {}
        if len(people) > 1 and (person := bare_id(wanted or "")) in people:
            rows = people[person]
            continue
        here = list(cells.iloc[rows].dropna().unique())
        same = [cell for cell in everywhere if wanted is not None and _is_same(label, cell, wanted)]
        if here and set(here) <= set(same):
            continue  # with no other to belong to, rows with an empty cell are this run's too
        if same or (label == "participant_id" and name_key(header) == "participantid"):
            if label == "task" and _is_one_clock(table, rows):
                notes.append("some trials amid this run's name another task, and are left out")
            rows = rows[cells.iloc[rows].isin(same)]
        elif not here or (len(here) == 1 and wanted is None):
            continue
        elif label == "task" and (len(everywhere) == 1 or _is_one_clock(table, rows)):
            continue  # the name of the test, or a task that switches between trials
        elif len(everywhere) == 1 and not shared:
            notes.append(
                f"its file of trials names another {label} than the table of runs, and is used whole"
            )
        elif wanted is None:
            raise InputError(
                f"{table.path}: holds the trials of more than one {header} ({listing(here, 5)}). Add a {label} "
                "column to the table of runs; or, if they all belong together, rename this column."
            )
        else:
            rows = rows[:0]
    return rows, notes


@lru_cache(KEPT_TABLES * len(LABELS))
def _values(table: Table, header: str) -> list[str]:
    return list(table.frame[header].dropna().unique())


@lru_cache(KEPT_TABLES)
def _people(table: Table, header: str) -> Mapping[Any, Any]:
    """Each person's rows, by `bare_id`."""
    ids = table.frame[header].map({cell: bare_id(cell) for cell in _values(table, header)})
    return ids.groupby(ids).indices


def _is_same(label: str, first: str, second: str) -> bool:
    if label == "participant_id":
        return bare_id(first) == bare_id(second)
    return same_visit(*(re.sub(rf"(?i)^{label}[-_ ]?(?=.)|\.0$", "", name) for name in (first, second)))


def _is_one_clock(table: Table, rows: NDArray[np.intp]) -> bool:
    """Where runs are pooled, the onsets start again."""
    if (header := table.find("onset")) is None:
        return False
    cells = table.frame[header].iloc[rows].dropna()
    return bool(cells.map(read_numbers(cells, commas_are_decimal=True)).is_monotonic_increasing)
