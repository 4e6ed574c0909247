"""A cohort, its folds and a recipe, checked together before any training."""

import logging
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from hippoage.data import ranks
from hippoage.data.cache import Volumes, cache_volumes
from hippoage.data.cohort import Cohort, read_cohort
from hippoage.data.preparation import fit_preparation
from hippoage.data.source import CohortSource
from hippoage.data.splits import MIN_TRAINING_FAMILIES, Fold, split, warn_of_large_family
from hippoage.errors import InputError, Problems
from hippoage.models.age import AgeModel
from hippoage.models.bundle import Member, load_bundle
from hippoage.models.networks import trust_network
from hippoage.models.rehearsal import rehearse
from hippoage.phrasing import counted, listing
from hippoage.training.channels import read_channels, require_same_input
from hippoage.training.overlap import example_ids, named_alike, shared_people, shared_scans
from hippoage.training.recipe import Recipe
from hippoage.training.run import read_people

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Scanned:
    """A cohort with its volumes."""

    cohort: Cohort
    volumes: Volumes

    @property
    def age(self) -> np.ndarray:
        return self.cohort.table["age"].to_numpy(dtype=np.float64)

    def in_order(self, rows: np.ndarray) -> np.ndarray:
        """`rows` in an order that does not depend on the table's."""
        ids, marks = self.cohort.table["participant_id"].tolist(), self.volumes.fingerprints
        return np.array(sorted(rows, key=lambda row: (ids[row], marks[row])), dtype=np.int64)

    def one_a_person(self, rows: np.ndarray) -> np.ndarray:
        """`rows`, in their order, with one scan of each person: by its hash, so that no visit is favoured."""
        people, marks = self.cohort.people, self.volumes.fingerprints
        chosen = {people[row]: row for row in sorted(rows, key=lambda row: marks[row])}
        return rows[np.isin(rows, list(chosen.values()))]


@dataclass(frozen=True, eq=False)
class Start:
    """What every fold begins from: a cohort to pretrain on, or an earlier run's model.

    `seen` has the fingerprints of the scans behind it, and `people` their ids where these are known.
    """

    name: str
    seen: frozenset[str]
    people: pd.DataFrame | None
    scanned: Scanned | None = None
    member: Member | None = None


@dataclass(frozen=True, eq=False)
class Study:
    recipe: Recipe
    scanned: Scanned
    folds: list[Fold]
    start: Start | None = None


def load_study(source: CohortSource | Path | str, recipe: Recipe) -> Study:
    """Read the tables and images, and raise everything that is wrong with them at once."""
    source = CohortSource.of(source)
    problems = Problems()
    cohort = volumes = None
    with problems.collect():
        cohort = read_cohort(source, problems=problems)
        warn_of_large_family(cohort.table, cohort.groups, recipe.folds)
        volumes = cache_volumes(cohort, mask=source.mask, folder=source.cache, onto=source.resample)
    return _study(cohort, volumes, recipe, source.cache, problems)


def make_study(cohort: Cohort, volumes: Volumes, recipe: Recipe, *, cache: Path | None = None) -> Study:
    """The same for a cohort that is already read."""
    return _study(cohort, volumes, recipe, cache, Problems())


def _study(
    cohort: Cohort | None, volumes: Volumes | None, recipe: Recipe, cache: Path | None, problems: Problems
) -> Study:
    scanned = Scanned(cohort, volumes) if cohort is not None and volumes is not None else None
    folds, start = [], None
    if recipe.model.target:
        trust_network(recipe.model.target)
    if cohort is not None:
        with problems.collect():
            folds = split(
                cohort.table, cohort.groups, folds=recipe.folds, seed=recipe.fold_seed, by=recipe.split_by
            )
    with problems.collect():
        if recipe.pretrain.table and recipe.pretrain.run:
            raise InputError("pretrain.table and pretrain.run are both given. Drop one of them.")
        if recipe.pretrain.table:
            start = _pretraining_cohort(recipe, scanned, cache, problems)
        elif recipe.pretrain.run:
            start = _earlier_run(recipe.pretrain.run, recipe, scanned)
    if scanned is not None:
        with problems.collect():
            _try_network(recipe, scanned.volumes)
        if start is not None:
            _check_overlap(scanned, start, recipe.pretrain.same_study, problems)
    problems.raise_if_any()
    assert scanned is not None
    return Study(recipe, scanned, folds, start)


def _pretraining_cohort(
    recipe: Recipe, target: Scanned | None, cache: Path | None, problems: Problems
) -> Start:
    source = recipe.pretrain
    channels = target.cohort.channels if target else ()
    cohort = read_channels(source, channels, need_age=True, problems=problems, key="pretrain")
    if len(np.unique(cohort.groups)) < MIN_TRAINING_FAMILIES:
        problems.add(
            f"{cohort.path}: too few people to pretrain on. Give {MIN_TRAINING_FAMILIES} unrelated ones or more."
        )
    onto = target.volumes.brain(range(len(target.volumes))) if source.resample and target else source.resample
    volumes = cache_volumes(cohort, mask=source.mask, folder=source.cache or cache, onto=onto)
    if target is not None:
        with problems.collect():
            grid, channels = target.volumes.grid, target.volumes.channels
            require_same_input(volumes, grid, channels, ours=str(cohort.path), theirs=str(target.cohort.path))
            volumes = replace(volumes, mask=volumes.mask or target.volumes.mask)
    seen = frozenset(mark for scan in volumes.fingerprints for mark in scan)
    return Start(f"the pretraining table {cohort.path}", seen, cohort.table, scanned=Scanned(cohort, volumes))


def _earlier_run(folder: Path, recipe: Recipe, target: Scanned | None) -> Start:
    """Its pretrained model; or, if it has none, its first fold's."""
    bundle, name = load_bundle(folder), f"the earlier run {folder}"
    member = bundle.pretrained or bundle.folds[0]
    if target is not None:
        require_same_input(
            target.volumes, bundle.grid, bundle.channels, ours=str(target.cohort.path), theirs=name
        )
    if replace(member.model.architecture, dropout=recipe.model.dropout) != recipe.model:
        raise InputError(
            f"{folder}: its network is {member.model.architecture}. Set the model keys to match."
        )
    if bundle.pretrained:
        return Start(name, bundle.pretrained_on, read_people(folder, "pretraining.tsv"), member=member)
    log.info(f"{folder} had no pretraining stage, so training begins from the model of its first fold.")
    seen = bundle.cross_validated
    return Start(name, seen, read_people(folder, "predictions.tsv"), member=member)


def _try_network(recipe: Recipe, volumes: Volumes) -> None:
    """Build it once, on one scan's crop, so that a network that cannot take the images fails before training."""
    preparation = fit_preparation(volumes, [0], crop=recipe.crop, scale=recipe.standardise)
    with torch.random.fork_rng(devices=[]):
        model = AgeModel(recipe.model, preparation).set_fast(recipe.fast)
        if recipe.model.target:
            several = max(ranks.world_size(), recipe.trainer.devices * recipe.trainer.num_nodes) > 1
            rehearse(model, model.inputs(volumes, [0, len(volumes) - 1]), several_ranks=several)


def _check_overlap(target: Scanned, start: Start, same_study: bool, problems: Problems) -> None:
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
