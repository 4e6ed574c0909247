"""Work shared among the processes of one launch. With one process, each call does the plain thing."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import numpy as np
import torch.distributed as dist

T = TypeVar("T")
_alone = ContextVar("alone", default=False)


@contextmanager
def alone() -> Iterator[None]:
    """Inside, this process works as if there were no others."""
    token = _alone.set(True)
    try:
        yield
    finally:
        _alone.reset(token)


def world_size() -> int:
    return dist.get_world_size() if dist.is_available() and dist.is_initialized() and not _alone.get() else 1


def rank() -> int:
    return dist.get_rank() if world_size() > 1 else 0


def share(rows: np.ndarray) -> np.ndarray:
    """This rank's run of `rows`. The runs are in rank order, and no row is repeated to even them out."""
    return np.array_split(rows, world_size())[rank()]


def gather(value: T) -> list[T]:
    """Every rank's `value`, in rank order, on every rank."""
    if world_size() == 1:
        return [value]
    values: list[Any] = [None] * world_size()
    dist.all_gather_object(values, value)
    return values


def on_first(work: Callable[[], T]) -> T:
    """Do `work` on rank 0 alone. Every rank gets its result, or its exception."""
    if world_size() == 1:
        return work()
    outcome: list[Any] = [None, None]
    if rank() == 0:
        try:
            outcome[0] = work()
        except Exception as error:
            outcome[1] = error
    dist.broadcast_object_list(outcome, src=0)
    if outcome[1] is not None:
        raise outcome[1]
    return outcome[0]


def first_then_all(work: Callable[[], T]) -> T:
    """Do `work` on rank 0, then on the others, which find what it has cached."""
    results: list[T] = []
    on_first(lambda: results.append(work()))
    return results[0] if results else work()
