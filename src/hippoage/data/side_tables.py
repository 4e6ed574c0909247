"""Joining tables by person and visit: scores beside a cohort, or participants to scans found in a folder."""

import logging
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hippoage.data.cohort import Cohort, read_cohort
from hippoage.data.columns import candidates
from hippoage.data.ids import match_people, person_of, same_visit, visit_of
from hippoage.data.people import open_table
from hippoage.data.sessions import ages_of_visit
from hippoage.data.source import CohortSource
from hippoage.data.visits import at_first_visit, first_ids, visit_labels
from hippoage.errors import InputError
from hippoage.io.tables import Table
from hippoage.phrasing import counted, listing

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


def join_participants(
    source: CohortSource | Path | str,
    ids: Sequence[str],
    sessions: Sequence[str | None] | None = None,
    visit_ages: NDArray[np.float64] | None = None,
    *,
    key: str = "data",
) -> pd.DataFrame:
    """Age, sex and covariates for each of `ids`, in their order, with `ids` as ``participant_id``.

    ``sub-01`` joins ``01`` and ``1``; ``HCA6002236_V1_MR`` joins ``HCA6002236``; ``sub-IXI012`` joins ``12``.
    Where the table has sessions, a scan gets the row of its own. With no such row, or several, its values are
    missing and a warning names it. A row that names no session gives way to a column for the scan's visit, such
    as ``age_ses02``, and that to the scan's own age in `visit_ages`, where that is not NaN.
    """
    source = CohortSource.of(source)
    cohort = read_cohort(_with_best_id(source, ids, key), need_age=False, need_images=False, key=key)
    visits = [
        session or visit_of(name) for name, session in zip(ids, sessions or [None] * len(ids), strict=True)
    ]
    known = visit_labels(cohort.table)
    people = match_people(ids, list(cohort.table["participant_id"]))
    rows = [_row_of_visit(own, visit, known) for own, visit in zip(people, visits, strict=True)]
    joined = cohort.table.reindex([-1 if row is None else row for row in rows]).reset_index(drop=True)
    own = np.full(len(ids), np.nan) if visit_ages is None else visit_ages.copy()
    columns = {visit: ages_of_visit(cohort.raw, visit, source) for visit in set(filter(None, visits))}
    for scan, (row, visit) in enumerate(zip(rows, visits, strict=True)):
        if row is not None and known[row] is not None and pd.notna(joined["age"][scan]):
            own[scan] = joined["age"][scan]
        elif row is not None and visit and np.isnan(own[scan]):
            own[scan] = columns[visit][cohort.rows[row]]
    unsettled = np.flatnonzero(np.isnan(own)).tolist()
    _report(cohort, [ids[i] for i in unsettled], [visits[i] for i in unsettled], [rows[i] for i in unsettled])
    return joined.assign(participant_id=list(ids), age=np.where(np.isnan(own), joined["age"], own))


def _with_best_id(source: CohortSource, ids: Sequence[str], key: str) -> CohortSource:
    """NDA tables have two ids, and folders may be named by either."""
    if source.columns.participant_id:
        return source
    table = open_table(source, key=key)
    joins = {
        column: sum(map(bool, match_people(ids, list(filter(None, table.cells(column))))))
        for column in candidates(table, "participant_id")
    }
    best = [column for column, count in joins.items() if count == max(joins.values())]
    return (
        replace(source, columns=replace(source.columns, participant_id=best[0])) if len(best) == 1 else source
    )


def _row_of_visit(rows: list[int], visit: str | None, known: list[str | None]) -> int | None:
    if visit is not None:
        own = [row for row in rows if same_visit(known[row] or "", visit)]
        rows = own or [row for row in rows if known[row] is None]
    return rows[0] if len(rows) == 1 else None


def _report(cohort: Cohort, ids: Sequence[str], visits: list[str | None], rows: list[int | None]) -> None:
    if unmatched := list(dict.fromkeys(name for name, row in zip(ids, rows, strict=True) if row is None)):
        log.warning(
            f"{cohort.path.name}: has no single row for the id and visit of {listing(unmatched, 5)}, "
            f'whose age is therefore unknown. Its ids are like "{cohort.table["participant_id"].iloc[0]}".'
        )
    served = defaultdict(set)
    for row, visit in zip(rows, visits, strict=True):
        served[row].add(visit)
    if shared := [row for row, own in served.items() if row is not None and len(own) > 1]:
        log.warning(
            f"{cohort.where(shared[0])}: one age serves several sessions, for {counted(len(shared), 'person', 'people')} "
            "in all. If the sessions were far apart, give each a row with its session_id."
        )
