"""A voxelwise test with its correction for many comparisons, and the cautions that go with it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import NDArray
from scipy import special

from hippoage.stats.clusters import label_clusters
from hippoage.stats.corrections import bonferroni, fdr, permutation_p
from hippoage.stats.design import Design
from hippoage.stats.linear import (
    Tail,
    VoxelFit,
    fit_voxels,
    nuisance_residuals,
    oriented,
    voxel_chunks,
    weaker,
)
from hippoage.stats.null_maps import Shuffled
from hippoage.stats.permutation import Null, Progress, directed, lattice_for, permute
from hippoage.stats.shuffles import Shuffles
from hippoage.stats.tfce import enhance

Correction = Literal["fdr", "bonferroni", "max_t", "cluster", "tfce", "none"]
PERMUTED = ("max_t", "cluster", "tfce")
# Normal values have a kurtosis of 3. Far above it, a few people decide a voxel's t.
_HEAVY_KURTOSIS = 10
_FEW_DF = 4


@dataclass(frozen=True, eq=False)
class Inference:
    """A voxelwise test after its correction. Arrays are (voxels,).

    Attributes:
        fit: The effects and their uncorrected statistics.
        p_corrected: Under cluster correction, that of the voxel's cluster. NaN where nothing was tested.
        significant: Where `p_corrected` is at most alpha.
        null: The largest statistic of each permutation, if any were made.
    """

    fit: VoxelFit
    p_corrected: NDArray[np.float64]
    significant: NDArray[np.bool_]
    null: Null | None = None

    @property
    def z_thresholded(self) -> NDArray[np.float64]:
        """z where significant, 0 elsewhere."""
        return np.where(self.significant, self.fit.z, 0.0)


def infer(
    data: NDArray[Any],
    design: Design,
    inside: NDArray[np.bool_] | None = None,
    *,
    correction: Correction = "fdr",
    alpha: float = 0.05,
    tail: Tail = "two",
    cluster_p: float = 0.001,
    connectivity: int = 26,
    n_permutations: int = 5000,
    seed: int = 0,
    method: Shuffled = "freedman_lane",
    scratch: Path | None = None,
    progress: Progress = iter,
) -> Inference:
    """Test `design` at every voxel, and correct for the many tests.

    Args:
        data: The maps, (rows, voxels); may be memory-mapped.
        design: What is tested. Build it with ``equal_variance=False`` for the safe test.
        inside: The mask whose voxels, in C order, are the columns of `data`: (x, y, z) or (channels, x, y, z).
            Clusters and TFCE need it.
        correction: "fdr", "bonferroni", "none", or by permutation "max_t", "cluster" or "tfce".
        alpha: The largest corrected p that is significant.
        tail: "two", "greater" or "less".
        cluster_p: Clusters form where the uncorrected p is at most this.
        connectivity: Voxels touch by a face (6), also an edge (18), or also a corner (26).
        n_permutations: When there are fewer patterns of signs than this, each is used once.
        seed: Of the permutations.
        method: What is shuffled under equal variances: "freedman_lane", "smith" or "plain".
        scratch: The folder for a temporary copy of large `data`; by default the system's.
        progress: Wraps the batches of permutations, to show progress.

    Returns:
        The fit, the corrected p values and the significant voxels.

    Raises:
        ValueError: If shapes do not agree, or a choice is unknown.

    Example:
        >>> maps, patient = np.random.default_rng(0).normal(size=(60, 100)), np.arange(60) < 20
        >>> maps[patient, 7] += 3
        >>> result = infer(maps, Design.regression(patient, equal_variance=False), correction="max_t")
        >>> np.flatnonzero(result.significant).tolist()
        [7]
    """
    if correction not in get_args(Correction):
        raise ValueError(f"correction is {correction!r}; choose from {get_args(Correction)}.")
    fit = fit_voxels(data, design, tail)
    statistic, df = fit.t, design.df
    if fit.guard is not None:
        # Its degrees of freedom vary, so it is permuted as z. That is approximated, alike here and there.
        statistic, df = weaker(fit.safe_z, fit.guard.quick_z(fit.t, fit.df)), np.inf
    t = directed(statistic, tail)
    run = partial(
        permute,
        data,
        design,
        inside,
        n_permutations=n_permutations,
        seed=seed,
        tail=tail,
        connectivity=connectivity,
        method=method,
        scratch=scratch,
        progress=progress,
        guard=fit.guard,
    )
    null = None
    if correction == "max_t":
        null = run()
        # Null maps are float32. On this bounded scale a tie with the observed map stays a tie.
        observed = _bounded(oriented(statistic, tail), df) - 1e-5
        p = permutation_p(observed, _bounded(np.asarray(null.max_t), df))
    elif correction == "cluster":
        threshold = -float(special.stdtrit(df, cluster_p / (2 if tail == "two" else 1)))
        null = run(cluster_thresholds=[threshold])
        signs = np.where(np.abs(t) >= threshold, np.sign(t), 0)
        sizes = _cluster_sizes(signs, np.asarray(inside, dtype=bool), connectivity)
        p = permutation_p(sizes, null.max_size[threshold])
    elif correction == "tfce":
        null = run(tfce=True)
        scores = next(enhance(t[None], lattice_for(data, inside, connectivity)))
        p = permutation_p(scores * (1 - 1e-4), np.asarray(null.max_tfce))
    else:
        p = {"fdr": fdr, "bonferroni": bonferroni}.get(correction, np.asarray)(fit.safe_p)
    p = np.where(np.isnan(fit.t), np.nan, p)
    return Inference(fit, p, p <= alpha, null)


def _bounded(t: NDArray[np.float64], df: float) -> NDArray[np.float64]:
    return np.asarray(t / np.sqrt(min(df, 100) + t**2))


def _cluster_sizes(signs: NDArray[Any], inside: NDArray[np.bool_], connectivity: int) -> NDArray[np.intp]:
    """For each voxel the size of its cluster, 0 if it is in none."""
    volume = np.zeros(inside.shape, dtype=np.int8)
    volume[inside] = signs
    labels = label_clusters(volume, connectivity)[inside]
    return np.where(labels > 0, np.bincount(labels)[labels], 0)


def cautions(
    data: NDArray[Any], design: Design, inference: Inference, alpha: float, tail: Tail
) -> Iterator[str]:
    """What a reader must know before trusting `inference`, in plain sentences; none when all is well."""
    if not design.has_intercept and data.min() >= 0:
        yield (
            "No map has a negative value, so their mean is above zero whatever they show. "
            "Test signed maps, or a difference between groups or conditions."
        )
    if design.sandwich is not None and design.df < _FEW_DF:
        yield (
            f"The test rests on few independent people or families ({design.df:.1f} degrees of freedom). "
            "It has little power, and its p values are approximate."
        )
    if inference.null is not None:
        if (smallest := Shuffles.of(design).smallest_p(design.tested, tail == "two")) > alpha:
            yield (
                f"With so few people, no p can be below {smallest:.2g}. "
                f"Finding nothing at {alpha:g} says nothing about the effect."
            )
    elif design.equal_variance and (heavy := _heavy_tailed(data, design, inference.significant)):
        yield (
            f"In {heavy:,} of the {inference.significant.sum():,} significant voxels a few maps lie far from "
            "the rest, so p values that assume normal errors may be too small there. "
            "Confirm them with equal_variance=false."
        )


def _heavy_tailed(data: NDArray[Any], design: Design, significant: NDArray[np.bool_]) -> int:
    """How many significant voxels have heavy tails, if they are over a twentieth of them."""
    count, direction = 0, design.basis[:, 0]
    for columns in voxel_chunks(data.shape):
        if significant[columns].any():
            residuals = nuisance_residuals(data[:, columns][:, significant[columns]], design)[0]
            squares = (residuals - np.outer(direction, direction @ residuals)) ** 2
            count += int(((squares**2).mean(axis=0) > _HEAVY_KURTOSIS * squares.mean(axis=0) ** 2).sum())
    return count if count > 0.05 * significant.sum() else 0
