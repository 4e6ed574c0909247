"""One cross-validation, varied: with fewer people to train on, with the target shuffled, or with other seeds."""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hippoage.data.controls import Controls
from hippoage.data.scans import Scans
from hippoage.data.splits import Fold, split
from hippoage.data.visits import visit_order
from hippoage.errors import InputError
from hippoage.training.crossval import cross_validate
from hippoage.training.plan import Plan
from hippoage.training.run import Run

FEWEST_TO_TRAIN = 12
_SCORES = ("mae", "pearson", "median_mae", "auc", "balanced_accuracy")
_GOLDEN = (5**0.5 - 1) / 2
log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Variant:
    """One cross-validation of a series. `keys` name it, and `change` makes it of the original plan."""

    keys: dict[str, int]
    change: Callable[[Plan], Plan]


def scored_only(plan: Plan) -> Plan:
    """`plan` with just what a score needs: the controls, if there are any, and no intervals."""
    rows = np.flatnonzero(plan.recipe.controls.rows(plan.scans.cohort))
    recipe = replace(plan.recipe, controls=Controls())
    return _split_anew(replace(plan, recipe=recipe, scans=plan.scans.subset(rows), intervals=False))


def learning_curve(plan: Plan, repeats: int, sizes: Sequence[int] | None = None) -> list[Variant]:
    """The same held-out folds, with training parts of `sizes` people; by default, halving from all of them.

    Raises:
        InputError: If a size is under 12 or over the smallest training part, or the cohort allows no curve.
    """
    people = np.array(plan.scans.cohort.people)
    most = min(len(set(people[fold.train])) for fold in plan.folds)
    if wrong := [size for size in sizes or () if not FEWEST_TO_TRAIN <= size <= most]:
        raise InputError(
            f"sizes: {wrong[0]} is not possible. Give {FEWEST_TO_TRAIN} to {most}, a fold's training people."
        )
    halves = [size for step in range(1, 5) if (size := round(most / 2**step)) >= FEWEST_TO_TRAIN]
    if not (fewer := sorted(set(sizes or halves) - {most})):
        raise InputError(
            f"A fold trains on only {most} people, which leaves no smaller size for a curve. Give sizes=."
        )
    variants = [
        Variant({"size": size, "repeat": repeat}, partial(_smaller, size=size, repeat=repeat))
        for size in fewer
        for repeat in range(repeats)
    ]
    whole = round(np.mean([len(set(people[fold.train])) for fold in plan.folds]))
    return [*variants, Variant({"size": whole, "repeat": 0}, lambda plan: plan)]


def permutations(plan: Plan, repeats: int) -> list[Variant]:
    """The plan as it is, numbered 0, and then with its target shuffled; see `shuffled_rows`."""
    sets = _exchangeable(plan.scans)
    movable = sum(
        rows.size for rows in sets if len(rows) > 1 and np.ptp(plan.scans.values[rows], axis=0).any()
    )
    if movable < len(plan.scans.cohort) / 2:
        log.warning(
            f"Only {movable} of {len(plan.scans.cohort)} scans can change their target, as it is shuffled only among like "
            "families at one site. The test has little power."
        )
    shuffles = [Variant({"permutation": k}, partial(_shuffled, number=k)) for k in range(1, repeats + 1)]
    return [Variant({"permutation": 0}, lambda plan: plan), *shuffles]


def seeds(plan: Plan, repeats: int) -> list[Variant]:
    """The plan with its own seed and those that follow. The folds change too, unless ``split_seed`` is set."""
    first = plan.recipe.seed
    return [Variant({"seed": seed}, partial(_reseeded, seed=seed)) for seed in range(first, first + repeats)]


