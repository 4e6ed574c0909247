"""Cross-validated log evidence of a linear model with a normal-gamma prior (Soch, Haynes and Allefeld, 2016)."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import linalg

from hippoage.errors import InputError
from hippoage.firstlevel.regressors import Floats
from hippoage.stats.linear import sum_squares

_FLAT_LOG_PRECISION = -23.0
_CHUNK_VOXELS = 1024


def cv_log_evidence(
    y: ArrayLike,
    design: ArrayLike,
    *,
    precision: ArrayLike | None = None,
    runs: ArrayLike | None = None,
    strict: bool = False,
    discard: int | None = None,
) -> Floats:
    """Cross-validated log evidence of a linear model, one value a voxel.

    Args:
        y: (volumes, voxels). Nothing is scaled or filtered here. Voxels that are constant or
            not finite get NaN.
        design: (volumes, columns), with its constant.
        precision: (volumes, volumes), the inverse of the noise's correlation; the identity if
            not given. With several runs it must not link them.
        runs: (volumes,), each volume's run. Several runs are left out one at a time; one run
            is cut into halves.
        strict: for one run, score each half by its predictive density alone. The default, as
            in MACS, also lets the discarded volumes into the final posterior. Never compare
            values of the two kinds.
        discard: for one run, the volumes left out between the halves; 10-19 by default.

    Returns:
        The natural log of the evidence, shape (voxels,). Higher is better.

    Raises:
        InputError: If the shapes disagree, `precision` is not positive definite, or a run is too short.

    Example:
        >>> design = np.column_stack([np.sin(np.arange(60)), np.ones(60)])
        >>> y = design[:, 0] + np.random.default_rng(0).normal(0, 0.3, 60)
        >>> (cv_log_evidence(y, design) > cv_log_evidence(y, design[:, 1:])).tolist()
        [True]
    """
    series, columns = _as_matrix(y, "y"), _as_matrix(design, "design")
    weights = None if precision is None else np.asarray(precision, dtype=np.float64)
    _check_shapes(series, columns, weights)
    rows = _rows_of_runs(runs, weights, len(series))
    usable = np.isfinite(series).all(axis=0) & (series != series[0]).any(axis=0)
    if not usable.all():
        series = series[:, usable]
    evidence = np.full(usable.size, np.nan)
    evidence[usable] = out_of_sample_evidence(
        [series if len(rows) == 1 else series[run] for run in rows],
        [columns[run] for run in rows],
        [None if weights is None else weights[np.ix_(run, run)] for run in rows],
        strict=strict,
        discard=discard,
    ).sum(axis=0)
    return evidence


def out_of_sample_evidence(
    series: Sequence[Floats],
    designs: Sequence[Floats],
    precisions: Sequence[Floats | None],
    *,
    strict: bool = False,
    discard: int | None = None,
) -> Floats:
    """The evidence of each held-out half or run, (folds, voxels), from one entry a run."""
    runs = list(zip(series, designs, precisions, strict=True))
    if len(runs) > 1:
        folds = everything = [likelihood(*run) for run in runs]
    else:
        halves = split_run(designs[0].shape, discard)
        folds = [_likelihood_of(half, *runs[0]) for half in halves]
        everything = folds if strict else [likelihood(*runs[0])]
    flat = NormalGamma.flat(designs[0].shape[1], series[0].shape[1])
    posterior = update(flat, *everything)
    priors = (update(flat, *folds[:k], *folds[k + 1 :]) for k in range(len(folds)))
    return np.stack([log_evidence(prior, posterior, fold) for prior, fold in zip(priors, folds, strict=True)])


def split_run(design_shape: tuple[int, ...], discard: int | None = None) -> tuple[slice, slice]:
    """The halves of one run, with a gap that keeps the slow response from linking them."""
    n_volumes, n_columns = design_shape
    gap = 10 + n_volumes % 10 if discard is None else discard
    if gap < 0:
        raise InputError(f"discard is {gap}. Give a number of volumes, 0 or more.")
    half = (n_volumes - gap) // 2
    if half <= n_columns:
        raise InputError(
            f"{n_volumes} volumes, less {gap} discarded, leave {max(half, 0)} in each half: too "
            f"few for {n_columns} columns. Use a smaller model, a smaller discard or more runs."
        )
    return slice(0, half), slice(half + gap, 2 * half + gap)


def _likelihood_of(rows: slice, y: Floats, design: Floats, precision: Floats | None) -> Likelihood:
    return likelihood(y[rows], design[rows], None if precision is None else precision[rows, rows])


def _as_matrix(values: ArrayLike, name: str) -> Floats:
    array = np.asarray(values, dtype=np.float64)
    if array.ndim not in (1, 2) or not len(array):
        raise InputError(f"{name} has shape {array.shape}. Give a matrix with one row a volume.")
    return array[:, None] if array.ndim == 1 else array


def _check_shapes(y: Floats, design: Floats, precision: Floats | None) -> None:
    n = len(y)
    if len(design) != n:
        raise InputError(f"y has {n} rows and design has {len(design)}. Give both with one row a volume.")
    if not np.isfinite(design).all():
        raise InputError("design has missing or infinite values. Fill them in.")
    if precision is None:
        return
    if precision.shape != (n, n):
        raise InputError(f"precision has shape {precision.shape}. Give a {n} x {n} matrix.")
    symmetric = np.abs(precision - precision.T).max() <= 1e-6 * np.abs(precision).max()
    if not symmetric or np.linalg.eigvalsh(precision)[0] <= 0:
        raise InputError(
            "precision is not symmetric and positive definite. "
            "Give the inverse of the noise's correlation matrix."
        )


def _rows_of_runs(runs: ArrayLike | None, precision: Floats | None, n_volumes: int) -> list[NDArray[np.intp]]:
    labels = np.zeros(n_volumes) if runs is None else np.asarray(runs)
    if labels.shape != (n_volumes,):
        raise InputError(f"runs has shape {labels.shape}. Give the run of all {n_volumes} volumes.")
    codes = np.unique(labels, return_inverse=True)[1]
    if precision is not None:
        links = np.abs(precision[codes[:, None] != codes])
        if links.max(initial=0) > 1e-10 * np.abs(precision).max():
            raise InputError("precision links different runs. Give one block a run, 0 elsewhere.")
    return [np.flatnonzero(codes == code) for code in range(codes.max() + 1)]


@dataclass(frozen=True)
class NormalGamma:
    """``beta | tau ~ Normal(mean, 1 / (tau precision))`` and ``tau ~ Gamma(shape, rate)``, for all voxels.

    Precisions are kept as triangular roots and updated by QR. A flat prior beside an empty
    regressor spans twelve orders of magnitude, which normal equations would not survive.
    """

    root: Floats
    """(columns, columns), upper triangular: ``precision = root' root``."""
    rooted_mean: Floats
    """(columns, voxels): ``root @ mean``."""
    shape: float
    rate: Floats
    """(voxels,)"""

    @classmethod
    def flat(cls, n_columns: int, n_voxels: int) -> NormalGamma:
        root = math.exp(_FLAT_LOG_PRECISION / 2) * np.eye(n_columns)
        return cls(root, np.zeros((n_columns, n_voxels)), 0.0, np.zeros(n_voxels))

    def log_normaliser(self) -> Floats:
        """The part of the log normalising constant that changes when data are seen."""
        log_volume = -np.log(np.abs(np.diag(self.root))).sum()
        return np.asarray(log_volume + math.lgamma(self.shape) - self.shape * np.log(self.rate))


