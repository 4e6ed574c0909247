"""How each map compares with the group's, and which runs stand out."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from hippoage.io.grid import Grid
from hippoage.io.images import read_volume

log = logging.getLogger(__name__)

_FEWEST = 5
_ROBUST_Z = 3.5
_HIGH_MOTION_MM = 0.5


@dataclass(eq=False)
class _Group:
    """The maps on one grid: their places in the list, their sum, and how many cover each voxel."""

    grid: Grid
    members: list[int]
    total: np.ndarray
    count: np.ndarray


def group_correlations(maps: Sequence[Path]) -> np.ndarray:
    """Each map's correlation with the mean of the others on its grid; NaN for a map that is alone there.

    Over the voxels that most maps cover. Two passes, so that memory does not follow the cohort.
    """
    groups: list[_Group] = []
    for index, path in enumerate(maps):
        volume = read_volume(path)
        group = next((group for group in groups if group.grid.matches(volume.grid)), None)
        if group is None:
            groups.append(group := _Group(volume.grid, [], *np.zeros((2, *volume.grid.shape))))
        group.members.append(index)
        group.total += volume.data
        group.count += volume.data != 0
    if len(groups) > 1:
        first, second = (f"{maps[g.members[0]].parent.name} has {g.grid.describe()}" for g in groups[:2])
        log.warning(f"The maps are on {len(groups)} grids, but train needs one: {first} and {second}.")
    correlations = np.full(len(maps), np.nan)
    for group in groups:
        inside = group.count > len(group.members) / 2
        total = group.total[inside]
        for index in group.members if len(group.members) > 1 and len(total) > 2 else ():
            own = read_volume(maps[index]).data[inside]
            with np.errstate(invalid="ignore", divide="ignore"):
                correlations[index] = np.corrcoef(own, total - own)[0, 1]
    return correlations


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
