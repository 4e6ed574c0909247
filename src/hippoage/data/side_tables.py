"""Whose each row is, in a table that is given beside the cohort's: scores, ratings or visits."""

import logging
from collections.abc import Sequence

import pandas as pd

from hippoage.data.cohort import Cohort
from hippoage.data.columns import candidates
from hippoage.data.ids import match_people, person_of, same_visit
from hippoage.data.visits import at_first_visit, first_ids, visit_labels
from hippoage.errors import InputError
from hippoage.io.tables import Table
from hippoage.phrasing import listing

log = logging.getLogger(__name__)


def side_ids(table: Table, cohorts: Sequence[Cohort]) -> pd.DataFrame:
    """``participant_id`` and ``session_id`` as given, and ``person`` as in `Cohort.people`, by row of `table`.

    Rows without an id are left out, and ``person`` is missing where no cohort has them. The id is the first
    column that names somebody, among the cohorts' own headers and the usual ones.
    """
    known = [name for cohort in cohorts for name in cohort.table["participant_id"]]
    columns = _headers(table, cohorts, "participant_id")
    if not columns:
        raise InputError(
            f"{table.path.name}: has no participant_id column; its columns are {listing(list(table.frame))}. "
            "Rename the one that names the person."
        )
    sessions = _headers(table, cohorts, "session_id")
    for column in columns:
        ids = table.frame[column].dropna()
        people = [person_of(known[rows[0]]) if rows else None for rows in match_people(list(ids), known)]
        if any(people):
            side = pd.DataFrame({"participant_id": ids, "person": people})
            return side.assign(session_id=table.frame[sessions[0]]) if sessions else side
    raise InputError(
        f'{table.path.name}: "{columns[0]}" names nobody in {cohorts[0].path.name}, whose ids are like '
        f"{known[0]}. Use the same ids in both."
    )


def first_visit_ids(table: Table, cohort: Cohort) -> pd.Series:
    """The cohort's `first_ids`, for those rows of `table` that are of a person's first visit."""
    ids, first = pd.Series(first_ids(cohort.table)), at_first_visit(cohort.table)
    if table is cohort.raw:
        return ids.set_axis(cohort.rows)[first]
    side = side_ids(table, [cohort])
    if unknown := list(side["participant_id"][side["person"].isna()].unique()):
        log.warning(f"{table.path.name}: left out, as they are not in data.table: {listing(unknown, 4)}.")
    side = side.dropna(subset="person")
    matches = matching_rows(side, cohort.table)
    # With no visit in common, the two tables name their visits differently.
    if any(matches):
        side = side.loc[[first[rows].any() for rows in matches]]
    if side.empty:
        raise InputError(f"{table.path.name}: has only later visits. Give each person's first.")
    if (later := ~at_first_visit(side)).any():
        log.warning(
            f"{table.path.name}: has several visits of {listing(list(side['person'][later].unique()), 4)}, "
            "and the first is used. To choose another, give both tables the same session_id."
        )
    return side["person"][~later].map(dict(zip(cohort.people, ids, strict=True)))


def matching_rows(wanted: pd.DataFrame, known: pd.DataFrame) -> list[list[int]]:
    """For each row of `wanted`, the positions in `known` of that person, and visit if both name one."""
    people, visits = (
        match_people(list(wanted["participant_id"]), list(known["participant_id"])),
        visit_labels(known),
    )
    return [
        [row for row in rows if visit is None or same_visit(visit, visits[row] or visit)]
        for rows, visit in zip(people, visit_labels(wanted), strict=True)
    ]


def _headers(table: Table, cohorts: Sequence[Cohort], role: str) -> list[str]:
    own = (table.find(cohort.headers[role]) for cohort in cohorts if role in cohort.headers)
    return list(dict.fromkeys([*filter(None, own), *candidates(table, role)]))
