"""A table of task runs, as the people and runs that first-level models are fitted to."""

from __future__ import annotations

import logging
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import pandas as pd

from hippoage.data.cohort import Cohort, read_cohort
from hippoage.data.source import CohortSource
from hippoage.errors import InputError, Problems
from hippoage.firstlevel.design import check_onsets
from hippoage.firstlevel.modulators import RecognitionCounts
from hippoage.firstlevel.notes import Note
from hippoage.firstlevel.participant import Participant, Run
from hippoage.firstlevel.run_files import find_events, read_counts, read_nuisance, read_trials
from hippoage.firstlevel.trials import as_number
from hippoage.io.atomic import distinct_names
from hippoage.io.bold import open_bold
from hippoage.io.images import warn_of_orientation
from hippoage.io.repetition import repetition_time
from hippoage.io.tables import Table, read_table

log = logging.getLogger(__name__)
_FILES = ("bold", "events", "motion", "confounds", "mask", "retrieval")
_RUN_COLUMNS = (*_FILES, "tr", "run", "run_id", "segmentation")
_COUNT = re.compile(r"(old|new)_(\d+)")


@dataclass(frozen=True, eq=False)
class TaskCohort:
    """``table`` has one row for each of ``participants``: the columns that do not change between runs."""

    participants: tuple[Participant, ...]
    table: pd.DataFrame
    files: tuple[Path, ...]
    notes: tuple[Note, ...]
    column: Callable[[str], str]
    """Finds the column that a user means by a name."""


def read_task_runs(
    source: CohortSource, *, tr_s: float | None = None, confounds: Sequence[str] = ()
) -> TaskCohort:
    """Read the table, and every run's header, events and motion. A person's sessions and tasks stay apart."""
    cohort = read_cohort(source, need_age=False, need_images=False, distinct_by=("bold",))
    if cohort.raw.find("bold") is None:
        raise InputError(f"{cohort.path}: has no bold column. Give one row a run: bold, events and motion.")
    reader, problems = _RunReader(cohort, source.mask, tr_s, confounds), Problems()
    people = cohort.table.drop(columns=[c for c in cohort.table if c.lower() in _RUN_COLUMNS])
    people = people.rename(columns={cohort.raw.find("task"): "task"})
    keys = [key for key in ("participant_id", "session_id", "task") if key in people]
    units = [list(rows.index) for _, rows in people.groupby(keys, sort=False, dropna=False)]
    table = _person_level(people, units)
    participants = []
    for rows, name, (_, person) in zip(units, _file_names(table[keys]), table.iterrows(), strict=True):
        with problems.collect():
            task = str(person["task"]) if pd.notna(person.get("task")) else None
            runs, counts = reader.runs(rows), reader.counts(rows[0], person)
            participants.append(Participant(person["participant_id"], name, runs, counts, task))
    problems.raise_if_any()
    files = [cohort.path, source.mask, *reader.found, *(p for paths in reader.paths.values() for p in paths)]
    warn_of_orientation({run.bold: run.grid for participant in participants for run in participant.runs})
    table = _with_counts(table, participants)
    return TaskCohort(
        tuple(participants), table, tuple(filter(None, files)), tuple(reader.notes), cohort.column
    )


