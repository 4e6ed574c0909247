"""The brain that maps and tests are held to."""

import numpy as np

from hippoage.data.cache import Volumes
from hippoage.io.mask import Mask
from hippoage.io.template import fits_template, template_at

_SAMPLE = 16
_FAINT = 0.1


def brain_mask(volumes: Volumes, seen: np.ndarray, mean: np.ndarray) -> Mask:
    """The user's mask, or else the part of `seen` that is brain.

    Smoothing and interpolation leave faint values far beyond a brain. So in images that are never negative, such as
    grey matter or T1, a voxel needs a tenth of the mean image's 98th percentile. In MNI space it must also lie in
    the template's brain.

    Args:
        volumes: Scans, which show whether a channel has negative values.
        seen: Boolean (x, y, z), the voxels that the models read.
        mean: The mean scan, (channels, x, y, z).
    """
    if volumes.mask is not None:
        return volumes.mask
    sample = sorted(range(len(volumes)), key=volumes.fingerprints.__getitem__)[:_SAMPLE]
    inside = seen
    if not volumes.are_signed(sample, Mask(volumes.grid, seen)):
        floors = _FAINT * np.percentile(mean[:, seen], 98, axis=1)
        inside = seen & (mean > floors[:, None, None, None]).any(axis=0)
    if fits_template(Mask(volumes.grid, inside)):
        inside = inside & (template_at(volumes.grid.coordinates_mm()) > 0)
    return Mask(volumes.grid, inside if inside.any() else seen)
