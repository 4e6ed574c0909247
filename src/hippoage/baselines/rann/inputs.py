"""From the user's files to screened maps in memory."""

import logging
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated

import numpy as np
import pandas as pd
from pydantic import Field

from hippoage.baselines.rann.arrays import read_arrays
from hippoage.baselines.rann.gram import Floats
from hippoage.baselines.rann.screening import DERIVATION, Split, assign_samples, screen
from hippoage.baselines.rann.tasks import array_maps, image_maps, with_domains
from hippoage.data.cache import Volumes, cache_volumes
from hippoage.data.cohort import Cohort, read_cohort
from hippoage.data.source import CohortSource
from hippoage.data.visits import first_ids
from hippoage.errors import InputError
from hippoage.io.mask import Mask
from hippoage.phrasing import counted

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
    cohort = None
    if source.table or selection.arrays is None:
        cohort = read_cohort(
            source,
            need_age=False,
            need_images=selection.arrays is None,
            distinct_by=("task", "contrast", "domain", "run"),
        )
    if selection.arrays is not None:
        return _from_arrays(selection.arrays, cohort, selection, seed)
    assert cohort is not None
    return _from_images(cohort, source, selection, seed)


def _from_images(cohort: Cohort, source: CohortSource, selection: MapChoice, seed: int) -> TaskMaps:
    volumes = cache_volumes(cohort, mask=source.mask, folder=source.cache, onto=source.resample)
    table, dropped, rule = _select(image_maps(cohort, volumes.channels), cohort, selection, seed)
    mask = _derivation_mask(volumes, table["row"][table["sample"] == DERIVATION].unique())
    values = np.empty((len(table), mask.n_voxels), dtype=np.float32)
    for row, maps in table.groupby("row"):
        values[maps.index] = volumes.matrix([row], mask)[0, maps["channel"].to_numpy()]
        values[np.ix_(maps.index, ~mask.apply(volumes.finite([row]).inside))] = np.nan
    files = (*cohort.files, source.mask, selection.domains)
    return TaskMaps(values=values, table=table, excluded=dropped, rule=rule, files=files, mask=mask)


def _derivation_mask(volumes: Volumes, rows: np.ndarray) -> Mask:
    brain = volumes.brain(rows)
    mask = Mask(volumes.grid, brain.inside & volumes.finite(rows).inside)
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
    table = array_maps(arrays, path, cohort)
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
    table = with_domains(table, selection.domains)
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
