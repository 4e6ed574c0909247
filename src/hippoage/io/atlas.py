"""Label atlases and the lists that name their regions."""

from __future__ import annotations

import logging
from collections.abc import Iterable
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np
from nibabel.affines import apply_affine
from numpy.typing import ArrayLike, NDArray

from hippoage.errors import InputError
from hippoage.io.grid import Grid
from hippoage.io.images import Volume, read_volume, resample
from hippoage.io.label_lists import read_label_list

log = logging.getLogger(__name__)

UNLABELLED = "unlabelled"

_LIST_ENDINGS = ("_labels.tsv", "_labels.csv", "_labels.txt", "_label.txt", ".tsv", ".txt", ".nii.txt")


@dataclass(frozen=True, eq=False)
class Atlas:
    """`labels` is (x, y, z) on `grid`, 0 where there is no region. Every label is in `names`."""

    labels: NDArray[np.int32]
    grid: Grid
    names: dict[int, str]

    def on(self, grid: Grid) -> Atlas:
        """The atlas on another grid, by nearest neighbour."""
        return Atlas(resample(Volume(self.labels, self.grid), grid, order=0), grid, self.names)

    def select(self, regions: Iterable[str | int]) -> NDArray[np.bool_]:
        """The voxels of the regions given by number, name or pattern (``*HIP*``), in any case."""
        matches = {str(region): self._matching(str(region)) for region in regions}
        examples = ", ".join(list(self.names.values())[:4])
        if unknown := [region for region, found in matches.items() if not found]:
            raise InputError(
                f"The atlas has no region {', '.join(unknown)}. Give numbers, or names such as {examples}."
            )
        return np.isin(self.labels, [label for found in matches.values() for label in found])

    def name_at(self, xyz_mm: ArrayLike) -> str:
        """The region at a point."""
        return self.names.get(int(self._labels_at(np.reshape(xyz_mm, (1, 3)))[0]), UNLABELLED)

    def describe(self, points_mm: ArrayLike, most: int = 4) -> str:
        """The regions that hold most of the (points, 3), as ``L_H 61%; unlabelled 39%``."""
        labels, counts = np.unique(self._labels_at(points_mm), return_counts=True)
        return "; ".join(
            f"{self.names.get(int(labels[i]), UNLABELLED)} {counts[i] / counts.sum():.0%}"
            for rank, i in enumerate(np.argsort(-counts, kind="stable")[:most])
            if rank == 0 or counts[i] >= 0.01 * counts.sum()
        )

    def _matching(self, region: str) -> list[int]:
        exact = [label for label, name in self.names.items() if region in (name, str(label))]
        return exact or [
            label for label, name in self.names.items() if fnmatchcase(name.lower(), region.lower())
        ]

    def _labels_at(self, points_mm: ArrayLike) -> NDArray[np.int32]:
        voxels = np.floor(apply_affine(np.linalg.inv(self.grid.affine), points_mm) + 0.5).astype(int)
        within = ((voxels >= 0) & (voxels < self.grid.shape)).all(axis=1)
        labels = np.zeros(len(voxels), dtype=np.int32)
        labels[within] = self.labels[tuple(voxels[within].T)]
        return labels


def read_atlas(path: Path | str, names: Path | str | None = None, grid: Grid | None = None) -> Atlas:
    """Read an image of whole-number labels, on `grid` if one is given.

    `names` is a table with the columns ``index`` and ``name``, lines of ``number name ...`` as
    FreeSurfer and AAL write them, or one name a line for labels 1, 2, ... By default it is looked
    for beside the image. A label without a name is called ``label 17``.
    """
    path = Path(path)
    volume = read_volume(path)
    values = np.nan_to_num(volume.data, copy=False, posinf=0, neginf=0)
    found = np.unique(values[values != 0])
    if not len(found) or np.abs(found - found.round()).max() > 1e-3:
        raise InputError(
            f"{path}: an atlas holds a whole number for each region, but this image has "
            f"{'fractions' if len(found) else 'only zeros'}. Give a label image, not probabilities."
        )
    present = [int(label) for label in np.unique(found.round()) if label]
    listing = Path(names) if names else _list_beside(path)
    listed = _read_names(listing, present) if listing else {}
    named = {label: listed.get(label, f"label {label}") for label in present}
    atlas = Atlas(values.round().astype(np.int32), volume.grid, named)
    if grid is not None and not (atlas := atlas.on(grid)).labels.any():
        raise InputError(f"{path}: no region lies on the images' grid. Give an atlas in the images' space.")
    return atlas


def _list_beside(path: Path) -> Path | None:
    stem = Path(path.name.removesuffix(".gz")).stem
    return next((file for end in _LIST_ENDINGS if (file := path.with_name(stem + end)).is_file()), None)


def _read_names(path: Path, present: list[int]) -> dict[int, str]:
    names = read_label_list(path, present)
    unnamed = [label for label in present if label not in names]
    if len(unnamed) == len(present):
        raise InputError(f"{path}: names none of the atlas's labels. Give the list made for this atlas.")
    if unnamed:
        log.warning(
            "%s has no name for %d of the atlas's labels, such as %d. Check that it belongs to this atlas.",
            *(path.name, len(unnamed), unnamed[0]),
        )
    return names
