"""The people of a FADE analysis, one row each: age group, cross-validation half, memory performance and scores."""

import logging
import re
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import scipy
from numpy.typing import ArrayLike, NDArray

from hippoage.data.cohort import Cohort, read_cohort
from hippoage.data.side_tables import first_visit_ids
from hippoage.data.source import CohortSource
from hippoage.data.visits import at_first_visit, first_ids, visit_order
from hippoage.errors import InputError, Problems
from hippoage.io.tables import Table

UNNAMED = "contrast"
"""What the contrast is called in a table that has only one."""
SCORE_COLUMN = re.compile(r"(?:(?P<contrast>.+)_)?(?P<score>fade|same)(?:_(?P<reference>.+)_ref)?")
"""``novelty_same`` is a person's score, and ``novelty_same_half_1_ref`` the same against another reference."""
_SCORE_WORD = re.compile(r" ?(fade|same)$", re.IGNORECASE)
AGE_GROUPS = ("young", "middle", "older")
_BALANCED_P = 0.5
RATINGS = (1, 2, 3, 4, 5)
COUNT_COLUMNS = tuple(f"{status}_{rating}" for status in ("old", "new") for rating in RATINGS)
_HEADERS = ("cohort", "cv_group", "scanner", "age_group", "aprime", "contrast", "task", "t_map")
log = logging.getLogger(__name__)


def score_column(contrast: str, score: str, reference: str | None = None) -> str:
    prefix = "" if contrast == UNNAMED else f"{contrast}_"
    return f"{prefix}{score}_{reference}_ref" if reference else f"{prefix}{score}"


def read_fade_cohort(source: CohortSource, key: str = "data", *, need_images: bool = True) -> Cohort:
    """A row a map. ``Cv Group`` becomes ``cv_group``, and so for every column that has a meaning here."""
    cohort = read_cohort(
        source, need_age=False, need_images=need_images, key=key, distinct_by=("contrast", "task")
    )
    ours = (*_HEADERS, *COUNT_COLUMNS, *(f"t_map_{channel}" for channel in cohort.channels))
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


def families_of(cohort: Cohort) -> pd.Series:
    """A number that relatives share, by ``participant_id``."""
    return pd.Series(cohort.groups).groupby(cohort.table["participant_id"]).first()


def assign_halves(cohort: Cohort, people: pd.DataFrame, replication: pd.Series, seed: int) -> pd.Series:
    """The table's own ``cv_group`` if it has one, else a balanced draw within each cohort."""
    families = families_of(cohort)[people.index]
    if "cv_group" in people:
        given, problems = pd.to_numeric(cohort.table["cv_group"], errors="coerce"), Problems()
        remedy = "Correct it, or remove the column to have the groups drawn."
        straddles = given.groupby(cohort.groups).transform("nunique") > 1
        for row in np.flatnonzero(~given.isin([1, 2]) | straddles):
            cause = "differs within this person or family" if straddles[row] else "is neither 1 nor 2"
            problems.add(f"{cohort.where(int(row))}: cv_group {cause}. {remedy}")
        problems.raise_if_any()
        return pd.to_numeric(people["cv_group"]).astype(int)
    halves = pd.Series(0, index=people.index)
    for part in (~replication, replication):
        if part.any():
            halves[part] = draw_halves(people[part], families[part].to_numpy(), seed=seed)
    return halves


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
    ages = [people["age"][halves == half].dropna().to_numpy(np.float64) for half in (1, 2)]
    found = dict.fromkeys(("p_age", "p_sex", "p_scanner"), np.nan)
    if min(map(len, ages)) > 1 and np.ptp(np.concatenate(ages)) > 0:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # one half may be all of one age
            found["p_age"] = float(scipy.stats.ttest_ind(*ages, equal_var=False).pvalue)
    for key, column in (("p_sex", "sex"), ("p_scanner", scanner_column(people))):
        if column is None or column not in people:
            continue
        codes = pd.factorize(people[column])[0]
        counts = scipy.stats.contingency.crosstab(halves[codes >= 0], codes[codes >= 0]).count
        if min(counts.shape) > 1:
            test = scipy.stats.fisher_exact if counts.shape == (2, 2) else scipy.stats.chi2_contingency
            found[key] = float(test(counts).pvalue)
    return found


def aprime(old_counts: ArrayLike, new_counts: ArrayLike) -> NDArray[np.float64]:
    """Memory performance A': the area under a person's ROC curve of recognition ratings.

    Args:
        old_counts: How often old items got each rating, shape (..., ratings), from "surely new" to "surely old".
        new_counts: The same for new items.

    Returns:
        A', shape (...): 0.5 is chance and 1 is perfect. It is NaN without old or without new items.

    Example:
        >>> float(aprime([1, 3], [3, 1]))
        0.75
    """
    old, new = np.asarray(old_counts, np.float64), np.asarray(new_counts, np.float64)
    rated_higher = old.sum(axis=-1, keepdims=True) - old.cumsum(axis=-1)
    with np.errstate(invalid="ignore"):
        area = (new * (rated_higher + old / 2)).sum(axis=-1) / (old.sum(-1) * new.sum(-1))
    return np.asarray(area)


def read_aprime(table: Table, cohort: Cohort) -> pd.Series:
    """A' at each person's first visit, from counts (``old_1`` to ``new_5``) or trials (``status``, ``rating``).

    A person with several rows of counts gets the first.
    """
    counted = all(table.find(name) for name in COUNT_COLUMNS)
    if not (counted or (table.find("status") and table.find("rating"))):
        raise InputError(
            f"{table.path.name}: no ratings found. Give participant_id with either the counts "
            "old_1 to old_5 and new_1 to new_5, or a row a trial with status and rating."
        )
    counts = _given_counts(table) if counted else _trial_counts(table)
    ids = first_visit_ids(table, cohort)
    people = counts.loc[ids.index].groupby(ids)
    counts = people.first() if counted else people.sum()
    return pd.Series(aprime(counts.iloc[:, :5], counts.iloc[:, 5:]), index=counts.index)


def _given_counts(table: Table) -> pd.DataFrame:
    counts = pd.DataFrame({name: table.numbers(table.find(name) or name) for name in COUNT_COLUMNS})
    problems = Problems()
    for row in np.flatnonzero((counts < 0).any(axis=1)):
        problems.add(f"{table.where(int(row))}: a count is negative. Give numbers of pictures.")
    problems.raise_if_any()
    return counts


def _trial_counts(table: Table) -> pd.DataFrame:
    status = table.frame[table.find("status")].str.lower().to_numpy()
    rating = table.numbers(table.find("rating") or "rating")
    problems = Problems()
    off_scale = np.isin(status, ["old", "new"]) & ~np.isin(rating, RATINGS) & ~np.isnan(rating)
    for row in np.flatnonzero(off_scale):
        problems.add(f"{table.where(int(row))}: rating is {rating[row]:g}. Give 1 to 5, or n/a.")
    if not np.isin(status, ["old", "new"]).any():
        problems.add(f'{table.path.name}: no status is "old" or "new". Use those words.')
    problems.raise_if_any()
    return pd.DataFrame(
        {f"{kind}_{r}": (status == kind) & (rating == r) for kind in ("old", "new") for r in RATINGS}
    )
