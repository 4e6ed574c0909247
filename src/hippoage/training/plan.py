"""Scans, their folds and a recipe, checked together before any training."""

import logging
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from hippoage import components
from hippoage.data.cache import cache_volumes
from hippoage.data.cohort import Cohort, read_cohort
from hippoage.data.combat import check_sites
from hippoage.data.scans import Scans
from hippoage.data.screening import warn_of_coverage
from hippoage.data.source import CohortSource
from hippoage.data.splits import MIN_TRAINING_FAMILIES, Fold, Roles, set_aside, split, warn_of_large_family
from hippoage.data.target import Target, find_target, require_variation
from hippoage.errors import InputError, Problems
from hippoage.io.workers import require_main_guard
from hippoage.models.bundle import Member, load_bundle, network_of
from hippoage.phrasing import counted, listing
from hippoage.training.channels import read_channels, require_same_input
from hippoage.training.overlap import example_ids, named_alike, shared_people, shared_scans
from hippoage.training.recipe import Recipe
from hippoage.training.run import read_people
from hippoage.training.stage import PRETRAIN, SCRATCH, Stage, try_recipe

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Start:
    """What every fold begins from: `scans` to pretrain on, or an earlier run's `member`.

    `seen` has the fingerprints of the scans behind it, and `people` their ids where these are known.
    """

    name: str
    seen: frozenset[str]
    people: pd.DataFrame | None
    scans: Scans | None = None
    member: Member | None = None


@dataclass(frozen=True, eq=False)
class Plan:
    """All that the loop over folds needs.

    `resamples` is whether the scans were resampled. Without `intervals`, an estimator that is no network is fitted
    just once, on the whole training part.
    """

    recipe: Recipe
    scans: Scans
    folds: list[Fold]
    start: Start | None = None
    resamples: bool = False
    intervals: bool = True

    def stages(self) -> list[Stage]:
        """Pretraining, if there is a cohort for it, then the folds."""
        recipe, trainer = self.recipe, self.recipe.trainer
        stages = [
            Stage(
                f"fold-{fold.index}",
                fold.index + 1,
                self.scans,
                self._roles(fold),
                trainer.max_epochs,
                trainer.patience,
                recipe.ensemble,
            )
            for fold in self.folds
        ]
        if self.start and (first := self.start.scans):
            rows, rng = (
                first.in_order(np.arange(len(first.cohort))),
                np.random.default_rng([recipe.fold_seed, 0]),
            )
            count = max(1, round(recipe.pretrain.validation * len(rows)))
            fit, validation = set_aside(
                first.target.strata(first.cohort), first.cohort.groups, rows, count, rng
            )
            epochs = recipe.pretrain.max_epochs or trainer.max_epochs
            stages.insert(
                0, Stage(PRETRAIN, 0, first, Roles(fit, validation, rows[:0], rows[:0]), epochs, None)
            )
        return stages

    def scratch_stages(self) -> list[Stage]:
        """With ``pretrain.compare``, each fold again, with the same people and batches."""
        stages = self.stages() if self.recipe.pretrain.compare else []
        return [replace(stage, name=stage.name + SCRATCH) for stage in stages if stage.number]

    def _roles(self, fold: Fold) -> Roles:
        recipe, train, test = self.recipe, self.scans.in_order(fold.train), self.scans.in_order(fold.test)
        if recipe.early_stopping == "held_out":
            return Roles(train, test[recipe.controls.rows(self.scans.cohort)[test]], train[:0], test)
        if not self.intervals and len(recipe.parts) == 1 and not recipe.network:
            return Roles(train, train[:0], train[:0], test)
        return self.scans.roles(
            fold, seed=recipe.fold_seed, validation=recipe.validation, calibration=recipe.calibration or 0
        )


def load_plan(source: CohortSource | Path | str, recipe: Recipe) -> Plan:
    """Read the tables and images, and raise everything that is wrong with them or with the recipe at once."""
    source, problems = CohortSource.of(source), Problems()
    scans = read_scans(source, recipe, problems)
    return make_plan(scans, recipe, source, problems)


