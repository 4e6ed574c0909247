"""Joining a participants table to scans that were found elsewhere, such as in a BIDS or HCP folder."""

import logging
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import pandas as pd

from hippoage.data.cohort import Cohort, read_cohort
from hippoage.data.columns import candidates
from hippoage.data.ids import match_people, same_visit, visit_of
from hippoage.data.people import open_table
from hippoage.data.source import CohortSource
from hippoage.data.visits import visit_labels
from hippoage.phrasing import counted, listing

log = logging.getLogger(__name__)


def join_participants(
    source: CohortSource | Path | str,
    ids: Sequence[str],
    sessions: Sequence[str | None] | None = None,
    *,
    key: str = "data",
) -> pd.DataFrame:
    """Age, sex and covariates for each of `ids`, in their order, with `ids` as ``participant_id``.

    ``sub-01`` joins ``01`` and ``1``; ``HCA6002236_V1_MR`` joins ``HCA6002236``; ``sub-IXI012`` joins ``12``.
    Where the table has sessions, a scan gets the row of its own. With no such row, or several, its values are
    missing and a warning names it.
    """
    source = CohortSource.of(source)
    cohort = read_cohort(_with_best_id(source, ids, key), need_age=False, need_images=False, key=key)
    visits = [
        session or visit_of(name) for name, session in zip(ids, sessions or [None] * len(ids), strict=True)
    ]
    known = visit_labels(cohort.table)
    people = match_people(ids, list(cohort.table["participant_id"]))
    rows = [_row_of_visit(own, visit, known) for own, visit in zip(people, visits, strict=True)]
    _report(cohort, ids, visits, rows)
    joined = cohort.table.reindex([-1 if row is None else row for row in rows]).reset_index(drop=True)
    return joined.assign(participant_id=list(ids))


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
            f"whose age is therefore unknown. Its ids are like {cohort.table['participant_id'].iloc[0]}."
        )
    served = defaultdict(set)
    for row, visit in zip(rows, visits, strict=True):
        served[row].add(visit)
    if shared := [row for row, own in served.items() if row is not None and len(own) > 1]:
        log.warning(
            f"{cohort.where(shared[0])}: one age serves several sessions, for {counted(len(shared), 'person', 'people')} "
            "in all. If the sessions were far apart, give each a row with its session_id."
        )
