"""Training on structural images, where ageing shows in much of the brain and a small cohort is soon learnt by heart.

Each cell of the deeper blocks is asked for the target on its own, as in deep supervision (Lee et al. 2015), so that one
scan gives hundreds of examples to the same kernels. None of this adds a weight, or changes how a trained network predicts.
"""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from hippoage.data.datamodule import CohortDataModule

# Voxels across the brain. With fewer, cells show no tissue, and a shift of one would blur where things are.
_FEWEST_FOR_TISSUE, _FEWEST_TO_SHIFT = 24, 32
_SCANS_TO_JUDGE, _SCANS_FOR_EVIDENCE = 16, 160
# A cell counts in full once this share of its voxels follows the target, each with |z| above 3.
_FULL_EVIDENCE = 0.1
_WEIGHT, _GAIN = 4.0, 0.5


def looks_structural(data: CohortDataModule) -> bool:
    """Whether the training scans are fine enough to show tissue, and are never negative, as a T1 or grey matter is."""
    steps, rows = data.preparation, _evenly(data, _SCANS_TO_JUDGE)
    return min(steps.shape) >= _FEWEST_FOR_TISSUE and not data.scans.volumes.are_signed(rows, steps.mask)


def shifted(images: Tensor) -> Tensor:
    """Each scan moved by -1, 0 or 1 voxels along each axis, with zeros behind it. A coarse grid is left as it is."""
    if min(images.shape[2:]) < _FEWEST_TO_SHIFT:
        return images
    moved = torch.zeros_like(images)
    for index, steps in enumerate(torch.randint(-1, 2, (len(images), 3)).tolist()):
        to, of = (
            [slice(max(0, sign * step), min(0, sign * step) or None) for step in steps] for sign in (1, -1)
        )
        moved[index, :, to[0], to[1], to[2]] = images[index, :, of[0], of[1], of[2]]
    return moved


@contextmanager
def recording(network: nn.Module | None) -> Iterator[list[Tensor]]:
    """A list that gathers the outputs of the network's blocks after the first."""
    outputs: list[Tensor] = []
    with ExitStack() as hooks:
        for block in list(network.get_submodule("blocks").children())[1:] if network else ():
            hooks.enter_context(block.register_forward_hook(lambda _, __, output: outputs.append(output)))
        yield outputs


@dataclass(frozen=True, eq=False)
class LocalLoss:
    """The squared error of each cell's own guess, which is half of its channels less the other half.

    A cell with nothing to tell could only learn its scans by heart, so each counts by the evidence in its voxels.

    Attributes:
        evidence: For each voxel of the input, (1, x, y, z), the share of its channels that follow the target.
        spread: The target's standard deviation in the training scans.
    """

    evidence: Tensor
    spread: float

    @classmethod
    def fit(cls, data: CohortDataModule) -> "LocalLoss":
        """From the fold's fitted scans alone."""
        rows, steps = _evenly(data, _SCANS_FOR_EVIDENCE), data.trained_preparation or data.preparation
        values = data.scans.values[rows]
        spread = float(values.std()) or 1.0
        total, squares, products = np.zeros((3, *steps.mean.shape), dtype=np.float32)
        for row, value in zip(rows, ((values - values.mean()) / spread).tolist(), strict=True):
            scan = steps.input(data.scans.volumes, row) - steps.mean
            total += scan
            squares += scan**2
            products += scan * value
        r = products / np.sqrt(len(rows) * np.maximum(squares - total**2 / len(rows), 1e-6))
        follows = np.abs(r) > math.tanh(3 / math.sqrt(max(len(rows) - 3, 1e-3)))
        return cls(torch.tensor(follows.mean(axis=0, keepdims=True), dtype=torch.float32), spread)

    def __call__(self, outputs: list[Tensor], target: Tensor) -> Tensor:
        """For the (batch, channels, x, y, z) `outputs` of some blocks. Both sides are measured from the batch's mean."""
        wanted, loss = target.float() / self.spread, target.new_zeros((), dtype=torch.float32)
        for cells in outputs:
            channels = cells.shape[1]
            # Channels that are each other's mirror images get the same sign.
            signs = 1.0 - 2 * (torch.arange(channels, device=cells.device) // 2 % 2)
            with torch.autocast(cells.device.type, enabled=False):
                guesses = cells.permute(0, 2, 3, 4, 1).float() @ (signs * _GAIN / math.sqrt(channels))
            errors = guesses - wanted[:, None, None, None]
            x, y, z = errors.shape[1:]
            evidence = functional.adaptive_avg_pool3d(self.evidence.to(cells.device), (x, y, z))
            weights = (evidence / _FULL_EVIDENCE).clamp(max=1)
            loss = loss + _WEIGHT * (weights * (errors - errors.mean(0)).square()).mean()
        return loss


def _evenly(data: CohortDataModule, most: int) -> np.ndarray:
    """At most so many of the fitted scans, one a person."""
    rows = data.scans.one_a_person(data.roles.fit)
    return rows[:: -(-len(rows) // most)]
