"""Every baseline through the same folds, the same masks and the same harmonisation."""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hippoage.baselines.combat import check_sites, fit_combat
from hippoage.baselines.estimator import Baseline, Estimate, Sample, predict_mean
from hippoage.data.cache import Volumes
from hippoage.data.splits import Fold
from hippoage.errors import RunError
from hippoage.io.mask import Mask
from hippoage.io.progress import track

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Mean:
    """The training mean for everybody: the error of knowing nothing."""

    def estimate(self, train: Sample, test: Sample, *, seed: int) -> Estimate:
        return predict_mean(train, test)


@dataclass(frozen=True, eq=False)
class HeldOut:
    """One method's held-out ages and ``scores``, row for row with the cohort.

    ``map`` is (channels, x, y, z), the mean of the folds' maps, or None for a method without one.
    """

    predicted_age: NDArray[np.float64]
    scores: pd.DataFrame = field(default_factory=pd.DataFrame)
    map: NDArray[np.floating] | None = None
    flags: tuple[str, ...] = ()


def fold_numbers(folds: Sequence[Fold]) -> NDArray[np.int64]:
    """For each row, the fold that holds it out."""
    numbers = np.empty(sum(len(fold.test) for fold in folds), dtype=np.int64)
    for fold in folds:
        numbers[fold.test] = fold.index
    return numbers


def fold_samples(
    volumes: Volumes, table: pd.DataFrame, groups: NDArray[np.integer], fold: Fold, *, combat: bool = False
) -> tuple[Sample, Sample]:
    """A fold's training and held-out parts. The mask and ComBat know only the first; the second has no age."""
    everyone = Sample(volumes, np.arange(len(table)), table, np.asarray(groups), volumes.brain(fold.train))
    if combat:
        everyone = replace(everyone, harmonise=fit_combat(everyone.subset(fold.train)))
    test = everyone.subset(fold.test)
    return everyone.subset(fold.train), replace(test, table=test.table.drop(columns="age"))


def cross_validate(
    baselines: Mapping[str, Baseline],
    volumes: Volumes,
    table: pd.DataFrame,
    groups: NDArray[np.integer],
    folds: Sequence[Fold],
    *,
    combat: bool = False,
    seed: int = 0,
) -> dict[str, HeldOut]:
    """Fit each named baseline on each fold's training part, and predict the rest."""
    if combat:
        check_sites(table, folds)
    estimates: dict[str, list[tuple[Estimate, Mask]]] = {name: [] for name in baselines}
    for fold in track(folds, "Fitting baselines"):
        train, test = fold_samples(volumes, table, groups, fold, combat=combat)
        for name, baseline in baselines.items():
            estimate = baseline.estimate(train, test, seed=seed)
            if not np.isfinite(estimate.predicted_age).all():
                raise RunError(f"{name} predicted an age that is not a number in fold {fold.index}.")
            estimates[name].append((estimate, train.mask))
    return {name: _gather(name, found, folds) for name, found in estimates.items()}


def _gather(name: str, found: Sequence[tuple[Estimate, Mask]], folds: Sequence[Fold]) -> HeldOut:
    order = np.argsort(np.concatenate([fold.test for fold in folds]))
    predicted = np.concatenate([estimate.predicted_age for estimate, _ in found]).astype(np.float64)
    scores = pd.concat(
        [pd.DataFrame(dict(e.scores), index=fold.test) for (e, _), fold in zip(found, folds, strict=True)]
    )
    maps = [mask.unmask(np.asarray(e.map, np.float32)) for e, mask in found if e.map is not None]
    counts = Counter(flag.rstrip(".") for estimate, _ in found for flag in estimate.flags)
    flags = tuple(f"{flag} (in {count} of {len(folds)} folds)" for flag, count in counts.items())
    for flag in flags:
        log.warning(f"{name}: {flag}.")
    return HeldOut(
        predicted[order], scores.sort_index(), np.sum(maps, axis=0) / len(folds) if maps else None, flags
    )
