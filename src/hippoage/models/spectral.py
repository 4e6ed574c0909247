"""Convolution as a product of spectra, which for a kernel of 5 takes a fifth of the arithmetic on a CPU.

Each axis is transformed by one real matrix product, with scans and channels as the columns. At these sizes that beats
an FFT, needs no transposes, and leaves the gradients to autograd.
"""

import math
from functools import lru_cache

import torch
from torch import Tensor, nn

# The kernels' spectra are made anew for each batch, which pays only if several scans share them.
_FEWEST_SCANS = 4
_MOST_VALUES = 2**26


def suits(x: Tensor, conv: nn.Conv3d) -> bool:
    """Whether `spectral_conv3d` is the quicker way to a convolution that keeps its input's size."""
    plain = x.device.type == "cpu" and not torch.is_autocast_enabled("cpu") and x.dtype == conv.weight.dtype
    values = conv.in_channels * conv.out_channels * math.prod(size + 2 for size in x.shape[2:])
    wide = conv.kernel_size == (5, 5, 5) and conv.stride == (1, 1, 1) and min(x.shape[2:]) >= 5
    return plain and wide and len(x) >= _FEWEST_SCANS and values <= _MOST_VALUES


def spectral_conv3d(x: Tensor, weight: Tensor) -> Tensor:
    """``conv3d(x, weight, padding="same")`` for an odd cubic kernel, in channels-last memory."""
    shape, (outputs, _, kernel) = tuple(x.shape[2:]), weight.shape[:3]
    of_scans, of_kernels, (back_x, back_y, back_z) = _matrices(shape, kernel, x.dtype)
    x_real, x_imag = _spectrum(x.permute(2, 3, 4, 0, 1), of_scans)
    w_real, w_imag = _spectrum(weight.permute(2, 3, 4, 1, 0), of_kernels)
    real = torch.baddbmm(x_real @ w_real, x_imag, w_imag, alpha=-1)
    imag = torch.baddbmm(x_real @ w_imag, x_imag, w_real)
    y = back_x @ torch.stack([real, imag]).view(back_x.shape[1], -1)
    y = _each(back_z, _each(back_y, y, shape[0]), shape[0] * shape[1])
    y = y.view(*shape, len(x), outputs).permute(3, 4, 0, 1, 2)
    return y.contiguous(memory_format=torch.channels_last_3d)


def _spectrum(values: Tensor, matrices: list[Tensor]) -> tuple[Tensor, ...]:
    """(x, y, z, rows, columns) to its real and imaginary parts, each (frequencies, rows, columns)."""
    (nx, ny, _, rows, columns), (along_x, along_y, along_z) = values.shape, matrices
    values = _each(along_y, _each(along_z, values, nx * ny), nx)
    return (along_x @ values.view(2 * nx, -1)).view(2, -1, rows, columns).unbind()


def _each(matrix: Tensor, values: Tensor, count: int) -> Tensor:
    return torch.bmm(matrix.expand(count, -1, -1), values.reshape(count, matrix.shape[1], -1))


@lru_cache(maxsize=8)
def _matrices(shape: tuple[int, ...], kernel: int, dtype: torch.dtype) -> list[list[Tensor]]:
    """Along each axis: the transform of a scan, that of a flipped kernel, and the way back.

    They give (part, frequency) from (place, part), where a part is real or imaginary. The last axis comes first, so
    its input is real and half of its frequencies are enough.
    """
    found: list[list[Tensor]] = [[], [], []]
    with torch.inference_mode(False):
        for axis, size in enumerate(shape):
            period, last = size + kernel // 2, axis == 2
            waves = torch.arange(period // 2 + 1 if last else period, dtype=torch.float64)
            for places, matrices in (
                (torch.arange(size), found[0]),
                (kernel // 2 - torch.arange(kernel), found[1]),
            ):
                angles = -2 * math.pi / period * waves[:, None] * places
                of_real, of_imag = (
                    torch.cat([angles.cos(), angles.sin()]),
                    torch.cat([-angles.sin(), angles.cos()]),
                )
                matrices.append(of_real if last else torch.stack([of_real, of_imag], dim=2).flatten(1))
            counted = 1 + last * (2 * waves % period != 0).double()
            found[2].append(found[0][-1].T * counted.repeat(2) / period)
        return [[matrix.to(dtype).contiguous() for matrix in each] for each in found]
