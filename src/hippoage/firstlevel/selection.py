"""Family evidence and random-effects Bayesian model selection (Stephan et al., 2009)."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special

from hippoage.errors import InputError
from hippoage.firstlevel.regressors import Floats
from hippoage.stats import label_clusters

_TOLERANCE = 1e-4
_CHUNK_VALUES = 1 << 19
_QUADRATURE_NODES = 48
_NEGLIGIBLE_TAIL = 1e-10


@dataclass(frozen=True)
class Selection:
    """How frequent each model is among people.

    Attributes:
        alpha: (models, voxels), the Dirichlet posterior over the models' frequencies.
        exceedance: (models, voxels), the probability that each model is the most frequent.
    """

    alpha: Floats
    exceedance: Floats

    @property
    def expected_freq(self) -> Floats:
        """The posterior mean of the frequencies."""
        return np.asarray(self.alpha / self.alpha.sum(axis=0))

    @property
    def likeliest_freq(self) -> Floats:
        """The posterior mode of the frequencies."""
        return np.asarray((self.alpha - 1) / (self.alpha - 1).sum(axis=0))


def family_evidence(log_evidence: ArrayLike, weights: ArrayLike | None = None) -> Floats:
    """Combine models' evidences into their family's: the log of the weighted mean evidence.

    Args:
        log_evidence: Natural logs, shape (..., models, voxels).
        weights: Each model's prior weight within the family; equal by default.

    Returns:
        The family's log evidence, shape (..., voxels).

    Raises:
        InputError: If there is not one weight a model, or one is negative.
    """
    values = np.asarray(log_evidence, dtype=np.float64)
    n_models = values.shape[-2]
    prior = np.ones(n_models) if weights is None else np.asarray(weights, dtype=np.float64)
    if prior.shape != (n_models,) or not (prior >= 0).all() or not 0 < prior.sum() < np.inf:
        raise InputError(f"weights is {prior.tolist()}. Give {n_models} numbers, none negative.")
    if not prior.all():
        values, prior = values[..., prior > 0, :], prior[prior > 0]
    peak = values.max(axis=-2, keepdims=True)
    return np.asarray(np.log(prior / prior.sum() @ np.exp(values - peak)) + peak[..., 0, :])


def select_models(log_evidence: ArrayLike) -> Selection:
    """Estimate how frequent each model is among people, by random-effects Bayesian model selection.

    Args:
        log_evidence: Natural logs, shape (people, models, voxels). It may be memory-mapped, as it is read a few
            voxels at a time.

    Returns:
        The posterior in each voxel, which is NaN unless everyone has a finite value there for every model.

    Raises:
        InputError: If the shape is wrong, or there are fewer than two models.

    Example:
        >>> eight_prefer_the_first = np.tile([[50.0], [0.0]], (8, 1, 1))
        >>> select_models(eight_prefer_the_first).alpha.round().ravel().tolist()
        [9.0, 1.0]
    """
    values = np.asarray(log_evidence)
    if values.ndim != 3 or values.shape[0] < 1 or values.shape[1] < 2:
        raise InputError(
            f"log_evidence has shape {values.shape}. "
            "Give (people, models, voxels), with at least one person and two models."
        )
    n_people, n_models, n_voxels = values.shape
    alpha, exceedance = np.full((2, n_models, n_voxels), np.nan)
    step = max(1, _CHUNK_VALUES // (max(n_people, _QUADRATURE_NODES) * n_models))
    for start in range(0, n_voxels, step):
        chunk = np.array(values[:, :, start : start + step].T, dtype=np.float64, order="C")
        complete = np.flatnonzero(np.isfinite(chunk).all(axis=(1, 2)))
        counts = _dirichlet_counts(chunk[complete])
        alpha[:, start + complete] = counts.T
        exceedance[:, start + complete] = exceedance_probability(counts.T)
    return Selection(alpha, exceedance)


def exceedance_probability(alpha: Floats) -> Floats:
    """The chance that each component of a Dirichlet (models, voxels) is the largest.

    A Dirichlet vector is a set of gamma variables over their sum, so this integrates one's
    density times the others' distribution functions. The largest of them all lies within the
    range of the variable with the largest shape, so one grid serves every model; on a
    cube-root axis the integrands are nearly Gaussian.
    """
    if len(alpha) == 2:
        return np.asarray(special.betainc(alpha[::-1], alpha, 0.5))
    largest = alpha.max(axis=0)[:, None]
    low = np.cbrt(special.gammaincinv(largest, _NEGLIGIBLE_TAIL))
    span = np.cbrt(special.gammainccinv(largest, _NEGLIGIBLE_TAIL)) - low
    nodes, weights = special.roots_sh_legendre(_QUADRATURE_NODES)
    x, shape = (low + span * nodes) ** 3, alpha[:, :, None]
    below = np.maximum(special.gammainc(shape, x), np.finfo(float).tiny)
    density = np.exp((shape - 1 / 3) * np.log(x) - x - special.gammaln(shape))
    mass = (density / below * below.prod(axis=0)) @ weights
    return np.asarray(mass / mass.sum(axis=0))


def _dirichlet_counts(log_evidence: Floats) -> Floats:
    """Iterate (voxels, models, people) to alpha (voxels, models); each voxel stops by itself.

    The softmax factors into a fixed evidence and a weight a model, so a step is two small
    matrix products and the evidences are exponentiated only once.
    """
    evidence = np.exp(log_evidence - log_evidence.max(axis=1, keepdims=True))
    evidence[evidence < 1e-100] = 0  # subnormal numbers would slow every step
    result = np.empty(evidence.shape[:2])
    alpha, voxels = np.ones_like(result), np.arange(len(result))
    running = np.ones(len(result), dtype=bool)
    while running.any():
        weight = np.exp(special.digamma(alpha))
        marginal = (weight[:, None, :] @ evidence).transpose(0, 2, 1)
        updated = 1 + weight * (evidence @ np.reciprocal(marginal, out=marginal))[:, :, 0]
        done = running & (np.square(updated - alpha).sum(axis=1) <= _TOLERANCE**2)
        result[voxels[done]] = updated[done]
        alpha, running = updated, running & ~done
        if running.mean() < 0.7:
            evidence, alpha, voxels = evidence[running], alpha[running], voxels[running]
            running = running[running]
    return result


@dataclass(frozen=True)
class SelectedModels:
    """Volumes that are -1 outside the mask, and where no model forms a large enough cluster."""

    index: NDArray[np.intp]
    rank: NDArray[np.intp]
    """0 where the selected model is the most frequent one, 1 where it is the next, and so on."""


def selected_models(frequency: Floats, extent: int = 10) -> SelectedModels:
    """Select from (models, x, y, z), which is NaN outside the mask.

    Voxels in clusters (18-connected) below ``extent`` move on to their next model, all
    together, until no small cluster is left.
    """
    inside = np.isfinite(frequency).all(axis=0)
    ranking = np.argsort(-frequency[:, inside], axis=0, kind="stable")
    ranking = np.vstack([ranking, np.full(ranking.shape[1], -1)])
    voxels = np.arange(ranking.shape[1])
    place = np.zeros_like(voxels)
    index, rank = np.full((2, *inside.shape), -1)
    while True:
        index[inside] = ranking[place, voxels]
        large = label_clusters(index + 1, connectivity=18, min_size=extent) > 0
        small = (~large & (index >= 0))[inside]
        if not small.any():
            break
        place += small
    rank[inside] = np.where(place < len(frequency), place, -1)
    return SelectedModels(index, rank)
