"""The input of `glm` and `bms`: their shared keys, and a table of runs as the people and runs to be fitted."""

import logging
import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields
from functools import lru_cache
from pathlib import Path
from typing import Annotated, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pydantic import Field

from hippoage.data.cohort import Cohort
from hippoage.data.runs import excluded_runs, read_run_table
from hippoage.data.source import CohortSource
from hippoage.data.trial_rows import KEPT_TABLES, LABELS, label_header, own_rows
from hippoage.errors import InputError, Problems
from hippoage.firstlevel.design import check_onsets
from hippoage.firstlevel.modulators import RecognitionCounts
from hippoage.firstlevel.participant import Conventions, Note, Participant, TaskRun
from hippoage.firstlevel.run_files import (
    choose_confounds,
    find_events,
    read_counts,
    read_events,
    read_retrieval,
    read_trials,
)
from hippoage.firstlevel.trials import Trials, as_number
from hippoage.io.atomic import distinct_names
from hippoage.io.bids import mixed_templates
from hippoage.io.bold import Bold, open_bold
from hippoage.io.grid import Grid
from hippoage.io.images import warn_of_orientation
from hippoage.io.mask import read_mask_and_notes
from hippoage.io.motion import ConfoundFile, read_confounds
from hippoage.io.repetition import repetition_time, start_time_s, stated_trs, tr_header
from hippoage.io.steady_state import count_non_steady
from hippoage.io.tables import Table
from hippoage.workflows.output import OutputSettings

Options = TypeVar("Options", bound=Conventions)
log = logging.getLogger(__name__)
IDENTITY = ("participant_id", "session_id", "task")
_FILES = ("bold", "events", "motion", "confounds", "mask", "retrieval")
_RUN_COLUMNS = (*_FILES, "run", "run_id", "run_number", "segmentation")
_COUNT = re.compile(r"(old|new)_(\d+)")


@dataclass(frozen=True, kw_only=True)
class TaskSettings(OutputSettings, Conventions):
    """The keys that `glm` and `bms` share, beside those of `Conventions`.

    Attributes:
        data: The table of runs.
        tr: The repetition time in seconds, for the runs that the table gives none.
        confounds: Names or patterns of columns to model beside the motion parameters.
        drop_non_steady: Leave out the volumes before the signal settled.
        jobs: How many people are fitted at a time; None is one a core, up to eight.
    """

    data: CohortSource
    tr: float | None = None
    confounds: tuple[str, ...] = ()
    drop_non_steady: bool = True
    jobs: Annotated[int, Field(ge=1)] | None = None

    def options(self, kind: type[Options]) -> Options:
        """The library's own settings, which worker processes can take without importing a command."""
        return kind(**{field.name: getattr(self, field.name) for field in fields(kind)})


@dataclass(frozen=True, eq=False)
class TaskRuns:
    """``table`` has one row for each of ``participants``: the columns that do not change between runs."""

    participants: tuple[Participant, ...]
    table: pd.DataFrame
    files: tuple[Path, ...]
    notes: tuple[Note, ...]
    column: Callable[[str], str]
    """Finds the column that a user means by a name."""
    left_out: pd.DataFrame
    """The rows of the table of runs that were not read."""

    @property
    def quality(self) -> pd.DataFrame:
        """For each row of `table`: its runs, the frames left out of them, and their mean start time if it was used."""
        runs = [participant.runs for participant in self.participants]
        return self.table.filter(IDENTITY).assign(
            n_runs=[len(own) for own in runs],
            frames_non_steady=[sum(run.dropped for run in own) for own in runs],
            start_time_s=[pd.Series([run.start_s for run in own], dtype=float).mean() for own in runs],
        )

    def excluded(self, outcomes: Mapping[int, object], reasons: Mapping[int, str]) -> pd.DataFrame:
        """Those rows of `table` that have one of `reasons`, or whose outcome is an error. Not all may fail."""
        failures = {
            row: " ".join(one.problems) for row, one in outcomes.items() if isinstance(one, InputError)
        }
        if len(failures) == len(outcomes):
            raise InputError(*failures.values())
        for row, reason in failures.items():
            log.warning(f"{self.participants[row].name} failed, and is listed in excluded.tsv. {reason}")
        said = pd.Series({**reasons, **failures}, dtype="str")
        people = self.table.filter(IDENTITY).assign(reason=said).dropna(subset="reason")
        return pd.concat([people, self.left_out]).filter(list(people))


