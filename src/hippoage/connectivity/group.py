"""The cohort's maps taken together: their mean, their coverage, and how far each scan is from the rest."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hippoage.connectivity.runs import Scan
from hippoage.connectivity.seeds import seed_keys
from hippoage.connectivity.store import Store
from hippoage.io.grid import Grid
from hippoage.io.images import read_volume, write_volume

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class GroupMaps:
    """Means over the scans on the grid that most of them have. Each volume is (x, y, z) in RAS order.

    Attributes:
        grid: That grid.
        n_scans: How many scans are on it.
        means: For each seed, the mean of the maps that cover a voxel; 0 where none does.
        coverage: The share of the scans that cover each voxel.
        image: The mean of the scans' mean images, each scaled to a peak of 1; None if none was kept.
        seeds: The share of the scans in which each voxel is part of a seed; None likewise.
    """

    grid: Grid
    n_scans: int
    means: dict[str, np.ndarray]
    coverage: np.ndarray
    image: np.ndarray | None
    seeds: np.ndarray | None

    def write(self, folder: Path) -> None:
        """Write ``mean_SEED``, ``coverage``, ``bold`` and ``seeds`` as NIfTI files."""
        means = {f"mean_{key}": mean for key, mean in self.means.items()}
        for name, volume in {
            **means,
            "coverage": self.coverage,
            "bold": self.image,
            "seeds": self.seeds,
        }.items():
            if volume is not None:
                write_volume(folder / f"{name}.nii.gz", volume, self.grid)


@dataclass(frozen=True)
class Agreement:
    """A scan against the others on its grid, over the voxels that most of them cover.

    Attributes:
        coverage: The share of those voxels that it covers.
        r: For each seed, its map's correlation with the mean of the others'; NaN if it is alone.
    """

    coverage: float
    r: tuple[float, ...]


@dataclass(eq=False)
class _Sums:
    grid: Grid
    members: list[Scan]
    total: np.ndarray
    count: np.ndarray


def summarise_group(scans: Sequence[Scan], store: Store) -> tuple[GroupMaps, dict[str, Agreement]]:
    """The group's maps, and each scan's agreement by its name. Two passes, so that memory stays flat."""
    keys, groups = seed_keys(store.seeds), list[_Sums]()
    for scan in scans:
        maps, grid = _read_maps(scan, store)
        group = next((group for group in groups if group.grid.matches(grid)), None)
        if group is None:
            groups.append(group := _Sums(grid, [], np.zeros(maps.shape), np.zeros(grid.shape, np.float32)))
        group.members.append(scan)
        group.total += maps
        group.count += maps.any(axis=0)
    if len(groups) > 1:
        first, second = (f'"{group.members[0].name}" has {group.grid.describe()}' for group in groups[:2])
        log.warning(f"The maps are on {len(groups)} grids, but train needs one: {first} and {second}.")
    agreement = {scan.name: _agreement(scan, group, store) for group in groups for scan in group.members}
    usual = max(groups, key=lambda group: len(group.members))
    means = dict(zip(keys, usual.total / np.maximum(usual.count, 1), strict=True))
    n_scans = len(usual.members)
    return GroupMaps(
        usual.grid, n_scans, means, usual.count / n_scans, *_mean_preview(usual, store)
    ), agreement


def _read_maps(scan: Scan, store: Store) -> tuple[np.ndarray, Grid]:
    volumes = [read_volume(store.map_path(scan, key)) for key in seed_keys(store.seeds)]
    return np.stack([volume.data for volume in volumes]), volumes[0].grid


@np.errstate(invalid="ignore", divide="ignore")
def _agreement(scan: Scan, group: _Sums, store: Store) -> Agreement:
    inside = group.count > len(group.members) / 2
    if len(group.members) < 2 or inside.sum() < 3:
        return Agreement(np.nan, (np.nan,) * len(group.total))
    maps = _read_maps(scan, store)[0]
    own = inside & maps.any(axis=0)
    others = (group.total[:, own] - maps[:, own]) / (group.count[own] - 1)
    pairs = zip(maps[:, own], others, strict=True)
    r = (np.corrcoef(mine, theirs)[0, 1] if own.sum() > 2 else np.nan for mine, theirs in pairs)
    return Agreement(own.sum() / inside.sum(), tuple(r))


def _mean_preview(group: _Sums, store: Store) -> tuple[np.ndarray | None, np.ndarray | None]:
    total, count = np.zeros((2, *group.grid.shape), np.float32), 0
    for preview in map(store.read_preview, group.members):
        if preview is not None and preview.shape == total.shape:
            total, count = total + preview, count + 1
    return (total[0] / count, total[1] / count) if count else (None, None)
