"""Who fits the weights, who chooses the epoch, and who calibrates: three groups with no family in common."""

from dataclasses import dataclass

import numpy as np

from hippoage.data.splits import Fold, set_aside
from hippoage.training.recipe import Recipe
from hippoage.training.study import Scanned


@dataclass(frozen=True, eq=False)
class Parts:
    """Row numbers."""

    fit: np.ndarray
    validation: np.ndarray
    calibration: np.ndarray
    test: np.ndarray


def fold_parts(scanned: Scanned, fold: Fold, recipe: Recipe) -> Parts:
    train, test = scanned.in_order(fold.train), scanned.in_order(fold.test)
    if recipe.early_stopping == "held_out":
        return Parts(train, test, train[:0], test)
    table, groups = scanned.cohort.table, scanned.cohort.groups
    rng = np.random.default_rng([recipe.fold_seed, fold.index + 1])
    people = scanned.one_a_person(train)
    _, chosen = set_aside(table, groups, people, calibration_size(len(people), recipe.calibration), rng)
    aside = np.isin(groups[train], groups[chosen])
    rest, calibration = train[~aside], train[aside]
    fit, validation = set_aside(table, groups, rest, max(1, round(recipe.validation * len(train))), rng)
    return Parts(fit, validation, calibration, test)


def pretraining_parts(scanned: Scanned, recipe: Recipe) -> Parts:
    rows = scanned.in_order(np.arange(len(scanned.cohort)))
    count = max(1, round(recipe.pretrain.validation * len(rows)))
    rng = np.random.default_rng([recipe.fold_seed, 0])
    fit, validation = set_aside(scanned.cohort.table, scanned.cohort.groups, rows, count, rng)
    return Parts(fit, validation, rows[:0], rows[:0])


def calibration_size(people: int, share: float) -> int:
    """About `share` of the people, rounded up to 9, 19, 29, ..., where a conformal interval covers exactly 90%.

    It is 0 if that would take over a third of them.
    """
    size = 10 * int(np.ceil((share * people + 1) / 10)) - 1
    while size > people / 3:
        size -= 10
    return max(size, 0) if share else 0
