"""The age share: which part of a year of predicted ageing each voxel supplies.

It is the slope of a voxel's signed saliency on age, within folds. As each scan's map adds up to its prediction less
a constant, the shares add up to the slope of predicted on true age, and variation that is unrelated to age averages out.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hippoage.io.mask import Mask
from hippoage.stats import Design
from hippoage.stats.linear import Effect, estimate, fit_voxels
from hippoage.stats.regions import Regions, infer_by_region

ELSEWHERE = "(in no region)"


@dataclass(frozen=True, eq=False)
class AgeShare:
    """Years of prediction for each year of age, or for each unit of another target.

    Intervals are 95%, for one voxel or region at a time. They allow for related scans, and take the trained networks
    as fixed.

    Attributes:
        share: Each voxel's, (x, y, z) in RAS order, and 0 outside the brain.
        lower: The lower end of its interval.
        upper: The upper end.
        total: The sum over the brain.
        regions: The sum over each region of an atlas, largest first, if one was given.
    """

    share: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    total: Effect
    regions: pd.DataFrame | None = None


def share_design(observed: np.ndarray, fold: np.ndarray, groups: np.ndarray) -> Design:
    """``map ~ age + fold``; each fold's maps are measured from its own training scans."""
    return Design.regression(observed, pd.DataFrame({"fold": fold.astype(str)}), groups, equal_variance=False)


def fit_share(values: np.ndarray, design: Design, mask: Mask, regions: Regions | None = None) -> AgeShare:
    """The age share of signed maps, (scans, voxels of `mask`)."""
    fit = fit_voxels(values, design)
    share, lower, upper = mask.unmask(np.nan_to_num([fit.effect, *fit.interval]).astype(np.float32))
    total = estimate(np.array([row.sum(dtype=np.float64) for row in values]), design)
    table = _by_region(values, design, mask, regions) if regions and regions.voxels else None
    return AgeShare(share, lower, upper, total, table)


def _by_region(values: np.ndarray, design: Design, mask: Mask, regions: Regions) -> pd.DataFrame:
    rest = np.setdiff1d(np.arange(mask.n_voxels), np.concatenate(list(regions.voxels.values())))
    table = infer_by_region(values, design, [*regions.voxels.items(), *[(ELSEWHERE, rest)] * (len(rest) > 0)])
    sums = (
        table[["effect", "lower", "upper"]].mul(table["n_voxels"], axis=0).rename(columns={"effect": "share"})
    )
    per_litre = table["effect"] * 1e6 / np.prod(mask.grid.voxel_mm)
    parts = (
        table[["region", "n_voxels"]],
        sums,
        per_litre.rename("share_per_litre"),
        table[["p", "p_corrected"]],
    )
    return pd.concat(parts, axis=1).sort_values("share", ascending=False, ignore_index=True)
