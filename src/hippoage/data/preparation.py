"""The steps between a cached scan and a model's input. Each is fitted on training scans, and stored with the model."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from hippoage.data.cache import Rows, Volumes
from hippoage.data.combat import ComBat, fit_combat
from hippoage.io.grid import Box
from hippoage.io.mask import Mask, bounding_box

# Words in a channel's name that settle whether its units are arbitrary.
_ARBITRARY = re.compile(r"(?<![a-z])(t1w?|t2w?|flair|pdw?|mprage)(?![a-z0-9])")
_MEANINGFUL = re.compile(
    r"(?<![a-z])(gm|wm|csf|gr[ae]y|white|[sm]*w?[cp][123]|prob\w*|fc|conn\w*|seed|left|right|con|contrast|beta"
    r"|fa|md|jac\w*|ravens|thickness|cbf|suvr?|ratio|map)(?![a-z])"
)
_SCANS_TO_JUDGE = 15


@dataclass(frozen=True, eq=False)
class Preparation:
    """Scaling by scan, smoothing, ComBat, then ``scan[box] * mask / scale``, with one `scale` a channel.

    `mean` is the training scans' mean input, (channels, *shape). `smooth_mm` is a full width at half maximum.
    `levels` is the brightness that each channel of every scan is brought to, or 0 where it keeps its own.
    """

    mask: Mask
    box: Box
    scale: np.ndarray
    mean: np.ndarray
    smooth_mm: float = 0.0
    combat: ComBat | None = None
    levels: tuple[float, ...] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(side.stop - side.start for side in self.box)

    @cached_property
    def _weights(self) -> np.ndarray:
        return (self.mask.inside[self.box] / self.scale[:, None, None, None]).astype(np.float32)

    def corrected(self, volumes: Volumes) -> Volumes:
        """`volumes` as they are after scaling by scan, smoothing and ComBat."""
        changes = self.levels or self.smooth_mm or self.combat
        return _Corrected(**vars(volumes), steps=self) if changes else volumes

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
        scan, steps = super().scan(row), self.steps
        for channel, level in zip(scan, steps.levels, strict=False):
            if level:
                channel *= level / (_brightness(channel, steps.mask) or level)
        if steps.smooth_mm:
            from scipy.ndimage import gaussian_filter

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
    by_scan: bool | Literal["auto"] = False,
    smooth_mm: float = 0.0,
    combat: bool = False,
) -> Preparation:
    """Learn from `rows` alone. With `scale`, each channel gets unit root mean square in the brain.

    `box` is that of pretrained weights, whose last layer fits no other shape.
    """
    mask = volumes.brain(rows)
    box = box or (bounding_box(mask.inside) if crop else volumes.grid.box)
    levels = _levels(volumes, rows, mask, every=by_scan is True) if by_scan else ()
    steps = Preparation(mask, box, np.ones(len(volumes.channels)), np.zeros(0), smooth_mm, levels=levels)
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


def _brightness(image: np.ndarray, mask: Mask) -> float:
    """The mean magnitude of the brighter voxels in the brain, which a little more fluid or background hardly moves."""
    values = np.abs(image[mask.inside])
    brighter = values >= values.mean() / 2
    return float((values * brighter).sum() / max(1, np.count_nonzero(brighter)))


def _levels(volumes: Volumes, rows: Rows, mask: Mask, *, every: bool) -> tuple[float, ...]:
    """The usual brightness of each channel that is to be scaled by scan, so that it keeps its rough units."""
    quarters = [(side, (side.stop - side.start) // 4) for side in bounding_box(mask.inside)]
    middle = tuple(slice(side.start + quarter, side.stop - quarter) for side, quarter in quarters)
    names, found = volumes.channels, []
    for row in rows[:: -(-len(rows) // _SCANS_TO_JUDGE)]:
        found.append(
            [
                (_brightness(image, mask), every or _is_arbitrary(name, image[middle][mask.inside[middle]]))
                for name, image in zip(names, volumes.scan(row), strict=True)
            ]
        )
    brightness, arbitrary = np.median(found, axis=0).T
    levels = brightness * (arbitrary > 0.5)
    return tuple(levels.tolist()) if levels.any() else ()


def _is_arbitrary(name: str, middle: np.ndarray) -> bool:
    """Whether an image is of intensities, by its name or else by its values in the middle of the brain.

    There, connectivity and contrasts have both signs, and a tissue's map is near 0 in the other tissues.
    """
    if _MEANINGFUL.search(name.lower()) or not len(middle):
        return False
    lowest, low, high = np.quantile(middle, [0.01, 0.25, 0.9])
    filled = low > 0.25 * high
    named = _ARBITRARY.search(name.lower())
    return bool(lowest >= 0 and (named or (filled and np.quantile(middle, 0.98) > 1.001)))
