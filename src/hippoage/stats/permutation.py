"""The permutation engine: null distributions of the largest t, cluster and TFCE score."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, get_args

import numpy as np
from numpy.typing import NDArray

from hippoage.stats.design import Design
from hippoage.stats.lattice import Lattice
from hippoage.stats.linear import Tail, oriented
from hippoage.stats.null_maps import Method, NullMaps, unit_residuals
from hippoage.stats.shuffles import Shuffles
from hippoage.stats.tfce import enhance

Progress = Callable[[Sequence[range]], Iterable[range]]


@dataclass(frozen=True, eq=False)
class Null:
    """The maximum over the whole mask in each permutation, in the tested direction.

    Attributes:
        max_size: for each threshold of t, the largest cluster in voxels (0 if none).
        flips: whether signs were flipped rather than rows shuffled.
    """

    max_t: NDArray[np.float64]
    max_size: dict[float, NDArray[np.int64]]
    max_tfce: NDArray[np.float64] | None
    flips: bool


def permute(
    data: NDArray[Any],
    design: Design,
    inside: NDArray[np.bool_] | None = None,
    *,
    n_permutations: int = 5000,
    seed: int = 0,
    tail: Tail = "two",
    cluster_thresholds: Sequence[float] = (),
    tfce: bool = False,
    connectivity: int = 26,
    method: Method = "freedman_lane",
    scratch: Path | None = None,
    progress: Progress = iter,
) -> Null:
    """Recompute the t map of `fit_voxels` under the null hypothesis, many times.

    Args:
        data: (rows, voxels), the voxels of `inside` in C order; may be memory-mapped.
        inside: (x, y, z) or (channels, x, y, z); needed for clusters and TFCE.
        n_permutations: when there are fewer patterns of signs than this, each is used once.
        cluster_thresholds: positive values of t; one set of permutations serves them all.
        method: what is shuffled. "freedman_lane": the maps' residuals on the covariates.
            "smith": the tested variable's residuals, which costs less with many covariates.
            "plain": the tested variable itself. A one-sample test always flips residuals.
        scratch: the folder for a temporary copy of large `data`; by default the system's.
        progress: wraps the batches, to show progress.
    """
    thresholds = [float(threshold) for threshold in cluster_thresholds]
    _check(data, design, n_permutations, method, thresholds)
    lattice = lattice_for(data, inside, connectivity) if thresholds or tfce else None
    shuffles, rng = Shuffles.of(design), np.random.default_rng(seed)
    count = shuffles.count(n_permutations)
    max_t, max_tfce = np.zeros((2, count))
    sizes = np.zeros((len(thresholds), count), dtype=np.int64)
    with unit_residuals(data, design, scratch) as residuals:
        null = NullMaps(residuals, design, shuffles, method if design.has_intercept else "freedman_lane")
        step = null.batch_size
        for batch in progress([range(count)[at : at + step] for at in range(0, count, step)]):
            maps = null.t_maps(*shuffles.draw(batch, n_permutations, rng))
            heights = oriented(maps, tail)
            max_t[batch] = heights.max(axis=1)
            if lattice and thresholds:
                sizes[:, batch] = lattice.largest_clusters(maps, heights, thresholds)
            if lattice and tfce:
                max_tfce[batch] = enhance(np.where(heights > 0, maps, 0), lattice).max(axis=1)
    by_threshold = dict(zip(thresholds, sizes, strict=True))
    return Null(max_t, by_threshold, max_tfce if tfce else None, shuffles.flips)


def lattice_for(data: NDArray[Any], inside: NDArray[np.bool_] | None, connectivity: int) -> Lattice:
    """The neighbours among the columns of `data`."""
    if inside is None or inside.ndim not in (3, 4) or np.count_nonzero(inside) != data.shape[1]:
        raise ValueError(f"Clusters need a 3D or 4D mask of the data's {data.shape[1]} voxels.")
    return Lattice.of(inside, connectivity)


def _check(data: NDArray[Any], design: Design, count: int, method: str, thresholds: list[float]) -> None:
    if data.ndim != 2 or len(data) != len(design) or not data.shape[1]:
        raise ValueError(f"data is {data.shape}, but the design needs ({len(design)}, voxels).")
    if method not in get_args(Method):
        raise ValueError(f"method is {method!r}; choose from {get_args(Method)}.")
    if count < 1:
        raise ValueError("n_permutations must be at least 1.")
    if thresholds and min(thresholds) <= 0:
        raise ValueError("Cluster thresholds must be positive; `tail` chooses the direction.")
