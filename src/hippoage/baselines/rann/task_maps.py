"""The maps that RANN analyses, from images or an array file: whose each is, of which task, and how well it was done."""

import logging
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated

import numpy as np
import pandas as pd
from pydantic import Field

from hippoage.baselines.rann.arrays import MapArray, read_arrays
from hippoage.baselines.rann.gram import Floats
from hippoage.baselines.rann.screening import DERIVATION, Split, assign_samples, screen
from hippoage.data.cache import Volumes, cache_volumes
from hippoage.data.cohort import Cohort, read_cohort
from hippoage.data.coverage import Zeros, find_coverage
from hippoage.data.ids import related_groups
from hippoage.data.side_tables import matching_rows
from hippoage.data.source import CohortSource
from hippoage.data.visits import first_ids
from hippoage.errors import InputError
from hippoage.io.mask import Mask
from hippoage.io.tables import read_table
from hippoage.phrasing import counted

_MEASURES = ("performance", "accuracy", "reaction_time", "chance")
Share = Annotated[float, Field(ge=0, le=1)]
log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class MapChoice:
    """Which maps take part, and in which sample; see ``configs/rann.yaml``."""

    arrays: Path | None = None
    domains: Path | None = None
    chance: Share | None = None
    timed_domains: tuple[str, ...] = ("SPEED",)
    min_timed_accuracy: Share = 0.75
    split: Split = "auto"
    max_age: float = 30.0
    zeros: Zeros = "auto"


@dataclass(frozen=True, kw_only=True)
class TaskMaps:
    """``values`` (maps, voxels) and ``table`` agree row for row.

    Images have a ``mask`` and plain arrays name their ``features``; either is chosen from the
    derivation sample alone, so other maps may hold NaN. ``rule`` says who that sample is.
    ``participant_id`` is one for all of a person's visits, and ``given_id`` is each map's own.
    """

    values: Floats
    table: pd.DataFrame
    excluded: pd.DataFrame
    rule: str
    files: tuple[Path | None, ...]
    mask: Mask | None = None
    features: tuple[str, ...] = ()


def read_task_maps(source: CohortSource, selection: MapChoice, seed: int) -> TaskMaps:
    """Read images from a cohort table, or an array file with or without one."""
    if selection.arrays is None and source.table and source.table.suffix.lower() in (".npz", ".npy"):
        source, selection = replace(source, table=None), replace(selection, arrays=source.table)
    distinct_by = ("task", "contrast", "domain", "run")
    if selection.arrays is None:
        return _from_images(
            read_cohort(source, need_age=False, distinct_by=distinct_by), source, selection, seed
        )
    if source.mask or source.resample or (source.where and not source.table):
        raise InputError(
            "data.mask and data.resample do not apply to arrays, and data.where needs a data.table that "
            "describes them. Leave the key out."
        )
    if selection.zeros != "auto":
        raise InputError("zeros applies to images. In an array, write NaN for a missing value.")
    cohort = (
        read_cohort(source, need_age=False, need_images=False, distinct_by=distinct_by)
        if source.table
        else None
    )
    return _from_arrays(selection.arrays, cohort, selection, seed)


def _from_images(cohort: Cohort, source: CohortSource, selection: MapChoice, seed: int) -> TaskMaps:
    volumes = cache_volumes(cohort, mask=source.mask, folder=source.cache, onto=source.resample)
    table, dropped, rule = _select(_image_maps(cohort, volumes.channels), cohort, selection, seed)
    mask = _derivation_mask(volumes, table["row"][table["sample"] == DERIVATION].unique(), selection.zeros)
    coverage = find_coverage(volumes, selection.zeros)
    values = np.empty((len(table), mask.n_voxels), dtype=np.float32)
    for row, maps in table.groupby("row"):
        values[maps.index] = volumes.matrix([row], mask)[0, maps["channel"].to_numpy()]
        values[np.ix_(maps.index, mask.apply(coverage.gaps(row)))] = np.nan
    files = (*cohort.files, source.mask, selection.domains)
    return TaskMaps(values=values, table=table, excluded=dropped, rule=rule, files=files, mask=mask)


def _derivation_mask(volumes: Volumes, rows: np.ndarray, zeros: Zeros) -> Mask:
    brain = volumes.brain(rows)
    mask = Mask(volumes.grid, brain.inside & find_coverage(volumes.subset(rows), zeros).complete.inside)
    if not mask.n_voxels:
        raise InputError(
            "No voxel has a value in every derivation map. Check that the maps are in one space."
        )
    if mask.n_voxels < brain.n_voxels / 2:
        log.warning(
            f"Only {mask.n_voxels} of {brain.n_voxels} brain voxels have a value in every derivation "
            "map. Look for a map with poor coverage, and leave it out."
        )
    return mask


