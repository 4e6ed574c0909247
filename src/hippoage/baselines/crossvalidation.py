"""Held-out results of a method, and a short way to them for volumes that are already in memory."""

import logging
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hippoage.baselines.estimator import Baseline, Estimate, FoldData, LinearEstimator, mean_model
from hippoage.data.cache import Volumes
from hippoage.data.combat import check_sites, fit_combat
from hippoage.data.scans import Sample
from hippoage.data.splits import Fold
from hippoage.errors import RunError
from hippoage.io.mask import Mask
from hippoage.models.classical import LinearModel

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Mean(LinearEstimator):
    """The training mean for everybody: the error of knowing nothing."""

    def fit(self, data: FoldData) -> LinearModel:
        return mean_model(data.train)


@dataclass(frozen=True, eq=False)
class HeldOut:
    """One method's held-out results, row for row with the cohort.

    Attributes:
        predicted_age: In years, or the target's units; for labels, probabilities of shape (scans, labels).
        scores: The method's own scores, a column each.
        map: (channels, x, y, z), the mean of the folds' maps, or None for a method without one.
        flags: Sentences that the user must see.
    """

    predicted_age: NDArray[np.float64]
    scores: pd.DataFrame = field(default_factory=pd.DataFrame)
    map: NDArray[np.floating] | None = None
    flags: tuple[str, ...] = ()


def fold_samples(
    volumes: Volumes, table: pd.DataFrame, groups: NDArray[np.integer], fold: Fold, *, combat: bool = False
) -> tuple[Sample, Sample]:
    """A fold's training and held-out parts. The mask and ComBat know only the first; the second has no age."""
    everyone = Sample(volumes, np.arange(len(table)), table, np.asarray(groups), volumes.brain(fold.train))
    if combat:
        train = everyone.subset(fold.train)
        sites = train.table["site"].astype(str).to_numpy()
        fitted = fit_combat({site: train.subset(sites == site).blocks() for site in dict.fromkeys(sites)})
        everyone = replace(
            everyone, harmonise=lambda block, rows: fitted(block, list(rows["site"].astype(str)))
        )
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
    """Predict each fold's held-out ages with each baseline. For models that can be saved, use `hippoage.train`.

    Args:
        baselines: By name.
        volumes: The cohort's volumes.
        table: The cohort's table, with ``age`` in years.
        groups: A number for each row, shared by a person's scans and their family.
        folds: From `hippoage.data.split`.
        combat: Remove site effects, as fitted on each training part.
        seed: For the baselines' random draws.

    Returns:
        Each baseline's results, by name.

    Raises:
        InputError: If `combat` is asked for, and a site is missing or too small.
        RunError: If a baseline predicts an age that is not a number.
    """
    if combat:
        check_sites(table, [fold.train for fold in folds])
    samples = [fold_samples(volumes, table, groups, fold, combat=combat) for fold in folds]
    return {
        name: gather(name, [(one.estimate(*pair, seed=seed), pair[0].mask, pair[1].rows) for pair in samples])
        for name, one in baselines.items()
    }


def gather(name: str, found: Sequence[tuple[Estimate, Mask, NDArray[np.integer]]]) -> HeldOut:
    """Put together each fold's estimate, given its mask and its held-out rows."""
    estimates, masks, rows = zip(*found, strict=True)
    predicted = np.concatenate([one.predicted_age for one in estimates])[np.argsort(np.concatenate(rows))]
    if not np.isfinite(predicted).all():
        raise RunError(f"{name} predicted an age that is not a number.")
    scores = pd.concat([pd.DataFrame(dict(one.scores), index=its) for one, _, its in found]).sort_index()
    maps = [mask.unmask(np.asarray(one.map, np.float32)) for one, mask, _ in found if one.map is not None]
    flags = count_flags([one.flags for one in estimates])
    for flag in flags:
        log.warning(f"{name}: {flag}.")
    return HeldOut(
        predicted.astype(np.float64), scores, np.sum(maps, axis=0) / len(masks) if maps else None, flags
    )


def count_flags(folds: Sequence[Sequence[str]]) -> tuple[str, ...]:
    counts = Counter(flag.rstrip(".") for flags in folds for flag in flags)
    return tuple(f"{flag} (in {count} of {len(folds)} folds)" for flag, count in counts.items())
