"""The five-block CNN of Sun et al., and a light one of the same blocks."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from hippoage.errors import InputError
from hippoage.models.fused import fused_block

_KERNELS = (3, 5, 3, 5, 3)


class Block(nn.Module):
    """Convolution, batch norm, ReLU, max pooling.

    Along each axis, a pooling window shares `overlap` (0 or 1) voxels with the next. A `kernel` with a size for
    each axis has a stride of 2, and so halves the input once more.
    With `fast`, the same function is computed with less work on the unpooled volume. A hook on any
    of its layers turns that off, so that the hook sees what it expects.
    """

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        kernel: int | tuple[int, int, int],
        *,
        ceil_mode: bool,
        overlap: Sequence[int] = (0, 0, 0),
    ) -> None:
        super().__init__()
        stride, padding = (1, kernel // 2) if isinstance(kernel, int) else (2, 1)
        self.conv = nn.Conv3d(in_channels, out_channels, kernel, stride, padding)
        self.norm = nn.BatchNorm3d(out_channels)
        self.relu = nn.ReLU()
        x, y, z = overlap
        self.pool = nn.MaxPool3d((2 + x, 2 + y, 2 + z), 2, (x, y, z) if ceil_mode else 0, ceil_mode=ceil_mode)
        self.fast = False

    def forward(self, x: Tensor) -> Tensor:
        # Torch has no public way to ask, and a hook that was passed over in silence would give wrong maps.
        hooked = any(
            layer._forward_hooks or layer._forward_pre_hooks or layer._backward_hooks
            for layer in self.children()
        )
        if not self.fast or hooked:
            return self.pool(self.relu(self.norm(self.conv(x))))
        if self.norm.training and x.device.type != "cpu":
            return self.relu(self.pool(self.norm(self.conv(x))))
        return fused_block(x, self.conv, self.norm, self.pool)


class LocalOutput(nn.Module):
    """A weighted sum of the first block's output, which has a `share` in the network's. It is fitted after training."""

    weights: Tensor
    offset: Tensor
    share: Tensor

    def __init__(self, weights: Tensor, offset: float | Tensor, share: float | Tensor) -> None:
        super().__init__()
        for name, value in {"weights": weights, "offset": offset, "share": share}.items():
            self.register_buffer(name, torch.as_tensor(value, dtype=torch.float32))

    def by_cell(self, first: Tensor) -> Tensor:
        """(batch, x, y, z): what each cell adds to the network's output."""
        return self.share * (first * self.weights).sum(1)

    def forward(self, first: Tensor, output: Tensor) -> Tensor:
        return (
            (1 - self.share) * output + self.share * self.offset + self.by_cell(first).sum((1, 2, 3))[:, None]
        )


