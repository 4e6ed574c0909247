"""The tests of the FADE paper, on a table with one row a person. All are two-sided and uncorrected."""

import logging
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import combinations, product

import numpy as np
import pandas as pd
import scipy
from numpy.typing import ArrayLike, NDArray

from hippoage.baselines.fade.people import (
    AGE_GROUPS,
    COUNT_COLUMNS,
    SCORE_COLUMN,
    UNNAMED,
    balance,
    scanner_column,
    score_column,
)
from hippoage.baselines.fade.scoring import ALL_YOUNG
from hippoage.errors import InputError
from hippoage.io.cell_values import name_key
from hippoage.stats.design import Design
from hippoage.stats.linear import estimate

_BOTH_GROUPS = "needs young and older people with scores, by an age column"
_NEEDS = {
    "group_means": _BOTH_GROUPS,
    "anova_between": _BOTH_GROUPS,
    "anova_mixed": "needs young and older people with both FADE and SAME",
    "correlations": "needs age or another numeric column, such as aprime",
    "young_stability": "needs a replication cohort, marked in a cohort column",
    "reference_stability": "needs older people scored against more than one reference",
    "demographics": "needs young and older people, by an age column",
    "cv_balance": "needs cross-validation groups, which scoring against another cohort does not use",
}
_BOOKKEEPING = {"age_group", "cv_group", "cohort", "family_id", "session_id", *COUNT_COLUMNS}
_MAX_LEVELS = 8
_FEWEST = 3
_AGREEMENT = ("n", "r", "slope", "intercept", "icc")
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Analyses:
    """Tables by name, the reason for each that is missing, and the score columns that were tested."""

    tables: dict[str, pd.DataFrame]
    skipped: dict[str, str]
    scores: tuple[str, ...]


def choose_covariates(people: pd.DataFrame, named: Sequence[str] | None = None) -> list[str]:
    """Age and the ``named`` columns; by default every number, and every factor of a few levels."""
    spelled = {name_key(column): column for column in people.columns}
    named = named and [name if name in people else spelled.get(name_key(name), name) for name in named]
    if missing := [name for name in named or () if name not in people]:
        raise InputError(f"covariates: {missing} is not a column with one value a person. Check the name.")
    usual = [
        name
        for name in people
        if name not in _BOOKKEEPING
        and not SCORE_COLUMN.fullmatch(name)
        and (pd.api.types.is_numeric_dtype(people[name]) or people[name].nunique() <= _MAX_LEVELS)
    ]
    return list(dict.fromkeys(["age", *(usual if named is None else named)]))


def analyse(
    people: pd.DataFrame, replication: pd.Series, covariates: Sequence[str], families: pd.Series
) -> Analyses:
    """``people`` has a row a person, with ``age_group`` and scores named as `SCORE_COLUMN` says."""
    found = [m for name in people if (m := SCORE_COLUMN.fullmatch(name)) and people[name].notna().any()]
    scores = [m[0] for m in found if not m["reference"]]
    pairs = {
        contrast: (score_column(contrast, "fade"), score_column(contrast, "same"))
        for contrast in dict.fromkeys(m["contrast"] or UNNAMED for m in found)
    }
    main = people[~replication]
    groups = {name: main[main["age_group"] == name] for name in AGE_GROUPS}
    young, older = groups["young"], groups["older"]
    both = pd.concat([young, older])
    two_groups = min(len(young), len(older)) > 1
    pooled = {"both": both} if two_groups else {}
    if not two_groups and max(map(len, groups.values())) < len(main):
        pooled = {"all": main}
    scanner = scanner_column(main)
    factors = [f for f in (scanner, "sex", "age_group") if f and f in main and both[f].notna().any()]
    numbers = [c for c in covariates if c != scanner and pd.api.types.is_numeric_dtype(people[c])]
    replicated = people[replication & (people["age_group"] == "young")]
    tables = {
        "group_means": _with_safe_p(compare_means({"young": young, "older": older}, scores), both, families),
        "anova_between": between_anova(both, scores if two_groups else [], factors),
        "anova_mixed": mixed_anova(both, {c: p for c, p in pairs.items() if set(p) <= set(scores)}),
        "correlations": correlations(groups | pooled, scores, numbers),
        "young_stability": compare_means({"main": young, "replication": replicated}, scores),
        "reference_stability": _stability(older if len(older) else main[main["age_group"].isna()], scores),
        "demographics": demographics(young, older, covariates),
        "cv_balance": _balance(people, replication),
    }
    if scores and "family_id" in main and main["family_id"].dropna().duplicated().any():
        log.warning(
            "The paper's tests treat relatives as independent people, so their p values are too small."
        )
    return Analyses(
        tables={name: table for name, table in tables.items() if len(table)},
        skipped={name: _NEEDS[name] for name, table in tables.items() if not len(table)},
        scores=tuple(scores),
    )


