"""Carrying a label image into a template's space with the transform that fMRIPrep or ANTs wrote."""

from pathlib import Path
from typing import Any

import numpy as np
from nibabel.affines import apply_affine

from hippoage.errors import InputError
from hippoage.io.grid import Grid
from hippoage.io.images import Volume

# A displacement field on the 0.7 mm MNI grid has 63 million.
MAX_PARAMETERS = 2**27


def warp_labels(labels: Volume, transform: Path, grid: Grid) -> np.ndarray:
    """Resample labels through a transform, by nearest neighbour.

    Args:
        labels: The label image, in the space that the transform comes from.
        transform: An ITK composite file, such as ``sub-01_from-T1w_to-MNI152NLin6Asym_mode-image_xfm.h5``.
        grid: A grid in the space that it goes to.

    Returns:
        The labels on `grid`, with 0 beyond their field of view.

    Raises:
        InputError: If the transform is missing, damaged, too large or of another kind.
    """
    points_mm = grid.coordinates_mm().reshape(-1, 3)
    # ITK applies its last transform first. nitransforms' own chain would take several copies of the field.
    for step in reversed(_read_steps(transform)):
        if hasattr(step, "to_ras"):
            points_mm = apply_affine(step.to_ras(), points_mm)
        else:
            field = np.asanyarray(step.dataobj)
            points_mm += np.stack([_at(field[..., a], step.affine, points_mm, 1) for a in range(3)], axis=1)
    return _at(labels.data, labels.grid.affine, points_mm, 0).reshape(grid.shape)


def _at(volume: np.ndarray, affine: np.ndarray, points_mm: np.ndarray, order: int) -> np.ndarray:
    from scipy.ndimage import map_coordinates

    voxels = apply_affine(np.linalg.inv(affine), points_mm).T
    return np.asarray(map_coordinates(volume, voxels, order=order, mode="grid-constant"))


def _read_steps(path: Path) -> list[Any]:
    import h5py
    from nitransforms.io.itk import ITKCompositeH5

    try:
        with h5py.File(path) as file:
            size = sum(part.size for step in file["TransformGroup"].values() for part in step.values())
            if size > MAX_PARAMETERS:
                raise ValueError(f"it claims {size:,} numbers, over the limit of 2^27")
            return list(ITKCompositeH5.from_h5obj(file))
    except (OSError, KeyError, ValueError, AttributeError, IndexError) as error:
        raise InputError(
            f"{path}: cannot be read as an ITK transform ({' '.join(str(error).split())[:200]}). "
            "Copy it again, or give seeds.atlas."
        ) from None
