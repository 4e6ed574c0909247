"""The tests of the FADE paper, on a table with one row a person. All two-sided, uncorrected.

``people`` has an ``age_group`` column and the score columns that each function is told of.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import combinations

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

_FEWEST = 3


def compare_means(groups: Mapping[str, pd.DataFrame], scores: Sequence[str]) -> pd.DataFrame:
    """Pooled-variance t and Cohen's d: the first of two named groups minus the second."""
    from scipy import stats

    rows = []
    for name in scores:
        a, b = (group[name].dropna().to_numpy(np.float64) for group in groups.values())
        if min(len(a), len(b)) < 2 or not (np.ptp(a) or np.ptp(b)):
            continue
        row: dict[str, object] = {"score": name}
        for label, x in zip(groups, (a, b), strict=True):
            row |= {f"{label}_n": len(x), f"{label}_mean": x.mean(), f"{label}_sd": x.std(ddof=1)}
        test = stats.ttest_ind(a, b)
        d = test.statistic * np.sqrt(1 / len(a) + 1 / len(b))
        rows.append(row | {"t": test.statistic, "p": test.pvalue, "cohen_d": d})
    return pd.DataFrame(rows)


def between_anova(people: pd.DataFrame, scores: Sequence[str], factors: Sequence[str]) -> pd.DataFrame:
    """A full factorial ANOVA of each score, with Type II sums of squares.

    Degrees of freedom are ranks, so they stay right when cells are empty. A factor with one
    level is left out, as is an effect that the cells cannot tell from the others.
    """
    from scipy import stats

    rows = []
    for name in scores:
        complete = people.dropna(subset=[name, *factors])
        varied = [factor for factor in factors if complete[factor].nunique() > 1]
        terms = [t for size in range(len(varied)) for t in combinations(varied, size + 1)]
        error, rank = _fit_cells(complete, name, terms)
        df2 = len(complete) - rank
        for term in terms if df2 > 0 and error > 0 else ():
            others = [other for other in terms if not set(term) <= set(other)]
            without, rank_without = _fit_cells(complete, name, others)
            within, rank_within = _fit_cells(complete, name, [*others, term])
            if df1 := rank_within - rank_without:
                f = max(without - within, 0) / df1 / (error / df2)
                rows.append((name, ":".join(term), df1, df2, f, stats.f.sf(f, df1, df2)))
    return pd.DataFrame(rows, columns=["score", "effect", "df1", "df2", "F", "p"])


def _fit_cells(people: pd.DataFrame, score: str, terms: Sequence[tuple[str, ...]]) -> tuple[float, int]:
    """Residual sum of squares and rank of a model with a mean for each cell of each term."""
    cells = (people.groupby(list(term)).ngroup().to_numpy() for term in terms)
    design = np.column_stack([np.ones(len(people)), *(np.eye(c.max() + 1)[c] for c in cells)])
    y = people[score].to_numpy(np.float64)
    weights, _, rank, _ = np.linalg.lstsq(design, y, rcond=1e-9)
    return float(((y - design @ weights) ** 2).sum()), int(rank)


def mixed_anova(people: pd.DataFrame, pairs: Mapping[str, tuple[str, str]]) -> pd.DataFrame:
    """Score (within people) by age group (young, older), for each contrast's FADE and SAME."""
    from scipy import stats

    rows = []
    for contrast, (fade, same) in pairs.items():
        complete = people[people["age_group"].isin(["young", "older"])].dropna(subset=[fade, same])
        code, df = np.where(complete["age_group"] == "older", 0.5, -0.5), len(complete) - 2
        if min((code > 0).sum(), (code < 0).sum()) < 2:
            continue
        level = stats.linregress(code, (complete[fade] + complete[same]) / 2)
        difference = stats.linregress(code, complete[fade] - complete[same])
        effects = {
            "age_group": level.slope / level.stderr,
            "score": difference.intercept / difference.intercept_stderr,
            "age_group:score": difference.slope / difference.stderr,
        }
        rows += [(contrast, e, 1, df, t**2, stats.f.sf(t**2, 1, df)) for e, t in effects.items()]
    return pd.DataFrame(rows, columns=["contrast", "effect", "df1", "df2", "F", "p"])


