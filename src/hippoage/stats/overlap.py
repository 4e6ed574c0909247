"""How much two sets of voxels overlap."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike, NDArray

TOP_SHARE = 0.2


def dice(a: ArrayLike, b: ArrayLike) -> float:
    """Dice's coefficient, ``2 |A and B| / (|A| + |B|)``.

    Args:
        a: A mask.
        b: Another of the same shape.

    Returns:
        From 0, for no overlap, to 1; NaN when both are empty.

    Raises:
        ValueError: If the shapes differ.

    Example:
        >>> dice([1, 1, 0], [0, 1, 1])
        0.5
    """
    first, second = np.asarray(a, dtype=bool), np.asarray(b, dtype=bool)
    if first.shape != second.shape:
        raise ValueError(f"The masks have different shapes, {first.shape} and {second.shape}.")
    total = int(first.sum()) + int(second.sum())
    return 2 * int((first & second).sum()) / total if total else float("nan")


def chance_dice(size_a: int, size_b: int, n_voxels: int) -> float:
    """The Dice to expect of unrelated sets of these sizes; NaN when both are empty."""
    return 2 * size_a * size_b / (n_voxels * (size_a + size_b)) if size_a + size_b else float("nan")


def top_share(
    values: ArrayLike, share: float = TOP_SHARE, within: ArrayLike | None = None
) -> NDArray[np.bool_]:
    """The highest `share` of the finite values that lie `within`.

    Values tied across the cut are all left out: choosing among them by position would make two
    unrelated maps with flat backgrounds overlap.
    """
    if not 0 < share <= 1:
        raise ValueError(f"share is {share}; it must be above 0 and at most 1.")
    numbers = np.asarray(values, dtype=np.float64)
    eligible = np.isfinite(numbers) & (True if within is None else np.asarray(within, dtype=bool))
    pool = numbers[eligible]
    below = len(pool) - round(share * len(pool))
    return eligible & (numbers > np.partition(pool, below - 1)[below - 1]) if below else eligible
