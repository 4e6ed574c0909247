"""Cluster-robust variance of one coefficient, for relatives and repeated scans.

This is the bias-reduced estimator CR2 with Satterthwaite degrees of freedom (Bell and McCaffrey,
2002). It assumes nothing about the correlation within a family. With ``Q`` an orthonormal basis
of the design, ``w`` its tested column and ``e`` the residuals::

    a_g = (I - Q_g Q_g')^(-1/2) w_g        var(w'y) = sum over families g of (a_g' e_g)^2
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

# Large families weigh more as relatives grow alike, which costs degrees of freedom. The smaller
# of the two values serves every voxel; independence alone gave too many false positives.
_CORRELATIONS = (0.0, 0.5)


@dataclass(frozen=True, eq=False)
class Sandwich:
    """Everything about the estimator that depends on the design alone.

    Attributes:
        weights: (rows,) the vectors ``a_g``.
        scores: (families, rows) sparse; ``scores @ e`` gives each ``a_g' e_g``.
        estimable: False when one family alone determines a part of the effect.
    """

    weights: NDArray[np.float64]
    scores: sparse.csr_array
    df: float
    estimable: bool


def build_sandwich(basis: NDArray[np.float64], families: NDArray[np.intp]) -> Sandwich:
    """CR2 for the first column of `basis`, in time and memory linear in the rows."""
    weights = basis[:, 0].copy()
    unseen = 0.0
    for rows in rows_by_size(families):
        vectors, values, _ = np.linalg.svd(basis[rows], full_matrices=False)
        along = np.einsum("gmk,gm->gk", vectors, basis[rows, 0])
        left = 1 - values**2
        fitted_exactly = left < 1e-9
        unseen += float((along[fitted_exactly] ** 2).sum())
        stretch = np.where(fitted_exactly, 0, np.maximum(left, 1e-9) ** -0.5)
        weights[rows] += np.einsum("gmk,gk->gm", vectors, (stretch - 1) * along)
    return _from_weights(basis, weights, families, estimable=unseen < 1e-6)


def split_sandwich(
    whole: Sandwich, basis: NDArray[np.float64], families: NDArray[np.intp], in_group: NDArray[np.bool_]
) -> list[Sandwich]:
    """Parts whose variances add up to that of `whole`: the families in a group, those outside, and any astride.

    Covariates make the parts correlate, so their degrees of freedom shrink until equal spreads give the whole's.
    """
    share = (np.bincount(families, in_group) / np.bincount(families))[families]
    kinds = [rows for rows in (share == 0, share == 1, (share > 0) & (share < 1)) if rows.any()]
    parts = [_from_weights(basis, whole.weights * rows, families, whole.estimable) for rows in kinds]
    expected = np.array([np.square(basis[rows, 0]).sum() for rows in kinds])
    shrink = min(1.0, whole.df / float(welch_df(expected, [part.df for part in parts])))
    return [replace(part, df=shrink * part.df) for part in parts]


def welch_df(variances: NDArray[Any], dfs: Sequence[float]) -> NDArray[Any]:
    """Welch and Satterthwaite's degrees of freedom for the sum of `variances`, (parts, ...)."""
    shares = variances / variances.sum(axis=0)
    return np.asarray(1 / sum(share**2 / df for share, df in zip(shares, dfs, strict=True)))


def _from_weights(
    basis: NDArray[np.float64], weights: NDArray[np.float64], families: NDArray[np.intp], estimable: bool
) -> Sandwich:
    scores = family_sums(weights, families)
    overlap, totals = scores @ basis, np.column_stack([np.bincount(families, column) for column in basis.T])
    df = min(_satterthwaite(overlap, totals, weights, families, correlation) for correlation in _CORRELATIONS)
    return Sandwich(weights, scores, df, estimable)


def family_sums(weights: NDArray[np.floating], families: NDArray[np.intp]) -> sparse.csr_array:
    """(families, rows): the matrix that adds up the weighted rows of each family."""
    order = np.argsort(families, kind="stable")
    starts = np.append(0, np.cumsum(np.bincount(families)))
    return sparse.csr_array((weights[order], order, starts), shape=(len(starts) - 1, len(order)))


def rows_by_size(families: NDArray[np.intp]) -> Iterator[NDArray[np.intp]]:
    """For each family size m, the row numbers of those families as (families, m)."""
    order = np.argsort(families, kind="stable")
    sizes = np.bincount(families)[families[order]]
    for size in np.unique(sizes):
        yield order[sizes == size].reshape(-1, size)


def _satterthwaite(
    overlap: NDArray[np.float64],
    totals: np.ndarray,
    weights: NDArray[np.float64],
    families: NDArray[np.intp],
    correlation: float,
) -> float:
    """``tr(M)^2 / tr(M^2)``, with M the covariance of the families' scores if relatives so correlate.

    M is ``diag(d) + u v'`` with u and v narrow, and is never formed. `overlap` and `totals` are each family's sums
    of the design's basis, with and without the weights.
    """
    sums = np.bincount(families, weights)
    shared = correlation * sums[:, None] * totals
    inner = correlation * totals.T @ totals - (1 - correlation) * np.eye(totals.shape[1])
    d = correlation * sums**2 + (1 - correlation) * np.bincount(families, weights**2)
    u, v = np.hstack([shared, overlap]), np.hstack([-overlap, overlap @ inner - shared])
    diagonal, product = (u * v).sum(axis=1), v.T @ u
    squared = d @ d + 2 * d @ diagonal + (product * product.T).sum()
    return float((d + diagonal).sum() ** 2 / squared) if squared > 0 else 1.0
