"""A network together with what it needs to turn a scan into years."""

import numpy as np
import torch
from torch import Tensor, nn

from hippoage.data import ranks
from hippoage.data.cache import Rows, Volumes
from hippoage.data.preparation import Preparation
from hippoage.models.cnn import Block
from hippoage.models.networks import Architecture, build_network
from hippoage.models.precision import guard_precision

_BATCH_VOXELS = 2**21


class AgeModel(nn.Module):
    """Prepared inputs (batch, channels, *shape) to years (batch,): `network * age_scale + age_offset`."""

    def __init__(
        self,
        architecture: Architecture,
        preparation: Preparation,
        age_offset: float = 0.0,
        age_scale: float = 1.0,
    ) -> None:
        super().__init__()
        self.architecture, self.preparation = architecture, preparation
        self.age_offset, self.age_scale = age_offset, age_scale
        self.network = build_network(architecture, len(preparation.scale), preparation.shape)
        guard_precision(self.network)
        self.set_fast(True)

    @property
    def device(self) -> torch.device:
        return next(self.parameters()).device

    @property
    def saliency_layers(self) -> dict[str, nn.Module]:
        """From shallow to deep."""
        names: tuple[str, ...] = getattr(self.network, "saliency_layers", ())
        return {name: self.network.get_submodule(name) for name in names}

    def set_fast(self, fast: bool) -> "AgeModel":
        """Switch between channels-last memory with fused blocks, and plain PyTorch. The function is the same."""
        self.fast = fast
        self._layout = torch.channels_last_3d if fast else torch.contiguous_format
        for layer in self.modules():
            if isinstance(layer, Block):
                layer.fast = fast
            elif isinstance(layer, nn.Conv3d):
                layer.weight.data = layer.weight.data.contiguous(memory_format=self._layout)
        return self

    def forward(self, inputs: Tensor) -> Tensor:
        output = self.network(inputs.contiguous(memory_format=self._layout))
        return (
            output.reshape(len(inputs)).to(torch.promote_types(output.dtype, torch.float32)) * self.age_scale
            + self.age_offset
        )

    def inputs(self, volumes: Volumes, rows: Rows) -> Tensor:
        """These scans, prepared and on the model's device."""
        return torch.from_numpy(np.stack([self.preparation.input(volumes, row) for row in rows])).to(
            self.device
        )

    def predict(self, volumes: Volumes, rows: np.ndarray) -> np.ndarray:
        """Years for `rows`, in their order. Under DDP the ranks share the work, and all get the result."""
        mine, training = ranks.share(np.asarray(rows)), self.training
        size = max(1, _BATCH_VOXELS // int(np.prod(self.preparation.shape)))
        years = [np.zeros(0)]
        self.eval()
        with torch.no_grad():
            for start in range(0, len(mine), size):
                years.append(self(self.inputs(volumes, mine[start : start + size])).cpu().numpy())
        self.train(training)
        return np.concatenate(ranks.gather(np.concatenate(years)))