class _RunReader:
    def __init__(self, cohort: Cohort, mask: Path | None, tr_s: float | None, confounds: Sequence[str]):
        self.cohort, self.mask, self.tr_s, self.confounds = cohort, mask, tr_s, confounds
        headers = {name: cohort.raw.find(name) for name in _FILES}
        self.paths = {n: cohort.paths(h) if h else [None] * len(cohort) for n, h in headers.items()}
        self.notes: list[Note] = []
        self.found: list[Path] = []
        self._table: Callable[[Path], Table] = lru_cache(maxsize=4)(read_table)

    def runs(self, rows: list[int]) -> tuple[Run, ...]:
        runs, problems = list[Run](), Problems()
        for row in rows:
            bold = self.paths["bold"][row]
            label = self.cohort.where(row) + (f", run {bold.name}" if bold else "")
            with problems.collect(label):
                run = self._run(row, label)
                if runs and not run.grid.matches(runs[0].grid):
                    raise InputError(
                        f"its grid ({run.grid.describe()}) is not that of {runs[0].bold.name} "
                        f"({runs[0].grid.describe()}). Resample the person's runs to one grid."
                    )
                if any(run.bold.samefile(other.bold) for other in runs):
                    raise InputError("this run is listed twice. Leave one of the rows out.")
                runs.append(run)
        problems.raise_if_any()
        return tuple(runs)

    def counts(self, row: int, person: pd.Series) -> RecognitionCounts | None:
        if path := self.paths["retrieval"][row]:
            return read_counts(self._table(path), person["participant_id"])
        cells = {
            match: person[column] for column in person.index if (match := _COUNT.fullmatch(column.lower()))
        }
        if all(pd.isna(cell) for cell in cells.values()):
            return None
        counts: dict[str, dict[float, float]] = {"old": {}, "new": {}}
        for match, cell in cells.items():
            counts[match[1]][float(match[2])] = count = as_number(str(cell))
            if not count >= 0:
                raise InputError(f"{self.cohort.where(row)}: {match[0]} is {cell}. Give a count, 0 or more.")
        if counts["old"].keys() != counts["new"].keys():
            raise InputError(
                f"{self.cohort.path}: the old_* and new_* columns differ in their ratings. Add the rest."
            )
        return RecognitionCounts(**counts)

    def _run(self, row: int, label: str) -> Run:
        files, person = (
            {name: paths[row] for name, paths in self.paths.items()},
            self._cell(row, "participant_id"),
        )
        if files["bold"] is None:
            raise InputError("bold is empty. Give the run's image, or leave the row out.")
        bold, problems = open_bold(files["bold"]), Problems()
        with problems.collect():
            nuisance = read_nuisance(files["motion"], files["confounds"], self.confounds, bold.n_frames)
        with problems.collect():
            tr = repetition_time(bold, self._stated_tr(row))
            self.found.append(events := files["events"] or find_events(bold.path))
            trials = read_trials(self._table(events), person)
            check_onsets(trials, bold.n_frames, tr.seconds)
        problems.raise_if_any()
        unmodelled = () if nuisance.size else ("no motion file is given, so head motion is not modelled",)
        self.notes += [Note(person, label, text) for text in (*tr.notes, *unmodelled)]
        masks = tuple(filter(None, (files["mask"], self.mask)))
        return Run(bold.path, label, bold.grid, tr.seconds, trials, nuisance, masks)

    def _stated_tr(self, row: int) -> float | None:
        cell = self._cell(row, "tr")
        if cell is not None and pd.isna(as_number(str(cell))):
            raise InputError(f"tr is {cell}. Give a number of seconds.")
        return self.tr_s if cell is None else float(cell)

    def _cell(self, row: int, name: str) -> Any:
        cells = [cells[row] for column, cells in self.cohort.table.items() if str(column).lower() == name]
        return cells[0] if cells and pd.notna(cells[0]) else None


def _person_level(people: pd.DataFrame, units: list[list[int]]) -> pd.DataFrame:
    by_unit = people.groupby(pd.Series({row: unit for unit, rows in enumerate(units) for row in rows}))
    varying = [str(column) for column, count in by_unit.nunique().max().items() if count > 1]
    if "age" in varying:
        log.warning(
            "age differs between a person's runs, and the first is used. session_id keeps visits apart."
        )
    if dropped := [column for column in varying if column != "age"]:
        log.warning(
            "These columns differ between a person's runs, and are not carried over: %s.", ", ".join(dropped)
        )
    table = by_unit.first().drop(columns=dropped).reset_index(drop=True)
    return table.drop(columns="age") if table["age"].isna().all() else table


def _file_names(keys: pd.DataFrame) -> list[str]:
    """Unchanged when other people join the table."""
    rows = keys.to_numpy().tolist()
    return distinct_names(
        ["_".join(str(cell) for cell in row if pd.notna(cell)) for row in rows], [*map(ascii, rows)]
    )


def _with_counts(table: pd.DataFrame, participants: Sequence[Participant]) -> pd.DataFrame:
    """Counts from a retrieval file become columns, from which ``fade`` takes memory performance."""
    counts = [participant.counts for participant in participants]
    ratings = sorted({rating for one in counts if one for rating in (*one.old, *one.new)})
    added = {
        f"{kind}_{rating:g}": [getattr(one, kind).get(rating, 0) if one else None for one in counts]
        for kind in ("old", "new")
        for rating in ratings
    }
    return table.assign(**{name: cells for name, cells in added.items() if name not in table})
