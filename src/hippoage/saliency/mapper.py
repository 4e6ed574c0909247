"""One model's maps of a batch of scans, by any of the methods."""

import copy
import zlib
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from hippoage.data.cache import Volumes
from hippoage.io.atomic import safe_name
from hippoage.io.progress import track
from hippoage.models.age import AgeModel
from hippoage.saliency import cams
from hippoage.saliency.attribution import attribute
from hippoage.saliency.layers import read_layers
from hippoage.saliency.settings import CAMS, SaliencySettings
from hippoage.saliency.upsampling import Cells, locate_cells

Maps = dict[tuple[str, str], np.ndarray]
"""(method, kind) to (batch, x, y, z), on the full grid."""

_BATCH_VOXELS = {"cpu": 2**18, "cuda": 2**22}


class Mapper:
    """Works on its own copy of `model`. `training()` gives the scans to centre on, or None for the mean input."""

    def __init__(
        self,
        model: AgeModel,
        settings: SaliencySettings,
        training: Callable[[], Volumes | None],
        *,
        channels: Sequence[str],
        device: torch.device,
        seed: int,
    ) -> None:
        self.preparation, self.settings, self.training = model.preparation, settings, training
        self.channels, self.device, self.seed = channels, device, seed
        with torch.inference_mode(False):
            self.model = copy.deepcopy(model, {id(model.preparation): model.preparation})
            self.model.to(device).eval().requires_grad_(False)
        self.batch_size = max(1, _BATCH_VOXELS[device.type] // int(np.prod(self.preparation.shape)))

    def batches(self, rows: np.ndarray) -> list[np.ndarray]:
        return [rows[start : start + self.batch_size] for start in range(0, len(rows), self.batch_size)]

    @property
    def mean_input(self) -> Tensor:
        return torch.tensor(self.preparation.mean[None], device=self.device)

    @cached_property
    def cells(self) -> list[Cells]:
        return locate_cells(self.model, self.mean_input)

    @cached_property
    def centres(self) -> list[cams.Centre]:
        if (scans := self.training()) is None:
            return cams.fit_centres(self.model, [self.mean_input])
        batches = track(self.batches(np.arange(len(scans))), "Centring on the training scans")
        return cams.fit_centres(self.model, (self.model.inputs(scans, rows) for rows in batches))

    def reinitialised(self, seed: int, scans: Volumes | None) -> "Mapper":
        """The same network with fresh weights, centred on `scans`; ask it for `main_only` maps."""
        trained = self.model
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            model = AgeModel(trained.architecture, trained.preparation, trained.age_offset, trained.age_scale)
        fresh = Mapper(
            model, self.settings, lambda: scans, channels=self.channels, device=self.device, seed=self.seed
        )
        if set(self.settings.methods) & set(CAMS):
            fresh.cells = self.cells  # they follow from the architecture alone
        if scans is not None:
            batches = (fresh.model.inputs(scans, rows) for rows in self.batches(np.arange(len(scans))))
            fresh.centres = cams.fit_unsigned_centres(fresh.model, batches)
        return fresh

    def maps(
        self, volumes: Volumes, rows: np.ndarray, methods: Sequence[str], *, main_only: bool = False
    ) -> Maps:
        """The CAM methods share one forward and backward pass."""
        inputs = self.model.inputs(volumes, rows)
        found = dict(self._cams(inputs, methods, layers=self.settings.layers and not main_only))
        for method in (method for method in methods if method not in CAMS):
            found[method] = self._attributions(method, inputs, volumes.subset(rows).fingerprints)
        return {
            (method, kind): self.preparation.restore(values.cpu().numpy())
            for method in methods
            for kind, values in found[method].items()
            if kind == cams.MAIN or not main_only
        }

    def _cams(
        self, inputs: Tensor, methods: Sequence[str], *, layers: bool
    ) -> Iterator[tuple[str, dict[str, Tensor]]]:
        centres = self.centres if "layercam_centred" in methods else []
        readings = read_layers(self.model, inputs) if set(methods) & set(CAMS) else []
        if "layercam" in methods:
            yield "layercam", cams.published(readings, self.cells, layers=layers)
        if "layercam_centred" in methods:
            yield "layercam_centred", cams.centred(readings, self.cells, centres)
        if "gradcam" in methods:
            yield "gradcam", cams.gradcam(readings, self.cells)

    def _attributions(self, method: str, inputs: Tensor, marks: list[tuple[str, ...]]) -> dict[str, Tensor]:
        # A scan's draws follow from its voxels, so its map is the same in any batch and on any rank.
        seeds = [zlib.crc32(f"{self.seed} {scan}".encode()) for scan in marks]
        years = torch.stack(
            [
                attribute(method, self.model, scan, self.settings, batch_size=self.batch_size, seed=seed)
                for scan, seed in zip(inputs, seeds, strict=True)
            ]
        )
        channels = {f"channel-{safe_name(name)}": years[:, index] for index, name in enumerate(self.channels)}
        return {cams.MAIN: years.abs().sum(1), "signed": years.sum(1), **channels}
