"""Signature regions: at each level of t, the clusters too large to be chance (steps 3 to 6)."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from pydantic import Field
from scipy import special

from hippoage.errors import InputError
from hippoage.io.progress import track
from hippoage.stats import Design, infer, label_clusters
from hippoage.stats.corrections import permutation_p
from hippoage.stats.linear import Tail, fit_voxels
from hippoage.stats.null_maps import Shuffled
from hippoage.stats.permutation import permute

Floats = NDArray[np.floating[Any]]
Sign = Literal["positive", "negative", "both"]

_TAILS: dict[str, Tail] = {"positive": "greater", "negative": "less", "both": "two"}
_DIRECTIONS = {"positive": (1,), "negative": (-1,), "both": (1, -1)}
# The engine's own "freedman_lane" shuffles the maps. Here the outcome is the dependent variable,
# so it is the outcome's residuals that move, which the engine knows as Smith's method.
_METHODS: dict[str, Shuffled] = {"freedman_lane": "smith", "plain": "plain"}
# An outcome that was computed from a voxel has an unbounded t there.
_MAX_LEVELS = 200
_LEVEL_COLUMNS = ["level", "clusters", "surviving_clusters", "largest_cluster", "p", "voxels"]


@dataclass(frozen=True, kw_only=True)
class ClusterTest:
    """The levels of t, and the test of cluster size that is made at each.

    Attributes:
        sign: Whether the outcome should rise with the map's value, fall, or do either.
        first_level: The lowest level of t.
        step: The distance between levels.
        permutations: The number of shuffles behind each test.
        shuffle: ``freedman_lane`` shuffles the outcome's residuals on the covariates, and ``plain`` the outcome.
        connectivity: The number of a voxel's neighbours.
        alpha: The family-wise error rate at each level. It is higher over all levels together.

    Raises:
        InputError: If so few permutations cannot give a p of `alpha`.
    """

    sign: Sign = "positive"
    first_level: Annotated[float, Field(gt=0)] = 3.0
    step: Annotated[float, Field(gt=0)] = 1.0
    permutations: Annotated[int, Field(ge=1)] = 10_000
    shuffle: Literal["freedman_lane", "plain"] = "freedman_lane"
    connectivity: Literal[6, 18, 26] = 26
    alpha: Annotated[float, Field(gt=0, lt=1)] = 0.05

    def __post_init__(self) -> None:
        if 1 / (1 + self.permutations) > self.alpha:
            raise InputError(
                f"With permutations={self.permutations}, no p can reach alpha={self.alpha:g}. "
                f"Use at least {int(np.ceil(1 / self.alpha - 1))}."
            )


@dataclass(frozen=True, kw_only=True)
class Signature:
    """The regions that explain an outcome.

    Attributes:
        t: Each voxel's t, in the shape of the mask; NaN where untested.
        level: The highest level at which a voxel's cluster survives, with the sign of its t, and 0 outside the
            signature. Each distinct value is one region.
        levels: A row a tested level: ``p`` is that of its largest cluster, and ``voxels`` the size of its region.
        df: The degrees of freedom of `t`.
        p_safe: That of `confirm_signature`, if it was run.
    """

    t: Floats
    level: Floats
    levels: pd.DataFrame
    df: float
    p_safe: float = np.nan

    @property
    def union(self) -> NDArray[np.bool_]:
        return np.asarray(self.level != 0)

    @property
    def p(self) -> float:
        """One p for "there is a signature": that of the largest cluster at the first level."""
        heights = self.levels["level"].abs()
        return float(min(self.levels["p"][heights == heights.min()], default=1))

    @property
    def regions(self) -> dict[float, NDArray[np.bool_]]:
        """The disjoint masks, by signed level."""
        return {float(level): self.level == level for level in np.unique(self.level[self.union])}


def derive_signature(
    maps: Floats,
    outcome: ArrayLike,
    inside: NDArray[np.bool_],
    covariates: pd.DataFrame | ArrayLike | None = None,
    *,
    test: ClusterTest | None = None,
    groups: ArrayLike | None = None,
    seed: int = 0,
    scratch: Path | None = None,
) -> Signature:
    """Find the regions where the maps explain an outcome beyond the covariates.

    At each level of t, a cluster survives if it is larger than the largest in most permutations. With both signs, each
    cluster has one sign, and is tested against the largest of either.

    Args:
        maps: Shape (people, voxels of `inside`), finite.
        outcome: A number a person.
        inside: The mask, shape (x, y, z) or (channels, x, y, z).
        covariates: A row a person; text columns become indicators.
        test: The levels and the permutations; by default the paper's.
        groups: A value that relatives share. Families are permuted whole.
        seed: Picks the permutations.
        scratch: The folder for a temporary copy of large maps.

    Returns:
        The t map and the regions, which may be none.

    Raises:
        InputError: If the outcome is incomplete, constant or explained by the covariates, or the people are too few.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> memory, maps = rng.normal(size=40), rng.normal(size=(40, 6, 6, 6))
        >>> maps[:, :3, :3, :3] += 2 * memory[:, None, None, None]
        >>> test = ClusterTest(permutations=99)
        >>> signature = derive_signature(maps.reshape(40, -1), memory, np.ones((6, 6, 6), bool), test=test)
        >>> int(signature.union[:3, :3, :3].sum()), signature.p
        (27, 0.01)
    """
    test = test or ClusterTest()
    design = Design.regression(outcome, covariates, groups)
    t = np.full(inside.shape, np.nan)
    t[inside] = fit_voxels(maps, design).t
    heights = {direction: np.nan_to_num(direction * t) for direction in _DIRECTIONS[test.sign]}
    highest = max(height.max() for height in heights.values())
    levels = np.round(test.first_level + test.step * np.arange(_MAX_LEVELS), 6)
    levels = levels[levels <= highest].tolist()
    level_of, records = np.zeros(inside.shape), []
    if levels:
        null = permute(
            maps,
            design,
            inside,
            n_permutations=test.permutations,
            seed=seed,
            scratch=scratch,
            tail=_TAILS[test.sign],
            cluster_thresholds=levels,
            connectivity=test.connectivity,
            method=_METHODS[test.shuffle],
            progress=lambda batches: track(batches, "Permuting the outcome"),
        ).max_size
    for direction, height in heights.items():
        for level in (level for level in levels if level <= height.max()):
            labels = label_clusters(height >= level, test.connectivity)
            sizes = np.bincount(labels.ravel())[1:]
            p = permutation_p(sizes, null[level])
            survives = np.append(False, p <= test.alpha)
            level_of[survives[labels]] = direction * level
            records.append((direction * level, len(sizes), survives.sum(), sizes[0], p[0]))
    rows = [(*record, np.count_nonzero(level_of == record[0])) for record in records]
    return Signature(t=t, level=level_of, levels=pd.DataFrame(rows, columns=_LEVEL_COLUMNS), df=design.df)


def confirm_signature(
    maps: Floats,
    design: Design,
    inside: NDArray[np.bool_],
    test: ClusterTest,
    seed: int = 0,
    scratch: Path | None = None,
) -> float:
    """The p of the largest cluster at the first level, by the test of a `design` with ``equal_variance=False``.

    The published shuffle finds clusters wherever the maps merely vary more in people with an extreme outcome.
    """
    found = infer(
        maps,
        design,
        inside,
        correction="cluster",
        tail=_TAILS[test.sign],
        cluster_p=float(special.stdtr(design.residual_df, -test.first_level)) * len(_DIRECTIONS[test.sign]),
        connectivity=test.connectivity,
        n_permutations=min(test.permutations, round(100 / test.alpha)),
        seed=seed,
        scratch=scratch,
    )
    return float(np.fmin.reduce(found.p_corrected))
