"""A cohort seen as contrast maps: one for each scan and contrast, with or without a t map."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hippoage.data.cohort import Cohort
from hippoage.data.visits import first_ids, visit_labels, visit_order
from hippoage.errors import InputError, Problems
from hippoage.io.grid import Grid
from hippoage.io.images import grid_of, open_image, read_volume, warn_of_orientation
from hippoage.io.mask import Mask

UNNAMED = "contrast"
"""What the contrast is called in a table that has only one."""
_BACKGROUND_SHARE = 0.05


@dataclass(frozen=True)
class ContrastMap:
    """One map; ``row`` is its row of the cohort, and ``person`` the id of its owner's first visit."""

    row: int
    person: str
    contrast: str
    image: Path
    t_map: Path | None
    where: str


@dataclass(frozen=True)
class MapValues:
    """RAS volumes, NaN outside the person's mask; ``zero_filled`` if the file had 0 there."""

    contrast: NDArray[np.float64]
    t: NDArray[np.float64] | None
    zero_filled: bool


def contrast_maps(cohort: Cohort, wanted: Sequence[str] | None = None) -> list[ContrastMap]:
    """The cohort's maps, in the order of each person's visits.

    Contrasts are named by a ``contrast`` or ``task`` column, or else by ``image_NAME`` columns,
    whose t maps are ``t_map_NAME``.
    """
    table, problems, maps = cohort.table, Problems(), []
    seen: dict[tuple[str, str | None, str], str] = {}
    named_by = cohort.raw.find("contrast", "task")
    if named_by and len(cohort.channels) > 1:
        raise InputError(
            f"{cohort.path.name}: has both a {named_by} column and several image columns. "
            "Choose one of those with data.channels=[NAME]."
        )
    t_maps = [_t_maps(cohort, channel) for channel in cohort.channels]
    people, visits = first_ids(table), visit_labels(table)
    for row in map(int, visit_order(table)):
        names = cohort.channels if len(cohort.channels) > 1 else (UNNAMED,)
        if named_by:
            names = (cohort.raw.frame[named_by].iloc[cohort.rows[row]],)
        person, session, where = people[row], visits[row], cohort.where(row)
        for name, image, t in zip(names, cohort.images[row], t_maps, strict=False):
            if pd.isna(name):
                problems.add(f"{where}: {named_by} is empty. Name the contrast, or leave the row out.")
            elif seen.setdefault((person, session, name), where) != where:
                problems.add(
                    f"{where}: repeats the person and contrast of {seen[person, session, name]}. "
                    "Tell them apart with a contrast or session_id column."
                )
            maps.append(ContrastMap(row, person, name, image, t[row], where))
    present = list(dict.fromkeys(m.contrast for m in maps))
    for name in set(wanted or ()) - set(present):
        problems.add(f'{cohort.path.name}: has no contrast "{name}". Choose from {present}.')
    problems.raise_if_any()
    return [m for m in maps if wanted is None or m.contrast in wanted]


def _t_maps(cohort: Cohort, channel: str) -> Sequence[Path | None]:
    plain = ("t_map", "tmap") if len(cohort.channels) == 1 else ()
    column = cohort.raw.find(f"t_map_{channel}", *plain)
    return cohort.paths(column) if column else [None] * len(cohort)


def shared_grid(maps: Sequence[ContrastMap], expected: Grid | None = None) -> Grid:
    """Check every header, and return the grid: ``expected``, or else the commonest."""
    problems, found = Problems(), []
    for entry in maps:
        for path in filter(None, (entry.image, entry.t_map)):
            with problems.collect(entry.where):
                image = open_image(path)
                if np.prod(image.shape[3:]) != 1:
                    raise InputError(f"{path} holds several volumes. Give one 3D map a row.")
                found.append((entry.where, path, grid_of(image)))
    if expected is None and found:
        layouts = pd.Series([g.describe() + str(g.stored_affine.round(2)) for _, _, g in found])
        expected = found[int(np.argmax(layouts == layouts.mode()[0]))][2]
    for where, path, grid in found:
        if expected is not None and not grid.matches(expected):
            problems.add(
                f"{where}: {path.name} has {grid.describe()}, and the reference's grid is "
                f"{expected.describe()}. Resample all maps to one grid."
            )
    problems.raise_if_any()
    warn_of_orientation({path: grid for _, path, grid in found})
    if expected is None:
        raise InputError("There are no maps to score. Check the table's image column.")
    return expected


def read_values(entry: ContrastMap, mask: Mask, *, with_t: bool = True) -> MapValues:
    """Read a map. Zeros mark the outside too, as in FSL, if they outnumber NaNs or fill 5% of the volume."""
    try:
        contrast = read_volume(entry.image, np.float64).data
        t = read_volume(entry.t_map, np.float64).data if with_t and entry.t_map else None
    except InputError as error:
        raise InputError(*(f"{entry.where}: {problem}" for problem in error.problems)) from error
    outside, zeros = ~np.isfinite(contrast), contrast == 0
    zero_filled = bool(zeros.mean() > min(outside.mean(), _BACKGROUND_SHARE))
    contrast[outside | (zeros & zero_filled) | ~mask.inside] = np.nan
    if np.isnan(contrast).all():
        raise InputError(f"{entry.where}: {entry.image.name} is empty. Make it again, or leave the row out.")
    return MapValues(contrast, t, zero_filled)
