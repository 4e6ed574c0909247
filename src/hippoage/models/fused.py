"""Convolution, batch norm, ReLU and max pooling, with the norm and the ReLU moved behind the pooling.

A rising function commutes with a maximum. Batch norm rises where its weight is positive, and a negative
weight's sign can be moved into the convolution. Only the batch statistics then touch the large volume.
"""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from hippoage.models.precision import conv3d, fast_conv3d
from hippoage.models.spectral import spectral_conv3d, suits


def fused_block(x: Tensor, conv: nn.Conv3d, norm: nn.BatchNorm3d, pool: nn.MaxPool3d) -> Tensor:
    """`pool(relu(norm(conv(x))))`, with its gradients and its update of the running statistics."""
    assert conv.bias is not None and norm.running_mean is not None and norm.running_var is not None
    if not norm.training:
        return pool(folded_convolution(x, conv, norm)).relu()
    sign = torch.where(norm.weight.detach() < 0, -1.0, 1.0)
    kernels = conv.weight * sign.view(-1, 1, 1, 1, 1)
    y = spectral_conv3d(x, kernels) if suits(x, conv) else conv3d(x, kernels, None, conv)
    # The convolution's bias cancels in the norm. It stays in the graph, as DDP expects of every parameter.
    pooled, mean, variance = _NormPool.apply(y, norm.weight * sign, norm.bias + 0 * conv.bias, norm.eps, pool)
    with torch.no_grad():
        assert norm.num_batches_tracked is not None
        norm.num_batches_tracked += 1
        # Without a momentum, batch norm keeps the plain average of its batches.
        weight = 1 / int(norm.num_batches_tracked) if norm.momentum is None else norm.momentum
        count = y.numel() / y.shape[1]
        norm.running_mean.lerp_(sign * mean + conv.bias, weight)
        norm.running_var.lerp_(variance * count / (count - 1), weight)
    return pooled.relu()


def folded_convolution(x: Tensor, conv: nn.Conv3d, norm: nn.BatchNorm3d) -> Tensor:
    """`norm(conv(x))` by the running statistics, as one convolution."""
    assert conv.bias is not None and norm.running_mean is not None and norm.running_var is not None
    gain = norm.weight * torch.rsqrt(norm.running_var + norm.eps)
    bias = norm.bias + gain * (conv.bias - norm.running_mean)
    return fast_conv3d(x, conv.weight * gain.view(-1, 1, 1, 1, 1), bias, conv)


def maxima(x: Tensor, pool: nn.MaxPool3d) -> tuple[Tensor, Tensor]:
    """`pool(x)`, and the number of the voxel that each maximum came from."""
    return functional.max_pool3d(
        x, pool.kernel_size, pool.stride, pool.padding, ceil_mode=pool.ceil_mode, return_indices=True
    )


def _affine(x: Tensor, gain: Tensor, shift: Tensor) -> Tensor:
    """`x * gain + shift` by channel. The batch-norm kernel does it ten times faster than broadcasting."""
    return functional.batch_norm(x, torch.zeros_like(gain), torch.full_like(gain, 0.5), gain, shift, eps=0.5)


class _NormPool(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, y: Tensor, weight: Tensor, bias: Tensor, eps: float, pool: nn.MaxPool3d
    ) -> tuple[Tensor, ...]:
        y = y.contiguous(memory_format=torch.channels_last_3d)
        mean, variance = torch.batch_norm_update_stats(
            y, torch.zeros_like(weight), torch.ones_like(weight), 0.0
        )
        inverse = torch.rsqrt(variance + eps)
        peaks, where = maxima(y, pool)
        ctx.save_for_backward(y, peaks, where, weight, mean, inverse)
        ctx.mark_non_differentiable(mean, variance)
        return _affine(peaks, weight * inverse, bias - mean * weight * inverse), mean, variance

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad: Tensor, *_: Tensor) -> tuple[Tensor | None, ...]:
        y, peaks, where, weight, mean, inverse = ctx.saved_tensors
        grad = grad.contiguous(memory_format=torch.channels_last_3d)
        _, grad_weight, grad_bias = torch.ops.aten.native_batch_norm_backward(
            grad, peaks, weight, None, None, mean, inverse, True, 0.0, [False, True, True]
        )
        # Every voxel acts through the batch mean and variance; the maxima also act directly.
        gain, count = weight * inverse, y.numel() / y.shape[1]
        slope = -gain * inverse * grad_weight / count
        grad_y = _affine(y, slope, -gain * grad_bias / count - slope * mean)
        grad_y = grad_y.contiguous(memory_format=torch.channels_last_3d)
        # `scatter_add_` would copy the whole of a bfloat16 volume to float32 and back.
        scans, channels = y.shape[:2]
        starts = torch.arange(scans, device=y.device).view(-1, 1, 1) * y[0].numel() + torch.arange(
            channels, device=y.device
        )
        places = torch.add(starts, _cells(where), alpha=channels)
        direct = _affine(grad, gain, torch.zeros_like(gain))
        _cells(grad_y).put_(places, _cells(direct), accumulate=True)
        return grad_y, grad_weight, grad_bias, None, None


def _cells(x: Tensor) -> Tensor:
    """A channels-last (batch, channels, x, y, z) tensor viewed as (batch, cells, channels)."""
    return x.permute(0, 2, 3, 4, 1).flatten(1, 3)
