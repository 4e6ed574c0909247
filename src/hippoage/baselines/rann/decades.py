"""How the common pattern changes from one decade of life to the next (analysis E)."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from hippoage.baselines.rann.gram import Floats, Ints, MapProducts
from hippoage.baselines.rann.networks import label_codes, products_of
from hippoage.baselines.rann.shared_pattern import averaging, first_component
from hippoage.baselines.rann.similarity import fisher_z
from hippoage.errors import InputError

MIN_DECADES = 3
MIN_DECADE_PEOPLE = 4


@dataclass(frozen=True, kw_only=True)
class Slope:
    """A slope per decade, the mean slope after shuffling, and a two-tailed p."""

    slope: float
    shuffled_slope: float
    p: float


@dataclass(frozen=True, kw_only=True)
class DecadePatterns:
    """The common pattern of each decade (decades, voxels), and the two tests on them.

    ``similarity[i]`` is the mean spatial atanh(r) between patterns ``gaps[i]`` decades apart.
    The ``shuffled`` values are means over the permutations: what the decades' sizes alone give.
    """

    decades: Ints
    people: Ints
    patterns: Floats
    vaf_percent: Floats
    gaps: Ints
    similarity: Floats
    shuffled_vaf_percent: Floats
    shuffled_similarity: Floats
    vaf_on_decade: Slope
    similarity_on_gap: Slope


def decade_of(age: ArrayLike, last_decade: int = 70) -> Floats:
    """The age at which each decade starts; anyone older joins ``last_decade``."""
    return np.minimum(np.floor(np.asarray(age, dtype=float) / 10) * 10, last_decade)


def usable_decades(decade: Floats, minimum: int = MIN_DECADE_PEOPLE) -> Floats:
    """The decades that hold at least ``minimum`` of these people."""
    values, people = np.unique(decade[np.isfinite(decade)], return_counts=True)
    return values[people >= minimum]


def decade_patterns(
    maps: Floats | MapProducts,
    tasks: ArrayLike,
    people: ArrayLike,
    decades: ArrayLike,
    *,
    draws: int = 1000,
    seed: int = 0,
) -> DecadePatterns:
    """Rederive the common pattern by decade, and test by shuffling people among decades.

    ``tasks``, ``people`` and ``decades`` give one value a map. People with no decade, or in one
    of fewer than four people, take no part.
    """
    task, person = label_codes(tasks)[1], label_codes(people)[1]
    products = products_of(maps, len(task))
    own = np.asarray(decades, dtype=float)[np.unique(person, return_index=True)[1]]
    used = usable_decades(own)
    if len(used) < MIN_DECADES:
        raise InputError(
            f"Only {len(used)} decades hold {MIN_DECADE_PEOPLE} or more people; a trend needs {MIN_DECADES}."
        )
    included = np.isin(own, used)
    position = np.where(included, np.searchsorted(used, own), len(used))
    fit = _DecadeFit(products, task, used)
    weights, vaf, similarity = fit(position[person])
    rng = np.random.default_rng(seed)
    results, shuffled = [(vaf, similarity)], position.copy()
    for _ in range(draws):
        shuffled[included] = rng.permutation(position[included])
        results.append(fit(shuffled[person])[1:])
    vafs, similarities = (np.array(values) for values in zip(*results, strict=True))
    return DecadePatterns(
        decades=used.astype(int),
        people=np.bincount(position[included]),
        patterns=products.combine(weights),
        vaf_percent=vaf,
        gaps=fit.gaps,
        similarity=similarity,
        shuffled_vaf_percent=vafs[1:].mean(axis=0),
        shuffled_similarity=similarities[1:].mean(axis=0),
        vaf_on_decade=_two_tailed(_slopes(fit.steps, vafs)),
        similarity_on_gap=_two_tailed(_slopes(fit.gaps.astype(float), similarities)),
    )


class _DecadeFit:
    """Patterns, %VAF and similarity for one assignment of maps to decades."""

    def __init__(self, products: MapProducts, task: Ints, decades: Floats) -> None:
        self.products, self.task, self.steps = products, task, decades / 10
        self.voxel_sums = products.maps.sum(axis=1, dtype=np.float64)
        self.pairs = np.triu_indices(len(decades), 1)
        apart = np.rint(self.steps[self.pairs[1]] - self.steps[self.pairs[0]]).astype(int)
        self.gaps, self.gap_of_pair = np.unique(apart, return_inverse=True)

    def __call__(self, position: Ints) -> tuple[Floats, Floats, Floats]:
        n_decades, n_tasks = len(self.steps), int(self.task.max()) + 1
        # One spare decade takes the people who are left out.
        n_cells = (n_decades + 1) * n_tasks
        means = averaging(position * n_tasks + self.task, np.ones(len(position)), n_cells)
        gram = self.products.between(means)
        on_cells, vaf = np.zeros((n_decades, n_cells)), np.empty(n_decades)
        for decade in range(n_decades):
            cells = slice(decade * n_tasks, (decade + 1) * n_tasks)
            on_cells[decade, cells], vaf[decade] = first_component(gram[cells, cells])
        weights = (means.T @ on_cells.T).T
        sums = weights @ self.voxel_sums
        scatter = on_cells @ gram @ on_cells.T - np.outer(sums, sums) / self.products.maps.shape[1]
        z = fisher_z(scatter / np.sqrt(np.outer(np.diag(scatter), np.diag(scatter))))[self.pairs]
        return weights, vaf, np.bincount(self.gap_of_pair, z) / np.bincount(self.gap_of_pair)


def _slopes(x: Floats, y: Floats) -> Floats:
    centred = x - x.mean()
    return np.asarray(y @ centred / (centred @ centred))


def _two_tailed(slopes: Floats) -> Slope:
    """Test the first slope against the rest.

    A small decade has noisier means, hence a lower %VAF, whatever its age. Shuffled slopes thus
    need not centre on zero, and extremeness is measured from their centre.
    """
    distance = np.abs(slopes - slopes.mean())
    p = np.mean(distance >= distance[0] - 1e-9) if np.isfinite(distance[0]) else np.nan
    return Slope(slope=float(slopes[0]), shuffled_slope=float(slopes[1:].mean()), p=float(p))
