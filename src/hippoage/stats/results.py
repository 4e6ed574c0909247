"""A voxelwise result on its full grid: the maps and tables that are written."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hippoage.io.atlas import Atlas
from hippoage.io.grid import Grid
from hippoage.io.images import write_volume
from hippoage.io.tables import write_table
from hippoage.stats.checked import header_note, with_verdict
from hippoage.stats.clusters import cluster_table, label_clusters, peak_table
from hippoage.stats.inference import Inference

_MAPS = ("z", "z_thresholded", "t", "effect", "p_corrected", "mask", "clusters")
FILES = (*(f"{name}.nii.gz" for name in _MAPS), "clusters.tsv", "peaks.tsv", "regions.tsv")


@dataclass(frozen=True, eq=False)
class MapResult:
    """`inference` over the voxels `inside`, (channels, x, y, z). Every volume here has that shape.

    `regions` is the same test by region. `failed` names the checks that the tested maps failed, and goes into
    every table and image.
    """

    inference: Inference
    inside: NDArray[np.bool_]
    grid: Grid
    channels: tuple[str, ...] = ("image",)
    atlas: Atlas | None = None
    connectivity: int = 26
    min_cluster_size: int = 1
    regions: pd.DataFrame | None = None
    failed: tuple[str, ...] = ()

    def volume(self, values: NDArray[Any], fill: float = 0) -> NDArray[np.float32]:
        """One value a voxel on the grid, with `fill` wherever nothing was tested."""
        volume = np.full(self.inside.shape, fill, dtype=np.float32)
        volume[self.inside] = np.where(np.isnan(self.inference.fit.t), fill, values)
        return volume

    @property
    def n_tested(self) -> int:
        """The number of voxels tested, over all channels."""
        return int(np.isfinite(self.inference.fit.t).sum())

    @cached_property
    def z(self) -> NDArray[np.float32]:
        """Uncorrected."""
        return self.volume(self.inference.fit.z)

    @cached_property
    def labels(self) -> NDArray[np.int32]:
        """The significant clusters of at least `min_cluster_size` voxels, numbered from 1."""
        signs = np.sign(self.volume(self.inference.z_thresholded))
        return label_clusters(signs, self.connectivity, self.min_cluster_size)

    @cached_property
    def z_thresholded(self) -> NDArray[np.float32]:
        """z within those clusters, 0 elsewhere."""
        return np.where(self.labels > 0, self.z, 0)

    @cached_property
    def clusters(self) -> pd.DataFrame:
        """One row a significant cluster, with the corrected p and the effect at its peak."""
        table = self._table(cluster_table)
        members = np.flatnonzero(self.labels[self.inside])
        strength = pd.Series(np.abs(self.inference.fit.z[members]), index=members)
        peaks = strength.groupby(self.labels[self.inside][members]).idxmax()[table["cluster"]].to_numpy(int)
        after = list(table).index("peak_z") + 1
        table.insert(after, "peak_effect", self.inference.fit.effect[peaks])
        table.insert(after + 1, "p_corrected", self.inference.p_corrected[peaks])
        return table

    def write(self, folder: Path) -> None:
        """Write `FILES`. One channel gives 3D maps, several give 4D."""
        fit = self.inference.fit
        volumes = (
            self.z,
            self.z_thresholded,
            self.volume(fit.t),
            self.volume(fit.effect),
            self.volume(self.inference.p_corrected, fill=1),
            self.volume(np.ones_like(fit.t)) > 0,
            self.labels,
        )
        for name, volume in zip(_MAPS, volumes, strict=True):
            self.write_map(folder / f"{name}.nii.gz", volume)
        tables = {
            "clusters": self.clusters,
            "peaks": self._table(peak_table, max_peaks=10),
            "regions": self.regions,
        }
        for name, table in tables.items():
            if table is not None:
                write_table(folder / f"{name}.tsv", with_verdict(table, self.failed))

    def write_map(self, path: Path, volume: NDArray[Any]) -> None:
        """Write one volume, with any failed checks in its header."""
        write_volume(path, volume[0] if len(volume) == 1 else volume, self.grid, header_note(self.failed))

    def _table(self, make: Callable[..., pd.DataFrame], **options: Any) -> pd.DataFrame:
        tables = [
            make(z, labels, self.grid, self.atlas, **options).assign(channel=channel)
            for z, labels, channel in zip(self.z, self.labels, self.channels, strict=True)
        ]
        table = pd.concat(tables).sort_values("cluster", kind="stable", ignore_index=True)
        return table if len(tables) > 1 else table.drop(columns="channel")
