"""Two cross-validation groups, balanced within each age group on age, sex and scanner."""

from __future__ import annotations

import logging
import warnings

import numpy as np
import pandas as pd
from numpy.typing import NDArray

log = logging.getLogger(__name__)

AGE_GROUPS = ("young", "middle", "older")
_BALANCED_P = 0.5


def age_groups(age: pd.Series, young_below: float, older_from: float) -> pd.Series:
    """``young``, ``middle`` or ``older``; missing where age is."""
    edges = np.searchsorted([young_below, older_from], age.to_numpy(np.float64), side="right")
    return pd.Series(np.array(AGE_GROUPS)[edges], index=age.index).where(age.notna())


def scanner_column(people: pd.DataFrame) -> str | None:
    """The column that tells scanners apart."""
    return next((name for name in ("scanner", "site") if name in people), None)


def draw_halves(
    people: pd.DataFrame, families: NDArray[np.integer], *, seed: int = 0, max_draws: int = 1000
) -> NDArray[np.int64]:
    """1 or 2 for each person (a row, with ``age`` and ``age_group``); relatives stay together.

    Each age group is drawn until no test tells its halves apart at p <= 0.5. When no draw gets
    there, the best is kept and a warning gives its p.
    """
    rng = np.random.default_rng(seed)
    half_of: dict[int, int] = {}
    for name in (*AGE_GROUPS, "ageless"):
        within = (people["age_group"].fillna("ageless") == name).to_numpy()
        group, best_p, best = people[within], -1.0, half_of
        for _ in range(max_draws):
            drawn = _deal(families[within], half_of, rng)
            halves = np.array([drawn[family] for family in families[within]])
            p = min((p for p in balance(group, halves).values() if np.isfinite(p)), default=1.0)
            if p > best_p:
                best_p, best = p, drawn
            if p > _BALANCED_P:
                break
        else:
            log.warning(
                f"No split of the {name} group in {max_draws} draws had p > {_BALANCED_P} for age, "
                f"sex and scanner. The best, whose smallest p is {best_p:.2f}, is used."
            )
        half_of = best
    return np.array([half_of[family] for family in families], dtype=np.int64)


def _deal(families: NDArray[np.integer], settled: dict[int, int], rng: np.random.Generator) -> dict[int, int]:
    """Give each family that has no half yet to the smaller one, the largest families first."""
    names, sizes = np.unique(families, return_counts=True)
    half_of, totals = dict(settled), {1: 0, 2: 0}
    for i in np.lexsort((rng.random(len(names)), -sizes, ~np.isin(names, list(settled)))):
        half = half_of.setdefault(int(names[i]), 1 if totals[1] <= totals[2] else 2)
        totals[half] += int(sizes[i])
    return half_of


def balance(people: pd.DataFrame, halves: NDArray[np.integer]) -> dict[str, float]:
    """p between the halves for age (Welch), sex and scanner (Fisher); NaN if there is no test.

    A factor with more than two levels gets a chi-squared test.
    """
    from scipy import stats

    ages = [people["age"][halves == half].dropna().to_numpy(np.float64) for half in (1, 2)]
    found = dict.fromkeys(("p_age", "p_sex", "p_scanner"), np.nan)
    if min(map(len, ages)) > 1 and np.ptp(np.concatenate(ages)) > 0:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # one half may be all of one age
            found["p_age"] = float(stats.ttest_ind(*ages, equal_var=False).pvalue)
    for key, column in (("p_sex", "sex"), ("p_scanner", scanner_column(people))):
        if column is None or column not in people:
            continue
        codes = pd.factorize(people[column])[0]
        counts = stats.contingency.crosstab(halves[codes >= 0], codes[codes >= 0]).count
        if min(counts.shape) > 1:
            test = stats.fisher_exact if counts.shape == (2, 2) else stats.chi2_contingency
            found[key] = float(test(counts).pvalue)
    return found
