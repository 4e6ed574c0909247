"""Images of any voxel size brought onto one grid. They must share a space already: nothing is registered."""

from collections import Counter
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np
from nibabel import affines

from hippoage.data.entries import Entry, derived_entry
from hippoage.errors import InputError
from hippoage.io.grid import Grid
from hippoage.io.images import Volume, resample
from hippoage.io.mask import Mask

Onto = Mask | Grid | float | bool
VOXEL_MM = (0.5, 32.0)
_FWHM_IN_SDS = 2.3548
_LEAST_SHARE = 0.1
_SHIFT_MM = 12.0
_SIZE_RATIO = 1.6
_BRAIN_MM = 100.0


def usual_grid(grids: Iterable[Grid]) -> Grid:
    """The grid that most images have; in a tie the coarser, whatever the images' order."""
    counts = Counter(grids)
    candidates = sorted(counts, key=lambda grid: (-counts[grid], -grid.voxel_mm.prod(), grid.describe()))[:8]
    return max(candidates, key=lambda grid: sum(n for other, n in counts.items() if other.matches(grid)))


def choose_grid(grids: Iterable[Grid], onto: Onto) -> Grid:
    """The grid that `onto` stands for; see `cache_volumes`. Another voxel size keeps the centre and the view."""
    if isinstance(onto, Mask | Grid):
        return onto.grid if isinstance(onto, Mask) else onto
    usual = usual_grid(grids)
    if isinstance(onto, bool) or np.allclose(usual.voxel_mm, onto, rtol=1e-3):
        return usual
    if not VOXEL_MM[0] <= onto <= VOXEL_MM[1]:
        raise InputError(
            f"data.resample is {onto:g}. Give true, or a voxel size of {VOXEL_MM[0]:g} to {VOXEL_MM[1]:g} mm."
        )
    shape = np.ceil(np.array(usual.shape) * usual.voxel_mm / onto - 1e-3).astype(int)
    axes = usual.affine[:3, :3] * onto / usual.voxel_mm
    centre = affines.apply_affine(usual.affine, (np.array(usual.shape) - 1) / 2)
    affine = affines.from_matvec(axes, centre - axes @ (shape - 1) / 2)
    return Grid.from_affine(tuple(shape), affine, usual.space_code)


def resample_smoothly(volume: Volume, grid: Grid) -> np.ndarray:
    """Resample without aliasing: smooth away what the new voxels are too large to hold, then interpolate.

    The Gaussian's FWHM is ``sqrt(new**2 - old**2)`` for those voxel sizes, and the interpolation is trilinear.

    Args:
        volume: (x, y, z) or (channels, x, y, z), with NaN for what is missing.
        grid: The new grid, in the same space.

    Returns:
        The values on `grid`. A voxel is NaN where most of its source is missing, and 0 outside the image or where
        nine tenths of its source are 0, so that the background stays background.

    Example:
        >>> stripes = Volume(np.indices((20, 20, 20))[0] % 2 + 1.0, Grid.from_affine((20, 20, 20), np.eye(4)))
        >>> coarse = Grid.from_affine((5, 5, 5), np.diag([4, 4, 4, 1]))
        >>> round(float(resample_smoothly(stripes, coarse)[2, 2, 2]), 2)
        1.5
    """
    from scipy import ndimage

    if volume.grid.matches(grid):
        return volume.data
    if volume.data.ndim == 4:
        return np.stack([resample_smoothly(Volume(channel, volume.grid), grid) for channel in volume.data])
    steps = np.linalg.norm(np.linalg.solve(volume.grid.affine[:3, :3], grid.affine[:3, :3]), axis=1)
    sigma = np.sqrt(np.maximum(steps**2 - 1, 0)) / _FWHM_IN_SDS

    def moved(values: np.ndarray) -> np.ndarray:
        smooth = ndimage.gaussian_filter(values.astype(np.float32), sigma, mode="nearest", truncate=3)
        return resample(Volume(smooth, volume.grid), grid)

    known = np.isfinite(volume.data)
    values = np.where(known, volume.data, 0)
    # Dividing by the known share keeps the edge of the view, and of a NaN mask, from being dimmed.
    share = moved(known)
    result = np.where(moved(values != 0) >= _LEAST_SHARE * share, moved(values), 0) / np.maximum(share, 0.5)
    return np.where(share >= 0.5, result, 0 if known.all() else np.nan).astype(np.float32)


