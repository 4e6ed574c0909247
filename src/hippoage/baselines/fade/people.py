"""The study's people, one row each: age group, cohort, cross-validation group and covariates."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from hippoage.baselines.fade.halves import AGE_GROUPS, age_groups, draw_halves
from hippoage.baselines.fade.maps import UNNAMED
from hippoage.baselines.fade.memory import COUNT_COLUMNS
from hippoage.data.cohort import Cohort
from hippoage.data.side_tables import first_visit_ids
from hippoage.data.visits import at_first_visit, first_ids, visit_order
from hippoage.errors import InputError, Problems
from hippoage.io.tables import Table

_HEADERS = (
    "cohort",
    "cv_group",
    "scanner",
    "age_group",
    "aprime",
    "contrast",
    "task",
    "t_map",
    *COUNT_COLUMNS,
)

SCORE_COLUMN = re.compile(r"(?:(?P<contrast>.+)_)?(?P<score>fade|same)(?:_(?P<reference>.+)_ref)?")
"""``novelty_same`` is a person's score, and ``novelty_same_half_1_ref`` the same against another reference."""
_SCORE_WORD = re.compile(r" ?(fade|same)$", re.IGNORECASE)


def score_column(contrast: str, score: str, reference: str | None = None) -> str:
    prefix = "" if contrast == UNNAMED else f"{contrast}_"
    return f"{prefix}{score}_{reference}_ref" if reference else f"{prefix}{score}"


def with_our_headers(cohort: Cohort) -> Cohort:
    """``Cv Group`` becomes ``cv_group``, and so for every column that has a meaning here."""
    ours = (*_HEADERS, *(f"t_map_{channel}" for channel in cohort.channels))
    names = {header: name for name in ours if (header := cohort.raw.find(name))}
    return replace(cohort, table=cohort.table.rename(columns=names))


def list_people(cohort: Cohort, *, young_below: float = 50, older_from: float = 60) -> pd.DataFrame:
    """Each person at their first visit, indexed by its ``participant_id``.

    Columns that differ between the rows of that visit describe a map, not a person, and are left
    out. ``age_group`` comes from age, or from the table's own column where age is missing.
    """
    if young_below > older_from:
        raise InputError(f"young_below={young_below:g} exceeds older_from={older_from:g}. Lower it.")
    table = cohort.table.assign(participant_id=first_ids(cohort.table))
    first, order = at_first_visit(cohort.table), visit_order(cohort.table)
    by_person = table.iloc[order[first[order]]].groupby("participant_id")
    varies = (by_person.nunique() > 1).any()
    per_map = [c for c in varies.index if varies[c] and c not in ("age", "cv_group")]
    people = by_person.first().drop(columns=per_map).loc[table["participant_id"][first].unique()]
    people = people.drop(columns=[c for c in people if c in ("contrast", "task") or c.startswith("t_map")])
    derived = age_groups(people["age"], young_below, older_from)
    if "age_group" in people:
        given = people["age_group"].astype("string").str.lower()
        derived = derived.fillna(given.where(given.isin(AGE_GROUPS)))
    return people.assign(age_group=derived.astype(object))


def is_replication(people: pd.DataFrame, label: str) -> pd.Series:
    """Who has ``label`` in the ``cohort`` column, provided that somebody does not."""
    marked = (
        people.get("cohort", pd.Series("", index=people.index)).astype(str).str.casefold() == label.casefold()
    )
    return marked & (not marked.all())


def assign_halves(cohort: Cohort, people: pd.DataFrame, replication: pd.Series, seed: int) -> pd.Series:
    """The table's own ``cv_group`` if it has one, else a balanced draw within each cohort."""
    families = pd.Series(cohort.groups).groupby(cohort.table["participant_id"]).first()[people.index]
    if "cv_group" in people:
        _check_given_halves(cohort)
        return pd.to_numeric(people["cv_group"]).astype(int)
    halves = pd.Series(0, index=people.index)
    for part in (~replication, replication):
        if part.any():
            halves[part] = draw_halves(people[part], families[part].to_numpy(), seed=seed)
    return halves


def _check_given_halves(cohort: Cohort) -> None:
    given, problems = pd.to_numeric(cohort.table["cv_group"], errors="coerce"), Problems()
    remedy = "Correct it, or remove the column to have the groups drawn."
    straddles = given.groupby(cohort.groups).transform("nunique") > 1
    for row in np.flatnonzero(~given.isin([1, 2]) | straddles):
        cause = "differs within this person or family" if straddles[row] else "is neither 1 nor 2"
        problems.add(f"{cohort.where(int(row))}: cv_group {cause}. {remedy}")
    problems.raise_if_any()


def read_scores(table: Table, cohort: Cohort) -> pd.DataFrame:
    """Scores computed earlier, indexed as `list_people` and with `SCORE_COLUMN` names."""
    spelled = {_SCORE_WORD.sub(lambda m: m[0].lower().replace(" ", "_"), h): h for h in table.frame}
    columns = {name: header for name, header in spelled.items() if SCORE_COLUMN.fullmatch(name)}
    if not columns:
        raise InputError(
            f"{table.path.name}: no scores found. Give participant_id, with fade and same "
            "or with CONTRAST_fade and CONTRAST_same."
        )
    ids, contrast, problems = first_visit_ids(table, cohort), table.find("contrast"), Problems()
    keys = ids.to_frame("person").assign(contrast=table.frame[contrast] if contrast else UNNAMED)
    for row in keys.index[keys.duplicated()]:
        problems.add(f"{table.where(row)}: repeats {ids[row]}. Keep one row, or add a session_id column.")
    problems.raise_if_any()
    scores = pd.DataFrame({name: table.numbers(header) for name, header in columns.items()})
    scores = scores.loc[ids.index].set_axis(pd.Index(ids))
    if contrast is None:
        return scores
    parts = scores.groupby(keys["contrast"].to_numpy(), sort=False)
    return pd.concat([part.add_prefix(f"{name}_") for name, part in parts], axis=1)


def join(people: pd.DataFrame, extra: pd.DataFrame) -> pd.DataFrame:
    """``people`` with the columns of ``extra`` in place of its own."""
    return people.drop(columns=extra.columns, errors="ignore").join(extra)
