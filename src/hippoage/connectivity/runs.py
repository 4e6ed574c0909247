"""The runs of a cohort, from a table or a folder, grouped into scans: one person on one visit."""

import logging
import os
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from hippoage.errors import InputError, Problems
from hippoage.io.atomic import distinct_names
from hippoage.io.bids import find_bids_runs, mixed_templates
from hippoage.io.bold import FILE_COLUMNS, RunFiles
from hippoage.io.hcp import Variant, find_hcp_runs
from hippoage.io.repetition import stated_trs, tr_header
from hippoage.io.tables import Table
from hippoage.phrasing import listing

log = logging.getLogger(__name__)

_ONE_VISIT_YEARS = 0.5


@dataclass(frozen=True, eq=False)
class Scan:
    """Runs that are averaged. `name` is a safe file stem; `columns` go into the output table."""

    name: str
    runs: tuple[RunFiles, ...]
    columns: dict[str, Any]


@dataclass(frozen=True, eq=False)
class Runs:
    """A cohort's runs as scans, the table that was read for them if one was, and the runs left out of it."""

    scans: tuple[Scan, ...]
    table: Path | None
    excluded: Sequence[dict[str, Any]] = ()


def find_runs(
    root: Path | str,
    *,
    task: str | None = None,
    space: str | None = None,
    cohort: str | None = None,
    res: str | None = None,
    variant: Variant | None = None,
) -> list[RunFiles]:
    """The resting-state runs under an fMRIPrep, XCP-D or HCP folder."""
    root = full_path(Path(root))
    if not root.is_dir():
        raise InputError(f"{root}: no such folder. Correct data.root, or give a table of runs as data.table.")
    if found := find_hcp_runs(root, variant=variant):
        foreign = {"task": task, "space": space, "cohort": cohort, "res": res}
    else:
        found, foreign = (
            find_bids_runs(root, task=task, space=space, cohort=cohort, res=res),
            {"variant": variant},
        )
    if not found:
        raise InputError(
            f"{root}: holds no runs, neither as sub-*/func/*_desc-preproc_bold.nii.gz (fMRIPrep), nor as "
            "*_desc-denoised_bold.nii.gz (XCP-D), nor as */MNINonLinear/Results/rfMRI_REST* (HCP). "
            "Correct data.root, or list the runs in data.table."
        )
    if given := [f"data.{key}" for key, value in foreign.items() if value is not None]:
        raise InputError(f"{root}: has a layout to which {', '.join(given)} does not apply. Leave it out.")
    return found


def full_path(folder: Path) -> Path:
    """Folders' names give ids and layouts, so links keep theirs unless `..` has to be resolved."""
    return folder.resolve() if ".." in folder.parts else folder.absolute()


def scans_of_table(table: Table, rows: Sequence[int], people: pd.DataFrame) -> list[Scan]:
    """Group some `rows` of a table into scans. `people` has those rows, under the usual column names."""
    if not table.find("bold"):
        raise InputError(
            f"{table.path.name}: has no bold column. Give each run's file in one, or set data.root to the "
            "fMRIPrep or HCP folder that holds these people's runs."
        )
    headers = {name: header for name in FILE_COLUMNS if (header := table.find(name))}
    paths, trs = {name: table.paths(header) for name, header in headers.items()}, stated_trs(table)
    sessions = people.get("session_id", [None] * len(people))
    runs, used, problems = [], [], Problems()
    for place, (row, person, session) in enumerate(
        zip(rows, people["participant_id"], sessions, strict=True)
    ):
        files: dict[str, Any] = {name: column[row] for name, column in paths.items()}
        if files["bold"] is None or not isinstance(person, str):
            log.warning(f"{table.where(row)}: has no participant_id or no bold file, and is left out.")
            continue
        where = f"{table.where(row)} ({person})"
        for name, path in files.items():
            if path and not os.path.lexists(path):
                problems.add(f"{where}: {name} is {path}, which does not exist. Correct the path.")
        visit = None if pd.isna(session) else str(session)
        runs.append(
            RunFiles(participant_id=person, session_id=visit, row=table.where(row), tr_s=trs[row], **files)
        )
        used.append(place)
    if not runs:
        problems.add(f"{table.path.name}: lists no run. Give a participant_id and a bold file in each row.")
    scans = []
    with problems.collect():
        scans = group_runs(
            runs, people.iloc[used].drop(columns=[*headers.values(), tr_header(table)], errors="ignore")
        )
    problems.raise_if_any()
    return scans


def group_runs(runs: Sequence[RunFiles], people: pd.DataFrame) -> list[Scan]:
    """Group runs into scans. `people` has a row of ages and covariates for each run."""
    problems, members, seen = Problems(), defaultdict(list), dict[str, RunFiles]()
    for place, run in enumerate(runs):
        members[run.participant_id, run.session_id].append(place)
        if (first := seen.setdefault(os.path.realpath(run.bold), run)) is not run:
            report = problems.add if first.participant_id == run.participant_id else log.warning
            report(f"{run.where}: {run.bold} is also the run of {first.where}. List each run once.")
    images = [name for name in people if name.lower() == "image" or name.lower().startswith("image_")]
    if images:
        log.warning(
            f"The columns {listing(images)} are not carried over: train would take them for channels."
        )
    records = people.drop(columns=["participant_id", "session_id", *images], errors="ignore")
    cells = {name: records[name].tolist() for name in records}
    names = distinct_names(["_".join(filter(None, visit)) for visit in members], [*map(ascii, members)])
    scans = []
    for name, ((person, visit), places) in zip(names, members.items(), strict=True):
        columns = {"participant_id": person, "session_id": visit}
        if mixed := mixed_templates(runs[place].bold for place in places):
            problems.add(f"{runs[places[0]].where}: {mixed}")
        with problems.collect(runs[places[0]].where):
            columns |= {key: _merged(key, [values[i] for i in places]) for key, values in cells.items()}
        scans.append(Scan(name, tuple(runs[place] for place in places), columns))
    problems.raise_if_any()
    return scans


def _merged(column: str, cells: list[Any]) -> Any:
    """One value for a scan, from those of its runs."""
    values = list(dict.fromkeys(cell for cell in cells if not pd.isna(cell)))
    if len(values) < 2:
        return values[0] if values else None
    numeric = not any(isinstance(value, str) for value in values)
    if column == "age" and numeric and max(values) - min(values) <= _ONE_VISIT_YEARS:
        return sum(values) / len(values)
    if column in ("age", "sex", "family_id"):
        raise InputError(
            f"this person's runs differ in {column} ({', '.join(map(str, values))}), so they cannot be "
            "averaged. Correct it, or tell separate visits apart with a session_id column."
        )
    return "+".join(map(str, values))
