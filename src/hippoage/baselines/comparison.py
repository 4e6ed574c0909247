"""Methods side by side: errors with intervals, paired differences, and what their gaps and maps share."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from hippoage.baselines.crossvalidation import HeldOut
from hippoage.stats import dice
from hippoage.stats.metrics import auc_by_scan, balanced_accuracy, held_out_median, pearson
from hippoage.stats.overlap import TOP_SHARE, chance_dice, top_share
from hippoage.stats.repeated import cross_validated_difference

Array = NDArray[np.float64]

YARDSTICKS = ("cnn", "median", "mean", "chance", "confounds")


@dataclass(frozen=True, eq=False)
class Comparison:
    """``top_maps`` are unsigned volumes, 0 outside each method's top fifth of the brain."""

    results: Mapping[str, HeldOut]
    errors: pd.DataFrame
    correlations: pd.DataFrame
    overlaps: pd.DataFrame
    top_maps: Mapping[str, NDArray[np.floating]]


def compare_methods(
    results: Mapping[str, HeldOut],
    age: Array,
    groups: NDArray[np.integer],
    folds: NDArray[np.integer],
    inside: NDArray[np.bool_],
    *,
    sites: ArrayLike | None = None,
    draws: int = 2000,
    seed: int = 0,
    safe: bool = True,
) -> Comparison:
    """Compare held-out results with one another, and with the training median or chance, which is added if missing.

    ``inside`` is the brain, and the other arguments are those of `compare_errors`. A map that uses less than a
    fifth of the brain keeps only the voxels that it uses. Without `safe`, the tests take the models as fixed.
    """
    shape = next(iter(results.values())).predicted_age.shape
    blind = (
        {"median": held_out_median(age, folds)}
        if len(shape) == 1
        else {"chance": np.full(shape, 1 / shape[1])}
    )
    results = {name: HeldOut(guess) for name, guess in blind.items()} | dict(results)
    maps = {name: np.abs(r.map).mean(axis=0) for name, r in results.items() if r.map is not None}
    top = {name: top_share(values, TOP_SHARE, inside) & (values > 0) for name, values in maps.items()}
    return Comparison(
        results,
        compare_errors(
            results, age, groups, folds=folds if safe else None, sites=sites, draws=draws, seed=seed
        ),
        correlate_measures(results if len(shape) == 1 else {}, age, folds),
        _overlaps(maps, top, inside),
        {name: values * top[name] for name, values in maps.items()},
    )


def bootstrap_means(values: Array, groups: NDArray[np.integer], *, draws: int, seed: int) -> Array:
    """(draws, columns) means of (scans, columns), with whole families drawn with replacement."""
    _, member, sizes = np.unique(groups, return_inverse=True, return_counts=True)
    totals = np.column_stack([np.bincount(member, column) for column in values.T])
    rng, means = np.random.default_rng(seed), np.empty((draws, values.shape[1]))
    for draw in range(draws):
        times = np.bincount(rng.integers(len(sizes), size=len(sizes)), minlength=len(sizes))
        means[draw] = times @ totals / (times @ sizes)
    return means


