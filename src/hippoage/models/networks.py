"""Networks by name.

A network maps (batch, channels, x, y, z) to one number a scan, and names the layers to explain, from shallow
to deep, in `saliency_layers`. A user's own is made as `Network(in_channels, shape, **options)`.
"""

import pkgutil
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any

from pydantic import Field
from torch import nn

from hippoage.errors import InputError
from hippoage.models import compared
from hippoage.models.cnn import BrainAgeCNN

_WIDTHS = {
    "cnn": (16, 16, 32, 32, 64),
    "sfcn": (32, 64, 128, 256, 256, 64),
    "vgg": (64, 128, 256, 512, 512),
    **dict.fromkeys(compared.RESNETS, (64, 128, 256, 512)),
    "densenet": (64, 32),
    "efficientnet": (),
    "custom": (),
}
_trusted: set[str] = set()


@dataclass(frozen=True, kw_only=True)
class Architecture:
    """`widths` of None are the network's usual ones. `target` and `options` describe a `custom` network."""

    name: str = "cnn"
    widths: tuple[Annotated[int, Field(ge=1, le=512)], ...] | None = None
    dropout: Annotated[float, Field(ge=0, lt=1)] = 0.2
    ceil_mode: bool = True
    symmetric: bool = False
    centred_pooling: bool = False
    mirrored_kernels: bool = False
    target: str | None = None
    options: dict[str, Any] = field(default_factory=dict)


def trust_network(target: str) -> None:
    """Let this process import and call the class `package.module.Class` when a bundle names it."""
    _trusted.add(target)


def build_network(architecture: Architecture, in_channels: int, shape: Sequence[int]) -> nn.Module:
    name, dropout = architecture.name, architecture.dropout
    if name not in _WIDTHS:
        raise InputError(f'There is no network called "{name}". Choose from {", ".join(_WIDTHS)}.')
    widths = _WIDTHS[name] if architecture.widths is None else architecture.widths
    if len(widths) != len(_WIDTHS[name]):
        raise InputError(
            f"model.widths={list(widths)}: {name} takes {len(_WIDTHS[name])} widths. Give that many."
        )
    if name == "custom" or architecture.target:
        return _custom(architecture, in_channels, shape)
    if name == "cnn":
        return BrainAgeCNN(
            in_channels,
            shape,
            widths=widths,
            dropout=dropout,
            ceil_mode=architecture.ceil_mode,
            symmetric=architecture.symmetric,
            centred_pooling=architecture.centred_pooling,
            mirrored_kernels=architecture.mirrored_kernels,
        )
    if name in compared.RESNETS:
        return compared.resnet(name, in_channels, widths, dropout)
    if name == "efficientnet":
        return compared.efficientnet(in_channels, dropout)
    build = {"sfcn": compared.sfcn, "vgg": compared.vgg, "densenet": compared.densenet}[name]
    return build(in_channels, widths, dropout)


def _custom(architecture: Architecture, in_channels: int, shape: Sequence[int]) -> nn.Module:
    target = architecture.target
    if not target:
        raise InputError("model=custom needs model.target=package.module.Class.")
    if target not in _trusted:
        raise InputError(
            f"This model's network is the Python class {target}, and opening it would run that code. "
            f"If you know the class and trust the model's source, add trust={target}."
        )
    try:
        kind = pkgutil.resolve_name(target)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(
            f"model.target={target} cannot be imported ({error}). Install it, or set PYTHONPATH."
        ) from None
    if not (isinstance(kind, type) and issubclass(kind, nn.Module)):
        raise InputError(f"model.target={target} is not a torch.nn.Module class. Name the network's class.")
    try:
        network = kind(in_channels, tuple(shape), **architecture.options)
    except Exception as error:
        raise InputError(f"{target}(in_channels, shape, **model.options) failed: {error}.") from None
    layers = getattr(network, "saliency_layers", ())
    if not layers or not set(layers) <= dict(network.named_modules()).keys():
        raise InputError(f"{target} must name one or more of its own layers in `saliency_layers`.")
    return network