class BrainAgeCNN(nn.Module):
    """Five blocks, then flatten, dropout and one linear output: (batch, channels, *shape) to (batch, 1).

    Args:
        in_channels: Images a scan.
        shape: The input's size in voxels, with left to right first.
        widths: Output channels of the five blocks.
        dropout: The share of features dropped before the output, in training.
        ceil_mode: Halving an odd size rounds up. As published it rounds down.
        symmetric: Pad the input to a multiple of 32, so that no size is odd. Up to twice as slow.
        centred_pooling: Pool an odd size with overlapping windows of three voxels, which lie alike about the
            middle. Otherwise windows of two start from the left, back and bottom, so that the opposite edges are
            dropped or get cells of their own, and saliency leans to one side.
        mirrored_kernels: Channels come in pairs whose kernels are each other's left-right mirror images, and stay so
            in training. The output layer starts with no side and is free to learn one. Otherwise chance decides
            which hemisphere the network leans on where both would do.
        light: The first convolution has a stride of 2, and no kernel is of 5: about a tenth of the work.

    Raises:
        InputError: If rounding down would leave no cell.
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
        centred_pooling: bool = False,
        mirrored_kernels: bool = False,
        light: bool = False,
    ) -> None:
        super().__init__()
        spare = [-size % 2 ** len(widths) if symmetric else 0 for size in shape]
        sides: Any = tuple(side for extra in reversed(spare) for side in (extra // 2, extra - extra // 2))
        self.pad = nn.ConstantPad3d(sides, 0.0) if symmetric else nn.Identity()
        shape = [size + extra for size, extra in zip(shape, spare, strict=True)]
        kernels: Sequence[Any] = _KERNELS
        if light:
            # Across an even size, only an even kernel lies alike about the middle.
            kernels, shape = [(4 - shape[0] % 2, 3, 3), *[3] * len(widths)], [-(-size // 2) for size in shape]
        rounded = math.ceil if ceil_mode else math.floor
        cells = math.prod(rounded(size / 2 ** len(widths)) for size in shape)
        if not cells:
            raise InputError(
                f"The network's input, {'x'.join(map(str, shape))} voxels, is too small for five poolings that round "
                "down, which need 32 along each axis. Use finer voxels, or model.ceil_mode=true."
            )
        self.blocks = nn.Sequential()
        for before, after, kernel in zip((in_channels, *widths), widths, kernels, strict=False):
            overlap = [size % 2 if centred_pooling else 0 for size in shape]
            self.blocks.append(Block(before, after, kernel, ceil_mode=ceil_mode, overlap=overlap))
            shape = [rounded(size / 2) for size in shape]
        self.dropout = nn.Dropout(dropout)
        self.head = nn.Linear(widths[-1] * cells, 1)
        self.local: LocalOutput | None = None
        self.saliency_layers = tuple(f"blocks.{index}.relu" for index in range(len(widths)))
        self.mirrored_kernels = mirrored_kernels
        if mirrored_kernels:
            head = self.head.weight.data.view(1, widths[-1], *shape)
            for values, paired in [*((each.data, paired) for each, paired in self._tied()), (head, (1,))]:
                other = mirrored(values, paired)
                values.copy_(torch.where(values == other, values, (values + other) / math.sqrt(2)))
        self._tie()

    def start_small(self) -> None:
        """Divide fresh weights by 3. They then learn as under a higher rate, which augmented scans call for."""
        for weights in self.parameters():
            weights.data /= 3 if weights.ndim > 1 else 1

    def forward(self, x: Tensor) -> Tensor:
        x = first = self.blocks[0](self.pad(x))
        for block in list(self.blocks)[1:]:
            x = block(x)
        output = self.head(self.dropout(torch.flatten(x, 1)))
        return self.local(first, output) if self.local else output

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A copy's parameters come without their hooks."""
        super().__setstate__({"mirrored_kernels": False} | state)
        self._tie()

    def _tied(self) -> list[tuple[Tensor, tuple[int, ...]]]:
        """Each parameter that is mirrored, with its axes of paired channels. The input's channels have no pairs."""
        return [
            (parameter, (0, 1) if index and parameter.ndim > 1 else (0,))
            for index, block in enumerate(self.blocks if self.mirrored_kernels else ())
            for parameter in block.parameters()
        ]

    def _tie(self) -> None:
        """Mirror images that get the same gradient stay mirror images, and are stored as ordinary weights."""
        for parameter, paired in self._tied():
            if parameter.requires_grad:
                parameter.register_hook(partial(_symmetric, paired=paired))


def mirrored(values: Tensor, paired: Sequence[int]) -> Tensor:
    """Left for right, and each channel for its partner along the `paired` axes. An odd one out is its own."""
    for axis in paired:
        count = values.shape[axis]
        values = values.index_select(
            axis, (torch.arange(count, device=values.device) ^ 1).clamp(max=count - 1)
        )
    return values.flip(2) if values.ndim > 2 else values


def _symmetric(gradient: Tensor, paired: Sequence[int]) -> Tensor:
    return (gradient + mirrored(gradient, paired)) / 2
