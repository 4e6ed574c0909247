"""The one way between volumes and vectors of voxels."""

import logging
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hippoage.errors import InputError
from hippoage.io.grid import Box, Grid
from hippoage.io.images import Volume, read_labels, resample

log = logging.getLogger(__name__)
# Splines take a resampled mask somewhat above 1.
_OVERSHOOT = 1.5
_PLATEAU = 0.02
_FAINT, _FAINT_RIM, _FEWEST_LEVELS = 0.3, 0.08, 10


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
        """How many voxels are inside."""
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
    """Read a mask and bring it to `grid`, with a warning if it is not binary. See `read_mask_and_notes`."""
    mask, notes = read_mask_and_notes(path, grid)
    for note in notes:
        log.warning(f"{path}: {note}")
    return mask


def read_mask_and_notes(path: Path, grid: Grid) -> tuple[Mask, tuple[str, ...]]:
    """Read a mask and bring it to `grid` by nearest neighbour.

    A probability map, or a mask that was resampled, is cut at half. Of any other image, such as labels or a
    stripped brain, the voxels that are not zero count.

    Returns:
        The mask, and a sentence if it was cut. The sentence names no file, so that equal ones can be merged.

    Raises:
        InputError: If the image cannot be read, or none of its voxels lies on `grid`.
    """
    volume, notes = read_labels(path), list[str]()
    inside = volume.data != 0
    if is_graded(volume.data):
        peak = float(volume.data.max())
        cut = 0.5 if 0.5 < peak <= _OVERSHOOT else peak / 2
        inside = volume.data >= cut
        notes.append(
            "The mask is not binary: it is a probability map, or was resampled. Only its voxels of "
            f"{cut:.2g} or more are used. To choose others, give a binary mask."
        )
    inside = resample(Volume(inside.view(np.uint8), volume.grid), grid, order=0) > 0
    if not inside.any():
        raise InputError(
            f"{path}: the mask has no voxel on the images' grid. Give a mask in the images' space."
        )
    return Mask(grid, inside), tuple(notes)


def is_graded(values: np.ndarray) -> bool:
    """Whether a volume fades from a top value to zero, as probabilities and interpolated masks do."""
    peak, given = values.max(), values[values != 0]
    if peak <= 0 or (given == peak).all():
        return False
    if peak <= _OVERSHOOT:
        return bool((given != given.round()).any())
    if _has_faint_fringe(values):
        return True
    # Anatomy has no plateau at its top, and labels are constant within their regions.
    if peak != 100 and np.mean(given >= 0.99 * peak) < _PLATEAU:
        return False
    if (given != given.round()).any():
        return True
    lower = flat = (values > 0) & (values < peak)
    for axis in range(3):
        flat = flat & (values == np.roll(values, 1, axis))
    return bool(peak >= 100 and flat.sum() < 0.1 * lower.sum())


def _has_faint_fringe(values: np.ndarray) -> bool:
    """Whether most voxels are faint, as in a blurred region but not in anatomy, and the rim is too, unlike in labels."""
    given = values[values != 0]
    if np.median(given) > _FAINT * np.percentile(given, 99) or len(np.unique(given)) < _FEWEST_LEVELS:
        return False
    rim = np.concatenate([values[(values != 0) & (np.roll(values, 1, axis) == 0)] for axis in range(3)])
    return not rim.size or bool(np.percentile(rim, 90) < _FAINT_RIM * values.max())


def bounding_box(inside: np.ndarray, margin: int = 0) -> Box:
    """The smallest box around the true voxels, grown by `margin` within the array; one voxel if none is true."""
    sides = []
    for axis, size in enumerate(inside.shape):
        hit = np.flatnonzero(inside.any(axis=tuple({0, 1, 2} - {axis})))
        first, last = (int(hit[0]), int(hit[-1])) if len(hit) else (0, 0)
        sides.append(slice(max(0, first - margin), min(size, last + 1 + margin)))
    return (sides[0], sides[1], sides[2])
