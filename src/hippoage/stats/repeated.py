"""Errors of several models on the same people: the ANOVA, paired differences, and the noise of retraining."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy import special

from hippoage.errors import InputError
from hippoage.stats.columns import is_site
from hippoage.stats.corrections import holm
from hippoage.stats.design import Design
from hippoage.stats.linear import estimate
from hippoage.stats.sandwich import welch_df


@dataclass(frozen=True)
class Anova:
    """`df_effect`, `df_error` and `p` are corrected by Greenhouse and Geisser's `epsilon`."""

    n: int
    f: float
    epsilon: float
    df_effect: float
    df_error: float
    p: float
    p_uncorrected: float
    partial_eta_squared: float


@dataclass(frozen=True)
class Difference:
    """A mean paired difference with its standard error."""

    mean: float
    error: float
    df: float

    @property
    def p(self) -> float:
        """Two-sided."""
        if self.error == 0:
            return float(self.mean == 0)
        return float(2 * special.stdtr(self.df, -abs(self.mean) / self.error))

    @property
    def p_below(self) -> float:
        """One-sided, for a difference below zero."""
        return self.p / 2 if self.mean < 0 else 1 - self.p / 2 * (self.mean > 0)

    @property
    def interval(self) -> tuple[float, float]:
        """95% confidence."""
        half = float(special.stdtrit(self.df, 0.975)) * self.error
        return self.mean - half, self.mean + half

    def widened(self, variance: float, df: float) -> Difference:
        """With a further, independent source of error; degrees of freedom by Satterthwaite."""
        total = self.error**2 + variance
        spread = self.error**4 / self.df + variance**2 / df
        return Difference(self.mean, total**0.5, total**2 / spread if spread else self.df)


@dataclass(frozen=True)
class TrainingNoise:
    """The standard deviation of the mean error between trainings of one model, pooled over arms."""

    sd: float
    df: int


def repeated_measures_anova(values: ArrayLike, groups: ArrayLike | None = None) -> Anova:
    """One-way ANOVA of (rows, conditions). Rows that share a value of `groups` are averaged first."""
    table = np.asarray(values, dtype=np.float64)
    if groups is not None:
        table = pd.DataFrame(table).groupby(np.asarray(groups)).mean().to_numpy()
    n, k = table.shape
    if n < 2 or k < 2:
        raise ValueError(f"A repeated-measures ANOVA needs 2 people and 2 conditions, not {n} and {k}.")
    within = table - table[:, :1]
    within -= within.mean(axis=1, keepdims=True)
    residuals = within - within.mean(axis=0)
    effect, scatter = n * float((within.mean(axis=0) ** 2).sum()), residuals.T @ residuals
    error = float(np.trace(scatter))
    epsilon = error**2 / ((k - 1) * float((scatter**2).sum())) if error else 1.0
    f = effect * (n - 1) / error if error else np.inf if effect else 0.0
    df = np.array([k - 1, (k - 1) * (n - 1)])
    p, p_uncorrected = float(special.fdtrc(*(epsilon * df), f)), float(special.fdtrc(*df, f))
    share = effect / (effect + error) if effect else 0.0
    return Anova(n, f, epsilon, float(epsilon * df[0]), float(epsilon * df[1]), p, p_uncorrected, share)


def paired_difference(
    a: NDArray[Any], b: NDArray[Any] | float, groups: ArrayLike | None = None
) -> Difference:
    """The paired t test of a - b, cluster-robust when rows are related; NaN with one family alone."""
    # A method that fell back on its yardstick must not beat it by a rounding error.
    change = np.asarray(a - b, dtype=np.float64).round(9)
    if (len(change) if groups is None else len(pd.unique(np.asarray(groups)))) < 2:
        return Difference(float(change.mean()), np.nan, np.nan)
    design = Design.one_sample(len(change), groups=groups)
    if design.sandwich is None:
        variance = change.var(ddof=1)
    else:
        variance = np.square(design.sandwich.scores @ (change - change.mean())).sum()
    return Difference(float(change.mean()), float(np.sqrt(variance / len(change))), design.df)


def holds_out_sites(folds: ArrayLike | None, sites: ArrayLike | None) -> bool:
    """Whether there are several folds, and each site lies in one, so that a site is one model's to predict."""
    if folds is None or sites is None:
        return False
    pairs = pd.DataFrame({"fold": np.asarray(folds), "site": np.asarray(sites)}).dropna().drop_duplicates()
    return pairs["fold"].nunique() > 1 and pairs["site"].is_unique


def cross_validated_difference(
    change: ArrayLike, groups: ArrayLike | None, folds: ArrayLike | None, sites: ArrayLike | None = None
) -> Difference:
    """The mean of `change`, one method's error less another's for each scan, by the corrected resampled t test.

    Folds share most of their training people, so their errors are not independent. Nadeau and Bengio (2003)
    allow for that by adding ``k / (k - 1)`` times the variance of the mean. Here the added part is estimated
    from people, which keeps degrees of freedom, and the rest from the k folds, whose models may each be lucky.

    Args:
        change: (scans,) paired differences.
        groups: (scans,) labels shared by related scans.
        folds: (scans,) the fold that held out each scan. Without any, the models are taken as fixed.
        sites: (scans,) labels. If folds hold out whole sites, sites take the place of people as the unit.
    """
    values = np.asarray(change, dtype=np.float64)
    units, k = _over_units(values, groups, folds, sites)
    if k < 2:
        return units
    models = paired_difference(values, 0, pd.factorize(np.asarray(folds))[0])
    own = Difference(units.mean, max(units.error, models.error), models.df)
    total = own.widened(units.error**2 * k / (k - 1), units.df)
    return Difference(total.mean, total.error, min(total.df, units.df))