def read_scans(source: CohortSource, recipe: Recipe, problems: Problems) -> Scans | None:
    """None, with the reasons in `problems`, if the table or its images cannot be used."""
    require_main_guard()
    with problems.collect():
        cohort = read_cohort(source, need_age=recipe.target in (None, "age"), problems=problems)
        cohort, target = find_target(cohort, recipe.target, recipe.target_kind)
        if recipe.split_by == "family":
            warn_of_large_family(cohort.table, cohort.groups, recipe.folds)
        earlier = recipe.pretrain.run if source.resample is True else None
        try:
            onto = load_bundle(earlier).folds[0].model.preparation.mask if earlier else source.resample
            volumes = cache_volumes(cohort, mask=source.mask, folder=source.cache, onto=onto)
        except InputError:
            with problems.collect():
                _folds(cohort, target, recipe)
            raise
        values = target.values(cohort)
        told = np.array(target.labels)[values.astype(int)] if target.labels else values
        warn_of_coverage(volumes.entries, told, target.column or "age", mask=volumes.mask)
        return Scans(cohort, volumes, target)
    return None


def make_plan(
    scans: Scans | None, recipe: Recipe, source: CohortSource | None = None, problems: Problems | None = None
) -> Plan:
    """The same for scans that are already read, from `source`."""
    problems, source, start = problems or Problems(), source or CohortSource(), None
    own = [recipe.network.target] if recipe.network and recipe.network.target else []
    for name in (*own, *components.targets_in(recipe.config())):
        components.trust(name)
    with problems.collect():
        recipe.check()
        if recipe.pretrain.table:
            start = _pretraining_cohort(recipe, scans, source, problems)
        elif recipe.pretrain.run:
            start, recipe = _earlier_run(recipe.pretrain.run, recipe, scans)
        if scans is not None:
            try_recipe(recipe, scans)
    if scans is not None:
        if start is not None:
            _check_overlap(scans, start, recipe.pretrain.same_study, problems)
        with problems.collect():
            plan = Plan(
                recipe, scans, _folds(scans.cohort, scans.target, recipe), start, bool(source.resample)
            )
            _check_folds(plan)
    problems.raise_if_any()
    return plan


def _folds(cohort: Cohort, target: Target, recipe: Recipe) -> list[Fold]:
    learnt = recipe.controls.rows(cohort)
    if recipe.controls and target.labels:
        raise InputError(
            "controls.* compares a predicted number with the controls', and this target holds labels. Drop one."
        )
    require_variation(cohort.subset(learnt), target)
    strata, seed = target.strata(cohort), recipe.fold_seed
    return split(strata, cohort.groups, folds=recipe.folds, seed=seed, by=recipe.split_by, controls=learnt)


def _check_folds(plan: Plan) -> None:
    scans = plan.scans
    if plan.recipe.harmonise == "none" and not scans.target.labels:
        return
    fitted = [stage.roles.fit for stage in plan.stages() if stage.number]
    if plan.recipe.harmonise == "combat":
        check_sites(scans.cohort.table, fitted)
    for position, label in enumerate(scans.target.labels):
        if not all(position in scans.values[rows] for rows in fitted):
            raise InputError(
                f'target={scans.target.column}: some fold would train on nobody with the label "{label}". '
                "Use other folds, or leave that label out with data.where."
            )