def read_task_runs(settings: TaskSettings) -> TaskRuns:
    """Read the table, and every run's header, events and motion. A person's sessions and tasks stay apart."""
    cohort = read_run_table(settings.data)
    if cohort.raw.find("bold") is None:
        raise InputError(f"{cohort.path}: has no bold column. Give one row a run: bold, events and motion.")
    reader, problems = _RunReader(cohort, settings), Problems()
    of_runs = [c for c in cohort.table if c.lower() in _RUN_COLUMNS or c == tr_header(cohort.raw)]
    people = cohort.table.drop(columns=of_runs)
    people = people.rename(columns={cohort.raw.find("task"): "task"})
    keys = [key for key in IDENTITY if key in people]
    units = [list(rows.index) for _, rows in people.groupby(keys, sort=False, dropna=False)]
    table = _person_level(people, units)
    participants = []
    for rows, name, (_, person) in zip(units, _file_names(table[keys]), table.iterrows(), strict=True):
        with problems.collect():
            task = str(person["task"]) if pd.notna(person.get("task")) else None
            runs, counts = reader.runs(rows), reader.counts(rows, person)
            participants.append(Participant(person["participant_id"], name, runs, counts, task))
    for pattern in (name for name in settings.confounds if reader.unmatched[name] == len(cohort)):
        problems.add(
            f"confounds: {pattern} matches no column in any run's file. Correct it, or leave it out."
        )
    problems.raise_if_any()
    if mixed := mixed_templates(filter(None, reader.paths["bold"])):
        log.warning(mixed)
    files = [
        cohort.path,
        settings.data.mask,
        *reader.found,
        *(p for paths in reader.paths.values() for p in paths),
    ]
    warn_of_orientation({run.bold: run.grid for participant in participants for run in participant.runs})
    table = _with_counts(table, participants)
    return TaskRuns(
        tuple(participants),
        table,
        tuple(filter(None, files)),
        tuple(reader.notes),
        cohort.column,
        pd.DataFrame(excluded_runs(cohort)),
    )


