"""The voxel grid of an image: RAS in memory, any orientation on disk."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from nibabel import affines, orientations

Box = tuple[slice, slice, slice]
_RAS = orientations.axcodes2ornt("RAS")
# Tools round affines, and the far corner multiplies that by hundreds; a real shift is a good part of a voxel.
_TOLERANCE_VOXELS = 0.1
_TOLERANCE_MM = 0.25


@dataclass(frozen=True, eq=False)
class Grid:
    """Where the voxels of an image are. Arrays are RAS in memory, whatever their order on disk.

    Attributes:
        shape: The (x, y, z) size of the array in RAS order.
        affine: (4, 4), from that array's indices to millimetres.
        stored_shape: The size as the file has it.
        stored_affine: The file's own affine.
        space_code: NIfTI's code: 2 aligned, 4 MNI, and 0 if the file leaves its orientation in doubt.
    """

    shape: tuple[int, int, int]
    affine: np.ndarray
    stored_shape: tuple[int, int, int]
    stored_affine: np.ndarray
    space_code: int = 2

    @classmethod
    def from_affine(cls, shape: tuple[int, ...], affine: np.ndarray, space_code: int = 2) -> "Grid":
        """The grid of a file with this shape and affine.

        `space_code` is NIfTI's: 2 aligned, 4 MNI, and 0 if the file leaves its orientation in doubt.
        """
        stored = (int(shape[0]), int(shape[1]), int(shape[2]))
        affine = np.array(affine, dtype=np.float64)
        orientation = orientations.io_orientation(affine)
        x, y, z = (stored[axis] for axis in np.argsort(orientation[:, 0]))
        return cls(
            (x, y, z), affine @ orientations.inv_ornt_aff(orientation, stored), stored, affine, space_code
        )

    @property
    def voxel_mm(self) -> np.ndarray:
        """The size of a voxel along x, y and z."""
        return affines.voxel_sizes(self.affine)

    @property
    def box(self) -> Box:
        """The box that holds every voxel."""
        return (slice(0, self.shape[0]), slice(0, self.shape[1]), slice(0, self.shape[2]))

    def matches(self, other: "Grid") -> bool:
        """Whether both place the same voxels at the same points, whatever their order on disk."""
        if self.shape != other.shape:
            return False
        corners = np.array(list(product(*((0, size) for size in self.shape))))
        shift_mm = affines.apply_affine(self.affine, corners) - affines.apply_affine(other.affine, corners)
        return bool(np.abs(shift_mm).max() <= min(_TOLERANCE_VOXELS * self.voxel_mm.min(), _TOLERANCE_MM))

    def describe(self) -> str:
        """The shape, voxel size and origin in words, for messages."""
        shape = "x".join(map(str, self.shape))
        size = "x".join(f"{mm:.4g}" for mm in self.voxel_mm)
        origin = ", ".join(f"{mm:.5g}" for mm in self.affine[:3, 3])
        # Without this, two grids that differ only in rotation would be described alike.
        tilt_degrees = np.degrees(affines.obliquity(self.affine).max())
        tilt = f", tilted by {tilt_degrees:.2g} degrees" if tilt_degrees > 0.01 else ""
        return f"{shape} voxels of {size} mm from ({origin}){tilt}"

    def coordinates_mm(self) -> np.ndarray:
        """Where each voxel is, as (x, y, z, 3)."""
        return affines.apply_affine(self.affine, np.moveaxis(np.indices(self.shape), 0, -1))

    def from_stored(self, array: np.ndarray) -> np.ndarray:
        """A view of `array` (..., i, j, k) with its last three axes in RAS order."""
        return _reorient(array, orientations.io_orientation(self.stored_affine))

    def to_stored(self, array: np.ndarray) -> np.ndarray:
        """The inverse of `from_stored`."""
        stored = orientations.io_orientation(self.stored_affine)
        return _reorient(array, orientations.ornt_transform(_RAS, stored))


def _reorient(array: np.ndarray, orientation: np.ndarray) -> np.ndarray:
    spatial_first = np.moveaxis(array, (-3, -2, -1), (0, 1, 2))
    return np.moveaxis(orientations.apply_orientation(spatial_first, orientation), (0, 1, 2), (-3, -2, -1))
