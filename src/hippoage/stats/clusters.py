"""Connected clusters of voxels, and their tables in millimetres."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import cc3d
import numpy as np
import pandas as pd
from nibabel.affines import apply_affine
from numpy.typing import NDArray

if TYPE_CHECKING:
    from hippoage.io.atlas import Atlas
    from hippoage.io.grid import Grid


def label_clusters(volume: NDArray[Any], connectivity: int = 26, min_size: int = 1) -> NDArray[np.int32]:
    """Number the clusters of touching voxels from 1, largest first.

    Args:
        volume: Booleans or whole numbers, (x, y, z) or (channels, x, y, z). Different numbers never join, so
            ``sign * selected`` keeps the signs apart. Nor do channels join.
        connectivity: Voxels touch by a face (6), also an edge (18), or also a corner (26).
        min_size: Clusters of fewer voxels become background.

    Returns:
        Each voxel's cluster in the shape of `volume`, with 0 for the background.

    Raises:
        ValueError: If `volume` holds fractions, or is neither 3D nor 4D, or `connectivity` is none of the three.

    Example:
        >>> label_clusters(np.array([[[1, 0, 1, 1, -1]]])).ravel().tolist()
        [2, 0, 1, 1, 3]
    """
    if connectivity not in (6, 18, 26):
        raise ValueError(f"connectivity is {connectivity}; choose 6, 18 or 26.")
    values = np.nan_to_num(volume).astype(np.int32)
    if volume.ndim not in (3, 4) or not np.array_equal(values, np.nan_to_num(volume)):
        raise ValueError("Clusters need a 3D or 4D volume of booleans or whole numbers.")
    stack = values.reshape(-1, *values.shape[-3:])
    apart = np.pad(stack, ((0, 0), (0, 1), (0, 0), (0, 0)))
    joined = np.ascontiguousarray(apart.reshape(-1, *stack.shape[2:])).view(np.uint32)
    found = cc3d.connected_components(joined, connectivity=connectivity)  # type: ignore[call-overload]
    found = found.reshape(apart.shape)[:, :-1].reshape(volume.shape)
    sizes = np.bincount(found.ravel())[1:]
    order = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes >= min_size)]
    numbers = np.zeros(len(sizes) + 1, dtype=np.int32)
    numbers[order + 1] = np.arange(1, len(order) + 1)
    return np.asarray(numbers[found])


def cluster_table(
    values: NDArray[Any],
    labels: NDArray[Any],
    grid: Grid,
    atlas: Atlas | None = None,
    name: str = "z",
) -> pd.DataFrame:
    """Describe each cluster by its size and its strongest voxel.

    Args:
        values: The statistic, (x, y, z).
        labels: The clusters, from `label_clusters`.
        grid: Where the voxels are.
        atlas: If given, `region` names each peak, and `regions` those that cover most of its cluster.
        name: The statistic's name, for the column ``peak_NAME``.

    Returns:
        A row a cluster, by size and then strength, with its size in voxels and mm³ and its peak in mm.
    """
    table = peak_table(values, labels, grid, atlas, name, max_peaks=1)
    if atlas is not None:
        cover = {
            number: atlas.describe(apply_affine(grid.affine, voxels))
            for number, voxels in _members(values, labels)
        }
        table["regions"] = table["cluster"].map(cover)
    return table


def peak_table(
    values: NDArray[Any],
    labels: NDArray[Any],
    grid: Grid,
    atlas: Atlas | None = None,
    name: str = "z",
    min_distance_mm: float = 8.0,
    max_peaks: int | None = None,
) -> pd.DataFrame:
    """One row a local extremum of `values`, (x, y, z), within each cluster of `labels`.

    Within a cluster the strongest comes first, and each is at least `min_distance_mm` from those
    before it. Coordinates are the grid's world coordinates: MNI for maps in MNI space.
    """
    voxel_mm3 = abs(float(np.linalg.det(grid.affine[:3, :3])))
    is_peak = labels > 0 if max_peaks == 1 else _local_maxima(np.abs(values), labels)
    clusters = []
    for number, voxels in _members(values, labels):
        peaks = voxels[is_peak[tuple(voxels.T)]]
        peaks_mm = apply_affine(grid.affine, peaks)
        size = (number, len(voxels), len(voxels) * voxel_mm3)
        clusters.append(
            [
                (*size, *peaks_mm[i].round(2), float(values[tuple(peaks[i])]))
                for i in _spread_out(peaks_mm, min_distance_mm, max_peaks)
            ]
        )
    clusters.sort(key=lambda rows: (-rows[0][1], -abs(rows[0][-1])))
    columns = ["cluster", "size_voxels", "size_mm3", "x_mm", "y_mm", "z_mm", f"peak_{name}"]
    table = pd.DataFrame([row for rows in clusters for row in rows], columns=columns, dtype=float)
    table = table.astype({"cluster": int, "size_voxels": int})
    if atlas is not None:
        table["region"] = [atlas.name_at(xyz) for xyz in table[columns[3:6]].to_numpy()]
    return table


def _members(values: NDArray[Any], labels: NDArray[Any]) -> Iterator[tuple[int, NDArray[np.intp]]]:
    """Each cluster's number and its (voxels, 3) indices, strongest first."""
    voxels = np.argwhere(labels > 0)
    numbers = labels[labels > 0]
    order = np.lexsort((-np.abs(values[labels > 0]), numbers))
    found, starts = np.unique(numbers[order], return_index=True)
    yield from zip(found.tolist(), np.split(voxels[order], starts)[1:], strict=True)


def _local_maxima(strength: NDArray[Any], labels: NDArray[Any]) -> NDArray[np.bool_]:
    """Voxels with no stronger one among their 26 neighbours in the same cluster."""
    is_peak = labels > 0
    padded_strength, padded_labels = np.pad(strength, 1), np.pad(labels, 1)
    for shift in np.ndindex(3, 3, 3):
        window = tuple(slice(at, at + size) for at, size in zip(shift, labels.shape, strict=True))
        is_peak &= ~((padded_labels[window] == labels) & (padded_strength[window] > strength))
    return is_peak


def _spread_out(points_mm: NDArray[Any], distance_mm: float, limit: int | None) -> list[int]:
    kept: list[int] = []
    free = np.ones(len(points_mm), dtype=bool)
    while free.any() and len(kept) != limit:
        kept.append(int(free.argmax()))
        free &= np.linalg.norm(points_mm - points_mm[kept[-1]], axis=1) >= distance_mm - 1e-6
        free[kept[-1]] = False
    return kept