class _RunReader:
    def __init__(self, cohort: Cohort, settings: TaskSettings):
        self.cohort, self.settings = cohort, settings
        self._masks: dict[tuple[Path, str], tuple[str, ...]] = {}
        headers = {name: cohort.raw.find(name) for name in _FILES}
        self.paths: dict[str, list[Path | None]] = {
            n: cohort.paths(h) if h else [None] * len(cohort) for n, h in headers.items()
        }
        self.notes: list[Note] = []
        self.found: list[Path] = []
        self.unmatched: Counter[str] = Counter()
        self._uses = {name: Counter(paths) for name, paths in self.paths.items()}
        trs = stated_trs(cohort.raw)
        self._trs = [trs[row] for row in cohort.rows]
        headers = {label: label_header(cohort.raw, label) for label in ("task", "run")}
        self._labels = cohort.table.assign(**{k: h and cohort.text(h) for k, h in headers.items()}).reindex(
            columns=LABELS
        )
        self._events: Callable[[Path], Table] = lru_cache(KEPT_TABLES)(read_events)
        self._retrieval: Callable[[Path], Table] = lru_cache(KEPT_TABLES)(read_retrieval)

    def runs(self, rows: list[int]) -> tuple[TaskRun, ...]:
        runs, problems = list[TaskRun](), Problems()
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
                if mixed := mixed_templates(one.bold for one in (*runs, run)):
                    raise InputError(mixed)
                if any(run.bold.samefile(other.bold) for other in runs):
                    raise InputError("this run is listed twice. Leave one of the rows out.")
                runs.append(run)
        problems.raise_if_any()
        return tuple(runs)

    def counts(self, rows: list[int], person: pd.Series) -> RecognitionCounts | None:
        """One test serves all of a person's runs, or each has a file of its own."""
        row, named = rows[0], self.paths["retrieval"]
        if paths := list(dict.fromkeys(filter(None, (named[row] for row in rows)))):
            tests = []
            for path in paths:
                shared = self._uses["retrieval"][path] > len(rows)
                own = self._own_rows(table := self._retrieval(path), row, LABELS[:-1], shared=shared)
                tests.append(read_counts(table, own))
            return RecognitionCounts.total(list(filter(None, tests)))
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

    def _run(self, row: int, label: str) -> TaskRun:
        files = {name: paths[row] for name, paths in self.paths.items()}
        if files["bold"] is None:
            raise InputError("bold is empty. Give the run's image, or leave the row out.")
        bold, problems = open_bold(files["bold"]), Problems()
        with problems.collect():
            motion, confounds = (
                read_confounds(path, bold.n_frames) if path else None
                for path in (files["motion"], files["confounds"])
            )
            nuisance, unmatched = choose_confounds(motion, confounds, self.settings.confounds, bold.n_frames)
        with problems.collect():
            tr = repetition_time(bold, self.settings.tr if self._trs[row] is None else self._trs[row])
            start_s = None if self.settings.reference_bin else start_time_s(bold, tr.seconds)
            self.found.append(events := files["events"] or find_events(bold.path))
            trials = self._trials(events, row)
            check_onsets(trials, bold.n_frames, tr.seconds)
        problems.raise_if_any()
        unmodelled = () if nuisance.size else ("no motion file is given, so head motion is not modelled",)
        self.unmatched.update(set(unmatched))
        lacking = [f"no confound matches {pattern}, unlike in other runs" for pattern in unmatched]
        masks = tuple(filter(None, (files["mask"], self.settings.data.mask)))
        graded = [note for path in masks for note in self._mask_notes(path, bold.grid)]
        dropped, unflagged = self._non_steady(bold, confounds or motion)
        self._note(row, label, [*tr.notes, *unmodelled, *lacking, *graded, *unflagged])
        return TaskRun(
            bold.path,
            label,
            bold.grid,
            tr.seconds,
            trials,
            nuisance[dropped:],
            masks,
            bool(graded),
            start_s,
            dropped,
        )

    def _mask_notes(self, path: Path, grid: Grid) -> tuple[str, ...]:
        """A mask that cannot be read fails later, and so costs only its person."""
        if (key := (path, grid.describe())) not in self._masks:
            self._masks[key] = ()
            with suppress(InputError):
                self._masks[key] = read_mask_and_notes(path, grid)[1]
        return self._masks[key]

    def _non_steady(self, bold: Bold, confounds: ConfoundFile | None) -> tuple[int, tuple[str, ...]]:
        """A run that cannot be read fails later, and so costs only its person."""
        if self.settings.drop_non_steady:
            with suppress(InputError):
                return count_non_steady(bold, confounds)
        return 0, ()

    def _trials(self, path: Path, row: int) -> Trials:
        table = self._events(path)
        rows = self._own_rows(table, row, LABELS, shared=self._uses["events"][path] > 1)
        if not rows.size:
            wanted = ", ".join(f"{label} {cell}" for label, cell in self._labels.iloc[row].dropna().items())
            raise InputError(
                f"{table.path}: has no trials of {wanted}. Give this run's events, labelled alike."
            )
        return read_trials(table, rows)

    def _own_rows(self, table: Table, row: int, labels: Sequence[str], *, shared: bool) -> NDArray[np.intp]:
        known = self._labels.iloc[row].dropna()
        rows, notes = own_rows(table, {label: known.get(label) for label in labels}, shared=shared)
        self._note(row, f"{self.cohort.where(row)}, {table.path.name}", notes)
        return rows

    def _note(self, row: int, where: str, texts: Sequence[str]) -> None:
        self.notes += [Note(self._labels["participant_id"].iloc[row], where, text) for text in texts]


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
    """A folder name for each person, visit and task, which does not change when others join the table."""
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
