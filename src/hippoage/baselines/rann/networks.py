"""RANN's patterns and their bootstraps: a network for each cognitive domain, and the pattern common to all tasks."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from hippoage.baselines.rann.gram import Floats, Ints, MapProducts
from hippoage.errors import InputError

_MAX_REDRAWS = 1000
MAX_COMPONENTS = 200
_AIC_MARGIN = 2.0
_ROWS_AT_ONCE = 64


@dataclass(frozen=True, kw_only=True)
class Networks:
    """Reference ability networks: for each cognitive domain, the pattern that tells its maps from the others'.

    Attributes:
        domains: Their names.
        weights: Shape (voxels, domains), in the inverse of the maps' units.
        intercept: Each domain's share of the derivation maps.
        mean: The derivation maps' mean, shape (voxels,).
        k: The number of principal components behind the weights.
        aic: ``aic[k - 1]`` is the mean AIC over domains with ``k`` components, for every ``k`` that was open to choice.
    """

    domains: tuple[str, ...]
    weights: Floats
    intercept: Floats
    mean: Floats
    k: int
    aic: Floats

    def loadings(self, maps: Floats) -> Floats:
        """``(maps - mean) @ weights + intercept``: (maps, domains), each row summing to 1."""
        return project(maps, self.weights) - self.mean @ self.weights + self.intercept

    def classify(self, maps: Floats) -> NDArray[Any]:
        """The name of the domain on which each map loads most."""
        return np.array(self.domains, dtype=object)[self.loadings(maps).argmax(axis=1)]


def project(maps: Floats, patterns: Floats) -> Floats:
    """``maps @ patterns`` in double precision, without a double-precision copy of the maps."""
    starts = range(0, max(len(maps), 1), _ROWS_AT_ONCE)
    return np.concatenate([maps[i : i + _ROWS_AT_ONCE] @ patterns for i in starts])


def label_codes(labels: ArrayLike) -> tuple[tuple[str, ...], Ints]:
    """The distinct labels in order of appearance, and each label's position among them."""
    texts = [str(label) for label in np.asarray(labels)]
    position = {name: i for i, name in enumerate(dict.fromkeys(texts))}
    return tuple(position), np.array([position[text] for text in texts], dtype=int)


def products_of(maps: Floats | MapProducts, n_labels: int) -> MapProducts:
    """The maps' inner products, after checking that they are finite and one a label."""
    values = maps.maps if isinstance(maps, MapProducts) else np.asarray(maps)
    if values.ndim != 2 or len(values) != n_labels or not values.size:
        raise InputError(
            f"The maps have shape {values.shape}, with {n_labels} labels. "
            "Give an array of (maps, voxels) and one label a map."
        )
    if isinstance(maps, MapProducts):
        return maps
    if not np.isfinite(values.sum(dtype=np.float64)):
        raise InputError("The maps hold NaN or infinity. Keep only voxels finite in every map.")
    return MapProducts(values)


