"""The first-level general linear model, as SPM estimates it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hippoage.errors import InputError
from hippoage.firstlevel.regressors import Floats, high_pass
from hippoage.firstlevel.serial import FilteredRun, SerialCorrelation, estimate_correlation
from hippoage.stats.linear import sum_squares

_RANK_TOLERANCE = 1e-10
_CHUNK_VOXELS = 4096


@dataclass(frozen=True)
class Contrast:
    """A contrast's value and t statistic, one a voxel."""

    effect: Floats
    t: Floats


@dataclass(frozen=True)
class GlmFit:
    """Each run has its own coefficients; the residual variance is pooled over runs."""

    beta: tuple[Floats, ...]
    """For each run, (columns, voxels)."""
    beta_cov: tuple[Floats, ...]
    """For each run, (columns, columns), for unit residual variance."""
    res_ms: Floats
    """(voxels,)"""
    df: int
    correlation: SerialCorrelation

    def contrast(self, weights: Sequence[Floats]) -> Contrast:
        """Evaluate a contrast that has one vector of column weights a run."""
        effect = sum(c @ beta for c, beta in zip(weights, self.beta, strict=True))
        spread = sum(c @ cov @ c for c, cov in zip(weights, self.beta_cov, strict=True))
        return Contrast(np.asarray(effect), effect / np.sqrt(self.res_ms * spread))


def fit_glm(
    series: Sequence[Floats],
    designs: Sequence[Floats],
    drifts: Sequence[Floats],
    *,
    serial_correlation: bool = True,
) -> GlmFit:
    """Whiten, filter and fit. Each argument has one unfiltered (volumes, ...) array a run."""
    df = sum(map(residual_df, designs, drifts))
    correlation = SerialCorrelation.white(designs)
    if serial_correlation:
        correlation = estimate_correlation(list(map(FilteredRun.of, series, drifts)), designs)
    betas, covariances, squares = [], [], np.zeros(series[0].shape[1])
    for y, design, drift, matrix in zip(series, designs, drifts, correlation.matrices, strict=True):
        cleaner = high_pass(whitener(matrix), drift)
        inverse = _pseudoinverse(cleaner @ design)
        residual_maker = cleaner - cleaner @ design @ inverse @ cleaner
        for start in range(0, squares.size, _CHUNK_VOXELS):
            chunk = slice(start, start + _CHUNK_VOXELS)
            squares[chunk] += sum_squares(residual_maker @ y[:, chunk])
        betas.append(inverse @ cleaner @ y)
        covariances.append(inverse @ inverse.T)
    return GlmFit(tuple(betas), tuple(covariances), squares / df, df, correlation)


def whitener(correlation: Floats) -> Floats:
    """The symmetric inverse square root."""
    values, vectors = np.linalg.eigh(correlation)
    return np.asarray(vectors / np.sqrt(values) @ vectors.T)


def residual_df(design: Floats, drift: Floats) -> int:
    """The degrees of freedom that a run has left; an error if there are none."""
    df = len(design) - rank(high_pass(design, drift)) - drift.shape[1]
    if df < 1:
        raise InputError(
            f"{len(design)} volumes are too few for {design.shape[1]} columns and "
            f"{drift.shape[1]} drift terms. Use a smaller model or a longer high_pass_s."
        )
    return df


def is_estimable(weights: Floats, design: Floats) -> bool:
    """Whether the design determines this combination of its coefficients."""
    size = _column_sizes(design)
    scaled, target = design / size, weights / size
    missed = target - target @ _pseudoinverse(scaled) @ scaled
    return bool(weights.any() and np.abs(missed).max() <= 1e-6 * np.abs(target).max())


def rank(design: Floats) -> int:
    """The number of independent columns, whatever their units."""
    singular = np.linalg.svd(design / _column_sizes(design), compute_uv=False)
    return int((singular > _RANK_TOLERANCE * singular.max(initial=0)).sum())


def _pseudoinverse(design: Floats) -> Floats:
    size = _column_sizes(design)
    return np.asarray(np.linalg.pinv(design / size, _RANK_TOLERANCE) / size[:, None])


def _column_sizes(design: Floats) -> Floats:
    size = np.linalg.norm(design, axis=0)
    return np.where(size > 0, size, 1.0)
