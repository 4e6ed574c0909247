"""The MNI template, which bounds the brain and is drawn beneath maps on grids that look like MNI's."""

from __future__ import annotations

from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from hippoage.io.images import Volume, read_volume

if TYPE_CHECKING:
    from hippoage.io.grid import Grid
    from hippoage.io.mask import Mask

_TEMPLATE = "datasets/data/mni_icbm152_t1_tal_nlin_sym_09a_converted.nii.gz"
# Where the low and the high corner of a whole-brain MNI grid may lie, from tightly cropped to the
# generous boxes of FSL, SPM and TemplateFlow, in mm.
_LOW_CORNER_MM = np.array([[-104, -142, -96], [-60, -94, -40]])
_HIGH_CORNER_MM = np.array([[60, 60, 64], [104, 106, 124]])


def looks_like_mni(grid: Grid) -> bool:
    """Whether the grid is upright and boxes the whole MNI brain. It cannot vouch for alignment."""
    linear = grid.affine[:3, :3]
    if np.abs(linear - np.diag(np.diag(linear))).max() > 1e-3:
        return False
    low = grid.affine[:3, 3]
    high = low + linear @ (np.array(grid.shape) - 1)
    slack = np.diag(linear) / 2
    return all(
        bool(np.all((limits[0] - slack <= corner) & (corner <= limits[1] + slack)))
        for corner, limits in ((low, _LOW_CORNER_MM), (high, _HIGH_CORNER_MM))
    )


def fits_template(mask: Mask) -> bool:
    """Whether the grid looks like MNI's, and the mask or the template's brain lies mostly in the other."""
    if not looks_like_mni(mask.grid):
        return False
    step, affine = max(1, int(3 / mask.grid.voxel_mm.max())), mask.grid.affine
    inside = mask.inside[::step, ::step, ::step]
    voxels = step * np.moveaxis(np.indices(inside.shape), 0, -1)
    brain = template_at(voxels @ affine[:3, :3].T + affine[:3, 3]) > 0
    return bool((brain & inside).sum() >= 0.75 * min(brain.sum(), inside.sum()))


def template_at(points_mm: np.ndarray) -> np.ndarray:
    """The brain-only T1 template, from 0 to 1, at points (..., 3); 0 outside the brain."""
    template = _template()
    inverse = np.linalg.inv(template.grid.affine)
    index = np.rint(points_mm @ inverse[:3, :3].T + inverse[:3, 3]).astype(int)
    # The template's faces are empty, so clipping gives 0 beyond them.
    x, y, z = np.moveaxis(np.clip(index, 0, np.array(template.data.shape) - 1), -1, 0)
    return template.data[x, y, z]


@cache
def _template() -> Volume:
    # Reading nilearn's file without importing nilearn saves every command a second or two.
    spec = find_spec("nilearn")
    path = Path(spec.origin).parent / _TEMPLATE if spec and spec.origin else Path(_TEMPLATE)
    if not path.is_file():
        from nilearn.datasets import MNI152_FILE_PATH

        path = Path(MNI152_FILE_PATH)
    volume = read_volume(path)
    data = np.ascontiguousarray(volume.data / volume.data.max())
    data[[0, -1]] = data[:, [0, -1]] = data[:, :, [0, -1]] = 0
    return Volume(data=data, grid=volume.grid)
