"""The steps between a cached scan and a model's input. Each is fitted on training scans, and stored with the model."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hippoage.data.cache import Rows, Volumes
from hippoage.data.combat import ComBat, fit_combat
from hippoage.io.grid import Box
from hippoage.io.mask import Mask, bounding_box


@dataclass(frozen=True, eq=False)
class Preparation:
    """Smoothing, then ComBat, then ``scan[box] * mask / scale``, with one `scale` a channel. The background stays 0.

    `mean` is the training scans' mean input, (channels, *shape). `smooth_mm` is a full width at half maximum.
    """

    mask: Mask
    box: Box
    scale: np.ndarray
    mean: np.ndarray
    smooth_mm: float = 0.0
    combat: ComBat | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(side.stop - side.start for side in self.box)

    @cached_property
    def _weights(self) -> np.ndarray:
        return (self.mask.inside[self.box] / self.scale[:, None, None, None]).astype(np.float32)

    def corrected(self, volumes: Volumes) -> Volumes:
        """`volumes` as they are after smoothing and ComBat."""
        return _Corrected(**vars(volumes), steps=self) if self.smooth_mm or self.combat else volumes

    def input(self, volumes: Volumes, row: int) -> np.ndarray:
        """(channels, *shape), float32."""
        scan = self.corrected(volumes).scan(row, self.box)
        return np.multiply(scan, self._weights, out=scan)

    def restore(self, maps: np.ndarray) -> np.ndarray:
        """(..., *shape) back on the full grid, 0 outside the crop."""
        full = np.zeros((*maps.shape[:-3], *self.mask.grid.shape), dtype=maps.dtype)
        full[(..., *self.box)] = maps
        return full


@dataclass(frozen=True, eq=False, kw_only=True)
class _Corrected(Volumes):
    steps: Preparation

    def scan(self, row: int, box: Box | None = None) -> np.ndarray:
        from scipy.ndimage import gaussian_filter

        scan, steps = super().scan(row), self.steps
        if steps.smooth_mm:
            scan = gaussian_filter(scan, (0, *steps.smooth_mm / np.sqrt(8 * np.log(2)) / self.grid.voxel_mm))
        if steps.combat:
            scan = steps.mask.unmask(steps.combat(steps.mask.apply(scan)[None], self.sites[row : row + 1])[0])
        return scan[(slice(None), *(box or self.grid.box))]


def fit_preparation(
    volumes: Volumes,
    rows: Rows,
    *,
    crop: bool,
    scale: bool,
    box: Box | None = None,
    smooth_mm: float = 0.0,
    combat: bool = False,
) -> Preparation:
    """Learn from `rows` alone. With `scale`, each channel gets unit root mean square in the brain.

    `box` is that of pretrained weights, whose last layer fits no other shape.
    """
    mask = volumes.brain(rows)
    box = box or (bounding_box(mask.inside) if crop else volumes.grid.box)
    steps = Preparation(mask, box, np.ones(len(volumes.channels)), np.zeros(0), smooth_mm)
    if combat:
        smoothed, sites = steps.corrected(volumes), volumes.sites

        def scans_of(site: str | None) -> Iterator[np.ndarray]:
            return (smoothed.matrix([row], mask) for row in rows if sites[row] == site)

        steps = replace(steps, combat=fit_combat({str(sites[row]): scans_of(sites[row]) for row in rows}))
    inside, corrected = mask.inside[box], steps.corrected(volumes)
    total, squares = np.zeros((2, len(volumes.channels), *inside.shape))
    for row in rows:
        scan = corrected.scan(row, box)
        total += scan
        squares += np.square(scan, dtype=np.float64)
    rms = np.sqrt(squares[:, inside].sum(axis=1) / (len(rows) * max(1, inside.sum())))
    divisor = np.where(rms > 0, rms, 1.0) if scale else np.ones_like(rms)
    mean = total * inside / (len(rows) * divisor[:, None, None, None])
    return replace(steps, scale=divisor, mean=mean.astype(np.float32))
