"""Where each scan has a measurement. Many tools write zero, and not NaN, beyond a person's field of view."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import cc3d
import numpy as np

from hippoage.data.cache import Volumes
from hippoage.data.screening import field_of_view
from hippoage.io.mask import Mask

Zeros = Literal["auto", "missing", "values"]

_SPARSE = 0.1  # of a typical map's voxels; maps that share fewer are thresholded, or mark lesions
_FAINT = 0.5  # of the usual value where every scan has one
_HOLE_MM3 = 2000
_REACH_MM = 12
_CHANCE_VOXELS = 4  # values stored as integers are zero here and there by rounding


@dataclass(frozen=True, eq=False)
class Coverage:
    """How far the scans of a cohort cover the brain. `find_coverage` makes one.

    Attributes:
        volumes: The scans.
        seen: (channels, x, y, z) where some scan is not zero.
        suspect: Likewise, where a zero may be a gap.
        fades: (channels,) whether only large holes are gaps.
        least_voxels: The smallest patch of zeros that is a gap in the other channels.
    """

    volumes: Volumes
    seen: np.ndarray
    suspect: np.ndarray
    fades: np.ndarray
    least_voxels: int

    def gaps(self, row: int) -> np.ndarray:
        """(x, y, z): where a scan has no measurement in some channel, or the user's mask ends."""
        gaps = ~self.volumes.finite([row]).inside
        if not self.suspect.any() or not (scan := self.volumes.scan(row)).any():
            return gaps
        for channel, empty in enumerate(scan == 0):
            if not (holes := empty & self.suspect[channel]).any():
                continue
            if self.fades[channel]:
                beyond = holes & ~field_of_view(~empty)
                gaps |= _large_holes(beyond, empty & self.seen[channel], self.volumes.grid.voxel_mm)
            else:
                gaps |= holes & cc3d.dust(empty, threshold=self.least_voxels, connectivity=6)
        return gaps

    @property
    def share(self) -> np.ndarray:
        """(x, y, z): the share of scans with a measurement; 0 where none has one."""
        return np.asarray(self.seen.any(axis=0) * (1 - self._counts[0] / len(self.volumes)))

    @property
    def complete(self) -> Mask:
        """The voxels, of the user's mask if there is one, that no scan lacks."""
        return Mask(self.volumes.grid, self._counts[0] == 0)

    @property
    def lacking(self) -> np.ndarray:
        """(scans,) how many voxels each scan lacks, of those that some other scan has."""
        return self._counts[1]

    @cached_property
    def _counts(self) -> tuple[np.ndarray, np.ndarray]:
        anywhere, by_voxel, by_scan = self.seen.any(axis=0), np.zeros(self.volumes.grid.shape, np.int32), []
        for gaps in map(self.gaps, range(len(self.volumes))):
            by_voxel += gaps
            by_scan.append(np.count_nonzero(gaps & anywhere))
        return by_voxel, np.array(by_scan)


def find_coverage(volumes: Volumes, zeros: Zeros = "auto") -> Coverage:
    """Tell measurements from gaps. NaN is always a gap.

    Args:
        volumes: The scans. One that is zero throughout is left to other checks.
        zeros: Whether an exact zero, where other scans have a value, is "missing" or one of the "values".
            "auto" takes it as missing unless it stands almost alone. In sparse maps, such as thresholded ones, it
            is a value. In maps that fade to zero, such as grey matter, only large holes in bright tissue are missing,
            and only at the brain's edge, so that wide ventricles are not.

    Returns:
        The share of scans that cover each voxel, and what each scan lacks.
    """
    shape = (len(volumes.channels), *volumes.grid.shape)
    count, total, lowest, n = np.zeros(shape, dtype=np.int32), np.zeros(shape), np.zeros(shape[0]), 0
    for scan in filter(np.any, map(volumes.scan, range(len(volumes)))):
        count += scan != 0
        total += scan
        lowest, n = np.minimum(lowest, scan.min(axis=(1, 2, 3))), n + 1
    count *= volumes.finite([]).inside
    seen, level = count > 0, total / np.maximum(count, 1)
    suspect, fades = seen & (count < n) & (zeros != "values"), np.zeros(shape[0], dtype=bool)
    for channel in np.flatnonzero(suspect.any(axis=(1, 2, 3)) & (zeros == "auto")):
        usual = level[channel][count[channel] == n]
        if len(usual) < _SPARSE * count[channel].sum() / n or not np.ptp(usual):
            suspect[channel] = False
        elif lowest[channel] >= 0:
            bright = level[channel] > _FAINT * np.median(usual)
            if bright[suspect[channel]].mean() < 0.5:
                suspect[channel], fades[channel] = suspect[channel] & bright, True
    return Coverage(volumes, seen, suspect, fades, 1 + _CHANCE_VOXELS * (zeros == "auto"))


def _large_holes(holes: np.ndarray, empty: np.ndarray, voxel_mm: np.ndarray) -> np.ndarray:
    """The large `holes`, with the `empty` voxels near them, since faint tissue was cut off there too."""
    from scipy import ndimage

    large = cc3d.dust(holes, threshold=int(_HOLE_MM3 / voxel_mm.prod()) + 1, connectivity=6)
    steps = int(_REACH_MM / voxel_mm.min()) + 1
    return np.asarray(ndimage.binary_dilation(large, iterations=steps, mask=empty) if large.any() else large)
