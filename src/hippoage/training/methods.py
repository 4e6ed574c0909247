"""A method's held-out results for `compare`: from the loop over folds, or from a run that had the same folds."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from hippoage.baselines.crossvalidation import HeldOut, gather
from hippoage.baselines.estimator import Estimate
from hippoage.data.scans import Scans
from hippoage.data.splits import Fold, fold_numbers
from hippoage.errors import InputError
from hippoage.models.bundle import Bundle, Member
from hippoage.phrasing import listing
from hippoage.saliency import Explainer, mean_saliency
from hippoage.saliency.explainer import evenly
from hippoage.training.crossval import train_stages
from hippoage.training.plan import Plan
from hippoage.training.run import Run

_SALIENCY_SCANS = 40


def match_run(run: Run, name: str, scans: Scans, folds: Sequence[Fold]) -> pd.DataFrame:
    """The run's predictions in the cohort's order, once its people, ages and folds prove to be the same."""
    cohort, target, rows = scans.cohort, scans.target, run.predictions
    if (run.bundle.target.column or "age", run.bundle.target.labels) != (
        target.column or "age",
        target.labels,
    ):
        raise InputError(
            f"{name}: predicts {run.bundle.target.column or 'age'}. Give that as target=, or another run."
        )
    if run.metrics.get("controls"):
        rows = rows[(run.roles.filter(like="fold_").isin(["fit", "validation", "calibration"])).any(axis=1)]
    by_visit = "session_id" in rows and "session_id" in cohort.table
    theirs, ours = _scan_keys(rows, by_visit), _scan_keys(cohort.table, by_visit)
    if len(odd := ours.symmetric_difference(theirs)):
        raise InputError(
            f"{name}: its scans are not those of {cohort.path.name}, so the folds cannot match. Only one of the two "
            f"has {listing(list(odd.get_level_values(0).unique()), 5)}. Give the table and controls of the run."
        )
    matched = rows.iloc[theirs.get_indexer(ours)].reset_index(drop=True)
    observed = matched["age" if target.is_age else "observed"]
    values = observed.map(target.labels.index) if target.labels else observed
    if (differs := ~np.isclose(values, scans.values, rtol=0, atol=1e-3)).any():
        raise InputError(
            f"{name}: has another {target.column or 'age'} than {cohort.path.name} for "
            f"{listing(list(matched['participant_id'][differs]), 5)}. Give the table that the run was trained on, "
            "or train again."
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


def from_run(run: Run, matched: pd.DataFrame, plan: Plan) -> HeldOut:
    """A run's held-out predictions, from `match_run`, and its map if it was trained on these very images."""
    scans, bundle, fold = plan.scans, run.bundle, matched["fold"].to_numpy(dtype=np.int64)
    same_images = bundle.channels == scans.volumes.channels and all(
        bundle.folds[k].held_out.issuperset(scan)
        for k, scan in zip(fold, scans.volumes.fingerprints, strict=True)
    )
    combat, wanted = bundle.folds[0].model.preparation.combat, plan.recipe.harmonise == "combat"
    flags = {
        "trained on other images or channels than the baselines, so it has no map here": not same_images,
        "stopped early on the reported folds, so its error is optimistic": run.metrics.get("optimistic"),
        "pretrained on a cohort that the baselines did not see": bundle.pretrained is not None,
        f"this run saw the images {'without' if wanted else 'with'} ComBat, unlike the baselines": bool(
            combat
        )
        != wanted,
    }
    maps = [
        _map(one, bundle, plan, np.flatnonzero(fold == k))
        for k, one in enumerate(bundle.folds)
        if same_images
    ]
    columns = [f"probability_{label}" for label in scans.target.labels]
    return HeldOut(
        matched[columns or ("predicted_age" if scans.target.is_age else "predicted")].to_numpy(
            dtype=np.float64
        ),
        map=np.mean(maps, axis=0) if maps and maps[0] is not None else None,  # type: ignore[arg-type]
        flags=tuple(flag for flag, raised in flags.items() if raised),
    )


def from_estimator(name: str, plan: Plan) -> HeldOut:
    """The held-out predictions, scores and map of an estimator that is no network, with nothing saved."""
    plan = replace(plan, intervals=False)
    trained = train_stages(plan)
    folds = [(trained[stage.name], stage.roles.test) for stage in plan.stages()]
    return gather(
        name,
        [
            (one.estimate or Estimate(one.predicted), one.member.model.preparation.mask, rows)
            for one, rows in folds
        ],
    )


def _map(member: Member, bundle: Bundle, plan: Plan, test: np.ndarray) -> np.ndarray | None:
    """One fold's mean centred LayerCAM over held-out scans spread evenly in the target."""
    scans, cohort, volumes = plan.scans, plan.scans.cohort, plan.scans.volumes
    if not bundle.is_network:
        return None

    def ordered(rows: np.ndarray) -> np.ndarray:
        rows = scans.in_order(rows)
        return rows[np.argsort(scans.values[rows], kind="stable")]

    rows = evenly(ordered(test), _SALIENCY_SCANS)
    train = ordered(np.flatnonzero(~np.isin(cohort.groups, cohort.groups[test])))
    explainer = Explainer(
        replace(bundle, folds=(member,)),
        cohort.subset(rows),
        volumes.subset(rows),
        np.zeros(len(rows), dtype=int),
        training=[volumes.subset(train)],
        accelerator=plan.recipe.trainer.accelerator,
    )
    return mean_saliency(explainer, "layercam_centred")[None]
