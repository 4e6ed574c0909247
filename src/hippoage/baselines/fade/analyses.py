"""Every analysis of the FADE paper that a table's columns allow, and why the others were not run."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from hippoage.baselines.fade import statistics
from hippoage.baselines.fade.halves import AGE_GROUPS, balance, scanner_column
from hippoage.baselines.fade.maps import UNNAMED
from hippoage.baselines.fade.memory import COUNT_COLUMNS
from hippoage.baselines.fade.people import SCORE_COLUMN, score_column
from hippoage.baselines.fade.study import ALL_YOUNG
from hippoage.errors import InputError
from hippoage.io.cell_values import name_key

log = logging.getLogger(__name__)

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


def analyse(people: pd.DataFrame, replication: pd.Series, covariates: Sequence[str]) -> Analyses:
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
        "group_means": statistics.compare_means({"young": young, "older": older}, scores),
        "anova_between": statistics.between_anova(both, scores if two_groups else [], factors),
        "anova_mixed": statistics.mixed_anova(
            both, {c: p for c, p in pairs.items() if set(p) <= set(scores)}
        ),
        "correlations": statistics.correlations(groups | pooled, scores, numbers),
        "young_stability": statistics.compare_means({"main": young, "replication": replicated}, scores),
        "reference_stability": _stability(older if len(older) else main[main["age_group"].isna()], scores),
        "demographics": statistics.demographics(young, older, covariates),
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
            if agreement := statistics.agreement(people[[columns[n] for n in (base, *others)]]):
                rows.append({"score": name, "reference": base, "against": ", ".join(others), **agreement})
    return pd.DataFrame(
        rows, columns=["score", "reference", "against", "n", "r", "slope", "intercept", "icc"]
    )


def _balance(people: pd.DataFrame, replication: pd.Series) -> pd.DataFrame:
    if "cv_group" not in people:
        return pd.DataFrame()
    rows, cohorts = [], replication.map({False: "main", True: "replication"})
    for (cohort, age_group), group in people[people["cv_group"].isin([1, 2])].groupby([cohorts, "age_group"]):
        halves = group["cv_group"].to_numpy()
        sizes = {f"n_group{half}": int((halves == half).sum()) for half in (1, 2)}
        rows.append({"cohort": cohort, "age_group": age_group, **sizes, **balance(group, halves)})
    return pd.DataFrame(rows)
