"""The optimiser, and schedules of its learning rate."""

import inspect
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal

import torch
from pydantic import Field
from torch.optim.lr_scheduler import LambdaLR

from hippoage import components
from hippoage.components import TARGET

_KINDS = {"adamw": torch.optim.AdamW, "adam": torch.optim.Adam, "sgd": torch.optim.SGD}


@dataclass(frozen=True, kw_only=True)
class Optimizer:
    """The ``optimizer.*`` keys.

    Attributes:
        name: One of torch's optimisers.
        lr: The learning rate; under a schedule, its peak.
        weight_decay: Decoupled for ``adamw``.
        schedule: The learning rate's course, unless a scheduler is given.
        options: Further arguments, such as ``momentum``. With a ``_target_`` among them, that is the optimiser.
    """

    name: Literal["adamw", "adam", "sgd"] = "adamw"
    lr: Annotated[float, Field(ge=0)] = 1e-3
    weight_decay: Annotated[float, Field(ge=0)] = 0.01
    schedule: Literal["one_cycle", "constant"] = "one_cycle"
    options: dict[str, Any] = field(default_factory=dict)

    @staticmethod
    def takes_option(name: str, node: Mapping[str, Any]) -> bool:
        kind = _KINDS.get(node.get("name", "adamw"), torch.optim.AdamW)
        return TARGET in node or name in inspect.signature(kind).parameters

    def build(self, parameters: Iterable[torch.nn.Parameter]) -> torch.optim.Optimizer:
        offered: dict[str, Any] = {"lr": self.lr, "weight_decay": self.weight_decay}
        if TARGET not in self.options and not self.options.get("fused"):
            offered["foreach"] = True
        spec = {TARGET: components.name_of(_KINDS[self.name]), **self.options}
        made: torch.optim.Optimizer = components.build(spec, "optimizer", parameters, **offered)
        return made


def one_cycle(optimizer: torch.optim.Optimizer, total_steps: int, warm_up: float = 0.2) -> LambdaLR:
    """A linear rise over the share `warm_up`, then a cosine fall. torch's own divides by zero on very short runs."""
    if not 0 <= warm_up < 1 or math.isinf(total_steps):
        raise ValueError("warm_up must be from 0 to under 1, and the trainer needs max_epochs or max_steps")

    def factor(step: int) -> float:
        done = min(1.0, (step + 0.5) / max(1, total_steps))
        return (
            done / warm_up
            if done < warm_up
            else (1 + math.cos(math.pi * (done - warm_up) / (1 - warm_up))) / 2
        )

    return LambdaLR(optimizer, factor)


def constant(optimizer: torch.optim.Optimizer, total_steps: int) -> LambdaLR:
    return LambdaLR(optimizer, lambda step: 1.0)
