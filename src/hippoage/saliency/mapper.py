"""One model's maps of a batch of scans, and what a saliency method must offer to make them."""

from __future__ import annotations

import copy
import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from hippoage.data.cache import Volumes
from hippoage.io.progress import track
from hippoage.models.age import AgeModel
from hippoage.saliency.layers import Layers, Reading, find_layers, read_layers
from hippoage.saliency.settings import SaliencySettings
from hippoage.saliency.upsampling import Cells, locate_cells

MAIN = ""
"""The kind of a method's main map, which is checked and tested."""

Maps = dict[tuple[str, str], np.ndarray]
"""(method, kind) to maps on the full grid, (batch, x, y, z), or to one number a scan, (batch,)."""

_BATCH_VOXELS = {"cpu": 2**18, "cuda": 2**22}


@dataclass(frozen=True)
class Method:
    """A way to make maps.

    Attributes:
        name: Names its folder.
        description: What it does, for the report.
        maps: Takes a `Batch`, and gives each kind of map, (batch, *input shape), and any numbers, (batch,).
        signed: Whether the main map is signed and in the target's units. A cohort's maps are then summed up by their
            slope on age, the age share, and otherwise by their mean.
        slow: Whether it takes tens of passes a scan, so that the checks can afford only a few.
        centred: Whether it compares a scan with the training scans.
        whole: Whether each scan's map is written whole, outside the brain too.
        source: The code of a user's own method, whose partial maps are stale once it changes.
    """

    name: str
    description: str
    maps: Callable[[Batch], dict[str, Tensor]]
    signed: bool = False
    slow: bool = False
    centred: bool = False
    whole: bool = False
    source: str = ""


@dataclass(frozen=True, eq=False)
class Batch:
    """Prepared `inputs`, (batch, channels, *shape), with a seed for each that follows from its voxels."""

    mapper: Mapper
    inputs: Tensor
    seeds: list[int]

    @cached_property
    def readings(self) -> list[Reading]:
        """The one forward and backward pass that the CAM methods share."""
        return read_layers(self.mapper.model, self.inputs, self.mapper.layers)


@dataclass(frozen=True, eq=False)
class Mapper:
    """Works on its own copy of the model `original`.

    `training()` gives the scans to centre on, or None for the mean input. `inside` is the brain on the full grid.
    A `rough` mapper serves a check, and leaves out the centring that neither a mean of magnitudes nor a slope needs.
    """

    original: AgeModel
    settings: SaliencySettings
    training: Callable[[], Volumes | None]
    channels: Sequence[str]
    inside: np.ndarray
    device: torch.device
    seed: int
    rough: bool = False
    _fitted: dict[Any, Any] = field(default_factory=dict, init=False)

    @cached_property
    def model(self) -> AgeModel:
        with torch.inference_mode(False):
            model = copy.deepcopy(self.original, {id(self.original.preparation): self.original.preparation})
            return model.to(self.device).eval().requires_grad_(False)

    @cached_property
    def layers(self) -> Layers:
        """Those that are named, else those that can be found, else the input itself."""
        if layers := self.model.saliency_layers or find_layers(self.model, self.mean_input):
            return layers
        self.model.network = nn.Sequential(entrance := nn.Identity(), self.model.network)
        return {"input": entrance}

    @cached_property
    def cells(self) -> list[Cells]:
        return locate_cells(self.model, self.mean_input, self.layers)

    @cached_property
    def brain(self) -> Tensor:
        """1 in the brain and 0 elsewhere, in the input's shape."""
        return torch.tensor(
            self.inside[self.original.preparation.box], dtype=torch.float32, device=self.device
        )

    @property
    def mean_input(self) -> Tensor:
        return torch.tensor(self.original.preparation.mean[None], device=self.device)

    @property
    def batch_size(self) -> int:
        return max(1, _BATCH_VOXELS[self.device.type] // int(np.prod(self.original.preparation.shape)))

    def batches(self, rows: np.ndarray) -> list[np.ndarray]:
        return [rows[start : start + self.batch_size] for start in range(0, len(rows), self.batch_size)]

    def training_inputs(self) -> Iterator[Tensor]:
        """The scans to centre on, a batch at a time."""
        if (scans := self.training()) is None:
            yield self.mean_input
            return
        for rows in track(self.batches(np.arange(len(scans))), "Centring on the training scans"):
            yield self.model.inputs(scans, rows)

    def fitted(self, fit: Callable[[Mapper], Any]) -> Any:
        """``fit(self)``, which is called only once."""
        if fit not in self._fitted:
            self._fitted[fit] = fit(self)
        return self._fitted[fit]

    def reinitialised(self, seed: int, scans: Volumes | None) -> Mapper:
        """A rough mapper of the same network with fresh weights, centred on `scans`."""
        model, settings = self.original.reinitialised(seed), replace(self.settings, layers=False)
        return replace(self, original=model, settings=settings, training=lambda: scans, rough=True)

    def maps(self, volumes: Volumes, rows: np.ndarray, methods: Sequence[Method]) -> Maps:
        """Each method's maps and numbers, among them `outside_brain`: the share of the main map's mass that lay there."""
        seeds = [zlib.crc32(f"{self.seed} {scan}".encode()) for scan in volumes.subset(rows).fingerprints]
        batch, found = Batch(self, self.model.inputs(volumes, rows), seeds), {}
        for method in methods:
            maps = method.maps(batch)
            for kind, values in ({"outside_brain": self.outside(maps[MAIN])} | maps).items():
                if values.ndim == 1:
                    found[method.name, kind] = values.cpu().numpy()
                else:
                    kept = values if method.whole or not self.settings.brain_only else values * self.brain
                    found[method.name, kind] = self.original.preparation.restore(kept.cpu().numpy())
        return found

    def outside(self, maps: Tensor) -> Tensor:
        """The share of each map's absolute mass that lies outside the brain."""
        mass = maps.abs().flatten(1)
        return mass @ (1 - self.brain.flatten()) / mass.sum(1).clamp(min=1e-30)
