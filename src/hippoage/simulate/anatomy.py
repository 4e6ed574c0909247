"""The brain that every simulated person shares: ICBM152 on the MNI grid."""

from dataclasses import dataclass
from functools import cache
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from hippoage.errors import InputError
from hippoage.io.grid import Grid
from hippoage.io.mask import Mask

Orientation = Literal["RAS", "LAS"]
Point = tuple[float, float, float]

_CORNER_MM = np.array([-90.0, -126.0, -72.0])
_EXTENT_MM = np.array([180.0, 216.0, 180.0])
_HIPPOCAMPUS_MM = {"left": (-26.0, -22.0, -14.0), "right": (26.0, -22.0, -14.0)}
_HIPPOCAMPUS_SEMIAXES_MM = np.array([9.0, 20.0, 9.0])
_HIPPOCAMPUS_PITCH = np.deg2rad(35)  # The tail lies higher than the head.


@dataclass(frozen=True)
class Anatomy:
    """A brain on a grid. Per-voxel arrays list the voxels of ``inside``, in its order."""

    grid: Grid
    inside: NDArray[np.bool_]
    grey: NDArray[np.float32]
    points_mm: NDArray[np.float64]

    def unmask(self, values: NDArray[Any]) -> NDArray[Any]:
        """Put one value a brain voxel on the grid, with zero elsewhere."""
        return Mask(self.grid, self.inside).unmask(values)

    def blob(self, centre_mm: Point, radius_mm: float) -> NDArray[np.float32]:
        """A Gaussian that is 1 at the centre and 0.5 at the radius."""
        squared = ((self.points_mm - centre_mm) ** 2).sum(axis=1) / radius_mm**2
        return np.where(squared < 20, 0.5**squared, 0).astype(np.float32)

    def hippocampus(self, side: str) -> NDArray[np.float32]:
        """A tilted ellipsoid that is 0.5 at its surface, or at least at its best voxel."""
        cos, sin = np.cos(_HIPPOCAMPUS_PITCH), np.sin(_HIPPOCAMPUS_PITCH)
        axes = np.array([[1, 0, 0], [0, cos, -sin], [0, sin, cos]])
        local = (self.points_mm - _HIPPOCAMPUS_MM[side]) @ axes.T / _HIPPOCAMPUS_SEMIAXES_MM
        squared = (local**2).sum(axis=1)
        squared -= squared.min()
        return np.where(squared < 20, 0.5**squared, 0).astype(np.float32)

    def smooth_noise(self, rng: np.random.Generator, fwhm_mm: float) -> NDArray[np.float32]:
        """A Gaussian random field of unit variance, drawn coarsely and spread by a kernel."""
        voxel_mm = float(self.grid.affine[0, 0])
        x, y, z = (_spreading(size, voxel_mm, fwhm_mm) for size in self.inside.shape)
        field = rng.standard_normal((x.shape[1], y.shape[1], z.shape[1]), dtype=np.float32)
        field = y @ (field @ z.T)
        return (x @ field.reshape(len(field), -1)).reshape(self.inside.shape)[self.inside]


def mni_grid(voxel_mm: float, orientation: Orientation = "RAS") -> Grid:
    """The MNI152 field of view at any voxel size: 91x109x91 at 2 mm."""
    if not 1 <= voxel_mm <= 16:
        raise InputError(f"voxel_mm is {voxel_mm:g}. Give a voxel size from 1 to 16 mm.")
    nx, ny, nz = (int(size) for size in np.floor(_EXTENT_MM / voxel_mm + 1e-9) + 1)
    affine = np.diag([voxel_mm, voxel_mm, voxel_mm, 1.0])
    affine[:3, 3] = _CORNER_MM
    if orientation == "LAS":
        affine[0] = [-voxel_mm, 0, 0, _CORNER_MM[0] + voxel_mm * (nx - 1)]
    return Grid.from_affine((nx, ny, nz), affine)


@cache
def load_anatomy(voxel_mm: float, orientation: Orientation = "RAS") -> Anatomy:
    """Sample the ICBM152 brain mask and grey matter that come with nilearn."""
    grid = mni_grid(voxel_mm, orientation)
    points = grid.coordinates_mm()
    brain, grey = _templates()
    inside = _sample(brain, points) > 0.5
    return Anatomy(grid, inside, _sample(grey, points[inside]), points[inside])


@cache
def _templates() -> tuple[Any, Any]:
    from nilearn.datasets import load_mni152_brain_mask, load_mni152_gm_template

    return load_mni152_brain_mask(), load_mni152_gm_template()


def _sample(image: Any, points_mm: NDArray[np.float64]) -> NDArray[np.float32]:
    inverse = np.linalg.inv(image.affine)
    index = np.rint(points_mm @ inverse[:3, :3].T + inverse[:3, 3]).astype(int)
    index = index.clip(0, np.array(image.shape) - 1)
    values = np.asarray(image.dataobj)[index[..., 0], index[..., 1], index[..., 2]]
    return np.asarray(values, dtype=np.float32)


@cache
def _spreading(size: int, voxel_mm: float, fwhm_mm: float) -> NDArray[np.float32]:
    """(voxels, knots) Gaussian weights, with rows of unit length."""
    step_mm = max(fwhm_mm * 0.6, voxel_mm)
    knots = np.arange(0, (size - 1) * voxel_mm + step_mm, step_mm)
    squared = (2 * (np.arange(size)[:, None] * voxel_mm - knots) / fwhm_mm) ** 2
    weights = np.where(squared < 20, 0.5**squared, 0)
    return np.asarray(weights / np.linalg.norm(weights, axis=1, keepdims=True), np.float32)
