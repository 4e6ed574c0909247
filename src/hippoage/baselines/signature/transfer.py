"""How well regions explain an outcome in a target cohort, and how alike two t maps are."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy import special

from hippoage.baselines.signature.regions import Floats
from hippoage.stats.design import encode

_RANK_TOLERANCE = 1e-7  # the maps are stored in single precision


@dataclass(frozen=True, kw_only=True)
class RegionModel:
    """``outcome ~ 1 + region means + covariates``, fitted in one cohort.

    ``gain`` is ``adjusted_r2 - covariates_r2``, and ``p_gain`` the F test of the regions. Both
    mean what they seem only if these people had no part in choosing the regions.
    """

    n: int
    n_regions: int
    adjusted_r2: float
    covariates_r2: float
    gain: float
    p_gain: float


def region_means(maps: Floats, inside: NDArray[np.bool_], regions: Iterable[NDArray[np.bool_]]) -> Floats:
    """(people, regions) means of ``maps`` (people, voxels of ``inside``).

    A region is averaged over its part within ``inside``, and left out if it has none.
    """
    members = [columns for region in regions if len(columns := np.flatnonzero(region[inside]))]
    means = [[row[columns].mean(dtype=np.float64) for columns in members] for row in maps]
    return np.array(means).reshape(len(maps), len(members))


def fit_regions(
    means: Floats, outcome: ArrayLike, covariates: pd.DataFrame | ArrayLike | None = None
) -> RegionModel:
    """Refit the coefficients here: only the masks travel. With no region, the covariates remain."""
    y = np.asarray(outcome, dtype=float)
    fixed = encode(covariates, len(y))
    base_left, base_df = _unexplained(fixed, y)
    left, df = _unexplained(np.column_stack([fixed, means]), y)
    base, full = (
        1 - share * (len(y) - 1) / n if n > 0 else np.nan for share, n in ((base_left, base_df), (left, df))
    )
    p = np.nan
    if base_df > df > 0:
        p = special.betainc(df / 2, (base_df - df) / 2, min(left / base_left, 1))
    return RegionModel(
        n=len(y),
        n_regions=means.shape[1],
        adjusted_r2=full,
        covariates_r2=base,
        gain=full - base,
        p_gain=float(p),
    )


def eta_squared(a: Floats, b: Floats) -> float:
    """Similarity of two maps where both are finite: 1 if equal, about 0.5 if unrelated."""
    both = np.isfinite(a) & np.isfinite(b)
    pair = np.array([a[both], b[both]], dtype=float)
    total = ((pair - pair.mean()) ** 2).sum() if both.any() else 0
    return float(1 - ((pair - pair.mean(axis=0)) ** 2).sum() / total) if total else float("nan")


def _unexplained(predictors: Floats, y: Floats) -> tuple[float, int]:
    """1 - R², and the residual degrees of freedom by the design's rank."""
    y = y - y.mean()
    varying = predictors[:, np.ptp(predictors, axis=0) > 0]
    standard = (varying - varying.mean(axis=0)) / varying.std(axis=0)
    weights, _, rank, _ = np.linalg.lstsq(standard, y, rcond=_RANK_TOLERANCE)
    residual = y - standard @ weights
    return float(residual @ residual / (y @ y)), len(y) - 1 - int(rank)