def _from_arrays(path: Path, cohort: Cohort | None, selection: MapChoice, seed: int) -> TaskMaps:
    arrays = read_arrays(path)
    table = _array_maps(arrays, path, cohort)
    highest, lowest = (extreme.reduce(arrays.values, axis=1) for extreme in (np.fmax, np.fmin))
    table = table[~np.isnan(highest[table["row"]])].reset_index(drop=True)
    blank = (highest == lowest)[table["row"]]
    if blank.any():
        first = table.iloc[int(blank.argmax())]
        raise InputError(
            f"{path}: {counted(blank.sum(), 'map is', 'maps are')} constant; the first is "
            f"{first['participant_id']}, {first['task']}. Mark a missing task with NaN."
        )
    table, dropped, rule = _select(table, cohort, selection, seed)
    kept = np.isfinite(arrays.values[table["row"][table["sample"] == DERIVATION]]).all(axis=0)
    if not kept.any():
        raise InputError(
            f"{path}: no feature has a value in every derivation map. Leave out the incomplete maps."
        )
    if not kept.all():
        log.warning(f"{(~kept).sum()} features lack a value in some derivation map, and were left out.")
    return TaskMaps(
        values=arrays.values[np.ix_(table["row"], kept)],
        table=table,
        excluded=dropped,
        rule=rule,
        files=(path, cohort.path if cohort else None, selection.domains),
        features=tuple(np.array(arrays.features)[kept].tolist()),
    )


def _select(
    table: pd.DataFrame, cohort: Cohort | None, selection: MapChoice, seed: int
) -> tuple[pd.DataFrame, pd.DataFrame, str]:
    table = _with_domains(table, selection.domains)
    unlisted = table["domain"].isna()
    screened = screen(
        table[~unlisted],
        chance=selection.chance,
        timed_domains=selection.timed_domains,
        min_timed_accuracy=selection.min_timed_accuracy,
    )
    dropped = pd.concat(
        [screened[screened["reason"].notna()], table[unlisted].assign(reason="the task is given no domain")]
    )[["participant_id", "task", "reason"]]
    for reason, count in dropped["reason"].value_counts().items():
        log.warning(f"{counted(count, 'map was', 'maps were')} left out: {reason}. See excluded.tsv.")
    table = screened[screened["reason"].isna()].reset_index(drop=True)
    if table["domain"].nunique() < 2:
        raise InputError(
            "Screening by performance left fewer than two domains. Check chance and timed_domains."
        )
    table = table.assign(given_id=table["participant_id"], participant_id=first_ids(table))
    sample, rule = assign_samples(table, split=selection.split, max_age=selection.max_age, seed=seed)
    if cohort is not None:
        dropped = pd.concat([dropped, cohort.excluded[["participant_id", "reason"]]])
    return table.assign(sample=sample), dropped, rule


def _image_maps(cohort: Cohort, channels: tuple[str, ...]) -> pd.DataFrame:
    """The maps of a table with a row for each task, or with an image column for each."""
    rows = _described(cohort)
    if len(channels) == 1:
        return _with_tasks(rows.assign(channel=0), cohort.path)
    parts = []
    for index, name in enumerate(channels):
        own = {measure: _numbers(cohort, f"{measure}_{name}") for measure in _MEASURES}
        part = rows.drop(
            columns=[f"{measure}_{name}" for measure in own for name in channels], errors="ignore"
        )
        part = part.assign(**{measure: values for measure, values in own.items() if values is not None})
        parts.append(part.assign(channel=index, task=rows["task"] + f":{name}" if "task" in rows else name))
    return pd.concat(parts).sort_values(["row", "channel"]).reset_index(drop=True)


def _array_maps(arrays: MapArray, path: Path, cohort: Cohort | None) -> pd.DataFrame:
    """The maps of an array file; ``row`` becomes each map's row in ``arrays.values``."""
    table = arrays.table.assign(position=np.arange(len(arrays.table)), where=path.name)
    if cohort is not None:
        table = _join(table, arrays.n_rows, path, cohort)
    elif "participant_id" not in table and len(table) == arrays.n_rows:
        raise InputError(
            f"{path}: does not say whose each map is. Add a participant_id array, or describe its "
            "rows with data.table=."
        )
    if "participant_id" not in table:
        table["participant_id"] = (table["row"] + 1).astype(str)
    if "group" not in table:
        table["group"] = related_groups(table)
    if "age" not in table:
        table["age"] = np.nan
    table = table.drop(columns="row").rename(columns={"position": "row"})
    return _with_tasks(table, path if cohort is None else cohort.path)