def p_of_tracking(truth: ArrayLike, predicted: ArrayLike, groups: ArrayLike, table: pd.DataFrame) -> float:
    """The one-sided p that predictions rise with the truth, within each site and fold of `table`.

    A smaller error than a constant's does not show that alone. A model that learned nothing has one in a cohort that
    is older than the training median, or once it is adapted to each site's ages. It is 1 if no slope can be fitted.
    """
    strata = [name for name, column in table.items() if name == "fold" or is_site(column)]
    strata = [name for name in strata if table[name].nunique() <= len(table) / 2]
    try:
        design = Design.regression(
            truth, table[strata].astype("string").fillna(""), groups, equal_variance=False
        )
    except InputError:
        return 1.0
    fit = estimate(np.asarray(predicted), design)
    return fit.p / 2 if fit.effect > 0 else 1.0


def _over_units(
    values: NDArray[Any], groups: ArrayLike | None, folds: ArrayLike | None, sites: ArrayLike | None
) -> tuple[Difference, int]:
    """The mean with its error over families, or over sites if those were held out; and the number of folds."""
    units = paired_difference(values, 0, groups)
    if holds_out_sites(folds, sites):
        by_site = paired_difference(values, 0, pd.factorize(np.asarray(sites))[0])
        units = Difference(units.mean, max(units.error, by_site.error), by_site.df)
    return units, 0 if folds is None else pd.Series(np.asarray(folds)).nunique()


def training_noise(errors: Mapping[str, pd.DataFrame]) -> TrainingNoise | None:
    """From each arm's (scans, trainings) errors; None when no arm was trained twice."""
    means = [arm.mean().to_numpy() for arm in errors.values()]
    df = sum(len(arm) - 1 for arm in means)
    squares = sum(float(((arm - arm.mean()) ** 2).sum()) for arm in means)
    return TrainingNoise((squares / df) ** 0.5, df) if df else None


def compare_arms(
    errors: Mapping[str, pd.DataFrame],
    groups: ArrayLike | None = None,
    folds: ArrayLike | None = None,
    sites: ArrayLike | None = None,
) -> pd.DataFrame:
    """Test the difference between each two arms, each of which has (scans, trainings) absolute errors.

    The other arguments are those of `cross_validated_difference`.

    Returns:
        A row a pair, with two p values adjusted by Holm's method. `p` takes the trained models as fixed, so it
        tells even two trainings of one model apart. `p_retrained` asks whether the arms would differ if trained
        anew on new people: it adds each arm's variance between trainings, and Nadeau and Bengio's for shared
        training sets. It is NaN unless both arms were trained at least twice.
    """
    rows = []
    for (a, first), (b, second) in combinations(errors.items(), 2):
        change = (first.mean(axis=1) - second.mean(axis=1)).to_numpy()
        fixed, retrained = paired_difference(change, 0, groups), Difference(np.nan, np.nan, np.nan)
        if min(first.shape[1], second.shape[1]) > 1:
            retrained, k = _over_units(change, groups, folds, sites)
            if k > 1:
                retrained = replace(retrained, error=retrained.error * (1 + k / (k - 1)) ** 0.5)
            retrained = retrained.widened(
                *_between_trainings(first.mean().to_numpy(), second.mean().to_numpy())
            )
        rows.append((a, b, fixed.mean, *fixed.interval, fixed.p, *retrained.interval, retrained.p))
    fixed_columns = ["a", "b", "mae_difference", "low", "high", "p"]
    table = pd.DataFrame(rows, columns=[*fixed_columns, "low_retrained", "high_retrained", "p_retrained"])
    return table.assign(
        p=holm(table["p"]),
        p_retrained=holm(table["p_retrained"]),
        p_retrained_uncorrected=table["p_retrained"],
    )


def _between_trainings(a: NDArray[Any], b: NDArray[Any]) -> tuple[float, float]:
    """The variance of the difference between two arms' mean errors, and its degrees of freedom.

    Welch's are too many when a noisy arm's few trainings agree by luck. Unless both arms have the same three or
    more, they are therefore those of the arm with fewer (Hsu, 1938).
    """
    variances, fewest = np.array([arm.var(ddof=1) / len(arm) for arm in (a, b)]), min(len(a), len(b)) - 1
    balanced = len(a) == len(b) > 2 and variances.any()
    return float(variances.sum()), float(welch_df(variances, [fewest, fewest])) if balanced else fewest


def compare_trainings(errors: Mapping[str, pd.DataFrame], groups: ArrayLike | None = None) -> pd.DataFrame:
    """The same paired test between each two trainings of one arm: the floor for `compare_arms`."""
    rows = []
    for arm, trainings in errors.items():
        for a, b in combinations(trainings, 2):
            found = paired_difference(trainings[a].to_numpy(), trainings[b].to_numpy(), groups)
            rows.append((arm, a, b, found.mean, *found.interval, found.p))
    return pd.DataFrame(rows, columns=["arm", "a", "b", "mae_difference", "low", "high", "p"])
