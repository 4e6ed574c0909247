"""nilearn's Gaussian smoothing as three small matrix products, between two sets of voxels."""

from functools import lru_cache

import numpy as np
from nibabel.affines import voxel_sizes
from numpy.lib.stride_tricks import sliding_window_view

from hippoage.io.grid import Grid

_FWHM_PER_SIGMA = np.sqrt(8 * np.log(2))


class Smoother:
    """Takes values at the `sources` to smoothed values at the `targets`; all other voxels count as zero.

    Both are places in a flat frame, whose axes run slowest to fastest as the reversed stored shape.
    """

    def __init__(self, grid: Grid, fwhm_mm: float, sources: np.ndarray, targets: np.ndarray) -> None:
        source_box, self._sources = _boxed(sources, grid)
        target_box, self._targets = _boxed(targets, grid)
        self._kernels = [
            np.ascontiguousarray(kernel[rows, columns])
            for kernel, rows, columns in zip(_kernels(grid, fwhm_mm), target_box, source_box, strict=True)
        ]
        self._volume = np.zeros([kernel.shape[1] for kernel in self._kernels], np.float32)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        slow, middle, fast = self._kernels
        self._volume.reshape(-1)[self._sources] = values
        volume = (self._volume.reshape(-1, fast.shape[1]) @ fast.T).reshape(*self._volume.shape[:2], -1)
        volume = middle @ volume
        return (slow @ volume.reshape(len(volume), -1)).take(self._targets, mode="clip")


def within_reach(inside: np.ndarray, grid: Grid, fwhm_mm: float) -> np.ndarray:
    """The voxels of a flat frame that smoothing carries into those `inside`."""
    reached = inside.reshape(grid.stored_shape[::-1]).astype(np.float32)
    for kernel in _kernels(grid, fwhm_mm):
        reached = np.tensordot(reached, np.sign(kernel), axes=(0, 0))
    return reached.ravel() > 0


def _boxed(voxels: np.ndarray, grid: Grid) -> tuple[list[slice], np.ndarray]:
    """The box around some voxels, and their flat places within it."""
    places = np.unravel_index(voxels, grid.stored_shape[::-1])
    box = [slice(int(axis.min()), int(axis.max()) + 1) for axis in places]
    shifted = tuple(axis - edge.start for axis, edge in zip(places, box, strict=True))
    return box, np.ravel_multi_index(shifted, [edge.stop - edge.start for edge in box])


def _kernels(grid: Grid, fwhm_mm: float) -> list[np.ndarray]:
    sigmas = fwhm_mm / _FWHM_PER_SIGMA / voxel_sizes(grid.stored_affine)
    return [_kernel(size, float(sigma)) for size, sigma in zip(grid.stored_shape, sigmas, strict=True)][::-1]


@lru_cache(maxsize=16)
def _kernel(size: int, sigma: float) -> np.ndarray:
    """As `scipy.ndimage.gaussian_filter1d`, which is slow to import: cut at four SDs, and mirrored at the ends."""
    radius = int(4 * sigma + 0.5)
    weights = np.exp(-0.5 * (np.arange(-radius, radius + 1) / max(sigma, 1e-3)) ** 2)
    mirrored = np.pad(np.eye(size), ((radius, radius), (0, 0)), mode="symmetric")
    return (sliding_window_view(mirrored, len(weights), axis=0) @ weights / weights.sum()).astype(np.float32)
