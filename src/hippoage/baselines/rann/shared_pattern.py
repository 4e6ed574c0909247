"""The activation common to all tasks: mean-contrast partial least squares (analysis C)."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from hippoage.baselines.rann.gram import Floats, Ints, MapProducts
from hippoage.baselines.rann.networks import label_codes, products_of
from hippoage.baselines.rann.resampling import bootstrap_counts, z_scores


@dataclass(frozen=True, kw_only=True)
class CommonPattern:
    """A unit-length pattern (voxels,), and the share of the task means that it accounts for."""

    weights: Floats
    vaf_percent: float


def derive_common_pattern(maps: Floats | MapProducts, tasks: ArrayLike) -> CommonPattern:
    """The first component of the task means, uncentred, pointing the way of their mean."""
    codes = label_codes(tasks)[1]
    products = products_of(maps, len(codes))
    weights, vaf_percent = _map_weights(products, codes, np.ones(len(codes)))
    return CommonPattern(weights=products.combine(weights[None])[0], vaf_percent=vaf_percent)


def bootstrap_common_pattern(
    maps: Floats | MapProducts,
    tasks: ArrayLike,
    pattern: CommonPattern,
    *,
    draws: int = 500,
    seed: int = 0,
    groups: ArrayLike | None = None,
) -> Floats:
    """Z map (voxels,) of the common pattern; ``groups`` as in ``bootstrap_networks``."""
    codes = label_codes(tasks)[1]
    products = products_of(maps, len(codes))
    resamples = bootstrap_counts(codes, draws, seed, groups)
    weights = np.array([_map_weights(products, codes, counts)[0] for counts in resamples])
    return z_scores(pattern.weights, products.spread(weights[None])[0])


def averaging(cells: Ints, counts: Floats, n_cells: int) -> sparse.csr_array:
    """The (cells, maps) matrix that averages each cell's maps; an empty cell averages to 0."""
    shares = counts / np.bincount(cells, counts, n_cells)[cells]
    return sparse.csr_array((shares, (cells, np.arange(len(cells)))), (n_cells, len(cells)))


def first_component(gram: Floats) -> tuple[Floats, float]:
    """From the task means' Gram matrix: the weights on them that give the pattern, and %VAF."""
    power, vectors = np.linalg.eigh(gram)
    if power[-1] <= 0:
        return np.zeros(len(gram)), float("nan")
    # The pattern's inner product with the mean of the task means has the sign of this sum.
    sign = 1 if vectors[:, -1].sum() >= 0 else -1
    return sign * vectors[:, -1] / np.sqrt(power[-1]), float(100 * power[-1] / np.trace(gram))


def _map_weights(products: MapProducts, tasks: Ints, counts: Floats) -> tuple[Floats, float]:
    means = averaging(tasks, counts, tasks.max() + 1)
    weights, vaf_percent = first_component(products.between(means))
    return means.T @ weights, vaf_percent