def correlations(
    groups: Mapping[str, pd.DataFrame], scores: Sequence[str], variables: Sequence[str]
) -> pd.DataFrame:
    """Pearson's r of each score with each variable in each group, pair by complete pair."""
    from scipy import stats

    rows = []
    for name in scores:
        for label, group in groups.items():
            for variable in variables:
                pairs = _complete(group[[name, variable]])
                if pairs is not None:
                    rows.append((name, label, variable, len(pairs), *stats.pearsonr(*pairs.T)))
    return pd.DataFrame(rows, columns=["score", "age_group", "variable", "n", "r", "p"])


def _complete(columns: pd.DataFrame) -> NDArray[np.float64] | None:
    """The complete rows, unless they are too few or a column is constant."""
    values = columns.to_numpy(np.float64, na_value=np.nan)
    values = values[np.isfinite(values).all(axis=1)]
    return values if len(values) >= _FEWEST and np.ptp(values, axis=0).all() else None


def consistency_icc(ratings: ArrayLike) -> float:
    """ICC(3,1) of (people, references): agreement, allowing each reference its own offset."""
    values = np.asarray(ratings, np.float64)
    n, k = values.shape
    values = values - values.mean(axis=0)
    people = k * values.mean(axis=1).var(ddof=1)
    error = ((values - values.mean(axis=1, keepdims=True)) ** 2).sum() / ((n - 1) * (k - 1))
    return float((people - error) / (people + (k - 1) * error))


def agreement(scores: pd.DataFrame) -> dict[str, float]:
    """How well columns of scores agree; for two, also r and the line of the second on the first."""
    from scipy import stats

    values = _complete(scores)
    if values is None:
        return {}
    found = {"n": len(values), "icc": consistency_icc(values)}
    if values.shape[1] == 2:
        line = stats.linregress(*values.T)
        found |= {"r": line.rvalue, "slope": line.slope, "intercept": line.intercept}
    return found


def demographics(young: pd.DataFrame, older: pd.DataFrame, variables: Sequence[str]) -> pd.DataFrame:
    """Young against older: t for age, Mann-Whitney for other numbers, chi-squared for factors."""
    rows = []
    for name in variables:
        a, b = young[name].dropna(), older[name].dropna()
        if min(len(a), len(b)) < 2 or pd.concat([a, b]).nunique() < 2:
            continue
        compare = _numbers if pd.api.types.is_numeric_dtype(a) else _levels
        rows += [{"variable": name, **row} for row in compare(a, b)]
    described = [f"{g}_{what}" for g in ("young", "older") for what in ("n", "mean", "sd")]
    return pd.DataFrame(rows, columns=["variable", "level", *described, "test", "statistic", "p"])


def _numbers(young: pd.Series, older: pd.Series) -> list[dict[str, object]]:
    from scipy import stats

    row: dict[str, object] = {}
    a, b = young.to_numpy(np.float64), older.to_numpy(np.float64)
    for label, x in (("young", a), ("older", b)):
        row |= {f"{label}_n": len(x), f"{label}_mean": x.mean(), f"{label}_sd": x.std(ddof=1)}
    if young.name == "age":
        moments = [value for x in (a, b) for value in (x.mean(), x.std(ddof=1), len(x))]
        tests = {
            "pooled t": stats.ttest_ind_from_stats(*moments),
            "Welch t": stats.ttest_ind_from_stats(*moments, equal_var=False),
        }
        return [row | {"test": name, "statistic": t, "p": p} for name, (t, p) in tests.items()]
    u, p = stats.mannwhitneyu(a, b, method="asymptotic")
    z = np.sign(u - len(a) * len(b) / 2) * stats.norm.isf(p / 2)
    return [row | {"test": "Mann-Whitney z", "statistic": z, "p": p}]


def _levels(young: pd.Series, older: pd.Series) -> list[dict[str, object]]:
    from scipy import stats

    counts = pd.concat([young.value_counts(), older.value_counts()], axis=1).fillna(0).sort_index()
    test = stats.chi2_contingency(counts.to_numpy(), correction=False)
    result = {"test": "chi-squared", "statistic": test.statistic, "p": test.pvalue}
    return [
        {"level": level, "young_n": int(a), "older_n": int(b), **result}
        for level, (a, b) in zip(counts.index, counts.to_numpy(), strict=True)
    ]