def _pretraining_cohort(recipe: Recipe, scans: Scans | None, main: CohortSource, problems: Problems) -> Start:
    """It teaches the target if it has that column, and otherwise age. If it has the controls' column, only they count."""
    source, channels = recipe.pretrain, scans.cohort.channels if scans else ()
    target = scans.target if scans else Target()
    cohort = read_channels(source, channels, need_age=target.is_age, problems=problems, key="pretrain")
    if np.isnan(target.values(cohort)).all():
        log.info(f"{cohort.path.name} has no {target.column}, so pretraining predicts age.")
        target = Target()
    usable = ~np.isnan(target.values(cohort))
    if recipe.controls.column and cohort.has(recipe.controls.column):
        usable &= recipe.controls.rows(cohort)
    if not usable.all():
        log.info(
            f"Pretraining uses {usable.sum()} of {len(cohort)} scans: the controls whose target is known."
        )
    cohort = cohort.subset(usable)
    if len(np.unique(cohort.groups)) < MIN_TRAINING_FAMILIES:
        problems.add(
            f"{cohort.path}: too few people to pretrain on. Give {MIN_TRAINING_FAMILIES} unrelated ones or more."
        )
    onto = (
        scans.volumes.brain(range(len(scans.volumes)))
        if (source.resample or main.resample) and scans
        else source.resample
    )
    volumes = cache_volumes(cohort, mask=source.mask, folder=source.cache or main.cache, onto=onto)
    if scans is not None:
        with problems.collect():
            grid, channels = scans.volumes.grid, scans.volumes.channels
            require_same_input(volumes, grid, channels, ours=str(cohort.path), theirs=str(scans.cohort.path))
            volumes = replace(volumes, mask=volumes.mask or scans.volumes.mask)
    seen = frozenset(mark for scan in volumes.fingerprints for mark in scan)
    return Start(f"the pretraining table {cohort.path}", seen, cohort.table, Scans(cohort, volumes, target))


def _earlier_run(folder: Path, recipe: Recipe, scans: Scans | None) -> tuple[Start, Recipe]:
    """Its pretrained model or, if it has none, its first fold's; and the recipe with that network's pooling."""
    bundle, name = load_bundle(folder), f"the earlier run {folder}"
    member = bundle.pretrained or bundle.folds[0]
    if (network := network_of(member.model)) is None or recipe.network is None:
        raise InputError(
            f"pretrain.run={folder}: its model is no network, so it has no weights to begin from."
        )
    if scans is not None:
        require_same_input(
            scans.volumes, bundle.grid, bundle.channels, ours=str(scans.cohort.path), theirs=name
        )
    theirs, ours = network.architecture, recipe.network.following(vars(network.architecture))
    recipe = recipe.with_network(**vars(ours))
    free = {
        key: getattr(ours, key) for key in ("dropout", "layers", *theirs.inapplicable) if key in vars(ours)
    }
    if replace(theirs, **free).settled() != ours.settled():
        raise InputError(f"{folder}: its network is {theirs}. Set the model keys to match.")
    member = replace(member, model=network)
    if bundle.pretrained:
        return Start(
            name, bundle.pretrained_on, read_people(folder, "pretraining.tsv"), member=member
        ), recipe
    log.info(f"{folder} had no pretraining stage, so training begins from the model of its first fold.")
    return Start(name, bundle.cross_validated, read_people(folder, "predictions.tsv"), member=member), recipe


def _check_overlap(target: Scans, start: Start, same_study: bool, problems: Problems) -> None:
    cohort = target.cohort
    scans = shared_scans(target.volumes, start.seen)
    for row in np.flatnonzero(scans).tolist():
        problems.add(
            f"{cohort.where(row)}: the same scan is in {start.name}, so it could not be held out. "
            "Remove it from one of them."
        )
    if start.people is None:
        if same_study:
            problems.add(f"pretrain.same_study=true, but {start.name} has no ids. Give its whole run folder.")
        return
    people = shared_people(cohort.table, start.people, same_study=same_study) & ~scans
    if not people.any():
        if same_study and not named_alike(cohort.table, start.people):
            log.warning(
                f"{cohort.path.name}: pretrain.same_study=true matched nobody in {start.name}, which has other "
                f"names ({example_ids(cohort.table, start.people)}). If anyone is in both, give them one id."
            )
        return
    ids = listing(list(cohort.table["participant_id"][people]), 5)
    shared = (
        f"{cohort.path.name}: {counted(people.sum(), 'row shares', 'rows share')} an id or a family "
        f"with {start.name} ({ids})"
    )
    if same_study:
        problems.add(f"{shared}, and the tables are one study. Remove these families from one of them.")
    else:
        log.warning(
            f"{shared}. If these are the same people, the error is optimistic: pretrain.same_study=true refuses that."
        )
