"""Who is in each cohort, and whether the cohorts differ (analysis E)."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
import pandas as pd

from hippoage.baselines.signature.sample import SignatureCohort


def describe_cohorts(cohorts: Sequence[SignatureCohort], outcome: str) -> pd.DataFrame:
    """One row a cohort and variable: mean and SD, or the count of each category."""
    records: list[tuple[object, ...]] = []
    for cohort in cohorts:
        for name, values in _variables(cohort, outcome).items():
            if pd.api.types.is_numeric_dtype(values):
                records.append((cohort.name, name, len(values), values.mean(), values.std(), None))
            else:
                counts = "; ".join(f"{level} {n}" for level, n in values.value_counts().sort_index().items())
                records.append((cohort.name, name, len(values), np.nan, np.nan, counts))
    return pd.DataFrame(records, columns=["cohort", "variable", "n", "mean", "sd", "counts"])


def compare_cohorts(cohorts: Sequence[SignatureCohort], outcome: str) -> pd.DataFrame:
    """Welch's t or Pearson's chi-squared for each variable and pair of separate cohorts, uncorrected."""
    records = [
        (first.name, second.name, name, *_test(values, _variables(second, outcome)[name]))
        for first, second in combinations(cohorts, 2)
        if not first.overlaps(second)
        for name, values in _variables(first, outcome).items()
    ]
    return pd.DataFrame(records, columns=["cohort", "other_cohort", "variable", "test", "statistic", "p"])


def _variables(cohort: SignatureCohort, outcome: str) -> dict[str, pd.Series]:
    return {outcome: cohort.people["outcome"]} | {
        str(name): values for name, values in cohort.covariates.items()
    }


def _test(first: pd.Series, second: pd.Series) -> tuple[str, float, float]:
    from scipy import stats

    if pd.api.types.is_numeric_dtype(first) and pd.api.types.is_numeric_dtype(second):
        if min(first.nunique(), second.nunique()) < 2:
            return "Welch t", np.nan, np.nan
        welch = stats.ttest_ind(first, second, equal_var=False)
        return "Welch t", welch.statistic, welch.pvalue
    counts = pd.DataFrame([first.astype(str).value_counts(), second.astype(str).value_counts()]).fillna(0)
    pearson = stats.chi2_contingency(counts, correction=False)
    return "chi-squared", pearson.statistic, pearson.pvalue