def compare_errors(
    results: Mapping[str, HeldOut],
    age: Array,
    groups: NDArray[np.integer],
    *,
    folds: ArrayLike | None = None,
    sites: ArrayLike | None = None,
    draws: int = 2000,
    seed: int = 0,
) -> pd.DataFrame:
    """Each method's error, and its paired difference from those of `YARDSTICKS` that are there.

    Args:
        results: Each method's held-out predictions; for labels, scores of shape (scans, labels).
        age: (scans,) true ages in years, or another target's numbers, or the positions of its labels.
        groups: (scans,) labels shared by related scans.
        folds: (scans,) the fold that held out each scan. With it, differences get the corrected resampled t test.
            Without it they take the fitted models as fixed, and equally good methods differ too often.
        sites: (scans,) labels. If folds hold out whole sites, sites are the unit of that test.
        draws: Bootstrap draws of families, for the interval of each error and, without `folds`, of each difference.
        seed: Of those draws.

    Returns:
        A row a method, in years: `mae`, `minus_NAME`, their 95% intervals (`_lower`, `_upper`), and the
        uncorrected two-sided `minus_NAME_p`. For labels, `auc` takes the place of `mae`, so higher is better.
    """
    names, predicted = list(results), [result.predicted_age for result in results.values()]
    score = "mae" if predicted[0].ndim == 1 else "auc"
    errors = np.column_stack(
        [np.abs(one - age) if score == "mae" else auc_by_scan(age, one) for one in predicted]
    )
    drawn = bootstrap_means(errors, groups, draws=draws, seed=seed)
    table = pd.DataFrame({"method": names, "n": len(age), score: errors.mean(axis=0)})
    bounds = np.clip(np.percentile(drawn, [2.5, 97.5], axis=0), 0, 1 if score == "auc" else None)
    table[f"{score}_lower"], table[f"{score}_upper"] = bounds
    if score == "auc":
        table["balanced_accuracy"] = [balanced_accuracy(age, one) for one in predicted]
    else:
        table["rmse"] = np.sqrt((errors**2).mean(axis=0))
        table["r2"] = 1 - table["rmse"] ** 2 / age.var() if np.ptp(age) else np.nan
        table["pearson"] = [pearson(one, age) for one in predicted]
    for other in (name for name in YARDSTICKS if name in results):
        column, at = f"minus_{other}", [names.index(other)]
        tests = [
            cross_validated_difference(change, groups, folds, sites) for change in (errors - errors[:, at]).T
        ]
        bounds = np.transpose([test.interval for test in tests])
        if folds is None:
            bounds = np.percentile(drawn - drawn[:, at], [2.5, 97.5], axis=0).round(9)
        table[column] = [test.mean for test in tests]
        table[f"{column}_lower"], table[f"{column}_upper"] = bounds
        table[f"{column}_p"] = [test.p for test in tests]
    table["flags"] = ["; ".join(result.flags) or None for result in results.values()]
    return table


def correlate_measures(
    results: Mapping[str, HeldOut], age: Array, folds: NDArray[np.integer]
) -> pd.DataFrame:
    """Pearson's r between all methods' gaps and scores, plain and with age and fold regressed out.

    Every method's gap falls with age, so plain r is high even between methods that share nothing.
    """
    measures = {}
    for name, result in results.items():
        measures[f"{name}:gap"] = result.predicted_age - age
        measures |= {f"{name}:{score}": result.scores[score].to_numpy(np.float64) for score in result.scores}
    design = np.column_stack([age, folds[:, None] == np.unique(folds)])
    rows = []
    for a, b in combinations(measures, 2):
        pair = np.column_stack([measures[a], measures[b]])
        known = np.isfinite(pair).all(axis=1)
        if known.sum() > design.shape[1] + 2:
            pair = pair[known]
            rest = pair - design[known] @ np.linalg.lstsq(design[known], pair, rcond=None)[0]
            explained = (rest.std(axis=0) <= 1e-7 * pair.std(axis=0)).any()
            rows.append((a, b, len(pair), pearson(*pair.T), np.nan if explained else pearson(*rest.T)))
    return pd.DataFrame(rows, columns=["first", "second", "n", "r", "r_given_age"])


def _overlaps(
    maps: Mapping[str, NDArray[np.floating]], top: Mapping[str, NDArray[np.bool_]], inside: NDArray[np.bool_]
) -> pd.DataFrame:
    """Dice between the maps' top voxels, what chance gives for sets of those sizes, and r."""
    rows = []
    for a, b in combinations(maps, 2):
        sizes = int(top[a].sum()), int(top[b].sum())
        chance = chance_dice(*sizes, int(inside.sum()))
        r = pearson(maps[a][inside], maps[b][inside])
        rows.append((a, b, *sizes, dice(top[a], top[b]), chance, r))
    return pd.DataFrame(
        rows, columns=["first", "second", "first_voxels", "second_voxels", "dice", "chance", "r"]
    )
