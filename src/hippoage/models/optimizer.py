"""The optimiser and its schedule."""

import math
from dataclasses import dataclass
from typing import Annotated, Literal

import torch
from pydantic import Field

_WARM_UP = 0.2


@dataclass(frozen=True, kw_only=True)
class Optimizer:
    """The `optimizer.*` keys."""

    name: Literal["adamw", "adam"] = "adamw"
    lr: Annotated[float, Field(ge=0)] = 1e-3
    weight_decay: Annotated[float, Field(ge=0)] = 0.01
    schedule: Literal["one_cycle", "constant"] = "one_cycle"


def build_optimizer(
    settings: Optimizer, model: torch.nn.Module, steps: int
) -> tuple[torch.optim.Optimizer, torch.optim.lr_scheduler.LRScheduler]:
    kind = torch.optim.AdamW if settings.name == "adamw" else torch.optim.Adam
    optimizer = kind(model.parameters(), lr=settings.lr, weight_decay=settings.weight_decay, foreach=True)

    def one_cycle(step: int) -> float:
        """A linear rise, then a cosine fall. torch's `OneCycleLR` divides by zero on very short runs."""
        done = min(1.0, (step + 0.5) / steps)
        if done < _WARM_UP:
            return done / _WARM_UP
        return (1 + math.cos(math.pi * (done - _WARM_UP) / (1 - _WARM_UP))) / 2

    factor = one_cycle if settings.schedule == "one_cycle" else lambda step: 1.0
    return optimizer, torch.optim.lr_scheduler.LambdaLR(optimizer, factor)
