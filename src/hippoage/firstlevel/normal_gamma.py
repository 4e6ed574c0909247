"""The Bayesian linear model with a normal-gamma prior, for all voxels at once.

Precisions are kept as triangular roots and updated by QR. A flat prior beside an empty
regressor spans twelve orders of magnitude, which normal equations would not survive.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from hippoage.firstlevel.regressors import Floats
from hippoage.stats.linear import sum_squares

_FLAT_LOG_PRECISION = -23.0
_CHUNK_VOXELS = 1024


@dataclass(frozen=True)
class NormalGamma:
    """``beta | tau ~ Normal(mean, 1 / (tau precision))`` and ``tau ~ Gamma(shape, rate)``."""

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
