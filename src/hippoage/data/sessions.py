"""A visit's own age, where a BIDS table of participants has only the first visit's."""

import logging
import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from hippoage.data.ages import read_ages
from hippoage.data.columns import is_expected, match_columns
from hippoage.data.ids import bare_id, same_visit
from hippoage.data.people import Roster
from hippoage.data.source import CohortSource, Columns
from hippoage.io.bids import raw_datasets, session_of
from hippoage.io.cell_values import name_key
from hippoage.io.tables import Table, read_table
from hippoage.phrasing import counted

log = logging.getLogger(__name__)


class SessionTables:
    """Looks ages up in ``sub-01/sub-01_sessions.tsv``, or in one ``sessions.tsv`` for everyone. Each is read once."""

    def __init__(self, source: CohortSource) -> None:
        self._source, self._has_warned = source, False
        self._visits = cache(self._read)

    def age(self, datasets: Iterable[Path], person: str, session: str) -> float:
        """The age in years from the first of the BIDS `datasets`, or of their raw datasets, that has it; else NaN."""
        name, lacking = f"sub-{bare_id(person)}", None
        for root in (one for own in datasets for one in (own, *raw_datasets(own)[:1])):
            for path in (root / name / f"{name}_sessions.tsv", root / "sessions.tsv"):
                visits = self._visits(path).get(bare_id(person)) or self._visits(path).get("", [])
                ages = [years for visit, years in visits if same_visit(visit, session)]
                if known := [years for years in ages if not np.isnan(years)]:
                    return float(known[0])
                # A table may leave out the first visit, whose age is that in the table of participants.
                if ages or (visits and not same_visit(session, "1")):
                    lacking = path
        if lacking and not self._has_warned:
            self._has_warned = True
            log.warning(
                f"{lacking.name}: has no usable age for {session} of {name}. Such visits take the age in the "
                "table of participants, which may be that of another visit."
            )
        return np.nan

    def _read(self, path: Path) -> dict[str, list[tuple[str, float]]]:
        """Each person's visits and ages. A table without ids has them under the empty name."""
        if not os.path.isfile(path):  # noqa: PTH113 (never raises)
            return {}
        table = read_table(path, expected=partial(is_expected, named=Columns()))
        # The user's name and unit for the age may be meant for their table of people alone.
        named = self._source.columns.age
        columns = Columns(age=named if named and (table.find(named) or named == "none") else None)
        roles = match_columns(table, columns, need_age=False, key="data")
        if "session_id" not in roles and (short := table.find("ses")):
            roles["session_id"] = short  # Elsewhere SES is as often socioeconomic status.
        is_pooled = path.name == "sessions.tsv"
        if not {"age", "session_id", *["participant_id"] * is_pooled} <= roles.keys():
            return {}
        unit = (
            self._source.age_unit
            if columns.age or not self._source.table or self._source.table.name == "participants.tsv"
            else None
        )
        years = read_ages(table, roles["age"], unit=unit, key="data").years
        ids = table.cells(roles["participant_id"]) if is_pooled else [""] * len(table)
        visits: dict[str, list[tuple[str, float]]] = {}
        for person, visit, age in zip(ids, table.cells(roles["session_id"]), years, strict=True):
            if person is not None and visit:
                visits.setdefault(bare_id(person), []).append((visit, age))
        return visits


def ages_of_visit(table: Table, visit: str, source: CohortSource) -> NDArray[np.float64]:
    """Each row's age in years from a column for that visit, such as ``age_ses02``; NaN if there is none."""
    for column in table.frame:
        label = re.fullmatch("age(?:at)?((?:ses|visit).+)", name_key(column))
        if label and same_visit(label[1], visit) and not source.columns.age:
            return read_ages(table, column, unit=source.age_unit, key="data").years
    return np.full(len(table), np.nan)


def with_session_ages(people: Roster, files: Sequence[Sequence[Path | None]], source: CohortSource) -> Roster:
    """Give the rows of a BIDS ``participants.tsv`` the age of the session that their images or runs are named for."""
    if people.table.path.name != "participants.tsv" or "session_id" in people.roles or source.columns.age:
        return people
    tables, ages = SessionTables(source), people.frame["age"].to_numpy(copy=True)
    columns = cache(lambda visit: ages_of_visit(people.table, visit, source))
    runs = people.table.paths("bold") if people.table.find("bold") else [None] * len(files)
    changed = set()
    for row, (person, paths, run) in enumerate(zip(people.ids, files, runs, strict=True)):
        # An image without a session, such as a T1 that serves every visit, does not decide.
        sessions = {session_of(path) for path in (*paths, run) if path} - {None}
        if person and len(sessions) == 1 and (session := sessions.pop()):
            age = tables.age([people.table.path.parent], person, session)
            age = columns(session)[row] if np.isnan(age) else age
            if not np.isnan(age) and age != ages[row]:
                ages[row] = age
                changed.add(row)
    if not changed:
        return people
    log.info(
        f"participants.tsv: {counted(len(changed), 'row takes', 'rows take')} the age of the images' session."
    )
    reasons = {row: reason for row, reason in people.age_reasons.items() if row not in changed}
    return replace(people, frame=people.frame.assign(age=ages), age_reasons=reasons)
