"""How like untrained networks' maps the trained ones are, once each network's own noise is allowed for."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special


@dataclass(frozen=True)
class Resemblance:
    """Mean correlations between maps of different folds: `across` the two kinds, and within each.

    `ratio` is ``across / sqrt(trained * random)``, near 1 if one pattern recurs in both kinds. Unlike a correlation
    it can pass 1. `margin` is half of its 95% interval over the draw of untrained networks.
    """

    across: float
    trained: float
    random: float
    ratio: float
    margin: float


def resemblance(trained: Sequence[np.ndarray], random: Sequence[Sequence[np.ndarray]]) -> Resemblance:
    """`trained` has a map a fold, and `random` two or more, which are scaled alike and pooled.

    The interval is the jackknife's, stratified by fold. What cannot be computed is NaN.
    """
    count, sizes = len(trained), [len(fold) for fold in random]
    maps = np.array([*trained, *(each for fold in random for each in fold)], dtype=np.float64)
    maps -= maps.mean(axis=1, keepdims=True)
    maps /= np.where(np.ptp(maps, axis=1) > 0, maps.std(axis=1), np.inf)[:, None]
    products, apart = maps @ maps.T, ~np.eye(count, dtype=bool)
    pools = np.repeat(np.eye(2 * count), [1] * count + sizes, axis=1)

    def measure(left_out: int | None = None) -> tuple[float, float, float, float]:
        kept = pools * (np.arange(len(maps)) != left_out)
        pooled = kept @ products @ kept.T
        ours, theirs = slice(count), slice(count, None)
        with np.errstate(invalid="ignore", divide="ignore"):
            r = pooled / np.sqrt(np.outer(pooled.diagonal(), pooled.diagonal()))
            means = [
                float(part[apart].mean()) for part in (r[ours, theirs], r[ours, ours], r[theirs, theirs])
            ]
            return means[0], means[1], means[2], float(means[0] / np.sqrt(means[1]) / np.sqrt(means[2]))

    variance = sum(
        (size - 1) * np.var([measure(network)[-1] for network in np.flatnonzero(pool).tolist()])
        for size, pool in zip(sizes, pools[count:], strict=True)
    )
    return Resemblance(*measure(), float(special.stdtrit(sum(sizes) - count, 0.975) * np.sqrt(variance)))
