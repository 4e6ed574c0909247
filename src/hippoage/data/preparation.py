"""What turns a scan into a network's input: mask, crop and scaling, all from the training scans."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hippoage.data.cache import Rows, Volumes
from hippoage.io.grid import Box
from hippoage.io.mask import Mask, bounding_box


@dataclass(frozen=True, eq=False)
class Preparation:
    """`input = scan[box] * mask / scale`, with one `scale` a channel. The background stays 0.

    `mean` is the training scans' mean input, (channels, *shape).
    """

    mask: Mask
    box: Box
    scale: np.ndarray
    mean: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(side.stop - side.start for side in self.box)

    @cached_property
    def _weights(self) -> np.ndarray:
        return (self.mask.inside[self.box] / self.scale[:, None, None, None]).astype(np.float32)

    def input(self, volumes: Volumes, row: int) -> np.ndarray:
        """(channels, *shape), float32."""
        scan = volumes.scan(row, self.box)
        return np.multiply(scan, self._weights, out=scan)

    def restore(self, maps: np.ndarray) -> np.ndarray:
        """(..., *shape) back on the full grid, 0 outside the crop."""
        full = np.zeros((*maps.shape[:-3], *self.mask.grid.shape), dtype=maps.dtype)
        full[(..., *self.box)] = maps
        return full


def fit_preparation(
    volumes: Volumes, rows: Rows, *, crop: bool, scale: bool, box: Box | None = None
) -> Preparation:
    """Learn from `rows` alone. Each channel is scaled to unit root mean square in the brain.

    `box` is that of pretrained weights, whose last layer fits no other shape.
    """
    mask = volumes.brain(rows)
    box = box or (bounding_box(mask.inside) if crop else volumes.grid.box)
    inside = mask.inside[box]
    total, squares = np.zeros((2, len(volumes.channels), *inside.shape))
    for row in rows:
        scan = volumes.scan(row, box)
        total += scan
        squares += np.square(scan, dtype=np.float64)
    rms = np.sqrt(squares[:, inside].sum(axis=1) / (len(rows) * max(1, inside.sum())))
    divisor = np.where(rms > 0, rms, 1.0) if scale else np.ones_like(rms)
    mean = total * inside / (len(rows) * divisor[:, None, None, None])
    return Preparation(mask, box, divisor, mean.astype(np.float32))
