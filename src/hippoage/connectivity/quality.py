"""How each map compares with the group's, and which runs stand out."""

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from hippoage.io.grid import Grid
from hippoage.io.images import grid_of, open_image, read_volume

log = logging.getLogger(__name__)

_FEWEST = 5
_ROBUST_Z = 3.5
_HIGH_MOTION_MM = 0.5


def group_correlations(maps: Sequence[Path]) -> np.ndarray:
    """Each map's correlation with the mean of the others on its grid; NaN for a map that is alone there."""
    grids: list[tuple[Grid, list[int]]] = []
    for index, path in enumerate(maps):
        grid = grid_of(open_image(path))
        if not (same := [members for other, members in grids if other.matches(grid)]):
            grids.append((grid, [index]))
        else:
            same[0].append(index)
    if len(grids) > 1:
        log.warning(
            f"The maps are on {len(grids)} grids, but train needs one: {maps[0].parent.name} has "
            f"{grids[0][0].describe()} and {maps[grids[1][1][0]].parent.name} has {grids[1][0].describe()}."
        )
    correlations = np.full(len(maps), np.nan)
    for grid, members in grids:
        if len(members) > 1:
            correlations[members] = _against_the_others([maps[index] for index in members], grid)
    return correlations


@np.errstate(invalid="ignore", divide="ignore")
def _against_the_others(maps: list[Path], grid: Grid) -> list[float]:
    """Over the voxels that most maps cover. Two passes, so that memory does not follow the cohort."""
    total, count = np.zeros(grid.shape), np.zeros(grid.shape, np.int32)
    for path in maps:
        volume = read_volume(path).data
        total += volume
        count += volume != 0
    inside = count > len(maps) / 2
    if inside.sum() < 3:
        return [np.nan] * len(maps)
    summed = total[inside]
    own = (read_volume(path).data[inside] for path in maps)
    return [float(np.corrcoef(values, summed - values)[0, 1]) for values in own]


def outlier_reasons(qc: pd.DataFrame) -> list[str | None]:
    """Why each run stands out, if it does.

    A value must be far from the median both in robust standard deviations and by an amount that matters,
    or a very even cohort would flag its ordinary members.
    """
    flags = {f"mean_fd above {_HIGH_MOTION_MM} mm": _numbers(qc["mean_fd"]) > _HIGH_MOTION_MM}
    for column in qc:
        if column not in ("tsnr", "mean_fd") and not column.startswith(("group_r_", "seed_voxels_")):
            continue
        values = _numbers(qc[column])
        if np.isfinite(values).sum() < _FEWEST:
            continue
        median = np.nanmedian(values)
        far = np.abs(values - median) > _ROBUST_Z * 1.4826 * np.nanmedian(np.abs(values - median))
        if column == "mean_fd":
            flags["high mean_fd"] = far & (values > max(2 * median, 0.2))
        elif column == "tsnr":
            flags["low tsnr"] = far & (values < 0.7 * median)
        elif column.startswith("group_r_"):
            flags[f"low {column}"] = far & (values < 0.7 * median)
        else:
            flags[f"unusual {column}"] = far & (np.abs(values - median) > 0.4 * median)
    return ["; ".join(name for name, flag in flags.items() if flag[row]) or None for row in range(len(qc))]


def _numbers(column: pd.Series) -> np.ndarray:
    return column.to_numpy(dtype=float, na_value=np.nan)
