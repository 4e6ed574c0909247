"""Where a layer's cells lie on the network's input, and how its maps are brought there."""

import math
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from hippoage.models.age import AgeModel
from hippoage.saliency.layers import Layers, differentiating, is_volume, require_read

_SLIDING = (nn.Conv3d, nn.MaxPool3d, nn.AvgPool3d)
_PADS = (nn.ConstantPad3d, nn.ReplicationPad3d, nn.ReflectionPad3d)


@dataclass(frozen=True)
class Axis:
    """`count` cells of `step` input voxels each; the first is centred on the input's voxel `origin`."""

    count: int
    step: float = 1
    origin: float = 0

    def weights(self, size: int) -> np.ndarray:
        """(size, count): linear between the cells' centres, and 0 where pooling dropped the input."""
        voxels = np.arange(size)
        position = np.clip((voxels - self.origin) / self.step, 0, self.count - 1)
        reach = max(self.count * self.step, self.origin + (self.count - 0.5) * self.step)
        return (
            np.maximum(0, 1 - np.abs(position[:, None] - np.arange(self.count))) * (voxels < reach)[:, None]
        )


@dataclass(frozen=True)
class Cells:
    """A layer's cells on an input of `shape`."""

    axes: tuple[Axis, ...]
    shape: tuple[int, ...]

    @property
    def voxels(self) -> float:
        """The input voxels that a cell covers."""
        return math.prod(axis.step for axis in self.axes)

    @cached_property
    def _weights(self) -> list[np.ndarray]:
        return [axis.weights(size) for axis, size in zip(self.axes, self.shape, strict=True)]

    def upsample(self, maps: Tensor) -> Tensor:
        """(batch, *cells) to (batch, *shape): trilinear at the cells' true size, never stretched to fit."""
        if self.axes == tuple(map(Axis, self.shape)):
            return maps
        return along_axes(maps, [maps.new_tensor(weights) for weights in self._weights])


def along_axes(maps: Tensor, matrices: Sequence[Tensor]) -> Tensor:
    """(batch, x, y, z), with each axis multiplied by its (new size, size) matrix."""
    x, y, z = matrices
    return (x @ (y @ (maps @ z.T)).flatten(2)).unflatten(2, (len(y), len(z)))


def locate_cells(model: AgeModel, example: Tensor, layers: Layers) -> list[Cells]:
    """Each saliency layer's cells, found by following an input through the network.

    A pooling of 2 centres its cell between two voxels, and a padded convolution of stride 2 on the first of them:
    after five halvings the two differ by 15 voxels. So strides and padding are read from the modules, and only a
    change of size that no module explains is guessed from the shapes.
    """
    shape = tuple(example.shape[2:])
    known = {shape: tuple(map(Axis, shape))}
    latest = [known[shape]]
    found: dict[str, Cells] = {}

    def axes_of(tensor: Tensor) -> tuple[Axis, ...]:
        counts = tuple(tensor.shape[2:])
        return known.setdefault(counts, tuple(map(_resized, latest[-1], counts)))

    def follow(module: nn.Module, inputs: tuple[Any, ...], output: Any) -> None:
        if inputs and is_volume(inputs[0]) and is_volume(output):
            counts = tuple(output.shape[2:])
            known[counts] = tuple(map(partial(_through, module), range(3), axes_of(inputs[0]), counts))
            latest.append(known[counts])

    def note(name: str, _: nn.Module, __: object, output: Any) -> None:
        if is_volume(output):
            found[name] = Cells(axes_of(output), shape)

    with differentiating(model), torch.no_grad(), ExitStack() as hooks:
        for module in model.modules():
            if isinstance(module, _SLIDING + _PADS):
                hooks.enter_context(module.register_forward_hook(follow))
        for name, layer in layers.items():
            hooks.enter_context(layer.register_forward_hook(partial(note, name)))
        # An empty batch gives every shape at no cost, in a network that can take one.
        try:
            model(example[:0].clone())
        except Exception:
            model(example[:1].clone())
    require_read(layers, found)
    return [found[name] for name in layers]


def _through(module: nn.Module, index: int, axis: Axis, count: int) -> Axis:
    def along(name: str) -> int:
        value = getattr(module, name, 1)
        return int(value if isinstance(value, int) else value[index])

    if isinstance(module, _PADS):
        return Axis(count, axis.step, axis.origin - axis.step * module.padding[4 - 2 * index])
    span = (along("kernel_size") - 1) * along("dilation")
    padding = (
        {"same": span // 2, "valid": 0}[module.padding]
        if isinstance(module.padding, str)
        else along("padding")
    )
    return Axis(count, axis.step * along("stride"), axis.origin + axis.step * (span / 2 - padding))


def _resized(axis: Axis, count: int) -> Axis:
    """Padded on both sides, or halved some number of times, if either explains `count`; else spread evenly."""
    size = axis.count
    if size < count < 2 * size:
        return Axis(count, axis.step, axis.origin - axis.step * ((count - size) // 2))
    halvings = (2**power for power in range(size.bit_length() + 1))
    fits = [factor for factor in halvings if count in (size // factor, -(-size // factor))]
    factor = min(fits, key=lambda factor: abs(factor * count - size)) if fits else size / count
    return Axis(count, axis.step * factor, axis.origin + axis.step * (factor - 1) / 2)
