"""The one splitter. Families stay whole, and a split depends only on the cohort and the seed."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from hippoage.errors import InputError

MIN_TRAINING_FAMILIES = 5
log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Fold:
    """One split of a cohort.

    Attributes:
        index: The fold's number, from 0.
        train: The row numbers of the training part.
        test: The row numbers of the held-out part.
    """

    index: int
    train: np.ndarray
    test: np.ndarray


@dataclass(frozen=True, eq=False)
class Roles:
    """The row numbers that fit the weights, choose the epoch, set the interval, and are held out."""

    fit: np.ndarray
    validation: np.ndarray
    calibration: np.ndarray
    test: np.ndarray

    @property
    def train(self) -> np.ndarray:
        """The whole training part."""
        return np.setdiff1d(np.concatenate([self.fit, self.validation, self.calibration]), self.test)


def split(
    table: pd.DataFrame,
    groups: np.ndarray,
    *,
    folds: int = 5,
    seed: int = 0,
    by: Literal["family", "site"] = "family",
    controls: np.ndarray | None = None,
) -> list[Fold]:
    """Make folds that hold out every row once, and keep each family in one.

    Args:
        table: The cohort, with ``age`` to stratify by and, for ``by="site"``, ``site``.
        groups: A number for each row, shared by a person's scans and their family (`Cohort.groups`).
        folds: How many folds to make.
        seed: The seed of the random choices.
        by: ``"family"`` stratifies by age. ``"site"`` holds out whole sites, and leaves someone whose relative or
            other scan is held out out of that fold's training part.
        controls: Whether each row may be trained on. The controls get the folds that they would get alone. The
            others join their family or site, or else are spread evenly over the folds by age.

    Returns:
        The folds, in order.

    Raises:
        InputError: If there are too few people or sites.

    Example:
        >>> table = pd.DataFrame({"age": range(20, 80)})
        >>> [len(fold.test) for fold in split(table, np.arange(60), folds=3)]
        [20, 20, 20]
    """
    groups, rng = np.asarray(groups), np.random.default_rng(seed)
    learnt = np.ones(len(table), dtype=bool) if controls is None else controls
    families = len(np.unique(groups[learnt]))
    if folds < 2:
        raise InputError(f"folds={folds}: cross-validation needs at least 2 folds.")
    assigned = np.full(len(table), -1)
    if by == "site":
        _require_sites(table, learnt)
        assigned[learnt] = _by_site(table[learnt], folds, rng)
        folds = assigned.max() + 1
    else:
        assigned[learnt] = _by_age(table["age"][learnt], groups[learnt], folds, rng)
    if not learnt.all():
        units = table["site"].to_numpy(dtype=str) if by == "site" else groups
        assigned = pd.Series(assigned).groupby(units).transform("max").to_numpy(copy=True)
        if (rest := assigned < 0).any():
            assigned[rest] = _by_age(table["age"][rest], units[rest], folds, rng)
    made = [
        Fold(
            index,
            np.flatnonzero(learnt & ~np.isin(groups, groups[assigned == index])),
            np.flatnonzero(assigned == index),
        )
        for index in range(folds)
    ]
    if any(
        not learnt[fold.test].any() or len(np.unique(groups[fold.train])) < MIN_TRAINING_FAMILIES
        for fold in made
    ):
        raise InputError(
            f"Too few people for folds={folds}: the cohort has {families} unrelated "
            f"{'people' if learnt.all() else 'controls'} or families, and each fold must hold one out and "
            f"train on {MIN_TRAINING_FAMILIES} or more. Add people, or change folds=."
        )
    return made


def fold_numbers(folds: Sequence[Fold]) -> np.ndarray:
    """For each row, the fold that holds it out."""
    numbers = np.empty(sum(len(fold.test) for fold in folds), dtype=np.int64)
    for fold in folds:
        numbers[fold.test] = fold.index
    return numbers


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


def calibration_size(people: int, share: float) -> int:
    """About `share` of the people, rounded up to 9, 19, 29, ..., where a conformal interval covers exactly 90%.

    It is 0 if that would take over a third of them.
    """
    size = 10 * int(np.ceil((share * people + 1) / 10)) - 1
    while size > people / 3:
        size -= 10
    return max(size, 0) if share else 0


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


def _require_sites(table: pd.DataFrame, learnt: np.ndarray) -> None:
    if "site" not in table or table["site"].isna().any() or table["site"][learnt].nunique() < 2:
        raise InputError(
            "split_by=site needs two or more sites to train on, and a site in every row. Add them, or drop the key."
        )


def _by_site(table: pd.DataFrame, folds: int, rng: np.random.Generator) -> np.ndarray:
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
