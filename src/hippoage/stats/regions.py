"""An atlas's regions among a mask's voxels, and tests of their means."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hippoage.io.atlas import Atlas
from hippoage.io.mask import Mask
from hippoage.stats.design import Design
from hippoage.stats.inference import PERMUTED, Correction, infer

RegionUnions = Mapping[str, Sequence[str | int]]


@dataclass(frozen=True, eq=False)
class Regions:
    """Each region's positions among a mask's voxels. Regions with none are only named, in `outside`."""

    voxels: dict[str, np.ndarray]
    outside: tuple[str, ...]

    @classmethod
    def of(cls, atlas: Atlas, mask: Mask, selection: RegionUnions | None = None) -> Regions:
        """Every region of `atlas`, which is on the mask's grid, or the unions named in `selection`."""
        if selection:
            found = {name: mask.apply(atlas.select(parts)).nonzero()[0] for name, parts in selection.items()}
        else:
            labels, names = mask.apply(atlas.labels), list(atlas.names.values())
            found = {
                name if names.count(name) == 1 else f"{name} ({label})": np.flatnonzero(labels == label)
                for label, name in atlas.names.items()
            }
        return cls(
            {name: voxels for name, voxels in found.items() if len(voxels)},
            tuple(name for name, voxels in found.items() if not len(voxels)),
        )

    def means(self, values: np.ndarray) -> np.ndarray:
        """(voxels,) to (regions,)."""
        return np.array([values[voxels].mean(dtype=np.float64) for voxels in self.voxels.values()])


def joined(atlas: Atlas, unions: RegionUnions | None) -> Atlas:
    """An atlas of the `unions`, if there are any. Where they overlap, the first has the voxel."""
    if not unions:
        return atlas
    labels = np.select([atlas.select(parts) for parts in unions.values()], range(1, len(unions) + 1))
    return Atlas(labels.astype(np.int32), atlas.grid, dict(enumerate(unions, 1)))


def infer_by_region(
    data: np.ndarray,
    design: Design,
    regions: Sequence[tuple[str, np.ndarray]],
    *,
    correction: Correction = "fdr",
    **options: Any,
) -> pd.DataFrame:
    """Test each region's mean, and correct over the regions.

    Args:
        data: The maps, (rows, voxels).
        design: What is tested.
        regions: At least one name, with its columns of `data`.
        correction: As in `infer`. Regions form no clusters, so every correction by permutation is "max_t".
        options: The other keywords of `infer`.

    Returns:
        A row a region: the effect in the maps' units with its 95% interval, t, and p before and after correction.
    """
    complete = np.isfinite(data.sum(axis=0))
    # A row that lacks any voxel has no mean, so voxels with gaps are left out where most have none.
    regions = [(name, own[complete[own]] if complete[own].mean() > 0.5 else own) for name, own in regions]
    sizes = np.array([len(own) for _, own in regions])
    members, starts = np.concatenate([own for _, own in regions]), np.cumsum(sizes) - sizes
    means = np.array([np.add.reduceat(row[members], starts, dtype=np.float64) / sizes for row in data])
    found = infer(means, design, correction="max_t" if correction in PERMUTED else correction, **options)
    fit = found.fit
    return pd.DataFrame(
        {
            "region": [name for name, _ in regions],
            "n_voxels": sizes,
            "effect": fit.effect,
            "lower": fit.interval[0],
            "upper": fit.interval[1],
            "t": fit.t,
            "df": fit.df,
            "p": fit.safe_p,
            "p_corrected": found.p_corrected,
            "significant": found.significant,
        }
    )
