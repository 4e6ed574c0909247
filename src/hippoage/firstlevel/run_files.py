"""The text files beside a task run: events, motion and confounds, and the recognition test."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np

from hippoage.errors import InputError
from hippoage.firstlevel.modulators import RecognitionCounts
from hippoage.firstlevel.regressors import Floats
from hippoage.firstlevel.trials import Trials, as_number
from hippoage.io.bids import BidsName
from hippoage.io.motion import read_confounds
from hippoage.io.tables import Table


def find_events(bold: Path) -> Path:
    """The most specific BIDS events file that applies to a run, in its folder or up to three above."""
    name = BidsName.parse(bold)
    for folder in bold.parents[:4] if "task" in name.entities else ():
        found = [BidsName.parse(path) for path in sorted(folder.glob("*task-*_events.tsv"))]
        if fitting := [events for events in found if events.applies_to(name)]:
            return max(fitting, key=lambda events: len(events.entities)).path
    raise InputError("no events are given, and no BIDS events.tsv fits the run. Add an events column.")


def read_trials(table: Table, participant_id: str) -> Trials:
    """A run's events. A file with a ``participant_id`` column may hold many people's."""
    rows = _own_rows(table, participant_id)
    if not rows.size:
        raise InputError(f"{table.path}: has no trials of {participant_id}. Give this run's events.")
    if table.find("onset") is None:
        raise InputError(f"{table.path}: has no onset column. Give BIDS events: onset, duration, trial_type.")
    standard = {table.find(name): name for name in ("onset", "duration", "trial_type")}
    frame = table.frame.iloc[rows].rename(columns=lambda header: standard.get(header, header))
    return Trials.from_frame(frame, table.path.name, [table.where(row) for row in rows])


def read_counts(table: Table, participant_id: str) -> RecognitionCounts | None:
    """Count a recognition test's trials by ``status`` (old or new; others are ignored) and ``rating``."""
    status, rating = table.find("status"), table.find("rating")
    if status is None or rating is None:
        raise InputError(f"{table.path}: lacks status (old or new) or rating. Add those columns.")
    counts: dict[str, Counter[float]] = {"old": Counter(), "new": Counter()}
    rows = _own_rows(table, participant_id)
    for row, kind, cell in table.frame.iloc[rows][[status, rating]].dropna().itertuples():
        if kind.lower() in counts:
            if np.isnan(as_number(cell)):
                raise InputError(f"{table.where(row)}: rating is {cell}. Give a number, or n/a.")
            counts[kind.lower()][as_number(cell)] += 1
    return RecognitionCounts(counts["old"], counts["new"]) if any(counts.values()) else None


def read_nuisance(
    motion: Path | None, confounds: Path | None, names: Sequence[str], n_volumes: int
) -> Floats:
    """(volumes, columns): the motion parameters, then the confounds that match ``names``."""
    columns = [np.empty((n_volumes, 0))]
    if source := motion or confounds:
        columns.append(_motion(source, n_volumes, whole=motion is not None))
    if names:
        if (source := confounds or motion) is None:
            raise InputError(f"confounds={list(names)} needs a file. Add a confounds column to the table.")
        columns.append(_named(source, names, n_volumes))
    return np.hstack(columns)


def _motion(path: Path, n_volumes: int, *, whole: bool) -> Floats:
    """A file given as ``motion`` is taken whole if its six parameters cannot be told by name."""
    confounds = read_confounds(path, n_volumes)
    values = confounds.motion
    if values is None and not whole:
        raise InputError(f"{path}: has no trans_x ... rot_z. Give the motion parameters in a motion column.")
    values = confounds.frame.to_numpy(dtype=np.float64) if values is None else values
    if not np.isfinite(values).all():
        volume = np.isfinite(values).all(axis=1).argmin() + 1
        raise InputError(f"{path}: a motion parameter of volume {volume} is missing. Fill it in.")
    return values


def _named(path: Path, names: Sequence[str], n_volumes: int) -> Floats:
    frame = read_confounds(path, n_volumes).frame
    if absent := [name for name in names if name not in frame and "*" not in name]:
        raise InputError(f"{path}: has no column {', '.join(absent)}. Correct confounds=.")
    chosen = frame[[c for c in frame if c in names or any(fnmatchcase(c, name) for name in names)]]
    # Differences have no first value; the mean is 0 once the column is centred.
    values = chosen.fillna(chosen.mean()).to_numpy(dtype=np.float64)
    if chosen.iloc[1:].isna().to_numpy().any() or not np.isfinite(values).all():
        raise InputError(f"{path}: a chosen confound has missing values after its first row. Fill them in.")
    return values


def _own_rows(table: Table, participant_id: str) -> np.ndarray:
    column = table.find("participant_id")
    if column is None:
        return np.arange(len(table))
    bare = participant_id.removeprefix("sub-")
    return np.flatnonzero(table.frame[column].isin([participant_id, bare, f"sub-{bare}"]))