def _stability(people: pd.DataFrame, scores: Sequence[str]) -> pd.DataFrame:
    """Each other reference's scores against those from all the young, and both halves with them."""
    rows = []
    for name in scores:
        matches = (m for m in map(SCORE_COLUMN.fullmatch, people) if m and m[0].startswith(f"{name}_"))
        columns = {m["reference"]: m[0] for m in matches if m[0] == f"{name}_{m['reference']}_ref"}
        base = ALL_YOUNG if ALL_YOUNG in columns else "main"
        columns.setdefault(base, name)
        sets = [[other] for other in columns if other != base]
        if {"half_1", "half_2"} <= columns.keys():
            sets.append(["half_1", "half_2"])
        for others in sets:
            if found := agreement(people[[columns[n] for n in (base, *others)]]):
                rows.append({"score": name, "reference": base, "against": ", ".join(others), **found})
    return pd.DataFrame(rows).reindex(columns=["score", "reference", "against", *_AGREEMENT])


def _balance(people: pd.DataFrame, replication: pd.Series) -> pd.DataFrame:
    if "cv_group" not in people:
        return pd.DataFrame()
    rows, cohorts = [], replication.map({False: "main", True: "replication"})
    for (cohort, age_group), group in people[people["cv_group"].isin([1, 2])].groupby([cohorts, "age_group"]):
        halves = group["cv_group"].to_numpy()
        sizes = {f"n_group{half}": int((halves == half).sum()) for half in (1, 2)}
        rows.append({"cohort": cohort, "age_group": age_group, **sizes, **balance(group, halves)})
    return pd.DataFrame(rows)


def compare_means(groups: Mapping[str, pd.DataFrame], scores: Sequence[str]) -> pd.DataFrame:
    """Pooled-variance t and Cohen's d: the first of two named groups minus the second."""
    rows = []
    for name in scores:
        a, b = (group[name].dropna().to_numpy(np.float64) for group in groups.values())
        if min(len(a), len(b)) < 2 or not (np.ptp(a) or np.ptp(b)):
            continue
        row = {"score": name, **_describe(dict(zip(groups, (a, b), strict=True)))}
        test = scipy.stats.ttest_ind(a, b)
        d = test.statistic * np.sqrt(1 / len(a) + 1 / len(b))
        rows.append(row | {"t": test.statistic, "p": test.pvalue, "cohen_d": d})
    return pd.DataFrame(rows)


def _with_safe_p(means: pd.DataFrame, people: pd.DataFrame, families: pd.Series) -> pd.DataFrame:
    """Add a p that allows for relatives, and for groups of unequal size and spread; NaN if they are too few."""

    def safe_p(score: str) -> float:
        known = people.dropna(subset=score)
        with suppress(InputError):
            design = Design.regression(
                known["age_group"] == "older", None, families[known.index], equal_variance=False
            )
            return estimate(known[score].to_numpy(np.float64), design).p
        return np.nan

    return means.assign(p_safe=[safe_p(score) for score in means.get("score", ())])