def derive_networks(
    maps: Floats | MapProducts, domains: ArrayLike, *, k: int | None = None, max_k: int = MAX_COMPONENTS
) -> Networks:
    """Derive the networks: PCA of the maps, then regression of domain indicators on the components.

    Args:
        maps: Shape (maps, voxels), finite, in any units.
        domains: The domain of each map.
        k: The number of components. None takes the smallest whose AIC is within 2 of the least.
        max_k: The most that AIC may choose. It is also held to a third of the maps, and to their rank.

    Returns:
        The networks, with the domains in order of appearance.

    Raises:
        InputError: If there are under two domains, the maps are not finite or all alike, or `k` exceeds their rank.

    Example:
        >>> domains = np.array(["memory", "speed"] * 20)
        >>> maps = np.random.default_rng(0).normal(size=(40, 30))
        >>> maps[domains == "memory", :5] += 3
        >>> derive_networks(maps[:30], domains[:30]).classify(maps[30:34]).tolist()
        ['memory', 'speed', 'memory', 'speed']
    """
    names, codes = label_codes(domains)
    if len(names) < 2:
        raise InputError(f"RANN tells domains apart, but the maps have {len(names)}. Give two.")
    products = products_of(maps, len(codes))
    n_maps = len(codes)
    indicators = np.eye(len(names))[codes]
    rows, counts = np.arange(n_maps), np.ones(n_maps)
    power, left = products.components(rows, counts, k or max(1, min(max_k, n_maps // 3)))
    if not len(power):
        raise InputError("The derivation maps are all the same. Check the table's images.")
    if k is not None and not 1 <= k <= len(power):
        raise InputError(f"k={k}, but these maps allow 1 to {len(power)} components. Lower k.")
    aic = _mean_aic(left, indicators)
    k = k or int(np.argmax(aic <= aic.min() + _AIC_MARGIN)) + 1
    weights = products.combine(_map_weights(power[:k], left[:, :k], indicators, counts)).T
    weights[np.ptp(products.maps, axis=0) == 0] = 0
    shares = indicators.mean(axis=0)
    return Networks(domains=names, weights=weights, intercept=shares, mean=products.mean, k=k, aic=aic)


def bootstrap_networks(
    maps: Floats | MapProducts,
    domains: ArrayLike,
    networks: Networks,
    *,
    draws: int = 500,
    seed: int = 0,
    groups: ArrayLike | None = None,
) -> Floats:
    """Measure how stable the networks are, by redoing the PCA and the regression on resamples of the maps.

    Args:
        maps, domains: As given to `derive_networks`.
        networks: What it returned.
        draws: The number of resamples.
        seed: Picks them.
        groups: A label a map, to resample whole people or families. None resamples single maps.

    Returns:
        Z, shape (voxels, domains): each weight over its bootstrap SD. It is not a corrected test.

    Raises:
        InputError: If the domains are not the networks', `draws` is under 2, or resamples keep losing a domain.
    """
    names, codes = label_codes(domains)
    if set(names) != set(networks.domains):
        raise InputError("The domains differ from the networks'. Pass the derivation sample.")
    products = products_of(maps, len(codes))
    indicators = np.eye(len(names))[codes][:, [names.index(d) for d in networks.domains]]
    weights = np.zeros((len(names), draws, len(codes)))
    for draw, counts in enumerate(bootstrap_counts(codes, draws, seed, groups)):
        rows = np.flatnonzero(counts)
        power, left = products.components(rows, counts[rows], networks.k)
        weights[:, draw, rows] = _map_weights(power, left, indicators[rows], counts[rows])
    return _z_scores(networks.weights, products.spread(weights).T)


def _mean_aic(left: Floats, indicators: Floats) -> Floats:
    """Gaussian AIC for each k. Components are orthogonal, so each takes its own bite of RSS."""
    n_maps = len(indicators)
    centred = indicators - indicators.mean(axis=0)
    total = (centred**2).sum(axis=0)
    rss = np.maximum(total - np.cumsum((left.T @ centred) ** 2, axis=0), total * 1e-12)
    k = np.arange(1, len(rss) + 1)
    return np.asarray(n_maps * np.log(rss / n_maps).mean(axis=1) + 2 * (k + 1))


def _map_weights(power: Floats, left: Floats, indicators: Floats, counts: Floats) -> Floats:
    """Each network as a weighted sum of the maps: (domains, maps), each row summing to 0."""
    root = np.sqrt(counts)[:, None]
    share = counts / counts.sum()
    centred = (indicators - share @ indicators) * root
    weights = root * (left @ (left.T @ centred / power[:, None]))
    return np.asarray((weights - np.outer(share, weights.sum(axis=0))).T)


@dataclass(frozen=True, kw_only=True)
class CommonPattern:
    """The activation common to all tasks.

    Attributes:
        weights: Shape (voxels,), of unit length.
        vaf_percent: The share of the task means' sum of squares that it accounts for, from 0 to 100.
    """

    weights: Floats
    vaf_percent: float


def derive_common_pattern(maps: Floats | MapProducts, tasks: ArrayLike) -> CommonPattern:
    """Derive the common pattern by mean-contrast partial least squares (the paper's analysis C).

    Args:
        maps: Shape (maps, voxels), finite.
        tasks: The task of each map.

    Returns:
        The first component of the task means, uncentred, pointing the way of their mean.

    Raises:
        InputError: If the maps are not finite, or not one a label.
    """
    codes = label_codes(tasks)[1]
    products = products_of(maps, len(codes))
    weights, vaf_percent = _common_weights(products, codes, np.ones(len(codes)))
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
    """Measure how stable the common pattern is.

    Args:
        maps, tasks: As given to `derive_common_pattern`.
        pattern: What it returned.
        draws, seed, groups: As in `bootstrap_networks`.

    Returns:
        Z, shape (voxels,): each weight over its bootstrap SD.

    Raises:
        InputError: If `draws` is under 2, or resamples keep losing a task.
    """
    codes = label_codes(tasks)[1]
    products = products_of(maps, len(codes))
    resamples = bootstrap_counts(codes, draws, seed, groups)
    weights = np.array([_common_weights(products, codes, counts)[0] for counts in resamples])
    return _z_scores(pattern.weights, products.spread(weights[None])[0])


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


def _common_weights(products: MapProducts, tasks: Ints, counts: Floats) -> tuple[Floats, float]:
    means = averaging(tasks, counts, tasks.max() + 1)
    weights, vaf_percent = first_component(products.between(means))
    return means.T @ weights, vaf_percent


def bootstrap_counts(
    classes: Ints, draws: int, seed: int, groups: ArrayLike | None = None
) -> Iterator[Floats]:
    """How often each map is drawn in each resample; one that loses a class is drawn again.

    Maps are drawn singly, or a whole group (a person or a family) at a time.
    """
    if draws < 2:
        raise InputError(f"{draws} bootstraps give no standard deviation. Use 2 or more.")
    rng = np.random.default_rng(seed)
    units = np.arange(len(classes))
    if groups is not None:
        units = np.unique(np.asarray(groups), return_inverse=True)[1]
    n_units = units.max() + 1
    for _ in range(draws):
        for _ in range(_MAX_REDRAWS):
            counts = np.bincount(rng.integers(n_units, size=n_units), minlength=n_units)[units]
            if np.bincount(classes, counts).all():
                yield counts.astype(float)
                break
        else:
            raise InputError(
                f"{_MAX_REDRAWS} resamples in a row lacked a task or domain: too many have only "
                "one or two derivation maps. Leave those tasks out, or derive from more people."
            )


def _z_scores(pattern: Floats, sd: Floats) -> Floats:
    """``pattern / sd``, and 0 at a voxel that never varies."""
    return np.divide(pattern, sd, out=np.zeros(np.shape(pattern)), where=sd > 0)


def by_task(table: pd.DataFrame, values: Floats | pd.Series) -> pd.DataFrame:
    """One value a map to (people, tasks): repeats are averaged, and a missing task is NaN."""
    keys = [table["participant_id"].to_numpy(), table["task"].to_numpy()]
    wide = pd.Series(np.asarray(values, dtype=float)).groupby(keys).mean().unstack()
    return wide.reindex(index=table["participant_id"].unique(), columns=table["task"].unique())


def by_domain(table: pd.DataFrame, values: Floats | pd.Series) -> pd.DataFrame:
    """(people, domains): the mean over the tasks that a person has, and NaN when they have none."""
    domain_of = dict(zip(table["task"], table["domain"], strict=True))
    return by_task(table, values).T.groupby(domain_of, sort=False).mean().T


def expression_scores(maps: Floats, table: pd.DataFrame, networks: Networks) -> pd.DataFrame:
    """Score how strongly each person expresses each network, in the maps of its own domain.

    Args:
        maps: Shape (maps, voxels).
        table: A row a map, with ``participant_id``, ``task`` and ``domain``.
        networks: From `derive_networks`.

    Returns:
        A row a person and a column a domain: the uncentred product of map and weights, averaged over repeats and
        then over tasks. It is NaN for a person with no task of that domain.
    """
    own = pd.Index(networks.domains).get_indexer(table["domain"].astype(str))
    products = project(maps, networks.weights)[np.arange(len(table)), own]
    return by_domain(table, np.where(own >= 0, products, np.nan))
