"""How well ages were predicted."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

RESULT_COLUMNS = ("predicted_age", "corrected_age", "gap", "corrected_gap", "lower", "upper")


@dataclass(frozen=True)
class Metrics:
    """Errors in years, over the `n` scans whose age is known. What cannot be estimated is NaN.

    `median_mae` is the error of predicting the training median, which no constant can be expected to beat, and
    is therefore the yardstick. `baseline_mae` is that of the training mean.
    """

    n: int
    mae: float
    rmse: float
    r2: float
    pearson: float
    spearman: float
    coverage: float
    baseline_mae: float
    corrected_mae: float
    interval_width: float
    median_mae: float = math.nan


def score(
    predictions: pd.DataFrame, training_mean: ArrayLike, training_median: ArrayLike | None = None
) -> Metrics:
    """Score rows with the columns of `predictions.tsv`, given the mean and median age that each row's model saw."""
    median = np.full(len(predictions), np.nan) if training_median is None else np.asarray(training_median)
    known = predictions["age"].notna().to_numpy()
    rows = predictions.loc[known, ["age", "predicted_age", "corrected_age", "lower", "upper"]].astype(float)
    error = rows.predicted_age - rows.age
    bounded = rows.dropna(subset=["lower", "upper"])
    return Metrics(
        n=len(rows),
        mae=float(error.abs().mean()),
        rmse=math.sqrt((error**2).mean()),
        r2=float(1 - (error**2).mean() / rows.age.var(ddof=0)) if rows.age.nunique() > 1 else math.nan,
        pearson=pearson(rows.age, rows.predicted_age),
        spearman=pearson(rows.age.rank(), rows.predicted_age.rank()),
        coverage=float(bounded.age.between(bounded.lower, bounded.upper).mean()),
        baseline_mae=float((rows.age - np.asarray(training_mean)[known]).abs().mean()),
        # All or nothing: the folds that could be corrected are the ones that went well.
        corrected_mae=float((rows.corrected_age - rows.age).abs().mean(skipna=False)),
        interval_width=float((bounded.upper - bounded.lower).mean()),
        median_mae=float((rows.age - median[known]).abs().mean()),
    )


def auc_by_scan(truth: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """A value a scan, whose mean is the AUC and whose spread gives its standard error (DeLong and others, 1988).

    With several labels, the AUC is the mean over those that occur, each against the rest.

    Args:
        truth: (scans,) the position of each scan's label.
        scores: (scans, labels), higher where the label is more likely.

    Returns:
        (scans,), all NaN unless two labels occur.
    """
    if len(present := np.unique(truth).astype(int)) < 2:
        return np.full(len(truth), np.nan)
    values = np.zeros(len(truth))
    for label in present:
        has, ranked = truth == label, pd.Series(scores[:, label])
        below = ranked.rank() - ranked.groupby(has).rank()
        placed = np.where(has, below / (~has).sum(), 1 - below / has.sum())
        auc = placed[has].mean()
        values += auc + (placed - auc) / np.where(has, has.mean(), 1 - has.mean())
    return values / len(present)


def balanced_accuracy(truth: np.ndarray, scores: np.ndarray) -> float:
    """The mean over labels of the share of their scans that score highest for it. Arguments as for `auc_by_scan`."""
    return float(pd.Series(scores.argmax(axis=1) == truth, dtype=float).groupby(truth).mean().mean())


def held_out_median(values: np.ndarray, folds: np.ndarray) -> np.ndarray:
    """For each row, the median of the rows in the other folds."""
    codes, names = pd.factorize(folds)
    return np.array([np.median(values[codes != code]) for code in range(len(names))])[codes]


def pearson(first: ArrayLike, second: ArrayLike) -> float:
    """NaN for fewer than three pairs, or if either side is constant."""
    a, b = np.asarray(first, dtype=np.float64), np.asarray(second, dtype=np.float64)
    return float(np.corrcoef(a, b)[0, 1]) if len(a) > 2 and np.ptp(a) > 0 and np.ptp(b) > 0 else math.nan
