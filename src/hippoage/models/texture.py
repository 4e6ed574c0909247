"""A linear model of a scan's texture: how much of each intensity and each small pattern lies in each part of the brain."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from torch.nn import functional

from hippoage.data.scans import Sample
from hippoage.io.mask import Mask, bounding_box
from hippoage.models.classical import Floats

# Responses are pooled so many at a time, which bounds the memory that a fine grid takes.
_AT_ONCE = 16
# The standard deviation of a cell's Gaussian window, in cells.
_WINDOW = 0.43


@dataclass(frozen=True, eq=False)
class Texture:
    """What is measured at each voxel, and the cells that it is averaged in.

    Attributes:
        kernels: (filters, channels, 3, 3, 3). A filter's response is its convolution plus its bias, if positive.
        biases: (filters,).
        levels: (channels, bins): evenly spaced intensities. A voxel is shared between the two nearest to it.
        strides: The voxels from one cell to the next, along each axis.
    """

    kernels: Floats
    biases: Floats
    levels: Floats
    strides: np.ndarray

    def of(self, sample: Sample) -> Floats:
        """(scans, measures, x, y, z) of cells."""
        scans = (scan for block in sample.blocks() for scan in block)
        first = self._of_scan(next(scans), sample.mask)
        found = np.empty((len(sample), *first.shape), dtype=np.float32)
        found[0] = first
        for index, scan in enumerate(scans, start=1):
            found[index] = self._of_scan(scan, sample.mask)
        return found

    def _of_scan(self, scan: Floats, mask: Mask) -> Floats:
        image = torch.from_numpy(in_box(scan, mask))
        kernels, biases = (torch.tensor(each, dtype=torch.float32) for each in (self.kernels, self.biases))
        # A batch of slices, each with its neighbours as channels. Torch convolves one whole volume five times slower.
        slices = (
            functional.pad(image, (0, 0, 0, 0, 1, 1)).unfold(1, 3, 1).permute(1, 0, 4, 2, 3).flatten(1, 2)
        )
        slices = slices.contiguous(memory_format=torch.channels_last)
        cells = [
            self._pooled(functional.conv2d(slices, *some, padding=1).relu_().movedim(1, -1))
            for some in zip(kernels.flatten(1, 2).split(_AT_ONCE), biases.split(_AT_ONCE), strict=True)
        ]
        for channel, levels in zip(image, self.levels, strict=True):
            place = ((channel - levels[0]) / (levels[1] - levels[0])).clamp_(0, len(levels) - 1)
            distances = (place[..., None] - torch.arange(len(levels), dtype=place.dtype)).abs_()
            cells.append(self._pooled(distances.neg_().add_(1).relu_()))
        return torch.cat(cells).numpy()

    def _pooled(self, values: torch.Tensor) -> torch.Tensor:
        """(x, y, z, measures) of voxels as (measures, x, y, z) of cells."""
        for stride in self.strides.tolist():
            values = (values.flatten(1).T @ _windows(len(values), stride).T).unflatten(0, values.shape[1:])
        return values


@dataclass(frozen=True, eq=False)
class TextureModel(Texture):
    """``offset + sum(weights * sqrt(cells + floors))``, with a floor for each measure."""

    floors: Floats
    weights: Floats
    offset: float

    def predict(self, sample: Sample) -> Floats:
        scans = (scan for block in sample.blocks() for scan in block)
        roots = (np.sqrt(self._of_scan(scan, sample.mask) + self.floors) for scan in scans)
        return np.array([np.sum(self.weights * each, dtype=np.float64) for each in roots]) + self.offset


def in_box(scan: Floats, mask: Mask) -> Floats:
    """A scan's (channels, voxels) as (channels, x, y, z), cut to the mask's box."""
    box = bounding_box(mask.inside)
    image = np.zeros((len(scan), *mask.inside[box].shape), dtype=np.float32)
    image[:, mask.inside[box]] = scan
    return image


@lru_cache
def _windows(size: int, stride: int) -> torch.Tensor:
    """(cells, voxels) along one axis. The cells lie alike about the middle."""
    centres = torch.arange(0, size, stride) + (size - 1) % stride / 2
    windows = torch.exp(-(((centres[:, None] - torch.arange(size)) / (_WINDOW * stride)) ** 2) / 2)
    # Denormal numbers, in the tails, would slow the products down many times over.
    return torch.where(windows > 1e-6, windows, 0) / windows.sum(dim=1).max()
