"""The text files beside a task run: events, motion and confounds, and the recognition test."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from hippoage.errors import InputError
from hippoage.firstlevel.modulators import RecognitionCounts
from hippoage.firstlevel.regressors import Floats
from hippoage.firstlevel.trials import Trials, as_number
from hippoage.io.bids import BidsName, raw_datasets
from hippoage.io.motion import MOTION, ConfoundFile
from hippoage.io.tables import Table, read_table


def find_events(bold: Path) -> Path:
    """The most specific BIDS events file for a run: in its folder, up to three above, or in the raw dataset."""
    name, folders = BidsName.parse(bold), list(bold.parents[:4])
    person, visit = (f"{key}-{name.entities[key]}" if key in name.entities else "" for key in ("sub", "ses"))
    for raw in raw_datasets(bold):
        folders += [raw / person / visit / "func", raw / person / visit, raw / person, raw]
    found = [BidsName.parse(path) for folder in folders for path in sorted(folder.glob("*task-*_events.tsv"))]
    if fitting := [events for events in found if events.applies_to(name)]:
        return max(fitting, key=lambda events: len(events.entities)).path
    raise InputError("no events are given, and no BIDS events.tsv fits the run. Add an events column.")


def read_events(path: Path) -> Table:
    """As in BIDS, only n/a is missing: null and NA are names of conditions."""
    return read_table(path, missing={"", "n/a"})


def read_trials(table: Table, rows: NDArray[np.intp]) -> Trials:
    """The run whose events are some ``rows`` of the table."""
    if table.find("onset") is None:
        raise InputError(f"{table.path}: has no onset column. Give BIDS events: onset, duration, trial_type.")
    standard = {table.find(name): name for name in ("onset", "duration", "trial_type")}
    frame = table.frame.iloc[rows].rename(columns=lambda header: standard.get(header, header))
    places = [table.where(row) for row in rows]
    return Trials.from_frame(frame, table.path.name, places, commas_are_decimal=table.separator == ";")


def read_retrieval(path: Path) -> Table:
    """A recognition test's trials, of which only ``status`` and ``rating`` are needed."""
    table = read_table(path)
    if table.find("status") is None or table.find("rating") is None:
        raise InputError(f"{table.path}: lacks status (old or new) or rating. Add those columns.")
    return table.without_codes(["rating"])


def read_counts(table: Table, rows: NDArray[np.intp]) -> RecognitionCounts | None:
    """Count a recognition test's trials by ``status`` (old or new; others are ignored) and ``rating``."""
    columns = [table.require("status"), table.require("rating")]
    counts: dict[str, Counter[float]] = {"old": Counter(), "new": Counter()}
    for row, kind, cell in table.frame.iloc[rows][columns].dropna().itertuples():
        if kind.lower() in counts:
            if np.isnan(as_number(cell)):
                raise InputError(f"{table.where(row)}: rating is {cell}. Give a number, or n/a.")
            counts[kind.lower()][as_number(cell)] += 1
    return RecognitionCounts(counts["old"], counts["new"]) if any(counts.values()) else None


def choose_confounds(
    motion: ConfoundFile | None, confounds: ConfoundFile | None, names: Sequence[str], n_volumes: int
) -> tuple[Floats, list[str]]:
    """(volumes, columns): the motion parameters, then the confounds in ``names``; and the unmatched patterns."""
    columns, unmatched = [np.empty((n_volumes, 0))], []
    if file := motion or confounds:
        columns.append(_motion(file, whole=motion is not None))
    if names:
        if (file := confounds or motion) is None:
            raise InputError(f"confounds={list(names)} needs a file. Add a confounds column to the table.")
        unmatched = [name for name in names if not file.matching(name)]
        if absent := [name for name in unmatched if "*" not in name]:
            raise InputError(
                f"{file.path}: has no column {', '.join(absent)} that holds numbers. Correct confounds=."
            )
        columns.append(_named(file, names))
    return np.hstack(columns), unmatched


def _motion(file: ConfoundFile, *, whole: bool) -> Floats:
    """A file given as ``motion`` is taken whole, unless it has fMRIPrep's names or a program's known layout."""
    names = list(file.frame if whole and file.motion_columns != MOTION else file.motion_columns)
    if not names:
        raise InputError(
            f"{file.path}: has no trans_x ... rot_z. Give the motion parameters in a motion column."
        )
    values = file.values(names)
    if not np.isfinite(values).all():
        volume = np.isfinite(values).all(axis=1).argmin() + 1
        raise InputError(f"{file.path}: a motion parameter of volume {volume} is missing. Fill it in.")
    return values


def _named(file: ConfoundFile, names: Sequence[str]) -> Floats:
    chosen = {column for name in names for column in file.matching(name)}
    values = file.values([column for column in file.frame if column in chosen])
    # Differences have no first value; the mean is 0 once the column is centred.
    values[0] = np.where(np.isnan(values[0]), values[1:].mean(axis=0), values[0])
    if not np.isfinite(values).all():
        raise InputError(
            f"{file.path}: a chosen confound has missing values after its first row. Fill them in."
        )
    return values
