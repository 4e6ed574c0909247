"""Networks by name.

A network is a module made as `Network(in_channels, shape, **options)` that maps (batch, channels, *shape) to
one number a scan, and names the layers to explain, from shallow to deep, in `saliency_layers`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Literal

from pydantic import Field
from torch import nn

from hippoage.models.cnn import BrainAgeCNN


@dataclass(frozen=True, kw_only=True)
class Architecture:
    name: Literal["cnn"] = "cnn"
    widths: tuple[Annotated[int, Field(ge=1, le=1024)], ...] = (16, 16, 32, 32, 64)
    dropout: Annotated[float, Field(ge=0, lt=1)] = 0.2
    ceil_mode: bool = True


def build_network(architecture: Architecture, in_channels: int, shape: Sequence[int]) -> nn.Module:
    return BrainAgeCNN(
        in_channels,
        shape,
        widths=architecture.widths,
        dropout=architecture.dropout,
        ceil_mode=architecture.ceil_mode,
    )
