"""The network as one method among the baselines: trained on their folds, or taken from a run that was."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from hippoage.baselines.combat import harmonise_volumes
from hippoage.baselines.crossvalidation import HeldOut, fold_numbers, fold_samples
from hippoage.data.cohort import Cohort
from hippoage.data.splits import Fold
from hippoage.errors import InputError
from hippoage.models.bundle import Bundle, Member
from hippoage.phrasing import listing
from hippoage.saliency import Explainer, mean_saliency
from hippoage.saliency.explainer import evenly
from hippoage.training.crossval import train_stages
from hippoage.training.run import Run
from hippoage.training.study import Scanned, Study

_SALIENCY_SCANS = 40
_OPTIMISTIC = "stopped early on the reported folds, so its error is optimistic"


def match_run(run: Run, name: str, cohort: Cohort, folds: Sequence[Fold]) -> pd.DataFrame:
    """The run's predictions in the cohort's order, once its people, ages and folds prove to be the same."""
    by_visit = "session_id" in run.predictions and "session_id" in cohort.table
    theirs, ours = _scan_keys(run.predictions, by_visit), _scan_keys(cohort.table, by_visit)
    if len(odd := ours.symmetric_difference(theirs)):
        raise InputError(
            f"{name}: its scans are not those of {cohort.path.name}, so the folds cannot match. Only one of the two "
            f"has {listing(list(odd.get_level_values(0).unique()), 5)}. Give the table that the run was trained on."
        )
    matched = run.predictions.iloc[theirs.get_indexer(ours)].reset_index(drop=True)
    if (differs := ~np.isclose(matched["age"], cohort.table["age"], rtol=0, atol=1e-3)).any():
        raise InputError(
            f"{name}: has another age than {cohort.path.name} for {listing(list(matched['participant_id'][differs]), 5)}. "
            "Give the table that the run was trained on, or train again."
        )
    pairs = set(zip(matched["fold"], fold_numbers(folds), strict=True))
    if not len(pairs) == len(folds) == matched["fold"].nunique():
        keys = [
            f"{k}={run.config[k]}"
            for k in ("folds", "split_by", "seed", "split_seed")
            if run.config.get(k) is not None
        ]
        raise InputError(
            f"{name}: its folds are not those of this comparison, so the errors would not be paired. Give the keys "
            f"it was trained with{' (' + ' '.join(keys) + ')' if keys else ''} and the same families, or train again."
        )
    return matched


def _scan_keys(table: pd.DataFrame, by_visit: bool) -> pd.MultiIndex:
    """Person, visit, and which of that visit's scans, youngest first."""
    keys = table[["participant_id", "session_id"] if by_visit else ["participant_id"]].fillna("").astype(str)
    by_age = keys.iloc[np.argsort(table["age"].to_numpy(), kind="stable")]
    return pd.MultiIndex.from_frame(keys.assign(scan=by_age.groupby(list(keys)).cumcount()))


def from_run(run: Run, matched: pd.DataFrame, scanned: Scanned, accelerator: str = "auto") -> HeldOut:
    """A run's held-out ages, from `match_run`, and its saliency if it was trained on these very images."""
    fold = matched["fold"].to_numpy(dtype=np.int64)
    volumes = scanned.volumes
    same_images = run.bundle.channels == volumes.channels and all(
        run.bundle.folds[k].held_out.issuperset(scan)
        for k, scan in zip(fold, volumes.fingerprints, strict=True)
    )
    flags = {
        "trained on other images or channels than the baselines, so it has no map here": not same_images,
        _OPTIMISTIC: run.metrics.get("optimistic"),
        "pretrained on a cohort that the baselines did not see": run.bundle.pretrained is not None,
    }
    maps = [
        _saliency(member, scanned, np.flatnonzero(fold == k), accelerator)
        for k, member in enumerate(run.bundle.folds if same_images else ())
    ]
    return HeldOut(
        matched["predicted_age"].to_numpy(dtype=np.float64),
        map=np.mean(maps, axis=0) if maps else None,
        flags=tuple(flag for flag, raised in flags.items() if raised),
    )


def train_harmonised(study: Study, checkpoints: Path) -> HeldOut:
    """Train each fold on scans corrected by that fold's ComBat.

    No run is saved: without its ComBat, such a model would misread every scan given to it later.
    """
    cohort, volumes = study.scanned.cohort, study.scanned.volumes
    predicted, maps = np.empty(len(cohort)), []
    for fold in study.folds:
        train, _ = fold_samples(volumes, cohort.table, cohort.groups, fold)
        corrected = Scanned(cohort, harmonise_volumes(train, cohort.table))
        stages = train_stages(replace(study, scanned=corrected), checkpoints, folds=[fold.index])
        trained = stages[f"fold-{fold.index}"]
        predicted[corrected.in_order(fold.test)] = trained.predicted
        maps.append(_saliency(trained.member, corrected, fold.test, study.recipe.trainer.accelerator))
    flags = {
        _OPTIMISTIC: study.recipe.early_stopping == "held_out",
        "pretrained, without ComBat, on a cohort that the baselines did not see": study.start is not None,
    }
    return HeldOut(
        predicted, map=np.mean(maps, axis=0), flags=tuple(f for f, raised in flags.items() if raised)
    )


def _saliency(member: Member, scanned: Scanned, test: np.ndarray, accelerator: str) -> np.ndarray:
    """(1, x, y, z): one fold's mean centred LayerCAM, over held-out scans spread evenly in age."""
    cohort, volumes = scanned.cohort, scanned.volumes

    def by_age(rows: np.ndarray) -> np.ndarray:
        ordered = scanned.in_order(rows)
        return ordered[np.argsort(scanned.age[ordered], kind="stable")]

    rows = evenly(by_age(test), _SALIENCY_SCANS)
    train = by_age(np.flatnonzero(~np.isin(cohort.groups, cohort.groups[test])))
    explainer = Explainer(
        Bundle(volumes.grid, volumes.channels, (member,)),
        cohort.subset(rows),
        volumes.subset(rows),
        np.zeros(len(rows), dtype=int),
        training=[volumes.subset(train)],
        accelerator=accelerator,
    )
    return mean_saliency(explainer, "layercam_centred")[None]
