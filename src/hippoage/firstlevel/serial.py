"""SPM's "AR(1)" noise model: one correlation matrix a run, pooled over responsive voxels."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, special

from hippoage.firstlevel.regressors import Floats, high_pass
from hippoage.stats.linear import sum_squares

_COEFFICIENT = 0.2
_EPSILON = math.exp(-8)
_LAGS = 6
_RESPONSIVE_P = 0.001
_CHUNK_VOXELS = 1024


@dataclass(frozen=True)
class FilteredRun:
    """A run's high-passed series (volumes, voxels), and the cosines that were removed."""

    series: Floats
    drift: Floats

    @classmethod
    def of(cls, series: Floats, drift: Floats) -> FilteredRun:
        # Voxel by voxel in memory, because every later step takes whole voxels.
        filtered = (series.T @ drift) @ drift.T
        return cls(np.subtract(series.T, filtered, out=filtered).T, drift)

    @cached_property
    def squares_about_mean(self) -> Floats:
        return np.asarray(self.series.var(axis=0) * len(self.series))


@dataclass(frozen=True)
class SerialCorrelation:
    """One entry a run. The matrices' diagonals average 1 over all runs together."""

    matrices: tuple[Floats, ...]
    weights: tuple[Floats, ...] = ()
    """The two ReML hyperparameters."""
    warnings: tuple[str, ...] = ()

    @classmethod
    def white(cls, designs: Sequence[Floats], *warnings: str) -> SerialCorrelation:
        return cls(tuple(np.eye(len(design)) for design in designs), warnings=warnings)

    @property
    def lag_one(self) -> float:
        return float(np.mean([matrix[0, 1] / matrix[0, 0] for matrix in self.matrices]))


def estimate_correlation(runs: Sequence[FilteredRun], designs: Sequence[Floats]) -> SerialCorrelation:
    """Estimate the noise's correlation under unfiltered designs that include a constant.

    SPM pools unfiltered series. The result is the same, as the drifts are fixed effects here.
    """
    warnings = []
    variance, responsive = _least_squares(runs, designs)
    if not responsive.any():
        warnings.append(
            "no voxel responds to the design, so serial correlation is pooled over the whole mask"
        )
        responsive = variance > 0
    voxels = np.flatnonzero(responsive)
    weights, matrices = [], []
    for run, design in zip(runs, designs, strict=True):
        bases = _bases(len(design))
        pooled = _pooled_covariance(run.series, voxels, variance)
        weights.append(_reml(pooled, np.hstack([design, run.drift]), bases))
        if not (weights[-1] @ bases.spectra > 0).all():
            failure = "the serial correlation is not positive definite, so noise is taken as white"
            return SerialCorrelation.white(designs, *warnings, failure)
        matrices.append(linalg.toeplitz(weights[-1] @ bases.first_rows))
    scale = np.concatenate([np.diag(matrix) for matrix in matrices]).mean()
    return SerialCorrelation(tuple(m / scale for m in matrices), tuple(weights), tuple(warnings))


def _least_squares(
    runs: Sequence[FilteredRun], designs: Sequence[Floats]
) -> tuple[Floats, NDArray[np.bool_]]:
    """Each voxel's residual variance, and whether the columns beside the constants explain it."""
    explained, total = np.zeros((2, runs[0].series.shape[1]))
    n_tested = df = 0
    for run, design in zip(runs, designs, strict=True):
        basis = linalg.orth(high_pass(design - design.mean(axis=0), run.drift))
        explained += sum_squares(basis.T @ run.series)
        total += run.squares_about_mean
        n_tested += basis.shape[1]
        df += len(design) - basis.shape[1] - 1
    variance = (total - explained) / df
    critical = special.fdtri(n_tested, df, 1 - _RESPONSIVE_P)
    return variance, (variance > 0) & (explained > critical * n_tested * variance)


def _pooled_covariance(series: Floats, voxels: NDArray[np.intp], variance: Floats) -> Floats:
    pooled = np.zeros((len(series), len(series)))
    for start in range(0, len(voxels), _CHUNK_VOXELS):
        chunk = voxels[start : start + _CHUNK_VOXELS]
        scaled = series.T[chunk]
        scaled *= variance[chunk, None] ** -0.5
        pooled += scaled.T @ scaled
    return pooled / max(len(voxels), 1)


@dataclass(frozen=True)
class _Bases:
    """Two Toeplitz matrices Q, and the ``rotation`` that makes both diagonal: ``rotation' Q rotation``."""

    first_rows: Floats
    rotation: Floats
    spectra: Floats
    """(2, volumes): the two diagonals."""


@lru_cache(maxsize=16)
def _bases(n_volumes: int) -> _Bases:
    """An AR(1) correlation, minus and plus its change with the coefficient."""
    lag = np.arange(min(_LAGS, n_volumes))
    level = _COEFFICIENT**lag
    slope = _COEFFICIENT * ((_COEFFICIENT + _EPSILON) ** lag - level) / _EPSILON
    rows = np.pad([level - slope, level + slope], ((0, 0), (0, n_volumes - lag.size)))
    spectrum, rotation = linalg.eigh(linalg.toeplitz(rows[1]), linalg.toeplitz(rows[0]))
    return _Bases(rows, rotation, np.array([np.ones(n_volumes), spectrum]))


def _reml(pooled: Floats, fixed: Floats, bases: _Bases) -> Floats:
    """Fisher scoring for the weights of the two bases, with SPM's prior and stopping rule.

    Where both bases are diagonal, a step needs no product or inverse of full matrices.
    """
    pooled = bases.rotation.T @ pooled @ bases.rotation
    fixed = bases.rotation.T @ linalg.orth(fixed)
    weights = np.array([1.0, 0.0])
    for _ in range(32):
        inverse = 1 / (weights @ bases.spectra)
        weighted = inverse[:, None] * fixed
        fitter = np.linalg.solve(fixed.T @ weighted, weighted.T)
        residual = np.diag(inverse) - weighted @ fitter
        spread = inverse[:, None] * pooled - weighted @ (fitter @ pooled)
        misfit = (spread * residual).sum(axis=1) - np.diag(residual)
        gradient = bases.spectra @ misfit / 2 - _EPSILON * weights
        information = bases.spectra @ np.square(residual) @ bases.spectra.T / 2 + _EPSILON * np.eye(2)
        step = np.linalg.solve(information, gradient)
        weights = weights + step
        if not gradient @ step >= 0.1:
            break
    return weights