def resampled_entry(entry: Entry, grid: Grid) -> Entry:
    """`entry` on `grid`, which is computed only if the cache does not hold it."""

    def make() -> Volume:
        values = np.zeros((len(entry.fingerprints), *entry.grid.shape), dtype=np.float32)
        values[(slice(None), *entry.box)] = entry.values()
        values[:, ~entry.finite()] = np.nan
        return Volume(resample_smoothly(Volume(values, entry.grid), grid), grid)

    recipe = f"resampled 1 {grid.stored_shape} {grid.stored_affine.tolist()} {grid.space_code}"
    return derived_entry(entry, recipe, make)


def in_another_space(entries: Mapping[Path, Entry], grid: Grid, onto: Onto) -> dict[Path, str]:
    """Why each image that is off `grid` cannot simply be resampled, if its brain plainly lies elsewhere.

    The brain should lie in the mask, if `onto` is one; else where those of the images on `grid` lie. Opposite edges
    must have moved the same way, so a view that is merely cut short, or wider, passes.
    """
    filled = {path: entry for path, entry in entries.items() if not any(entry.constant)}
    own = [entry for entry in filled.values() if entry.grid.matches(grid)]
    edges = {path: _edges_of(entry) for path, entry in filled.items() if not entry.grid.matches(grid)}
    if not edges:
        return {}
    if isinstance(onto, Mask) or (isinstance(onto, Grid) and not own):
        inside = onto.inside if isinstance(onto, Mask) else np.ones(grid.shape, dtype=bool)
        expected = _edges(np.argwhere(inside), grid)
    else:
        expected = np.median([_edges_of(entry) for entry in own[:50]] or list(edges.values()), axis=0)
    faults = {}
    for path, found in edges.items():
        low, high = found - expected
        shift = np.linalg.norm(np.where(low * high > 0, np.minimum(abs(low), abs(high)), 0))
        size = np.ptp(expected, axis=0)
        ratio = np.ptp(found, axis=0) / np.maximum(size, 1)
        if shift > max(_SHIFT_MM, 1.5 * grid.voxel_mm.max(), 1.5 * entries[path].grid.voxel_mm.max()):
            faults[path] = f"its brain lies at least {shift:.0f} mm from where it should"
        elif size.min() > _BRAIN_MM and (ratio.max() < 1 / _SIZE_RATIO or ratio.min() > _SIZE_RATIO):
            faults[path] = f"its brain is {ratio.mean():.2g} times as wide as it should be"
    return faults


def _edges_of(entry: Entry) -> np.ndarray:
    step = np.maximum(3 // entry.grid.voxel_mm, 1).astype(int)
    values = np.abs(entry.values()[:, :: step[0], :: step[1], :: step[2]]).max(axis=0)
    # An image that was never masked has noise all round the head.
    is_masked = np.count_nonzero(values) * step.prod() < 0.8 * np.prod(entry.grid.shape)
    voxels = np.argwhere(values > (0 if is_masked else 0.1 * np.percentile(values, 98)))
    corner = [side.start for side in entry.box]
    return _edges(corner + step * voxels if len(voxels) else np.array([corner]), entry.grid)


def _edges(voxels: np.ndarray, grid: Grid) -> np.ndarray:
    """(2, 3): where these voxels begin and end along x, y and z, in mm, strays aside."""
    return np.percentile(affines.apply_affine(grid.affine, voxels), [0.5, 99.5], axis=0)