def _with_domains(table: pd.DataFrame, listing: Path | None) -> pd.DataFrame:
    """Give each map its domain: from the listing, the table, or else its task.

    The domain is missing for a task that the listing leaves out.
    """
    if listing is not None:
        table = _listed_domains(table, listing)
    elif "domain" not in table:
        table = table.assign(domain=table["task"])
    elif table["domain"].isna().any():
        raise InputError(f"{table['where'][table['domain'].isna().idxmax()]}: has no domain. Fill it in.")
    mixed = table.groupby("task")["domain"].nunique() > 1
    if mixed.any():
        raise InputError(f"The task {mixed.idxmax()} is in two domains. Give each task one domain.")
    if (table["domain"] == "all").any():
        raise InputError('A domain is called "all", as the overall rows of the results are. Rename it.')
    if table["domain"].nunique() < 2:
        raise InputError(
            "RANN tells domains apart, but the maps have only "
            f"{', '.join(table['domain'].dropna().unique())}. Give maps of two or more tasks or "
            "contrasts, in two or more domains."
        )
    return table


def _described(cohort: Cohort) -> pd.DataFrame:
    raw = cohort.raw
    rows = np.arange(len(cohort))
    table = cohort.table.assign(
        row=rows, group=cohort.groups, where=[cohort.where(row) for row in rows.tolist()]
    )
    for name in ("task", "contrast", "domain", "sample"):
        if column := raw.find(name):
            table = table.drop(columns=column, errors="ignore")
            table[name] = cohort.text(column)
    for name in _MEASURES:
        if (values := _numbers(cohort, name)) is not None:
            table = table.drop(columns=raw.find(name), errors="ignore").assign(**{name: values})
    if "contrast" in table and (
        "task" not in table or table["task"].nunique() == 1 < table["contrast"].nunique()
    ):
        table["task"] = table["contrast"]
    return table.drop(columns="contrast", errors="ignore")


def _numbers(cohort: Cohort, name: str) -> np.ndarray | None:
    column = cohort.raw.find(name)
    return None if column is None else cohort.numbers(column)


def _with_tasks(table: pd.DataFrame, path: Path) -> pd.DataFrame:
    if "task" not in table and "domain" in table:
        table = table.assign(task=table["domain"])
    if "task" not in table:
        raise InputError(
            f"{path}: does not say which task each map is of. Add a task or contrast column, or "
            "give an image_<task> column for each task."
        )
    if table["task"].isna().any():
        raise InputError(f"{table['where'][table['task'].isna().idxmax()]}: has no task. Fill it in.")
    return table


def _join(table: pd.DataFrame, n_rows: int, path: Path, cohort: Cohort) -> pd.DataFrame:
    """Match by name where both sides name people and the table is of people; else by position."""
    described = _described(cohort).rename(columns={"row": "match"})
    if described["age"].isna().all():
        described = described.drop(columns="age")
    named = "participant_id" in table
    at_position = table["row"].map(pd.Series(range(len(cohort)), index=cohort.rows))
    pairs = table.assign(match=matching_rows(table, described) if named else at_position).explode("match")
    pairs = pairs.dropna(subset="match").astype({"match": int})
    keys = ["match", "task"] if "task" in table and "task" in described else ["match"]
    described = described.drop(columns=["participant_id"] if named else [])
    joined = pairs.drop(columns=described.columns.difference(keys), errors="ignore").merge(described, on=keys)
    if not named or joined["position"].duplicated().any():
        if len(cohort.raw) != n_rows:
            raise InputError(
                f"{cohort.path.name} has {len(cohort.raw)} rows but {path.name} has {n_rows}. They are "
                "matched by position: give one row for each, or a participant_id array."
            )
        joined = joined[joined["row"] == cohort.rows[joined["match"]]]
    if joined.empty:
        raise InputError(f"{cohort.path.name} names nobody in {path.name}. Spell the ids alike in both.")
    if len(joined) < len(table):
        left_out = counted(len(table) - len(joined), "map was", "maps were")
        log.warning(f"{path.name}: {left_out} left out for want of a kept row in {cohort.path.name}.")
    return joined.drop(columns="match").reset_index(drop=True)


def _listed_domains(table: pd.DataFrame, path: Path) -> pd.DataFrame:
    listing = read_table(path)
    task, domain = listing.find("task", "contrast", "condition"), listing.find("domain")
    if domain is None and listing.find("condition") and listing.find("task"):
        task, domain = listing.find("condition"), listing.find("task")
    if task is None or domain is None:
        raise InputError(f"{path}: needs the columns task and domain. Rename its headers.")
    tasks = listing.frame[task]
    if tasks.duplicated().any():
        row = int(np.argmax(tasks.duplicated()))
        raise InputError(f"{listing.where(row)}: lists the task {tasks[row]} again. Give each task one row.")
    table = table.assign(domain=table["task"].map(dict(zip(tasks, listing.frame[domain], strict=True))))
    if table["domain"].isna().all():
        examples = ", ".join(table["task"].unique()[:4])
        raise InputError(f"{path}: lists none of the maps' tasks. Spell them as the maps do: {examples}.")
    if chance := listing.find("chance"):
        listed = table["task"].map(dict(zip(tasks, listing.numbers(chance), strict=True)))
        table = table.assign(chance=table["chance"].fillna(listed) if "chance" in table else listed)
    return table
