"""Where a network runs, and how Lightning is told."""

import ctypes
import logging
import os
import platform
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch

from hippoage.data import ranks
from hippoage.errors import InputError

_M_TRIM_THRESHOLD, _M_MMAP_MAX = -1, -4


def tune_for_training() -> None:
    """Have glibc keep freed blocks, and cuDNN pick its fastest kernels.

    By default glibc hands each large activation back to the system, and the next step faults every page in again.
    """
    torch.backends.cudnn.benchmark = True
    if platform.libc_ver()[0] == "glibc":
        libc = ctypes.CDLL(None)
        libc.mallopt(_M_MMAP_MAX, 0)
        libc.mallopt(_M_TRIM_THRESHOLD, 2**31 - 1)


def choose_device(accelerator: str = "auto") -> torch.device:
    """This process's GPU if there is one and it is wanted, else the CPU."""
    if accelerator in ("gpu", "cuda") and not torch.cuda.is_available():
        raise InputError(
            f"trainer.accelerator={accelerator}, but torch finds no GPU. Drop the key to use the CPU."
        )
    if accelerator == "cpu" or not torch.cuda.is_available():
        return torch.device("cpu")
    return torch.device("cuda", torch.cuda.current_device())


def placement(device: torch.device, plugins: Sequence[Any] = (), *, alone: bool = False) -> dict[str, Any]:
    """The `Trainer` arguments for `device`. Several ranks must already be in a process group, as torchrun's are.

    The environment is named, so that Lightning does not take a lone process in a SLURM job for one rank of many.
    """
    from pytorch_lightning.plugins.environments import LightningEnvironment, TorchElasticEnvironment

    if alone or ranks.world_size() == 1:
        one = [device.index] if device.type == "cuda" else 1
        # Otherwise Lightning's loggers would keep silent in a worker of a sweep that is not the first rank.
        (environment := LightningEnvironment()).set_global_rank(0)
        return {"accelerator": device.type, "devices": one, "plugins": [environment, *plugins]}
    per_node = int(os.environ.get("LOCAL_WORLD_SIZE", ranks.world_size()))
    return {
        "accelerator": device.type,
        "devices": per_node,
        "num_nodes": ranks.world_size() // per_node,
        "strategy": "ddp",
        "plugins": [TorchElasticEnvironment(), *plugins],
    }


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Without Lightning's banners and advice, which would be repeated for every fold."""
    logs = [logging.getLogger(name) for name in ("pytorch_lightning", "lightning_fabric")]
    levels = [log.level for log in logs]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="pytorch_lightning|lightning_fabric")
        for log in logs:
            log.setLevel(logging.WARNING)
        try:
            yield
        finally:
            for log, level in zip(logs, levels, strict=True):
                log.setLevel(level)
