"""The one way between volumes and vectors of voxels."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hippoage.errors import InputError
from hippoage.io.grid import Box, Grid
from hippoage.io.images import read_volume, resample


@dataclass(frozen=True, eq=False)
class Mask:
    """A set of voxels, which turns volumes into vectors and back.

    Attributes:
        grid: The grid of the volumes.
        inside: Boolean (x, y, z), true for the mask's voxels.

    Example:
        >>> mask = Mask(Grid.from_affine((2, 1, 1), np.eye(4)), np.array([[[True]], [[False]]]))
        >>> mask.unmask(mask.apply(np.full((2, 1, 1), 7))).ravel().tolist()
        [7, 0]
    """

    grid: Grid
    inside: np.ndarray

    @property
    def n_voxels(self) -> int:
        return int(np.count_nonzero(self.inside))

    def apply(self, volumes: np.ndarray) -> np.ndarray:
        """(..., x, y, z) to (..., voxels)."""
        if volumes.shape[-3:] != self.inside.shape:
            raise ValueError(f"volumes of shape {volumes.shape} do not end in the mask's {self.inside.shape}")
        flat = volumes.reshape(*volumes.shape[:-3], self.inside.size)
        return np.compress(self.inside.ravel(), flat, axis=-1)

    def unmask(self, values: np.ndarray, fill: float = 0) -> np.ndarray:
        """(..., voxels) to (..., x, y, z), with `fill` outside."""
        if values.shape[-1:] != (self.n_voxels,):
            raise ValueError(
                f"values of shape {values.shape} do not end in the mask's {self.n_voxels} voxels"
            )
        dtype = values.dtype if fill == 0 else np.result_type(values, fill)
        volumes = np.full((*values.shape[:-1], *self.inside.shape), fill, dtype=dtype)
        volumes[..., self.inside] = values
        return volumes


def read_mask(path: Path, grid: Grid) -> Mask:
    """The non-zero voxels of an image, brought to `grid`."""
    inside = np.nan_to_num(resample(read_volume(path), grid, order=0)) != 0
    if not inside.any():
        raise InputError(
            f"{path}: the mask has no voxel on the images' grid. Give a mask in the images' space."
        )
    return Mask(grid, inside)


def bounding_box(inside: np.ndarray, margin: int = 0) -> Box:
    """The smallest box around the true voxels, grown by `margin` within the array; one voxel if none is true."""
    sides = []
    for axis, size in enumerate(inside.shape):
        hit = np.flatnonzero(inside.any(axis=tuple({0, 1, 2} - {axis})))
        first, last = (int(hit[0]), int(hit[-1])) if len(hit) else (0, 0)
        sides.append(slice(max(0, first - margin), min(size, last + 1 + margin)))
    return (sides[0], sides[1], sides[2])
