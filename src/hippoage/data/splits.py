"""The one splitter. Families stay whole, and a split depends only on the cohort and the seed."""

import logging
import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from hippoage.errors import InputError

MIN_TRAINING_FAMILIES = 5
log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Fold:
    """Row numbers of the training part and of the held-out part."""

    index: int
    train: np.ndarray
    test: np.ndarray


def split(
    table: pd.DataFrame,
    groups: np.ndarray,
    *,
    folds: int = 5,
    seed: int = 0,
    by: Literal["family", "site"] = "family",
) -> list[Fold]:
    """Folds that hold out every row once: stratified by age, or made of whole sites.

    `groups` is `Cohort.groups`. With `by="site"`, someone whose relative or other scan is held out
    is left out of that fold's training part.
    """
    groups, rng = np.asarray(groups), np.random.default_rng(seed)
    families = len(np.unique(groups))
    if folds < 2:
        raise InputError(f"folds={folds}: cross-validation needs at least 2 folds.")
    assigned = _by_site(table, folds, rng) if by == "site" else _by_age(table["age"], groups, folds, rng)
    made = [
        Fold(
            index,
            np.flatnonzero(~np.isin(groups, groups[assigned == index])),
            np.flatnonzero(assigned == index),
        )
        for index in range(assigned.max() + 1 if by == "site" else folds)
    ]
    if any(not len(fold.test) or len(np.unique(groups[fold.train])) < MIN_TRAINING_FAMILIES for fold in made):
        raise InputError(
            f"Too few people for folds={folds}: the cohort has {families} unrelated people or families, and each "
            f"fold must hold one out and train on {MIN_TRAINING_FAMILIES} or more. Add people, or change folds=."
        )
    return made


def warn_of_large_family(table: pd.DataFrame, groups: np.ndarray, folds: int) -> None:
    """For the folds that a user asked for. Such a family is often a placeholder, such as 0 for "none"."""
    names, sizes = np.unique(groups, return_counts=True)
    if folds < 2 or sizes.max() <= math.ceil(len(table) / folds):
        return
    rows = table[groups == names[sizes.argmax()]]
    if "family_id" in rows and rows["family_id"].notna().any():
        who = f'family_id "{rows["family_id"].mode().iloc[0]}"'
        remedy = "If it stands for no family, leave those cells empty."
    else:
        who, remedy = (
            f'participant_id "{rows["participant_id"].iloc[0]}"',
            "Check that they are of one person.",
        )
    log.warning(
        f"{who} joins {len(rows)} of {len(table)} scans, more than one of {folds} folds should hold. They stay "
        f"together, so the folds are uneven. {remedy}"
    )


def set_aside(
    table: pd.DataFrame, groups: np.ndarray, rows: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Part `rows` into the rest and whole families of about `count` scans, spread evenly over age."""
    if count <= 0:
        return rows, rows[:0]
    names, member, sizes = np.unique(groups[rows], return_inverse=True, return_counts=True)
    order = _age_order(table["age"].to_numpy(dtype=float)[rows], member, rng)
    most = max(1, len(names) // 2)
    wanted = int(np.clip(round(count / sizes.mean()), 1, most))
    chosen = [rng.choice(stratum) for stratum in _strata(order, wanted, rng)]
    for extra in rng.permutation(np.setdiff1d(order, chosen)):
        if sizes[chosen].sum() >= count or len(chosen) >= most:
            break
        chosen.append(extra)
    aside = np.isin(member, chosen)
    return rows[~aside], rows[aside]


def _strata(order: np.ndarray, count: int, rng: np.random.Generator) -> list[np.ndarray]:
    """`count` runs of `order`. Which runs are the longer ones is random, so that no age is favoured."""
    lengths = rng.permutation([len(part) for part in np.array_split(order, count)])
    return np.split(order, np.cumsum(lengths)[:-1])


def _age_order(age: np.ndarray, member: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    # Rounded, since the last bits of a sum depend on the order of the rows.
    mean_age = (np.bincount(member, age) / np.bincount(member)).round(6)
    return np.lexsort((rng.random(len(mean_age)), mean_age))


def _by_age(age: pd.Series, groups: np.ndarray, folds: int, rng: np.random.Generator) -> np.ndarray:
    """Deal each run of `folds` families of like age to different folds, the largest to the emptiest."""
    _, member, sizes = np.unique(groups, return_inverse=True, return_counts=True)
    order = _age_order(age.to_numpy(dtype=float), member, rng)
    filled, fold_of = np.zeros(folds, dtype=int), np.zeros(len(sizes), dtype=int)
    for start in range(0, len(order), folds):
        run = order[start : start + folds]
        run = run[np.argsort(-sizes[run], kind="stable")]
        emptiest = np.lexsort((rng.random(folds), filled))[: len(run)]
        fold_of[run] = emptiest
        filled[emptiest] += sizes[run]
    return fold_of[member]


def _by_site(table: pd.DataFrame, folds: int, rng: np.random.Generator) -> np.ndarray:
    if "site" not in table or table["site"].isna().any() or table["site"].nunique() < 2:
        raise InputError(
            "split_by=site needs two or more sites, and a site in every row. Add them, or drop the key."
        )
    _, member, sizes = np.unique(table["site"].to_numpy(dtype=str), return_inverse=True, return_counts=True)
    if len(sizes) < folds:
        log.warning(
            f"There are only {len(sizes)} sites, so each is a fold of its own, in place of {folds} folds."
        )
    filled, fold_of = np.zeros(min(folds, len(sizes)), dtype=int), np.zeros(len(sizes), dtype=int)
    for site in np.lexsort((rng.random(len(sizes)), -sizes)):
        fold_of[site] = filled.argmin()
        filled[fold_of[site]] += sizes[site]
    return fold_of[member]
