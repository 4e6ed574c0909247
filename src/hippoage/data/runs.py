"""Resting-state runs joined to what is known of their people."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hippoage.connectivity.runs import Runs, Scan, find_runs, full_path, group_runs, scans_of_table
from hippoage.data.ages import read_ages
from hippoage.data.cohort import Cohort, read_cohort
from hippoage.data.ids import bare_id
from hippoage.data.side_tables import join_participants
from hippoage.data.source import CohortSource
from hippoage.data.where import unmet_rows
from hippoage.errors import InputError
from hippoage.io.bold import RunFiles
from hippoage.io.hcp import Variant
from hippoage.io.images import read_volume
from hippoage.io.tables import read_table

_NOT_RESAMPLED = (
    "data.resample applies to maps, not to time series. Give it to the command that reads these maps."
)
log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class RunSource(CohortSource):
    """Where resting-state runs are: in a table with one row a run, or under a folder.

    Attributes:
        root: An fMRIPrep, XCP-D or HCP folder. With it, `table` lists people and not runs.
        task: The BIDS task; None takes those named as rest.
        space: The BIDS space; None takes the MNI space that most runs have.
        res: The BIDS ``res-`` label, or ``native`` for none; None takes the commonest.
        variant: Which of the HCP's versions of a run to read; None takes the ICA-FIX one if it is there.
    """

    root: Path | None = None
    task: str | None = None
    space: str | None = None
    res: str | None = None
    variant: Variant | None = None


def read_runs(source: RunSource | Path | str, *, tr_s: float | None = None) -> Runs:
    """Find a cohort's resting-state runs, for `hippoage.connectivity.connect`.

    Args:
        source: A table of runs, an fMRIPrep, XCP-D or HCP folder, or a `RunSource`.
        tr_s: The repetition time in seconds, for the runs that the table gives none.

    Returns:
        The runs, grouped by person and visit, with each visit's age and covariates.

    Raises:
        InputError: If no run is found, a listed file does not exist, or a visit's runs contradict each other.
    """
    if not isinstance(source, RunSource):
        source = RunSource(root=Path(source)) if Path(source).is_dir() else RunSource(table=Path(source))
    if source.resample:
        raise InputError(_NOT_RESAMPLED)
    if source.root:
        scans, table, excluded = _under_root(source, full_path(source.root))
    elif source.table:
        cohort = read_run_table(source)
        scans, table = scans_of_table(cohort.raw, list(cohort.rows), cohort.table), cohort.path
        excluded = excluded_runs(cohort)
    else:
        raise InputError("No runs were given. Set data.table to a table of them, or data.root to a folder.")
    if source.mask:
        read_volume(source.mask)
    mask = source.mask and source.mask.absolute()

    def completed(scan: Scan) -> Scan:
        runs = (replace(r, mask=mask or r.mask, tr_s=tr_s if r.tr_s is None else r.tr_s) for r in scan.runs)
        return replace(scan, runs=tuple(runs))

    return Runs(tuple(map(completed, scans)), table, excluded)


def read_run_table(source: CohortSource) -> Cohort:
    """One row a run. A person listed as both ``sub-01`` and ``01`` keeps the first spelling."""
    if source.resample:
        raise InputError(_NOT_RESAMPLED)
    cohort = read_cohort(source, need_age=False, need_images=False, distinct_by=("bold",))
    ids = cohort.table["participant_id"]
    first = ids.groupby(ids.map(bare_id)).transform("first")
    return replace(cohort, table=cohort.table.assign(participant_id=first))


def excluded_runs(cohort: Cohort) -> list[dict[str, Any]]:
    """The rows that a table of runs leaves out, as rows of an ``excluded.tsv`` that lists people and visits."""
    header = cohort.headers.get("session_id")
    sessions = dict(zip(cohort.raw.row_numbers, cohort.raw.cells(header), strict=True)) if header else {}
    return [
        {"participant_id": person, "session_id": sessions.get(row), "reason": f"row {row}: {reason}"}
        for person, row, reason in cohort.excluded.itertuples(index=False)
    ]


def _under_root(source: RunSource, root: Path) -> tuple[list[Scan], Path | None, list[dict[str, Any]]]:
    files = find_runs(root, task=source.task, space=source.space, res=source.res, variant=source.variant)
    table = source.table or _participants_table(root, files[0].bold)
    ages = np.full(len(files), np.nan) if source.table else _visit_ages(files, table, source)
    people, ids = pd.DataFrame({"age": ages}), [run.participant_id for run in files]
    if table:
        visits = [run.session_id if np.isnan(age) else None for run, age in zip(files, ages, strict=True)]
        people = join_participants(replace(source, table=table, where=None), ids, visits)
        people["age"] = np.where(np.isnan(ages), people["age"], ages)
    elif np.isnan(ages).all():
        log.warning(f"{root}: has no participants.tsv, so the maps get no ages. data.table names one.")
    people = people.assign(participant_id=ids, session_id=[run.session_id for run in files])
    unmet = pd.Series(unmet_rows(source.where, people, name=(table or root).name), dtype="str")
    excluded = people.filter(["participant_id", "session_id"]).assign(reason=unmet).dropna(subset="reason")
    kept = [run for place, run in enumerate(files) if place not in unmet]
    return (
        group_runs(kept, people.drop(unmet.index)),
        table,
        excluded.drop_duplicates().to_dict("records"),
    )


def _participants_table(root: Path, bold: Path) -> Path | None:
    """fMRIPrep copies none, but often works inside the raw dataset, which has one."""
    folders = [folder for folder in bold.parents if folder.is_relative_to(root)]
    folders += [folder.parent for folder in (root, root.parent) if folder.name == "derivatives"]
    return next((path for folder in folders if (path := folder / "participants.tsv").is_file()), None)


def _visit_ages(files: Sequence[RunFiles], table: Path | None, source: RunSource) -> np.ndarray:
    """BIDS keeps what changes between visits in `sub-01/sub-01_sessions.tsv`."""
    ages: dict[tuple[str, str | None], float] = {}
    for person, bold in {run.participant_id: run.bold for run in files if run.session_id}.items():
        folders = [bold.parents[2], *([table.parent / person] if table else [])]
        for path in (path for folder in folders if (path := folder / f"{person}_sessions.tsv").is_file()):
            visits = read_table(path)
            if (header := visits.find(source.columns.age or "age")) and visits.find("session_id"):
                years = read_ages(visits, header, unit=source.age_unit, key="data").years
                ages |= dict(zip([(person, v) for v in visits.cells("session_id")], years, strict=True))
    return np.array([ages.get((run.participant_id, run.session_id), np.nan) for run in files])
