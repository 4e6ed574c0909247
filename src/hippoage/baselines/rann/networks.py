"""One network a cognitive domain: PCA, then regression of domain indicators on the components."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hippoage.baselines.rann.gram import Floats, Ints, MapProducts
from hippoage.baselines.rann.resampling import bootstrap_counts, z_scores
from hippoage.errors import InputError

MAX_COMPONENTS = 200
_AIC_MARGIN = 2.0
_ROWS_AT_ONCE = 64


@dataclass(frozen=True, kw_only=True)
class Networks:
    """Reference ability networks.

    ``weights`` is (voxels, domains) and ``mean`` the derivation maps' mean. ``aic[k - 1]`` is the
    mean AIC over domains with ``k`` components, for every ``k`` that was open to choice.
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
    maps: Floats | MapProducts,
    domains: ArrayLike,
    *,
    k: int | None = None,
    max_k: int = MAX_COMPONENTS,
) -> Networks:
    """Derive the networks from ``maps`` (maps, voxels) and the domain of each map.

    Unless it is given, ``k`` is the smallest number of components within 2 of the least AIC, up
    to ``min(max_k, maps // 3, rank)``.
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
    return Networks(
        domains=names,
        weights=weights,
        intercept=indicators.mean(axis=0),
        mean=products.mean,
        k=k,
        aic=aic,
    )


def bootstrap_networks(
    maps: Floats | MapProducts,
    domains: ArrayLike,
    networks: Networks,
    *,
    draws: int = 500,
    seed: int = 0,
    groups: ArrayLike | None = None,
) -> Floats:
    """Z maps (voxels, domains): the weights over their SD when PCA and regression are redone.

    ``groups`` (one label a map) resamples whole people or families instead of single maps.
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
    return z_scores(networks.weights, products.spread(weights).T)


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
