"""Resting-state runs joined to what is known of their people."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hippoage.connectivity.runs import Runs, Scan, find_runs, full_path, group_runs, scans_of_table
from hippoage.data.cohort import Cohort, read_cohort
from hippoage.data.ids import bare_id
from hippoage.data.sessions import SessionTables
from hippoage.data.side_tables import join_participants
from hippoage.data.source import CohortSource
from hippoage.data.where import unmet_rows
from hippoage.errors import InputError
from hippoage.io.bold import RunFiles
from hippoage.io.hcp import Variant
from hippoage.io.images import read_volume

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
        cohort: The BIDS ``cohort-`` label of a template that has several; None takes the commonest.
        res: The BIDS ``res-`` label, or ``native`` for none; None takes the commonest.
        variant: Which of the HCP's versions of a run to read; None takes the ICA-FIX one if it is there.
        warp: Use a segmentation that a transform must first carry into the run's space.
    """

    root: Path | None = None
    task: str | None = None
    space: str | None = None
    cohort: str | None = None
    res: str | None = None
    variant: Variant | None = None
    warp: bool = True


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
        _check_folder_keys(source)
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
        return replace(scan, runs=tuple(runs if source.warp else map(_unwarped, runs)))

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


def _check_folder_keys(source: RunSource) -> None:
    """Release 0.1 accepted most of these keys beside a table of runs, so those only give a warning."""
    for key in ("task", "space", "res", "variant", "cohort"):
        if getattr(source, key) is not None:
            message = (
                f"data.{key} chooses among the runs under data.root, not in a table. data.where chooses rows."
            )
            if key == "cohort":
                raise InputError(message)
            log.warning(message)


def _unwarped(run: RunFiles) -> RunFiles:
    return replace(run, segmentation=None, segmentation_transform=None) if run.segmentation_transform else run


def _under_root(source: RunSource, root: Path) -> tuple[list[Scan], Path | None, list[dict[str, Any]]]:
    files = find_runs(
        root,
        task=source.task,
        space=source.space,
        cohort=source.cohort,
        res=source.res,
        variant=source.variant,
    )
    found = _participants_table(root, files[0].bold)
    table, ids = source.table or found, [run.participant_id for run in files]
    ages = _visit_ages(files, [path.parent for path in (table, found) if path], source)
    people = pd.DataFrame({"age": ages})
    if table:
        people = join_participants(
            replace(source, table=table, where=None), ids, [run.session_id for run in files], ages
        )
    elif np.isnan(ages).all():
        log.warning(f"{root}: has no participants.tsv, so the maps get no ages. data.table names one.")
    people = people.assign(participant_id=ids, session_id=[run.session_id for run in files])
    unmet = pd.Series(unmet_rows(source.where, people, name=(table or root).name), dtype="str")
    excluded = people.filter(["participant_id", "session_id"]).assign(reason=unmet).dropna(subset="reason")
    kept = [run for place, run in enumerate(files) if place not in unmet]
    return (
        group_runs(kept, people.drop(unmet.index)),
        table,
        [*excluded.drop_duplicates().to_dict("records"), *_without_runs(files)],
    )


def _participants_table(root: Path, bold: Path) -> Path | None:
    """fMRIPrep copies none, but often works inside the raw dataset, which has one."""
    folders = [folder for folder in bold.parents if folder.is_relative_to(root)]
    folders += [folder.parent for folder in (root, root.parent) if folder.name == "derivatives"]
    return next((path for folder in folders if (path := folder / "participants.tsv").is_file()), None)


def _visit_ages(files: Sequence[RunFiles], datasets: Sequence[Path], source: RunSource) -> np.ndarray:
    """Each run's age as a BIDS sessions table has it, beside the run or in one of `datasets`; else NaN."""
    tables = SessionTables(source)
    return np.array(
        [
            tables.age([run.bold.parents[3], *datasets], run.participant_id, run.session_id)
            if run.session_id
            else np.nan
            for run in files
        ]
    )


def _without_runs(files: Sequence[RunFiles]) -> list[dict[str, Any]]:
    """The people who have a BIDS folder, but no run that was chosen."""
    folder = next((path for path in files[0].bold.parents if path.name == files[0].participant_id), None)
    others = (
        {path.name for path in folder.parent.glob("sub-*/")}
        if folder and folder.name.startswith("sub-")
        else set()
    )
    reason = "has no preprocessed run of the chosen task, space, cohort and resolution"
    return [
        {"participant_id": name, "reason": reason}
        for name in sorted(others - {run.participant_id for run in files})
    ]
