"""The order of a person's visits, and so which is their first."""

import re

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hippoage.data.ids import person_of, visit_of

# The alphabet would put post before pre, and retest before test.
_OPENING = re.compile(r"pre|test|bl$|base")


def visit_labels(table: pd.DataFrame) -> list[str | None]:
    """Each row's ``session_id``, or else the visit that is part of its id."""
    sessions = table.get("session_id", [None] * len(table))
    return [
        session if isinstance(session, str) else visit_of(name)
        for name, session in zip(table["participant_id"], sessions, strict=True)
    ]


def visit_order(table: pd.DataFrame) -> NDArray[np.intp]:
    """The rows' positions, each person's earliest first: by age, then by visit, with 2 before 10.

    Where one of a person's visits has no age, the visits' names alone decide.
    """
    rows = _rows(table)
    age = rows.groupby(["person", "visit"])["age"].transform("min")
    known = age.notna().groupby(rows["person"]).transform("all")
    return np.lexsort((rows["age"], rows["visit"], age.where(known)))


def first_scans(table: pd.DataFrame) -> NDArray[np.intp]:
    """The position of each person's earliest row, in the table's order."""
    order = visit_order(table)
    return np.sort(order[~table["participant_id"].iloc[order].map(person_of).duplicated().to_numpy()])


def at_first_visit(table: pd.DataFrame) -> NDArray[np.bool_]:
    """Whether each row is of its person's first visit, which may have a row for each contrast."""
    visit = _rows(table)["visit"].to_numpy()
    return np.asarray(visit == visit[_own_first_scan(table)])


def first_ids(table: pd.DataFrame) -> list[str]:
    """One id for all of a person's rows: that of their first visit, as it was given."""
    return list(table["participant_id"].iloc[_own_first_scan(table)])


def _own_first_scan(table: pd.DataFrame) -> NDArray[np.intp]:
    people, first = pd.Index(table["participant_id"].map(person_of)), first_scans(table)
    return first[people[first].get_indexer(people)]


def _rows(table: pd.DataFrame) -> pd.DataFrame:
    """Each row's person, age, and the rank of its visit's name."""
    keys = [_natural(label or "") for label in visit_labels(table)]
    rank = {key: index for index, key in enumerate(sorted(set(keys)))}
    return pd.DataFrame(
        {
            "person": [person_of(name) for name in table["participant_id"]],
            "age": table["age"].to_numpy(float) if "age" in table else np.nan,
            "visit": [rank[key] for key in keys],
        }
    )


def _natural(label: str) -> tuple[object, ...]:
    name = label.casefold().removeprefix("ses-")
    parts = (int(part) if index % 2 else part for index, part in enumerate(re.split(r"(\d+)", name)))
    return (bool(name), not _OPENING.match(name), *parts)
