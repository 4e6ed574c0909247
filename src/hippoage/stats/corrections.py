"""Adjusted p values. NaN stays NaN and does not count as a test."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike, NDArray


def bonferroni(p: ArrayLike) -> NDArray[np.float64]:
    """Each p times the number of tests, at most 1."""
    values = np.asarray(p, dtype=np.float64)
    return np.minimum(values * np.isfinite(values).sum(), 1.0)


def holm(p: ArrayLike, weights: ArrayLike = 1.0) -> NDArray[np.float64]:
    """Holm's step-down method, in which each test gets a share of the error rate in proportion to its weight."""
    adjusted = np.array(p, dtype=np.float64)
    shares = np.broadcast_to(np.asarray(weights, dtype=np.float64), adjusted.shape)
    order = np.argsort(adjusted / shares)[: np.isfinite(adjusted).sum()]
    remaining = np.cumsum(shares[order][::-1])[::-1]
    adjusted[order] = np.minimum(np.maximum.accumulate(adjusted[order] / shares[order] * remaining), 1)
    return adjusted


def fdr(p: ArrayLike) -> NDArray[np.float64]:
    """Benjamini-Hochberg: the smallest false discovery rate at which each test is kept."""
    from scipy.stats import false_discovery_control

    adjusted = np.array(p, dtype=np.float64)
    tested = np.isfinite(adjusted)
    if tested.any():
        adjusted[tested] = false_discovery_control(adjusted[tested])
    return adjusted


def permutation_p(observed: ArrayLike, null: ArrayLike) -> NDArray[np.float64]:
    """``(1 + null values at least as large) / (1 + permutations)`` for each observed value."""
    values, ordered = np.asarray(observed, dtype=np.float64), np.sort(np.asarray(null))
    as_large = len(ordered) - np.searchsorted(ordered, values, side="left")
    return np.where(np.isnan(values), np.nan, (1 + as_large) / (1 + len(ordered)))
