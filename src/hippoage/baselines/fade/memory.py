"""Memory performance A': the area under a person's ROC curve of recognition ratings."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from hippoage.data.cohort import Cohort
from hippoage.data.side_tables import first_visit_ids
from hippoage.errors import InputError, Problems
from hippoage.io.tables import Table

RATINGS = (1, 2, 3, 4, 5)
COUNT_COLUMNS = tuple(f"{status}_{rating}" for status in ("old", "new") for rating in RATINGS)


def aprime(old_counts: ArrayLike, new_counts: ArrayLike) -> NDArray[np.float64]:
    """A' from (..., ratings) counts, ordered from "surely new" to "surely old".

    0.5 is chance and 1 is perfect. It is NaN without old or without new pictures.
    """
    old, new = np.asarray(old_counts, np.float64), np.asarray(new_counts, np.float64)
    rated_higher = old.sum(axis=-1, keepdims=True) - old.cumsum(axis=-1)
    with np.errstate(invalid="ignore"):
        area = (new * (rated_higher + old / 2)).sum(axis=-1) / (old.sum(-1) * new.sum(-1))
    return np.asarray(area)


def read_aprime(table: Table, cohort: Cohort) -> pd.Series:
    """A' at each person's first visit, from counts (``old_1`` to ``new_5``) or trials (``status``, ``rating``).

    A person with several rows of counts gets the first.
    """
    counted = all(table.find(name) for name in COUNT_COLUMNS)
    if not (counted or (table.find("status") and table.find("rating"))):
        raise InputError(
            f"{table.path.name}: no ratings found. Give participant_id with either the counts "
            "old_1 to old_5 and new_1 to new_5, or a row a trial with status and rating."
        )
    counts = _given_counts(table) if counted else _trial_counts(table)
    ids = first_visit_ids(table, cohort)
    people = counts.loc[ids.index].groupby(ids)
    counts = people.first() if counted else people.sum()
    return pd.Series(aprime(counts.iloc[:, :5], counts.iloc[:, 5:]), index=counts.index)


def _given_counts(table: Table) -> pd.DataFrame:
    counts = pd.DataFrame({name: table.numbers(table.find(name) or name) for name in COUNT_COLUMNS})
    problems = Problems()
    for row in np.flatnonzero((counts < 0).any(axis=1)):
        problems.add(f"{table.where(int(row))}: a count is negative. Give numbers of pictures.")
    problems.raise_if_any()
    return counts


def _trial_counts(table: Table) -> pd.DataFrame:
    status = table.frame[table.find("status")].str.lower().to_numpy()
    rating = table.numbers(table.find("rating") or "rating")
    problems = Problems()
    off_scale = np.isin(status, ["old", "new"]) & ~np.isin(rating, RATINGS) & ~np.isnan(rating)
    for row in np.flatnonzero(off_scale):
        problems.add(f"{table.where(int(row))}: rating is {rating[row]:g}. Give 1 to 5, or n/a.")
    if not np.isin(status, ["old", "new"]).any():
        problems.add(f'{table.path.name}: no status is "old" or "new". Use those words.')
    problems.raise_if_any()
    return pd.DataFrame(
        {f"{kind}_{r}": (status == kind) & (rating == r) for kind in ("old", "new") for r in RATINGS}
    )
