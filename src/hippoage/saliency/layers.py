"""Every saliency layer's activation and gradient, from one forward and one backward pass."""

import math
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import TypeGuard

import torch
from torch import Tensor, nn

from hippoage.errors import InputError
from hippoage.models.age import AgeModel
from hippoage.models.cnn import Block
from hippoage.models.fused import folded_convolution, maxima
from hippoage.models.precision import full_float32

Layers = dict[str, nn.Module]
"""By name, from shallow to deep."""


@dataclass(frozen=True, eq=False)
class Reading:
    """One layer, with channels last: `activation` is (batch, voxels, channels), on a grid of `shape`.

    `gradient` is d(predicted age)/d(activation), and `values` the activations that it belongs to. Before a max
    pooling it is zero except at the maxima, so only those are kept, and `where` holds their voxel numbers.
    """

    shape: tuple[int, ...]
    activation: Tensor
    values: Tensor
    gradient: Tensor
    where: Tensor | None = None
    overlapping: bool = False

    def positive_gradient(self) -> Tensor:
        """`gradient` where a voxel's is positive. The maximum of several windows has the sum of their gradients."""
        if self.where is None or not self.overlapping:
            return self.gradient.relu()
        total = torch.zeros_like(self.activation).scatter_add_(1, self.where, self.gradient)
        return self.gradient * (total.gather(1, self.where) > 0)

    def over_channels(self, terms: Tensor) -> Tensor:
        """The sum at each voxel of `terms`, which are laid out like `gradient`: (batch, *shape)."""
        if self.where is None:
            return terms.sum(2).unflatten(1, self.shape)
        total = terms.new_zeros(self.activation.shape[:2])
        return total.scatter_add_(1, self.where.flatten(1), terms.flatten(1)).unflatten(1, self.shape)

    def pick(self, field: Tensor) -> Tensor:
        """A (voxels, channels) `field`, laid out like `gradient`."""
        return field if self.where is None else field.gather(0, self.where.flatten(0, 1)).view_as(self.where)

    def add_gradients(self, total: Tensor) -> None:
        """Add every scan's gradient to a (voxels, channels) `total`."""
        if self.where is None:
            total += self.gradient.sum(0)
        else:
            total.scatter_add_(0, self.where.flatten(0, 1), self.gradient.flatten(0, 1))


@dataclass(frozen=True, eq=False)
class _Tap:
    activation: Tensor
    values: Tensor
    where: Tensor | None = None
    overlapping: bool = False


@contextmanager
def differentiating(model: nn.Module) -> Iterator[None]:
    """Evaluation mode and float32 gradients, even inside `torch.inference_mode` or autocast."""
    modes = [(layer, layer.training) for layer in model.modules()]
    device = next(model.parameters()).device
    try:
        model.eval()
        with (
            torch.inference_mode(False),
            torch.enable_grad(),
            torch.autocast(device.type, enabled=False),
            full_float32(),
        ):
            yield
    finally:
        for layer, training in modes:
            layer.training = training


def read_layers(model: AgeModel, inputs: Tensor, layers: Layers) -> list[Reading]:
    """From shallow to deep. A module that the network calls several times is read at its last call."""
    with differentiating(model):
        years, read = _forward(model, inputs.detach().clone().requires_grad_(), layers)
        gradients = torch.autograd.grad(years.sum(), [tap.values for tap in read], materialize_grads=True)
    return [
        Reading(
            tuple(tap.activation.shape[2:]),
            _flat(tap.activation),
            _flat(tap.values),
            _flat(gradient),
            None if tap.where is None else _flat(tap.where),
            tap.overlapping,
        )
        for tap, gradient in zip(read, gradients, strict=True)
    ]


def read_activations(model: AgeModel, inputs: Tensor, layers: Layers) -> list[Tensor]:
    """Each reading's `activation` alone, which needs no backward pass."""
    with differentiating(model), torch.no_grad():
        return [_flat(tap.activation) for tap in _forward(model, inputs, layers)[1]]


def _forward(model: AgeModel, inputs: Tensor, layers: Layers) -> tuple[Tensor, list[_Tap]]:
    taps: dict[str, _Tap] = {}
    with ExitStack() as stack:
        blocks = {block.relu: block for block in model.modules() if type(block) is Block and block.fast}
        for name, layer in layers.items():
            keep = partial(taps.__setitem__, name)
            if layer in blocks:
                vars(blocks[layer])["forward"] = partial(_tapped_block, blocks[layer], keep)
                stack.callback(delattr, blocks[layer], "forward")
            else:
                stack.enter_context(layer.register_forward_hook(partial(_tapped_layer, keep)))
        years = model(inputs)
    require_read(layers, taps)
    return years, [taps[name] for name in layers]


def require_read(layers: Layers, read: Collection[str]) -> None:
    """Refuse a layer that gave no volume."""
    if unread := [name for name in layers if name not in read]:
        raise InputError(
            f"The saliency layer {unread[0]} gives no (batch, channels, x, y, z) output when the network runs. "
            "Name convolutional layers in model.layers or in the network's saliency_layers."
        )


def find_layers(model: AgeModel, example: Tensor) -> Layers:
    """For a network that names none: the last module to give a volume at each halving of the input's size."""
    sizes: dict[str, int] = {}

    def note(name: str, _: nn.Module, __: object, output: object) -> None:
        sizes.pop(name, None)
        if is_volume(output) and max(output.shape[2:]) > 1:
            sizes[name] = math.prod(output.shape[2:])

    with differentiating(model), torch.no_grad(), ExitStack() as hooks:
        for name, module in model.network.named_modules():
            hooks.enter_context(module.register_forward_hook(partial(note, name)))
        model(example.clone())
    levels = {round(math.log2(math.prod(example.shape[2:]) / size) / 3): name for name, size in sizes.items()}
    return {name: model.network.get_submodule(name) for name in sizes if name in levels.values()}


def is_volume(value: object) -> TypeGuard[Tensor]:
    return isinstance(value, Tensor) and value.ndim == 5


def _tapped_layer(keep: Callable[[_Tap], None], _: nn.Module, __: object, output: object) -> object:
    if not is_volume(output):
        return output
    keep(_Tap(output, output))
    # The network goes on with a copy, which an in-place ReLU or a residual sum may overwrite.
    return output.clone()


def _tapped_block(block: Block, keep: Callable[[_Tap], None], x: Tensor) -> Tensor:
    activation = folded_convolution(x, block.conv, block.norm).relu_()
    peaks, where = maxima(activation, block.pool)
    keep(_Tap(activation, peaks, where, block.pool.kernel_size != (2, 2, 2)))
    return peaks


def _flat(x: Tensor) -> Tensor:
    return x.detach().permute(0, 2, 3, 4, 1).flatten(1, 3)
