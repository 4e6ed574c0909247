"""A network together with what it needs to turn a scan into years."""

import copy
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from hippoage.data import ranks
from hippoage.data.cache import Rows, Volumes
from hippoage.data.preparation import Preparation
from hippoage.models.cnn import Block, BrainAgeCNN, LocalOutput
from hippoage.models.networks import Architecture, build_network, saliency_layers, try_network
from hippoage.models.precision import full_float32, guard_precision

_BATCH_VOXELS = 2**21


class AgeModel(nn.Module):
    """Prepared inputs (batch, channels, *shape) to one number a scan, in the target's units.

    That is ``network * age_scale + age_offset``, or the expected value over the centres in `bins`. With two `labels`
    it is the log odds of the second; with more, the likeliest label's logit less the mean of the others'.
    A `network` that is given is used in place of building one.
    """

    def __init__(
        self,
        architecture: Architecture,
        preparation: Preparation,
        age_offset: float = 0.0,
        age_scale: float = 1.0,
        *,
        labels: int = 0,
        bins: Sequence[float] = (),
        network: nn.Module | None = None,
    ) -> None:
        super().__init__()
        self.architecture, self.preparation = architecture.settled(), preparation
        self.age_offset, self.age_scale, self.labels, self.bins = age_offset, age_scale, labels, tuple(bins)
        shape, outputs = (
            (len(preparation.scale), *preparation.shape),
            len(bins) or (labels if labels > 2 else 1),
        )
        self.network = (
            build_network(architecture, shape[0], shape[1:], outputs) if network is None else network
        )
        self._channels_last = True
        if architecture.own:
            inputs = torch.randn(2, *shape, generator=torch.Generator()).to(self.device)
            self._channels_last = try_network(self.network, architecture.own, inputs, outputs)
        saliency_layers(architecture, self.network)
        guard_precision(self.network)
        self.set_fast(True)

    @property
    def device(self) -> torch.device:
        return next(self.parameters(), torch.zeros(0)).device

    @property
    def saliency_layers(self) -> dict[str, nn.Module]:
        """From shallow to deep; none if nobody named them."""
        return saliency_layers(self.architecture, self.network)

    @property
    def local_output(self) -> LocalOutput | None:
        """The second output that training on structural images may have added."""
        return self.network.local if isinstance(self.network, BrainAgeCNN) else None

    @property
    def _layout(self) -> torch.memory_format:
        """Not kept as an attribute: a pickled memory format may not load in another process."""
        return torch.channels_last_3d if self.fast and self._channels_last else torch.contiguous_format

    def set_fast(self, fast: bool) -> "AgeModel":
        """Switch between channels-last memory with fused blocks, and plain PyTorch. The function is the same."""
        self.fast = fast
        for layer in self.modules():
            if isinstance(layer, Block):
                layer.fast = fast
            elif isinstance(layer, nn.Conv3d):
                layer.weight.data = layer.weight.data.contiguous(memory_format=self._layout)
        return self

    def first_block(self, inputs: Tensor) -> Tensor:
        """The output of the first block of ``cnn`` or ``light``, which is what a local output reads."""
        assert isinstance(self.network, BrainAgeCNN)
        return self.network.blocks[0](self.network.pad(inputs.contiguous(memory_format=self._layout)))

    def outputs(self, inputs: Tensor) -> Tensor:
        """What a loss is given: (batch,) in the target's units, or (batch, labels or bins) of logits."""
        output = self.network(inputs.contiguous(memory_format=self._layout))
        output = output.reshape(len(inputs), -1).to(torch.promote_types(output.dtype, torch.float32))
        if self.labels == 2:
            return torch.cat([torch.zeros_like(output), output], dim=1)
        return output if self.labels or self.bins else output[:, 0] * self.age_scale + self.age_offset

    def read_out(self, outputs: Tensor) -> Tensor:
        """`outputs` as predictions: (batch,) in the target's units, or (batch, labels) of probabilities."""
        if self.bins:
            return (outputs.softmax(1) * outputs.new_tensor(self.bins)).sum(1)
        return outputs.softmax(1) if self.labels else outputs

    def forward(self, inputs: Tensor) -> Tensor:
        outputs = self.outputs(inputs)
        if self.labels > 2:
            return (outputs.amax(1) - outputs.mean(1)) * self.labels / (self.labels - 1)
        return outputs[:, 1] if self.labels else self.read_out(outputs)

    def inputs(self, volumes: Volumes, rows: Rows) -> Tensor:
        """These scans, prepared and on the model's device."""
        return torch.from_numpy(np.stack([self.preparation.input(volumes, row) for row in rows])).to(
            self.device
        )

    def predict(self, volumes: Volumes, rows: np.ndarray) -> np.ndarray:
        """`read_out` for `rows`, in their order. Under DDP the ranks share the work, and all get the result."""
        mine, training = ranks.share(np.asarray(rows)), self.training
        size = max(1, _BATCH_VOXELS // int(np.prod(self.preparation.shape)))
        found = [np.zeros((0, self.labels) if self.labels else 0)]
        self.eval()
        with torch.no_grad(), full_float32():
            for start in range(0, len(mine), size):
                outputs = self.outputs(self.inputs(volumes, mine[start : start + size]))
                found.append(self.read_out(outputs).cpu().numpy())
        self.train(training)
        return np.concatenate(ranks.gather(np.concatenate(found)))

    def reinitialised(self, seed: int) -> "AgeModel":
        """A copy on the CPU with fresh random weights. It needs no constructor, which might load trained ones."""
        fresh = copy.deepcopy(self, {id(self.preparation): self.preparation}).cpu().set_fast(False)
        with torch.random.fork_rng(devices=[]), torch.no_grad():
            torch.default_generator.manual_seed(seed)
            if not self.architecture.own:
                scaling = self.age_offset, self.age_scale
                return AgeModel(
                    self.architecture, self.preparation, *scaling, labels=self.labels, bins=self.bins
                )
            for layer in fresh.network.modules():
                if hasattr(layer, "reset_parameters"):
                    layer.reset_parameters()  # type: ignore[operator]
                else:
                    for weights in layer.parameters(recurse=False):
                        weights.normal_(0, float(weights.square().mean().sqrt()))
        return fresh.set_fast(self.fast)
