"""The winning model in each voxel, without specks."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hippoage.firstlevel.regressors import Floats
from hippoage.stats import label_clusters


@dataclass(frozen=True)
class SelectedModels:
    """Volumes that are -1 outside the mask, and where no model forms a large enough cluster."""

    index: NDArray[np.intp]
    rank: NDArray[np.intp]
    """0 where the selected model is the most frequent one, 1 where it is the next, and so on."""


def selected_models(frequency: Floats, extent: int = 10) -> SelectedModels:
    """Select from (models, x, y, z), which is NaN outside the mask.

    Voxels in clusters (18-connected) below ``extent`` move on to their next model, all
    together, until no small cluster is left.
    """
    inside = np.isfinite(frequency).all(axis=0)
    ranking = np.argsort(-frequency[:, inside], axis=0, kind="stable")
    ranking = np.vstack([ranking, np.full(ranking.shape[1], -1)])
    voxels = np.arange(ranking.shape[1])
    place = np.zeros_like(voxels)
    index, rank = np.full((2, *inside.shape), -1)
    while True:
        index[inside] = ranking[place, voxels]
        large = label_clusters(index + 1, connectivity=18, min_size=extent) > 0
        small = (~large & (index >= 0))[inside]
        if not small.any():
            break
        place += small
    rank[inside] = np.where(place < len(frequency), place, -1)
    return SelectedModels(index, rank)
