"""Scores against behaviour and age: Pearson tables (analysis A) and moderation (analysis B)."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hippoage.baselines.rann.decades import MIN_DECADES, usable_decades
from hippoage.baselines.rann.gram import Floats
from hippoage.baselines.rann.similarity import fisher_z

_VALUES_AT_ONCE = 1_000_000
# With four people a decade, the test of decline rejects a true null 13% of the time.
_MIN_BOOTSTRAP_PEOPLE = 6


@dataclass(frozen=True, kw_only=True)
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


def pearson_table(people: pd.DataFrame, rows: list[str], columns: list[str]) -> pd.DataFrame:
    """r, uncorrected p and n of each of ``rows`` with each of ``columns``, pairwise complete."""
    from scipy.stats import pearsonr

    records = []
    for row in rows:
        for column in columns:
            x, y = _complete(people[row].to_numpy(float), people[column].to_numpy(float))
            varies = len(x) > 2 and np.ptp(x) > 0 and np.ptp(y) > 0
            r, p = pearsonr(x, y) if varies else (np.nan, np.nan)
            records.append((row, column, r, p, len(x), bool(p <= 0.05)))
    return pd.DataFrame(records, columns=["variable", "against", "r", "p", "n", "p_le_05"])


def age_interaction(score: Floats, age: Floats, outcome: Floats) -> Interaction:
    """Does age change how strongly the score predicts the outcome?"""
    from statsmodels.regression.linear_model import OLS

    score, age, outcome = _complete(score, age, outcome)
    if len(score) < 6 or not (np.ptp(score) and np.ptp(age) and np.ptp(outcome)):
        return Interaction(n=len(score))
    # Fitted in standard units, so that the scale of the scores cannot look like collinearity.
    units = np.array([1, score.std(), age.std(), score.std() * age.std()])
    score, age = score - score.mean(), age - age.mean()
    design = np.column_stack([np.ones(len(score)), score, age, score * age]) / units
    if np.linalg.matrix_rank(design) < 4:
        return Interaction(n=len(score))
    fit = OLS(outcome, design).fit()
    coefficients = fit.params / units
    return Interaction(
        n=len(score),
        score=coefficients[1],
        age=coefficients[2],
        interaction=coefficients[3],
        interaction_se=fit.bse[3] / units[3],
        interaction_t=fit.tvalues[3],
        interaction_p=fit.pvalues[3],
    )


def decade_decline(
    score: Floats, decade: Floats, outcome: Floats, *, draws: int = 10_000, seed: int = 0
) -> Decline:
    """Bootstrap people within decades of six or more; p is the share of slopes that are not negative."""
    score, decade, outcome = _complete(score, decade, outcome)
    samples = {
        start: (score[decade == start], outcome[decade == start])
        for start in usable_decades(decade, _MIN_BOOTSTRAP_PEOPLE)
    }
    samples = {start: xy for start, xy in samples.items() if np.ptp(xy[0]) and np.ptp(xy[1])}
    if len(samples) < MIN_DECADES:
        return Decline()
    steps = np.array(list(samples)) / 10
    steps -= steps.mean()
    contrast = steps / (steps @ steps)
    rng = np.random.default_rng(seed)
    observed = contrast @ np.array([_z(x, y) for x, y in samples.values()])
    slopes = contrast @ np.array([_resampled_z(x, y, draws, rng) for x, y in samples.values()])
    slopes = slopes[np.isfinite(slopes)]
    p = np.mean(slopes >= 0) if len(slopes) else np.nan
    return Decline(decade_slope=float(observed), decline_p=float(p))


def _complete(*columns: Floats) -> list[Floats]:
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
