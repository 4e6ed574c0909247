"""The young reference: a one-sample test, thresholded as SPM thresholds it."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from hippoage.errors import InputError
from hippoage.io.grid import Grid
from hippoage.io.mask import Mask
from hippoage.stats import label_clusters
from hippoage.stats.random_field import (
    count_resels,
    estimate_fwhm,
    fwe_threshold,
    smoothness_images,
)


@dataclass(frozen=True, eq=False)
class Reference:
    """What ``n`` young people share in one contrast. Volumes are RAS, and NaN outside `inside`.

    ``positive`` and ``negative`` pass the one-sided t threshold, ``two_sided`` the F threshold.
    ``fwhm_voxels`` follows the axes as the grid's files store them. ``digests`` are those of
    the files it was built from, if known, so that nobody is scored against themselves unawares.
    """

    grid: Grid
    n: int
    mean: NDArray[np.float64]
    variance: NDArray[np.float64]
    positive: NDArray[np.bool_]
    negative: NDArray[np.bool_]
    two_sided: NDArray[np.bool_]
    alpha: float
    extent: int
    fwhm_voxels: tuple[float, ...]
    resels: tuple[float, ...]
    t_threshold: float
    f_threshold: float
    digests: tuple[str, ...] = ()

    @property
    def inside(self) -> NDArray[np.bool_]:
        return np.isfinite(self.mean)

    @property
    def t(self) -> NDArray[np.float64]:
        return self.mean / np.sqrt(self.variance / self.n)

    @cached_property
    def activated(self) -> NDArray[np.bool_]:
        """The paper's J+, as SAME uses it."""
        return self.two_sided & (self.mean > 0)

    @cached_property
    def deactivated(self) -> NDArray[np.bool_]:
        """The paper's J-."""
        return self.two_sided & (self.mean < 0)


def build_reference(
    maps: Iterable[NDArray[np.floating]],
    n: int,
    mask: Mask,
    *,
    alpha: float = 0.05,
    extent: int = 10,
) -> Reference:
    """Summarise ``n`` contrast maps, one a person, holding at most 64 of them at a time.

    Each map lists the voxels of ``mask`` (``mask.apply(volume)``), with NaN where the person
    has no data. Clusters need ``extent`` voxels that share a face or an edge.
    """
    if n < 2:
        raise InputError(f"A reference needs the maps of at least 2 people, and has {n}.")
    mean, variance, sampled = _moments(maps, n, mask.n_voxels)
    varies = np.isfinite(variance) & (variance > 0)
    if not varies.any():
        raise InputError(
            f"No voxel is present in all {n} reference maps and differs between them. "
            "Check that the maps overlap, and that they are not copies of one file."
        )
    mean[~varies] = variance[~varies] = np.nan
    inside = mask.unmask(varies)
    sampled = (sampled[:, varies] - mean[varies]) / np.sqrt(variance[varies])
    fwhm, resels = _smoothness(sampled, inside, mask.grid, n)
    t_threshold = fwe_threshold(n - 1, resels, int(varies.sum()), alpha).value
    f_threshold = fwe_threshold((1, n - 1), resels, int(varies.sum()), alpha).value
    t = mask.unmask(mean / np.sqrt(variance / n), np.nan)
    positive, negative, two_sided = (
        label_clusters(above, connectivity=18, min_size=extent) > 0
        for above in (t > t_threshold, -t > t_threshold, t**2 > f_threshold)
    )
    return Reference(
        grid=mask.grid,
        n=n,
        mean=mask.unmask(mean, np.nan),
        variance=mask.unmask(variance, np.nan),
        positive=positive,
        negative=negative,
        two_sided=two_sided,
        alpha=alpha,
        extent=extent,
        fwhm_voxels=tuple(fwhm.tolist()),
        resels=tuple(resels.tolist()),
        t_threshold=t_threshold,
        f_threshold=f_threshold,
    )


def _moments(
    maps: Iterable[NDArray[np.floating]], n: int, n_voxels: int
) -> tuple[NDArray[np.float64], NDArray[np.float64], NDArray[np.floating]]:
    """Mean, variance, and the maps from which smoothness is estimated."""
    wanted, sampled = set(smoothness_images(n).tolist()), []
    first, total, squares = np.zeros((3, n_voxels))
    for i, values in zip(range(n), maps, strict=True):
        if i == 0:
            first[:] = values
        # Measured from the first map, identical values give a variance of exactly 0.
        with np.errstate(invalid="ignore"):
            shifted = values - first
            total += shifted
            squares += shifted * shifted
        if i in wanted:
            sampled.append(np.array(values))
    with np.errstate(invalid="ignore"):
        return first + total / n, (squares - total**2 / n) / (n - 1), np.stack(sampled)


def _smoothness(
    residuals: NDArray[np.floating], inside: NDArray[np.bool_], grid: Grid, n: int
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """FWHM and resels in the files' own orientation, where SPM takes its forward differences."""
    number = np.zeros(inside.shape, dtype=np.intp)
    number[inside] = np.arange(residuals.shape[1])
    stored = grid.to_stored(inside)
    fwhm = estimate_fwhm(residuals[:, grid.to_stored(number)[stored]], stored, n_images=n, df=n - 1)
    return fwhm, count_resels(stored, fwhm)