@dataclass(frozen=True)
class Likelihood:
    """All that some volumes say about the model: the whitened data, rotated onto the design."""

    root: Floats
    """(at most columns, columns): ``root' root = X' P X``."""
    explained: Floats
    """(at most columns, voxels)"""
    residual_squares: Floats
    """(voxels,)"""
    n_volumes: int
    log_det_precision: float

    @property
    def log_constant(self) -> float:
        return (self.log_det_precision - self.n_volumes * math.log(2 * math.pi)) / 2


def likelihood(y: Floats, design: Floats, precision: Floats | None = None) -> Likelihood:
    """Summarise ``y`` (volumes, voxels) under a design and a noise precision (volumes, volumes)."""
    n_volumes, n_voxels = y.shape
    whitener = np.eye(n_volumes) if precision is None else linalg.cholesky(precision)
    basis, root = np.linalg.qr(whitener @ design, mode="complete")
    rotation = basis.T @ whitener
    n_fitted = min(design.shape)
    explained, squares = np.empty((n_fitted, n_voxels)), np.empty(n_voxels)
    for start in range(0, n_voxels, _CHUNK_VOXELS):
        chunk = slice(start, start + _CHUNK_VOXELS)
        rotated = rotation @ y[:, chunk]
        explained[:, chunk] = rotated[:n_fitted]
        squares[chunk] = sum_squares(rotated[n_fitted:])
    log_det = 2 * float(np.log(np.diag(whitener)).sum())
    return Likelihood(root[:n_fitted], explained, squares, n_volumes, log_det)


def update(prior: NormalGamma, *seen: Likelihood) -> NormalGamma:
    """The posterior after independent sets of volumes."""
    basis, root = np.linalg.qr(np.vstack([prior.root, *(part.root for part in seen)]))
    targets = np.vstack([prior.rooted_mean, *(part.explained for part in seen)])
    rooted_mean = basis.T @ targets
    targets -= basis @ rooted_mean
    squares = sum_squares(targets) + sum(part.residual_squares for part in seen)
    shape = prior.shape + sum(part.n_volumes for part in seen) / 2
    return NormalGamma(root, rooted_mean, shape, prior.rate + squares / 2)


def log_evidence(prior: NormalGamma, posterior: NormalGamma, seen: Likelihood) -> Floats:
    """The log model evidence of ``seen`` under a proper prior, one value a voxel."""
    return seen.log_constant + posterior.log_normaliser() - prior.log_normaliser()
