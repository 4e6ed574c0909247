"""The linear model: effect, t, p and signed z, a chunk of voxels at a time.

Without `Design.equal_variance`, t has a robust standard error (Welch's, HC2 or CR2). That allows for any
spread, but far out in the tail, where a correction for many voxels looks, its p is too small when the values
are skewed or a few rows carry the variance. The `Guard` makes such a test safe.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special

from hippoage.stats.design import Design
from hippoage.stats.sandwich import welch_df

Tail = Literal["two", "greater", "less"]

_CHUNK_VALUES = 2**18
_ROUNDING = 1e-26  # a sum of squares below this share of the data's own is rounding error
_FEW_VOXELS = 20  # so few cannot show that rows are alike in spread
# A sample shows least of its skew just when that misleads t. This factor holds benchmarks/error_rates.py's rates.
_UNSEEN_SKEW = 3


@dataclass(frozen=True, eq=False)
class Guard:
    """What a robust t is held to. One voxel says little about the shape of its errors, so all are drawn on.

    Attributes:
        skew: (2, voxels) the lowest and highest likely skewness of the estimate. A sample that missed the long
            tail is off in the other direction and has too small a variance, so t is shrunk on that side.
        ordinary: t under equal variances, which must be significant too (Angrist and Pischke, 2009, ch. 8).
            None where rows are related, as that t then means nothing.
        ordinary_df: Its degrees of freedom.
        unlike: From 0 to 1, how far the robust and the ordinary variances differ beyond chance. Where they do
            not, the ordinary test is sound, and the robust t gets its degrees of freedom, which saves power.
        slack: There the robust t is also multiplied by this, which forgives one SD of its variance's noise.
    """

    skew: NDArray[np.float64]
    ordinary: NDArray[np.float64] | None
    ordinary_df: float
    unlike: float = 1.0
    slack: float = 1.0

    def degrees(self, df: Any) -> Any:
        """The degrees of freedom to use for a robust t that has `df` of its own."""
        return 1 / (self.unlike / df + (1 - self.unlike) / self.ordinary_df)

    def quick_z(self, t: NDArray[Any], df: Any) -> NDArray[Any]:
        """A robust t as z, for maps whose signs were flipped, and which therefore have no skew."""
        return quick_z(t * self.slack, np.asarray(self.degrees(df), dtype=t.dtype))

    def shrunk(self, t: NDArray[Any], *, undo: bool = False) -> NDArray[np.float64]:
        """`t` less the part that skew can explain, in the manner of Hall (1992)."""
        bend = np.maximum(np.where(t > 0, -self.skew[0], self.skew[1]), 1e-12)
        return np.asarray(np.sign(t) * (np.expm1 if undo else np.log1p)(bend * np.abs(t)) / bend)


@dataclass(frozen=True, eq=False)
class VoxelFit:
    """A linear model at each voxel. Arrays are (voxels,), and NaN where the maps are constant or not all finite.

    Attributes:
        effect: The tested variable's coefficient, in the maps' units for each of its own.
        t: The effect over its standard error.
        z: The normal deviate with the sign and one-sided tail area of `t`, whichever tail was tested.
        p: The uncorrected p value of `t` in the tested `tail`. Decide by `safe_p`.
        df: The degrees of freedom of `t`: one number, except in Welch's test.
        guard: What `safe_z` and `safe_p` allow for. Under equal variances there is none, and they are `z` and `p`.
        tail: The direction that was tested.
    """

    effect: NDArray[np.float64]
    t: NDArray[np.float64]
    z: NDArray[np.float64]
    p: NDArray[np.float64]
    df: float | NDArray[np.float64]
    guard: Guard | None = None
    tail: Tail = "two"

    @cached_property
    def safe_z(self) -> NDArray[np.float64]:
        """`z`, made smaller where skew or a few rows would make it too large."""
        if (guard := self.guard) is None:
            return self.z
        z = t_to_z(guard.shrunk(self.t) * guard.slack, guard.degrees(self.df))
        return z if guard.ordinary is None else weaker(z, t_to_z(guard.ordinary, guard.ordinary_df))

    @property
    def safe_p(self) -> NDArray[np.float64]:
        """The uncorrected p value of `safe_z`."""
        upper = special.ndtr(-oriented(self.safe_z, self.tail))
        return self.p if self.guard is None else upper * (2 if self.tail == "two" else 1)

    @property
    def interval(self) -> NDArray[np.float64]:
        """(2, voxels): the 95% confidence interval of the effect, from the same test as `safe_p`."""
        guard, sides = self.guard, np.array([[1.0], [-1.0]])
        critical = sides * special.stdtrit(guard.degrees(self.df) if guard else self.df, 0.975)
        with np.errstate(invalid="ignore", over="ignore"):
            critical = guard.shrunk(critical / guard.slack, undo=True) if guard else critical
            margin = np.abs(critical * self.effect / self.t)
            if guard and guard.ordinary is not None:
                ordinary = special.stdtrit(guard.ordinary_df, 0.975) * self.effect / guard.ordinary
                margin = np.maximum(margin, ordinary)
        return np.asarray(self.effect - sides * margin)


@dataclass(frozen=True)
class Effect:
    """A coefficient, its 95% confidence interval and its two-sided test."""

    effect: float
    lower: float
    upper: float
    t: float
    df: float
    p: float


def estimate(values: NDArray[Any], design: Design) -> Effect:
    """Fit `design` to one value a row. All is NaN if the covariates leave nothing to explain."""
    fit = fit_voxels(np.asarray(values)[:, None], design)
    numbers = fit.effect, *fit.interval, fit.t, np.ravel(fit.df), fit.safe_p
    return Effect(*(float(one[0]) for one in numbers))


def fit_voxels(data: NDArray[Any], design: Design, tail: Tail = "two") -> VoxelFit:
    """Fit `design` to each column of `data`, (rows, voxels), which may be memory-mapped."""
    if len(data.shape) != 2 or data.shape[0] != len(design):
        raise ValueError(f"data is {data.shape}, but the design needs ({len(design)}, voxels).")
    effect, t, dfs, ordinary = np.empty((4, data.shape[1]))
    for columns in voxel_chunks(data.shape):
        residuals, total = nuisance_residuals(data[:, columns], design)
        effect[columns], t[columns], dfs[columns], ordinary[columns] = t_values(residuals, total, design)
        if design.min_coverage < 1:
            filled = _filled(data[:, columns], design.basis, design.min_coverage)
            effect[columns] = design.residual @ filled / (design.residual @ design.residual)
    df = design.df if design.welch is None else dfs
    p = special.stdtr(df, -oriented(t, tail)) * (2 if tail == "two" else 1)
    guard = None if design.equal_variance or np.isnan(t).all() else _guard(data, design, t, ordinary)
    return VoxelFit(np.where(np.isnan(t), np.nan, effect), t, t_to_z(t, df), p, df, guard, tail)


def t_values(residuals: NDArray[Any], total: NDArray[Any], design: Design) -> tuple[Any, Any, Any, Any]:
    """The effect, t, its degrees of freedom, and t under equal variances, from `nuisance_residuals`.

    `residuals` become those of the whole model.
    """
    direction = design.basis[:, 0]
    score = direction @ residuals
    residuals -= np.outer(direction, score)
    # The floor keeps a perfect fit finite, and carries the NaN of an untestable voxel.
    floor = _ROUNDING * total
    ordinary = np.maximum(sum_squares(residuals) / design.residual_df, floor)
    variances = np.maximum(
        [sum_squares(part.scores @ residuals) for part in design.parts] or [ordinary], floor
    )
    df = design.df if design.welch is None else welch_df(variances, [part.df for part in design.parts])
    t = score / np.sqrt(variances.sum(axis=0))
    return score / np.linalg.norm(design.residual), t, df, score / np.sqrt(ordinary)


def weaker(first: NDArray[Any], second: NDArray[Any]) -> NDArray[Any]:
    """Of two statistics with one sign, the one nearer to zero."""
    return np.asarray(np.copysign(np.minimum(np.abs(first), np.abs(second)), first))


def _guard(data: NDArray[Any], design: Design, t: NDArray[Any], ordinary: NDArray[Any]) -> Guard:
    df, tested = design.residual_df, np.flatnonzero(np.isfinite(t))
    guard = Guard(_skew(data, design, tested), None if design.related else ordinary, df)
    # The variance of the ratio of the two variances, if errors are normal and alike.
    chance = 2 * (df / design.df - 1) / (df + 2)
    if design.related or chance < 1e-9:
        return guard
    ratios = np.square(ordinary[np.abs(t) > 0] / t[np.abs(t) > 0])
    unlike = min(max(np.square(ratios - 1).sum() / chance - len(tested), _FEW_VOXELS) / len(tested), 1)
    return replace(guard, unlike=unlike, slack=(1 + (1 - unlike) * chance**0.5) ** 0.5)


def _skew(data: NDArray[Any], design: Design, tested: NDArray[np.intp]) -> NDArray[np.float64]:
    """`Guard.skew`: the skewness pooled over voxels, and each voxel's own, as far as voxels differ beyond chance."""
    assert design.sandwich is not None
    weights, direction = design.sandwich.scores, design.basis[:, 0]

    def parts(columns: Any) -> NDArray[np.float64]:
        """(families, voxels): each family's part in the estimate, for residuals of length 1."""
        residuals = nuisance_residuals(data[:, columns], design)[0]
        residuals -= np.outer(direction, direction @ residuals)
        return np.asarray(weights @ residuals / np.sqrt(sum_squares(residuals) + 1e-300))

    sample = parts(tested[:: len(list(voxel_chunks((len(data), len(tested)))))])
    variances = np.square(sample).mean(axis=1) + 1e-60
    pooled = (np.square(sample) * sample).sum(axis=0).mean() / variances.sum() ** 1.5
    # Families' parts are brought to one size and sign, so that every family tells of the errors' skewness.
    signs, errors = weights.sum(axis=1) / (abs(weights).sum(axis=1) + 1e-30), np.empty(data.shape[1])
    for columns in voxel_chunks(data.shape):
        units = parts(columns) / np.sqrt(variances)[:, None]
        squares = np.square(units)
        errors[columns] = signs @ (squares * units) / len(signs) / (squares.mean(axis=0) + 1e-30) ** 1.5
    real = max(1 - 6 / len(signs) / (errors[tested].var() + 1e-30), 0)
    imbalance = signs @ (variances / variances.sum()) ** 1.5
    own = pooled + _UNSEEN_SKEW * real * imbalance * (errors - errors[tested].mean())
    return np.array([np.minimum(own, pooled), np.maximum(own, pooled)])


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
    if design.min_coverage < 1:
        chunk = _filled(chunk, design.nuisance, design.min_coverage)
    values = np.array(chunk, dtype=np.float64, order="C")
    total = sum_squares(values)
    untestable = ~np.isfinite(total) | (chunk.max(axis=0) == chunk.min(axis=0))
    values[:, untestable] = 0
    if design.nuisance.shape[1]:
        values -= design.nuisance @ (design.nuisance.T @ values)
    left = sum_squares(values)
    return values, np.where(untestable | (left <= _ROUNDING * total), np.nan, left)


def _filled(chunk: NDArray[Any], basis: NDArray[np.float64], min_coverage: float) -> NDArray[np.float64]:
    """`chunk` with each NaN replaced by what `basis` predicts from the voxel's other rows, if they are enough.

    Filled from the covariates, a row has no residual, and so adds nothing to a robust test or to its null.
    Filled from the whole design, it leaves the effect that of the other rows.
    """
    values, known = np.array(chunk, dtype=np.float64), np.isfinite(chunk)
    columns = ~known.all(axis=0) & (known.mean(axis=0) >= min_coverage - 1e-9)
    known, terms = known[:, columns], basis.shape[1]
    given = np.where(known, values[:, columns], 0)
    products = np.einsum("ij,ik->ijk", basis, basis).reshape(len(basis), terms**2)
    grams = (known.T @ products).reshape(known.shape[1], terms, terms) + 1e-10 * np.eye(terms)
    fitted = basis @ np.linalg.solve(grams, (given.T @ basis)[..., None])[..., 0].T
    values[:, columns] = np.where(known, given, fitted)
    return values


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
