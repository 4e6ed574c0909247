"""Where mixed precision is used, and the layers that must stay out of it."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional


def fast_dtype(device: torch.device) -> torch.dtype | None:
    """The 16-bit type that this hardware computes faster than float32, if any."""
    if device.type == "cuda":
        return torch.bfloat16 if torch.cuda.is_bf16_supported(including_emulation=False) else torch.float16
    # Older releases of torch cannot say, and train in float32.
    native = getattr(torch.cpu, "get_capabilities", dict[str, Any])().get("avx512_bf16", False)
    return (
        torch.bfloat16 if device.type == "cpu" and native and torch.backends.mkldnn.is_available() else None
    )


@contextmanager
def full_float32() -> Iterator[None]:
    """Without TF32, which recent GPUs use for float32 convolutions, and which has only three decimal digits."""
    backends: Any = torch.backends
    newer = []
    if hasattr(backends, "fp32_precision"):
        newer = [backends.cudnn.conv, backends.cudnn.rnn, backends.cuda.matmul, backends.mkldnn.matmul]
    with ExitStack() as undo:
        for switch in newer:
            undo.callback(setattr, switch, "fp32_precision", switch.fp32_precision)
        # Torch 2.9 added a second set of switches. Where a user has set those, the first set cannot be read.
        with suppress(RuntimeError):
            undo.callback(setattr, backends.cudnn, "allow_tf32", backends.cudnn.allow_tf32)
            backends.cudnn.allow_tf32 = False
        with suppress(RuntimeError):
            undo.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
            torch.set_float32_matmul_precision("highest")
        for switch in newer:
            switch.fp32_precision = "ieee"
        yield


def conv3d(x: Tensor, weight: Tensor, bias: Tensor | None, layer: nn.Conv3d) -> Tensor:
    """`layer` with these weights. On CPU, bfloat16 gives NaN weight gradients when the input is smaller
    than the kernel along an axis (torch 2.13), so such a layer runs in float32."""
    small = any(size < kernel for size, kernel in zip(x.shape[2:], layer.kernel_size, strict=True))
    shape: Any = layer.stride, layer.padding, layer.dilation, layer.groups
    if small and x.device.type == "cpu":
        with torch.autocast("cpu", enabled=False):
            return functional.conv3d(x.to(weight.dtype), weight, bias, *shape)
    return functional.conv3d(x, weight, bias, *shape)


def fast_conv3d(x: Tensor, weight: Tensor, bias: Tensor, layer: nn.Conv3d) -> Tensor:
    """The same. For a batch of one with few channels, torch would pass over oneDNN for a far slower kernel."""
    plain = x.dtype == torch.float32 and not torch.is_autocast_enabled("cpu")
    if x.device.type == "cpu" and plain and torch.backends.mkldnn.is_available():
        x = x.contiguous(memory_format=torch.channels_last_3d)
        return torch.ops.aten.mkldnn_convolution(
            x, weight, bias, layer.padding, layer.stride, layer.dilation, 1
        )
    return conv3d(x, weight, bias, layer)


class Conv3d(nn.Conv3d):
    def forward(self, input: Tensor) -> Tensor:
        return conv3d(input, self.weight, self.bias, self)


class Linear(nn.Linear):
    """In bfloat16, an output near 80 years would move in steps of half a year."""

    def forward(self, input: Tensor) -> Tensor:
        with torch.autocast(input.device.type, enabled=False):
            return functional.linear(input.to(self.weight.dtype), self.weight, self.bias)


def guard_precision(network: nn.Module) -> None:
    """Make any network's convolutions and linear layers safe under autocast. Its weights keep their names."""
    guarded: dict[type, type[nn.Module]] = {nn.Conv3d: Conv3d, nn.Linear: Linear}
    for layer in network.modules():
        if type(layer) in guarded and getattr(layer, "padding_mode", "zeros") == "zeros":
            layer.__class__ = guarded[type(layer)]