def _describe(groups: Mapping[str, NDArray[np.float64]]) -> dict[str, object]:
    row: dict[str, object] = {}
    for label, x in groups.items():
        row |= {f"{label}_n": len(x), f"{label}_mean": x.mean(), f"{label}_sd": x.std(ddof=1)}
    return row


def between_anova(people: pd.DataFrame, scores: Sequence[str], factors: Sequence[str]) -> pd.DataFrame:
    """A full factorial ANOVA of each score, with Type II sums of squares.

    Degrees of freedom are ranks, so they stay right when cells are empty. A factor with one
    level is left out, as is an effect that the cells cannot tell from the others.
    """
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
                rows.append((name, ":".join(term), df1, df2, f, scipy.stats.f.sf(f, df1, df2)))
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
    rows = []
    for contrast, (fade, same) in pairs.items():
        complete = people[people["age_group"].isin(["young", "older"])].dropna(subset=[fade, same])
        code, df = np.where(complete["age_group"] == "older", 0.5, -0.5), len(complete) - 2
        if min((code > 0).sum(), (code < 0).sum()) < 2:
            continue
        level = scipy.stats.linregress(code, (complete[fade] + complete[same]) / 2)
        difference = scipy.stats.linregress(code, complete[fade] - complete[same])
        effects = {
            "age_group": level.slope / level.stderr,
            "score": difference.intercept / difference.intercept_stderr,
            "age_group:score": difference.slope / difference.stderr,
        }
        rows += [(contrast, e, 1, df, t**2, scipy.stats.f.sf(t**2, 1, df)) for e, t in effects.items()]
    return pd.DataFrame(rows, columns=["contrast", "effect", "df1", "df2", "F", "p"])


def correlations(
    groups: Mapping[str, pd.DataFrame], scores: Sequence[str], variables: Sequence[str]
) -> pd.DataFrame:
    """Pearson's r of each score with each variable in each group, pair by complete pair."""
    rows = [
        (name, label, variable, len(pairs), *scipy.stats.pearsonr(*pairs.T))
        for name, label, variable in product(scores, groups, variables)
        if (pairs := _complete(groups[label][[name, variable]])) is not None
    ]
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
    values = _complete(scores)
    if values is None:
        return {}
    found = {"n": len(values), "icc": consistency_icc(values)}
    if values.shape[1] == 2:
        line = scipy.stats.linregress(*values.T)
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
    a, b = young.to_numpy(np.float64), older.to_numpy(np.float64)
    row = _describe({"young": a, "older": b})
    if young.name == "age":
        moments = [value for x in (a, b) for value in (x.mean(), x.std(ddof=1), len(x))]
        tests = {
            "pooled t": scipy.stats.ttest_ind_from_stats(*moments),
            "Welch t": scipy.stats.ttest_ind_from_stats(*moments, equal_var=False),
        }
        return [row | {"test": name, "statistic": t, "p": p} for name, (t, p) in tests.items()]
    u, p = scipy.stats.mannwhitneyu(a, b, method="asymptotic")
    z = np.sign(u - len(a) * len(b) / 2) * scipy.stats.norm.isf(p / 2)
    return [row | {"test": "Mann-Whitney z", "statistic": z, "p": p}]


def _levels(young: pd.Series, older: pd.Series) -> list[dict[str, object]]:
    counts = pd.concat([young.value_counts(), older.value_counts()], axis=1).fillna(0).sort_index()
    test = scipy.stats.chi2_contingency(counts.to_numpy(), correction=False)
    result = {"test": "chi-squared", "statistic": test.statistic, "p": test.pvalue}
    return [
        {"level": level, "young_n": int(a), "older_n": int(b), **result}
        for level, (a, b) in zip(counts.index, counts.to_numpy(), strict=True)
    ]
