"""What age changes: a score's link to performance (analysis B), and the common pattern by decade (analysis E)."""

from dataclasses import asdict, dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from hippoage.baselines.rann.gram import Floats, Ints, MapProducts
from hippoage.baselines.rann.networks import averaging, first_component, label_codes, products_of
from hippoage.baselines.rann.similarity import fisher_z
from hippoage.errors import InputError

MIN_DECADES = 3
MIN_DECADE_PEOPLE = 4
_VALUES_AT_ONCE = 1_000_000
# With four people a decade, the test of decline rejects a true null 13% of the time.
_MIN_BOOTSTRAP_PEOPLE = 6


@dataclass(frozen=True)
class Interaction:
    """``outcome ~ score + age + score * age``, score and age centred; NaN if it cannot be fit."""

    n: int
    score: float = np.nan
    age: float = np.nan
    interaction: float = np.nan
    interaction_se: float = np.nan
    interaction_t: float = np.nan
    interaction_p: float = np.nan


@dataclass(frozen=True, kw_only=True)
class Decline:
    """The slope of the score-outcome atanh(r) on decade, and the one-tailed p that it falls."""

    decade_slope: float = np.nan
    decline_p: float = np.nan


def age_interaction(score: Floats, age: Floats, outcome: Floats) -> Interaction:
    """Does age change how strongly the score predicts the outcome?"""
    from statsmodels.regression.linear_model import OLS

    score, age, outcome = complete(score, age, outcome)
    if len(score) < 6 or not (np.ptp(score) and np.ptp(age) and np.ptp(outcome)):
        return Interaction(n=len(score))
    # Fitted in standard units, so that the scale of the scores cannot look like collinearity.
    units = np.array([1, score.std(), age.std(), score.std() * age.std()])
    score, age = score - score.mean(), age - age.mean()
    design = np.column_stack([np.ones(len(score)), score, age, score * age]) / units
    if np.linalg.matrix_rank(design) < 4:
        return Interaction(n=len(score))
    fit = OLS(outcome, design).fit()
    values = [*(fit.params / units)[1:], fit.bse[3] / units[3], fit.tvalues[3], fit.pvalues[3]]
    return Interaction(len(score), *values)


def decade_decline(
    score: Floats, decade: Floats, outcome: Floats, *, draws: int = 10_000, seed: int = 0
) -> Decline:
    """Bootstrap people within decades of six or more; p is the share of slopes that are not negative."""
    score, decade, outcome = complete(score, decade, outcome)
    samples = {
        start: (score[decade == start], outcome[decade == start])
        for start in usable_decades(decade, _MIN_BOOTSTRAP_PEOPLE)
    }
    samples = {start: xy for start, xy in samples.items() if np.ptp(xy[0]) and np.ptp(xy[1])}
    if len(samples) < MIN_DECADES:
        return Decline()
    steps, rng = np.array(list(samples)) / 10, np.random.default_rng(seed)
    observed = _slopes(steps, np.array([_z(x, y) for x, y in samples.values()]))
    slopes = _slopes(steps, np.array([_resampled_z(x, y, draws, rng) for x, y in samples.values()]).T)
    slopes = slopes[np.isfinite(slopes)]
    p = np.mean(slopes >= 0) if len(slopes) else np.nan
    return Decline(decade_slope=float(observed), decline_p=float(p))


def complete(*columns: Floats) -> list[Floats]:
    known = np.isfinite(columns).all(axis=0)
    return [np.asarray(column)[known] for column in columns]


def _resampled_z(x: Floats, y: Floats, draws: int, rng: np.random.Generator) -> Floats:
    step = max(1, _VALUES_AT_ONCE // len(x))
    sizes = (min(step, draws - start) for start in range(0, draws, step))
    picks = (rng.integers(len(x), size=(size, len(x))) for size in sizes)
    # A resample of just two people correlates perfectly whatever the truth, and would swamp the slope.
    return np.concatenate([np.where(_distinct(pick) > 2, _z(x[pick], y[pick]), np.nan) for pick in picks])


def _distinct(picks: np.ndarray) -> np.ndarray:
    return np.asarray(1 + np.count_nonzero(np.diff(np.sort(picks, axis=1), axis=1), axis=1))


def _z(x: Floats, y: Floats) -> Floats:
    """atanh(r) along the last axis; NaN where a resample drew one value throughout."""
    varies = (np.ptp(x, axis=-1) > 0) & (np.ptp(y, axis=-1) > 0)
    x, y = x - x.mean(axis=-1, keepdims=True), y - y.mean(axis=-1, keepdims=True)
    with np.errstate(invalid="ignore", divide="ignore"):
        r = (x * y).sum(axis=-1) / np.sqrt((x * x).sum(axis=-1) * (y * y).sum(axis=-1))
    return np.where(varies, fisher_z(r), np.nan)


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

    def tables(self) -> dict[str, pd.DataFrame]:
        tests = {"vaf_on_decade": self.vaf_on_decade, "similarity_on_gap": self.similarity_on_gap}
        return {
            "decades": pd.DataFrame(
                {"decade": self.decades, "n": self.people, "vaf_percent": self.vaf_percent}
            ),
            "decade_similarity": pd.DataFrame({"gap_decades": self.gaps, "atanh_r": self.similarity}),
            "decade_tests": pd.DataFrame([{"test": name, **asdict(test)} for name, test in tests.items()]),
        }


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
        similarity_on_gap=_two_tailed(_slopes(fit.gaps, similarities)),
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


def _slopes(x: Floats | Ints, y: Floats) -> Floats:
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