def run_variants(plan: Plan, variants: Sequence[Variant]) -> Iterator[tuple[dict[str, Any], Run]]:
    """Cross-validate each in turn, and give its keys and scores. Only a new seed repeats the pretraining."""
    training = logging.getLogger("hippoage.training")
    for variant in variants:
        changed, level = variant.change(plan), training.level
        # That a shuffled or starved model learnt nothing is no news.
        training.setLevel(logging.ERROR)
        try:
            run = cross_validate(changed)
        finally:
            training.setLevel(level)
        if plan.start and "seed" not in variant.keys:
            plan = replace(plan, start=replace(plan.start, scans=None, member=run.bundle.pretrained))
        yield variant.keys | {name: run.metrics[name] for name in _SCORES if name in run.metrics}, run


def shuffled_rows(scans: Scans, rng: np.random.Generator) -> np.ndarray:
    """For each row, the row whose target it takes.

    Whole families swap, and only with families of the same shape at the same site. So relatives and visits stay as
    alike as they were, and a model that only recognises the site does as well on every shuffle.
    """
    order = np.arange(len(scans.cohort))
    for rows in _exchangeable(scans):
        order[rows] = rng.permutation(rows)
    return order


def _exchangeable(scans: Scans) -> list[np.ndarray]:
    """Sets of like families, each as row numbers of shape (families, scans)."""
    cohort, alike = scans.cohort, dict[tuple[object, ...], list[np.ndarray]]()
    frame = pd.DataFrame(
        {"family": cohort.groups, "person": cohort.people, "site": cohort.table.get("site", "")}
    )
    frame = frame.iloc[visit_order(cohort.table)].sort_values("person", kind="stable").fillna("")
    for _, family in frame.groupby("family"):
        shape = (*pd.factorize(family["person"])[0], *family["site"])
        alike.setdefault(shape, []).append(family.index.to_numpy())
    return [np.array(rows) for rows in alike.values()]


def _split_anew(plan: Plan) -> Plan:
    cohort, recipe = plan.scans.cohort, plan.recipe
    strata = plan.scans.target.strata(cohort)
    return replace(
        plan,
        folds=split(strata, cohort.groups, folds=recipe.folds, seed=recipe.fold_seed, by=recipe.split_by),
    )


def _reseeded(plan: Plan, seed: int) -> Plan:
    return _split_anew(replace(plan, recipe=replace(plan.recipe, seed=seed)))


def _shuffled(plan: Plan, number: int) -> Plan:
    scans, column = plan.scans, plan.scans.target.column or "age"
    order = shuffled_rows(scans, np.random.default_rng([plan.recipe.seed, number]))
    values = scans.cohort.table[column].to_numpy() if scans.target.labels else scans.values
    cohort = replace(scans.cohort, table=scans.cohort.table.assign(**{column: values[order]}))
    # The folds are stratified by the target, so they too must follow the shuffle.
    return _split_anew(replace(plan, scans=replace(scans, cohort=cohort)))


def _smaller(plan: Plan, size: int, repeat: int) -> Plan:
    """Whole families, spread evenly over the target. Within a repeat, each size holds all the smaller ones."""
    scans, recipe, folds = plan.scans, plan.recipe, []
    frame = pd.DataFrame(
        {"family": scans.cohort.groups, "person": scans.cohort.people, "value": scans.values}
    )
    for fold in plan.folds:
        rng = np.random.default_rng([recipe.seed, fold.index, repeat])
        families = frame.iloc[fold.train].groupby("family").agg({"value": "mean", "person": "nunique"})
        families = families.iloc[rng.permutation(len(families))].sort_values("value", kind="stable")
        families = families.iloc[np.argsort((rng.random() + _GOLDEN * np.arange(len(families))) % 1)]
        chosen = families.index[families["person"].cumsum() - families["person"] < size]
        folds.append(
            Fold(fold.index, fold.train[np.isin(scans.cohort.groups[fold.train], chosen)], fold.test)
        )
    return replace(
        plan, folds=folds, recipe=replace(recipe, seed=recipe.seed + repeat, split_seed=recipe.fold_seed)
    )
