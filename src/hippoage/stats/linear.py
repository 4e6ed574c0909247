"""The voxelwise linear model: effect, t, p and signed z, a chunk of voxels at a time."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special

from hippoage.stats.design import Design
from hippoage.stats.sandwich import welch_df

Tail = Literal["two", "greater", "less"]

_CHUNK_VALUES = 2**18
_ROUNDING = 1e-26  # a sum of squares below this share of the data's own is rounding error


@dataclass(frozen=True, eq=False)
class VoxelFit:
    """One value a voxel; NaN where the maps are constant or not all finite.

    `effect` is the tested variable's coefficient. `z` has the sign of `t` and the same one-sided
    tail area, whichever tail was tested; `p` is for that tail, uncorrected. `df` is one number,
    except in Welch's test.
    """

    effect: NDArray[np.float64]
    t: NDArray[np.float64]
    z: NDArray[np.float64]
    p: NDArray[np.float64]
    df: float | NDArray[np.float64]


def fit_voxels(data: NDArray[Any], design: Design, tail: Tail = "two") -> VoxelFit:
    """Fit `design` to each column of `data`, (rows, voxels), which may be memory-mapped."""
    if data.ndim != 2 or len(data) != len(design):
        raise ValueError(f"data is {data.shape}, but the design needs ({len(design)}, voxels).")
    effect, t, dfs = np.empty((3, data.shape[1]))
    for columns in voxel_chunks(data.shape):
        effect[columns], t[columns], dfs[columns] = _fit_chunk(data[:, columns], design)
    df = design.df if design.welch is None else dfs
    upper = special.stdtr(df, -oriented(t, tail))
    return VoxelFit(effect, t, t_to_z(t, df), upper * (2 if tail == "two" else 1), df)


def oriented(statistic: NDArray[Any], tail: Tail) -> NDArray[Any]:
    """The statistic turned so that large values are evidence in the tested direction."""
    if tail not in get_args(Tail):
        raise ValueError(f"tail is {tail!r}; choose from {get_args(Tail)}.")
    return np.abs(statistic) if tail == "two" else statistic if tail == "greater" else -statistic


def t_to_z(t: ArrayLike, df: float | NDArray[np.float64]) -> NDArray[np.float64]:
    """The z with the same sign and tail area as `t`; finite even where p underflows."""
    size = np.abs(np.atleast_1d(np.asarray(t, dtype=np.float64)))
    tail_area = special.stdtr(df, -size)
    far = tail_area < 1e-290
    log_area = np.log(np.where(far, 1.0, tail_area))
    log_area[far] = _log_far_tail(np.minimum(size[far], 1e150), np.broadcast_to(df, size.shape)[far])
    return np.asarray(np.sign(t) * np.abs(special.ndtri_exp(log_area)).reshape(np.shape(t)))


def quick_z(t: NDArray[Any], df: float | NDArray[Any]) -> NDArray[Any]:
    """`t_to_z` by Hill's (1970) expansion, which is fast enough for every voxel of every permutation."""
    a = df - 0.5
    b, y = 48 * a**2, a * np.log1p(t**2 / df)
    bend = (((-0.4 * y - 3.3) * y - 24) * y - 85.5) / (0.8 * y**2 + 100 + b) + y + 3
    return np.asarray(np.sign(t) * np.minimum((bend / b + 1) * np.sqrt(y), np.abs(t)))


def voxel_chunks(shape: tuple[int, ...]) -> Iterator[slice]:
    """Column ranges of a (rows, voxels) matrix that each hold a bounded number of values."""
    width = max(256, _CHUNK_VALUES // max(shape[0], 1))
    for start in range(0, shape[1], width):
        yield slice(start, min(start + width, shape[1]))


def nuisance_residuals(
    chunk: NDArray[Any], design: Design
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """What the covariates leave of each voxel, and its sum of squares (NaN if untestable)."""
    values = np.array(chunk, dtype=np.float64, order="C")
    total = sum_squares(values)
    untestable = ~np.isfinite(total) | (chunk.max(axis=0) == chunk.min(axis=0))
    values[:, untestable] = 0
    if design.nuisance.shape[1]:
        values -= design.nuisance @ (design.nuisance.T @ values)
    left = sum_squares(values)
    return values, np.where(untestable | (left <= _ROUNDING * total), np.nan, left)


def _fit_chunk(chunk: NDArray[Any], design: Design) -> tuple[NDArray[Any], NDArray[Any], Any]:
    residuals, total = nuisance_residuals(chunk, design)
    direction = design.basis[:, 0]
    score = direction @ residuals
    residuals -= np.outer(direction, score)
    robust = [sum_squares(part.scores @ residuals) for part in design.parts]
    # The floor keeps a perfect fit finite, and carries the NaN of an untestable voxel.
    variances = np.maximum(robust or [sum_squares(residuals) / design.df], _ROUNDING * total)
    t = score / np.sqrt(variances.sum(axis=0))
    df = design.df if design.welch is None else welch_df(variances, [part.df for part in design.parts])
    return np.where(np.isnan(t), np.nan, score / np.linalg.norm(design.residual)), t, df


def sum_squares(values: NDArray[np.float64]) -> NDArray[np.float64]:
    """Each column's sum of squares, without a squared copy."""
    return np.asarray(np.einsum("ij,ij->j", values, values))


def _log_far_tail(t: NDArray[np.float64], df: NDArray[np.float64]) -> NDArray[np.float64]:
    """log P(T > t) from the incomplete beta function's expansion in df / t^2; for t above 30."""
    a, ratio = df / 2, df / t**2
    term, series = np.ones_like(t), np.ones_like(t)
    for k in range(8):
        term = -term * ratio * (0.5 + k) / (a + 1 + k)
        series += term
    front = -a * np.log1p(1 / ratio) + 0.5 * np.log1p(ratio) - np.log(df) - special.betaln(a, 0.5)
    return np.asarray(front + np.log(series))
