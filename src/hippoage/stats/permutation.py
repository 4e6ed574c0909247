"""The permutation engine: null distributions of the largest t, cluster and TFCE score."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, get_args

import numpy as np
from numpy.typing import NDArray
from scipy import special

from hippoage.stats.design import Design
from hippoage.stats.lattice import Lattice
from hippoage.stats.linear import Guard, Tail, fit_voxels, oriented
from hippoage.stats.null_maps import Block, NullMaps, Shuffled, unit_residuals
from hippoage.stats.shuffles import Shuffles
from hippoage.stats.tfce import enhance

Progress = Callable[[Sequence[range]], Iterable[range]]

_VALUES_PER_NODE = 50  # a voxel beyond the threshold, with its edges


@dataclass(frozen=True, eq=False)
class Null:
    """The maximum over the whole mask in each permutation, in the tested direction.

    Attributes:
        max_size: for each threshold of t, the largest cluster in voxels (0 if none).
        flips: whether signs were flipped rather than rows shuffled.
    """

    max_t: NDArray[np.float64] | None
    max_size: dict[float, NDArray[np.int64]]
    max_tfce: NDArray[np.float64] | None
    flips: bool
    n_permutations: int


def permute(
    data: NDArray[Any],
    design: Design,
    inside: NDArray[np.bool_] | None = None,
    *,
    n_permutations: int = 5000,
    seed: int = 0,
    tail: Tail = "two",
    max_t: bool | None = None,
    cluster_thresholds: Sequence[float] = (),
    tfce: bool = False,
    connectivity: int = 26,
    method: Shuffled = "freedman_lane",
    scratch: Path | None = None,
    progress: Progress = iter,
    guard: Guard | None = None,
) -> Null:
    """Recompute the t map of `fit_voxels` under the null hypothesis, many times.

    Without `design.equal_variance` this is the studentised wild bootstrap: the residuals flip sign, and z stands
    in for t, in thresholds and in results.

    Args:
        data: (rows, voxels), the voxels of `inside` in C order; may be memory-mapped.
        inside: (x, y, z) or (channels, x, y, z); needed for clusters and TFCE.
        n_permutations: when there are fewer patterns of signs than this, each is used once.
        max_t: whether to record the largest t; by default, unless only clusters are asked for.
        cluster_thresholds: positive values of t; one set of permutations serves them all.
        method: what is shuffled. "freedman_lane": the maps' residuals on the covariates.
            "smith": the tested variable's residuals, which costs less with many covariates.
            "plain": the tested variable itself. Where rows cannot trade places (see `Shuffles`),
            the maps' residuals always flip sign: flipping the variable's gave too many false positives.
        scratch: the folder for a temporary copy of large `data`; by default the system's.
        progress: wraps the batches, to show progress.
        guard: that of the fit to `data`, if it is at hand.
    """
    thresholds = [float(threshold) for threshold in cluster_thresholds]
    _check(data, design, n_permutations, method, thresholds)
    lattice = lattice_for(data, inside, connectivity) if thresholds or tfce else None
    max_t = (tfce or not thresholds) if max_t is None else max_t
    search = _Search(tail, max_t, thresholds, tfce, lattice)
    shuffles, rng = Shuffles.of(design), np.random.default_rng(seed)
    count, found = shuffles.count(n_permutations), []
    if guard is None and not design.equal_variance:
        guard = fit_voxels(data, design).guard
    with unit_residuals(data, design, scratch) as residuals:
        maps = NullMaps(
            residuals, design, shuffles, "freedman_lane" if shuffles.flips else method, tfce, guard
        )
        step = maps.batch_size(search.kept_values(data.shape[1], design.df))
        for batch in progress([range(count)[at : at + step] for at in range(0, count, step)]):
            found.append(search.maxima(maps.blocks(*shuffles.draw(batch, n_permutations, rng)), len(batch)))
    highest, enhanced, *sizes = np.hstack(found)
    by_threshold = {threshold: row.astype(np.int64) for threshold, row in zip(thresholds, sizes, strict=True)}
    return Null(highest if max_t else None, by_threshold, enhanced if tfce else None, shuffles.flips, count)


@dataclass(frozen=True, eq=False)
class _Search:
    """What is taken from each null map."""

    tail: Tail
    max_t: bool
    thresholds: list[float]
    tfce: bool
    lattice: Lattice | None

    def kept_values(self, n_voxels: int, df: float) -> float:
        """About how many numbers one map holds until its batch is done."""
        share = 2 * special.stdtr(df, -min(self.thresholds, default=np.inf))
        return float(1 + n_voxels * (self.tfce + _VALUES_PER_NODE * share))

    def maxima(self, blocks: Iterable[Block], n: int) -> NDArray[np.float64]:
        """(2 + thresholds, `n` maps): the largest t, TFCE score, and cluster at each threshold."""
        maxima = np.full((2 + len(self.thresholds), n), -np.inf)
        dense, sparse, start = [], [], 0
        for block in blocks:
            if self.max_t:
                maxima[0] = block.largest(self.tail, maxima[0])
            if self.tfce:
                dense.append(directed(block.t(), self.tail))
            if self.thresholds:
                which, voxel, t = block.beyond(min(self.thresholds))
                sparse.append((which, start + voxel, directed(t, self.tail)))
            start += block.score.shape[1]
        if self.lattice and self.tfce:
            maxima[1] = [scores.max() for scores in enhance(np.hstack(dense), self.lattice)]
        if self.lattice and self.thresholds:
            which, voxel, t = map(np.concatenate, zip(*sparse, strict=True))
            maxima[2:] = self.lattice.largest_clusters(which, voxel, t, self.thresholds, n)
        return maxima


def directed(t: NDArray[Any], tail: Tail) -> NDArray[Any]:
    """`t` where it lies in the tested direction, and 0 elsewhere."""
    return np.where(oriented(t, tail) > 0, t, 0)


def lattice_for(data: NDArray[Any], inside: NDArray[np.bool_] | None, connectivity: int) -> Lattice:
    """The neighbours among the columns of `data`."""
    if inside is None or inside.ndim not in (3, 4) or np.count_nonzero(inside) != data.shape[1]:
        raise ValueError(f"Clusters need a 3D or 4D mask of the data's {data.shape[1]} voxels.")
    return Lattice.of(inside, connectivity)


def _check(data: NDArray[Any], design: Design, count: int, method: str, thresholds: list[float]) -> None:
    if data.ndim != 2 or len(data) != len(design) or not data.shape[1]:
        raise ValueError(f"data is {data.shape}, but the design needs ({len(design)}, voxels).")
    if method not in get_args(Shuffled):
        raise ValueError(f"method is {method!r}; choose from {get_args(Shuffled)}.")
    if count < 1:
        raise ValueError("n_permutations must be at least 1.")
    if thresholds and min(thresholds) <= 0:
        raise ValueError("Cluster thresholds must be positive; `tail` chooses the direction.")
