"""Large matrices kept in a temporary file, so that memory does not grow with the cohort."""

from __future__ import annotations

import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

_IN_MEMORY_VALUES = 2**22


@contextmanager
def spooled(
    parts: Iterable[NDArray[Any]], size: int, folder: Path | None = None
) -> Iterator[NDArray[np.float32]]:
    """`parts`, `size` values in all, end to end as one float32 vector; memory-mapped when large.

    The file has no name, so nothing is left behind even if the process is killed.
    """
    flat = (np.ascontiguousarray(part, dtype=np.float32).ravel() for part in parts)
    if size <= _IN_MEMORY_VALUES:
        yield np.concatenate(list(flat))
        return
    with tempfile.TemporaryFile(dir=folder) as file:
        # Written, not mapped and filled: a full disk then raises an error instead of a signal.
        for part in flat:
            file.write(part.data)
        file.flush()
        yield np.asarray(np.memmap(file, dtype=np.float32, mode="r"))
