"""The five-block CNN of Sun et al."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from hippoage.errors import InputError
from hippoage.models.fused import fused_block

_KERNELS = (3, 5, 3, 5, 3)


class Block(nn.Module):
    """Convolution, batch norm, ReLU, max pooling.

    With `fast`, the same function is computed with less work on the unpooled volume. A hook on any
    of its layers turns that off, so that the hook sees what it expects.
    """

    def __init__(self, in_channels: int, out_channels: int, kernel: int, *, ceil_mode: bool) -> None:
        super().__init__()
        self.conv = nn.Conv3d(in_channels, out_channels, kernel, padding=kernel // 2)
        self.norm = nn.BatchNorm3d(out_channels)
        self.relu = nn.ReLU()
        self.pool = nn.MaxPool3d(2, stride=2, ceil_mode=ceil_mode)
        self.fast = False

    def forward(self, x: Tensor) -> Tensor:
        hooked = any(
            layer._forward_hooks or layer._forward_pre_hooks or layer._backward_hooks
            for layer in self.children()
        )
        if not self.fast or hooked:
            return self.pool(self.relu(self.norm(self.conv(x))))
        if self.norm.training and x.device.type != "cpu":
            return self.relu(self.pool(self.norm(self.conv(x))))
        return fused_block(x, self.conv, self.norm, ceil_mode=self.pool.ceil_mode)


class BrainAgeCNN(nn.Module):
    """Five blocks, then flatten, dropout and one linear output: (batch, channels, *shape) to (batch, 1).

    As published, pooling rounds down (`ceil_mode=False`), which drops the far edge at every odd size.
    Rounding up gives that edge cells of its own instead. `symmetric` pads both sides so that neither happens.
    """

    def __init__(
        self,
        in_channels: int,
        shape: Sequence[int],
        *,
        widths: Sequence[int] = (16, 16, 32, 32, 64),
        dropout: float = 0.2,
        ceil_mode: bool = True,
        symmetric: bool = False,
    ) -> None:
        super().__init__()
        spare = [-size % 2 ** len(widths) if symmetric else 0 for size in shape]
        sides: Any = tuple(side for extra in reversed(spare) for side in (extra // 2, extra - extra // 2))
        self.pad = nn.ConstantPad3d(sides, 0.0) if symmetric else nn.Identity()
        shape = [size + extra for size, extra in zip(shape, spare, strict=True)]
        rounded = math.ceil if ceil_mode else math.floor
        cells = math.prod(rounded(size / 2 ** len(widths)) for size in shape)
        if not cells:
            raise InputError(
                f"The network's input, {'x'.join(map(str, shape))} voxels, is too small for five poolings that round "
                "down, which need 32 along each axis. Use finer voxels, or model.ceil_mode=true."
            )
        self.blocks = nn.Sequential(
            *(
                Block(before, after, kernel, ceil_mode=ceil_mode)
                for before, after, kernel in zip((in_channels, *widths), widths, _KERNELS, strict=False)
            )
        )
        self.dropout = nn.Dropout(dropout)
        self.head = nn.Linear(widths[-1] * cells, 1)
        self.saliency_layers = tuple(f"blocks.{index}.relu" for index in range(len(widths)))

    def forward(self, x: Tensor) -> Tensor:
        return self.head(self.dropout(torch.flatten(self.blocks(self.pad(x)), 1)))
