"""Do tasks of one domain resemble each other more than tasks of different ones? (analysis D)"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations
from math import factorial, prod

import numpy as np
from numpy.typing import ArrayLike

from hippoage.baselines.rann.gram import Floats, Ints
from hippoage.baselines.rann.networks import label_codes

MIN_PEOPLE = 4
_MAX_ENUMERATED = 15_400  # the partitions of the paper's twelve tasks into four domains
_DRAWS_AT_ONCE = 500
_TIE = 1e-12


@dataclass(frozen=True, kw_only=True)
class DeltaZ:
    """Mean within-domain minus mean between-domain atanh(r), and its one-tailed p."""

    delta_z: float
    p: float
    draws: int
    exact: bool


def fisher_z(r: Floats) -> Floats:
    """atanh(r), kept finite at a perfect correlation."""
    return np.asarray(np.arctanh(np.clip(r, -1 + 1e-12, 1 - 1e-12)))


def task_similarity(scores: Floats) -> Floats:
    """atanh(r) between the columns of ``scores`` (people, tasks), over pairwise-complete people.

    The diagonal, and any pair that fewer than four people did, is NaN.
    """
    n_tasks = scores.shape[1]
    first, second = np.triu_indices(n_tasks, 1)
    z = np.full((n_tasks, n_tasks), np.nan)
    pairs = _pair_z(_pair_moments(_standardise(scores)).sum(axis=1))
    z[first, second] = z[second, first] = pairs
    return z


def delta_z_test(z: Floats, domains: ArrayLike, *, draws: int = 10_000, seed: int = 0) -> DeltaZ:
    """Test ``z`` (tasks, tasks) by regrouping the tasks: in every way, if there are few enough."""
    codes = label_codes(domains)[1]
    pairs = z[np.triu_indices(len(codes), 1)]
    observed = float(_delta_z(pairs, codes))
    if np.isnan(observed):
        return DeltaZ(delta_z=observed, p=observed, draws=0, exact=False)
    sizes = np.bincount(codes).tolist()
    exact = _count_partitions(sizes) <= _MAX_ENUMERATED
    if exact:
        labels = np.array(list(_partitions([-1] * len(codes), sizes)))
    else:
        labels = np.random.default_rng(seed).permuted(np.tile(codes, (draws, 1)), axis=1)
    chunks = np.array_split(labels, -(-len(labels) // _DRAWS_AT_ONCE))
    null = np.concatenate([_delta_z(pairs, chunk) for chunk in chunks])
    null = null[np.isfinite(null)]
    extreme = int((null >= observed - _TIE).sum())
    p = extreme / len(null) if exact else (1 + extreme) / (1 + len(null))
    return DeltaZ(delta_z=observed, p=p, draws=len(null), exact=exact)


def delta_z_difference(
    first: Floats, second: Floats, domains: ArrayLike, *, draws: int = 10_000, seed: int = 0
) -> DeltaZ:
    """The first sample's ΔZ minus the second's, with a two-tailed p from exchanging people.

    Scores (people, tasks) are standardised within each sample, or a difference in their means
    would turn into correlation once the samples are mixed.
    """
    codes = label_codes(domains)[1]
    moments = _pair_moments(np.vstack([_standardise(first), _standardise(second)]))
    total = moments.sum(axis=1, keepdims=True)

    def difference(in_first: Floats) -> Floats:
        sums = in_first @ moments
        return _delta_z(_pair_z(sums), codes) - _delta_z(_pair_z(total - sums), codes)

    actual = (np.arange(len(first) + len(second)) < len(first)).astype(float)
    observed = float(difference(actual[None])[0])
    if np.isnan(observed):
        return DeltaZ(delta_z=observed, p=observed, draws=0, exact=False)
    rng = np.random.default_rng(seed)
    sizes = [min(_DRAWS_AT_ONCE, draws - start) for start in range(0, draws, _DRAWS_AT_ONCE)]
    null = np.concatenate([difference(rng.permuted(np.tile(actual, (size, 1)), axis=1)) for size in sizes])
    null = null[np.isfinite(null)]
    p = (1 + int((np.abs(null) >= abs(observed) - _TIE).sum())) / (1 + len(null))
    return DeltaZ(delta_z=observed, p=p, draws=len(null), exact=False)


def _standardise(scores: Floats) -> Floats:
    values = np.ma.masked_invalid(scores)
    return np.asarray(((values - values.mean(axis=0)) / values.std(axis=0)).filled(np.nan))


def _pair_moments(scores: Floats) -> Floats:
    """Each person's terms of n, Σx, Σy, Σx², Σy² and Σxy: (6, people, task pairs)."""
    first, second = np.triu_indices(scores.shape[1], 1)
    both = np.isfinite(scores[:, first]) & np.isfinite(scores[:, second])
    x, y = np.where(both, scores[:, first], 0), np.where(both, scores[:, second], 0)
    return np.stack([both, x, y, x * x, y * y, x * y])


def _pair_z(sums: Floats) -> Floats:
    n, x, y, xx, yy, xy = sums
    with np.errstate(invalid="ignore", divide="ignore"):
        r = (n * xy - x * y) / np.sqrt((n * xx - x * x) * (n * yy - y * y))
    return np.where(n >= MIN_PEOPLE, fisher_z(r), np.nan)


def _delta_z(pairs: Floats, labels: Ints) -> Floats:
    """ΔZ for pair values (..., pairs) and domain labels (..., tasks), skipping missing pairs."""
    first, second = np.triu_indices(labels.shape[-1], 1)
    same, known = labels[..., first] == labels[..., second], np.isfinite(pairs)
    values = np.where(known, pairs, 0)
    with np.errstate(invalid="ignore", divide="ignore"):
        within = (values * same).sum(axis=-1) / (known & same).sum(axis=-1)
        between = (values * ~same).sum(axis=-1) / (known & ~same).sum(axis=-1)
    return np.asarray(within - between)


def _count_partitions(sizes: list[int]) -> int:
    symmetries = [*sizes, *Counter(sizes).values()]
    return factorial(sum(sizes)) // prod(factorial(n) for n in symmetries)


def _partitions(labels: list[int], sizes: list[int]) -> Iterator[list[int]]:
    """Each grouping of the tasks still labelled -1 into unnamed groups of the given sizes."""
    if not sizes:
        yield labels
        return
    first, *free = (task for task, label in enumerate(labels) if label < 0)
    for size in set(sizes):
        remaining = list(sizes)
        remaining.remove(size)
        for partners in combinations(free, size - 1):
            grouped = list(labels)
            for task in (first, *partners):
                grouped[task] = first
            yield from _partitions(grouped, remaining)
