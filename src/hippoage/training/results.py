"""From trained stages to a run."""

import logging
from dataclasses import asdict, replace

import numpy as np
import pandas as pd

from hippoage.baselines.crossvalidation import count_flags
from hippoage.data.cohort import is_simulated
from hippoage.data.splits import fold_numbers
from hippoage.models.bundle import Bundle, Member
from hippoage.models.calibration import calibrate
from hippoage.phrasing import listing
from hippoage.training.norms import add_norms
from hippoage.training.plan import Plan
from hippoage.training.recipe import Recipe
from hippoage.training.run import Run
from hippoage.training.scoring import OPTIMISTIC, assess, prediction_table
from hippoage.training.stage import PRETRAIN, Stage, Trained

_SHORTCUTS = ("fast_dev_run", "limit_train_batches", "limit_val_batches", "overfit_batches", "detect_anomaly")
log = logging.getLogger(__name__)


def assemble(plan: Plan, trained: dict[str, Trained]) -> Run:
    """With controls, the metrics are theirs, and everybody is placed among them."""
    scans, start, recipe, stages = plan.scans, plan.start, plan.recipe, plan.stages()
    cohort, volumes, folds = scans.cohort, scans.volumes, [stage for stage in stages if stage.number]
    predicted = _held_out(folds, trained)
    members = tuple(_completed(trained[one.name].member, one, recipe, predicted) for one in folds)
    pretrained, seen = (
        (start.member or trained[PRETRAIN].member, start.seen) if start else (None, frozenset[str]())
    )
    bundle = Bundle(volumes.grid, volumes.channels, members, pretrained, seen, scans.target, plan.resamples)
    predictions = prediction_table(cohort, fold_numbers(plan.folds), predicted, bundle)
    learnt = recipe.controls.rows(cohort)
    if recipe.controls:
        predictions = add_norms(predictions, cohort.groups, learnt, scans.target)
    metrics, cautions = assess(predictions[learnt], cohort.groups[learnt], bundle)
    flags = count_flags([trained[stage.name].details.get("flags", ()) for stage in folds])
    cautions = [*_design_cautions(plan, bundle), *(f"The model: {flag}." for flag in flags), *cautions]
    for caution in cautions:
        log.warning(caution)
    if any(trained[stage.name].details.get("structural") for stage in folds):
        log.info(
            "The network was trained as suits structural images, with further losses and outputs for parts of the "
            "brain. structural=false trains it on your loss alone."
        )
    errors = pd.Series(np.abs(predicted - scans.values) if predicted.ndim == 1 else np.nan, predictions.index)
    metrics |= {
        "optimistic": recipe.early_stopping == "held_out",
        "target": scans.target.column or "age",
        "controls": asdict(recipe.controls) if recipe.controls else None,
        "scaled_by_scan": _scaled_channels(bundle),
        "stages": {
            stage.name: _summary(stage, trained[stage.name], errors.where(learnt)) for stage in stages
        },
    }
    if scratch := plan.scratch_stages():
        metrics["pretraining"] = _gain(plan, predicted, _held_out(scratch, trained))
    history = [
        {"stage": stage.name, **row, "kept": row["epoch"] == trained[stage.name].kept_epoch}
        for stage in stages
        for row in trained[stage.name].history
    ]
    people = (
        start.people.filter(["participant_id", "age", "family_id"])
        if start and start.people is not None
        else None
    )
    return Run(
        predictions=predictions,
        metrics=metrics,
        history=pd.DataFrame(history, columns=["stage", "epoch", "train_mae", "validation_mae", "kept"]),
        bundle=bundle,
        cohort=cohort.with_images(),
        roles=_roles(cohort.table, folds),
        excluded=cohort.excluded,
        pretraining=people,
        warnings=tuple(cautions),
    )


def _held_out(folds: list[Stage], trained: dict[str, Trained]) -> np.ndarray:
    order = np.argsort(np.concatenate([stage.roles.test for stage in folds]))
    return np.concatenate([trained[stage.name].predicted for stage in folds])[order]


def _gain(plan: Plan, pretrained: np.ndarray, scratch: np.ndarray) -> dict[str, object]:
    """The paired difference that pretraining made. For labels, the error is 1 less the true label's probability."""
    from hippoage.stats.repeated import cross_validated_difference

    cohort, values = plan.scans.cohort, plan.scans.values
    rows = np.flatnonzero(plan.recipe.controls.rows(cohort))
    ours, theirs = (
        np.abs(each - values)[rows] if each.ndim == 1 else 1 - each[rows, values[rows].astype(int)]
        for each in (pretrained, scratch)
    )
    change = cross_validated_difference(
        ours - theirs,
        cohort.groups[rows],
        fold_numbers(plan.folds)[rows],
        cohort.table.iloc[rows].get("site"),
    )
    lower, upper = change.interval
    verdict = "helped" if upper < 0 else "did harm" if lower > 0 else "made no clear difference"
    summary = (
        f"Pretraining {verdict}: the held-out error is {ours.mean():.3g} with it and {theirs.mean():.3g} from scratch "
        f"(95% interval of the difference {lower:.2g} to {upper:.2g})."
    )
    log.info(summary)
    errors = {"mae": float(ours.mean()), "scratch_mae": float(theirs.mean()), "difference": change.mean}
    return errors | {"lower": lower, "upper": upper, "p": change.p, "verdict": verdict, "summary": summary}


def _completed(member: Member, stage: Stage, recipe: Recipe, predicted: np.ndarray) -> Member:
    """With the calibration that the other folds' held-out errors give, and the median that the first release lacked.

    The training part has nobody who is held out here, none of their relatives, and only controls.
    """
    scans = stage.scans
    if recipe.calibration is None and recipe.early_stopping == "inner" and not scans.target.labels:
        rows = scans.one_a_person(scans.in_order(stage.roles.train))
        member = replace(member, calibration=calibrate(scans.values[rows], predicted[rows]))
    return replace(member, median_age=float(np.median(scans.values[stage.roles.train])))


def _design_cautions(plan: Plan, bundle: Bundle) -> list[str]:
    recipe, cautions = plan.recipe, []
    if recipe.early_stopping == "held_out":
        cautions.append(OPTIMISTIC)
    elif recipe.split_by == "site" and recipe.calibration and not bundle.target.labels:
        cautions.append(
            "Intervals were calibrated on the training sites, and may cover less than 90% at a new one."
        )
    if used := [f"trainer.{key}" for key in _SHORTCUTS if recipe.trainer.options.get(key)]:
        cautions.append(f"This is a run for debugging ({', '.join(used)}). Do not report its numbers.")
    preparations = [member.model.preparation for member in bundle.folds]
    lost = max(1 - each.mask.inside[each.box].sum() / each.mask.n_voxels for each in preparations)
    if lost > 0.02:
        cautions.append(
            f"{lost:.0%} of this cohort's brain lies outside the pretrained model's crop, and was not used. "
            "Pretrain with crop=false, or with a data.mask that holds both cohorts."
        )
    if is_simulated(plan.scans.cohort.table):
        log.info("These people are simulated.")
    return cautions


def _scaled_channels(bundle: Bundle) -> list[str]:
    levels = [member.model.preparation.levels for member in bundle.folds]
    names = [name for k, name in enumerate(bundle.channels) if any(one and one[k] for one in levels)]
    if names:
        log.info(
            f"Each scan's {listing(names, 5)} was scaled by its own brightness, as for images in arbitrary units; "
            "predict does the same. If the units mean something, give scale_scans=false."
        )
    return names


def _summary(stage: Stage, trained: Trained, errors: pd.Series) -> dict[str, object]:
    return {
        **{f"n_{name}": len(rows) for name, rows in vars(stage.roles).items()},
        "epochs": len(trained.history),
        "kept_epoch": trained.kept_epoch,
        "precision": trained.precision,
        "pretrained_share": trained.details.get("pretrained_share", 0.0),
        "structural": trained.details.get("structural", False),
        "local_share": trained.details.get("local_share", 0.0),
        "validation_mae": trained.validation_mae,
        "mae": float(errors.iloc[stage.roles.test].mean()),
        **{name: value for name, value in trained.details.items() if name.endswith("weights")},
    }


def _roles(table: pd.DataFrame, folds: list[Stage]) -> pd.DataFrame:
    roles = table[["participant_id"]].copy()
    for index, stage in enumerate(folds):
        role = np.full(len(roles), "unused", dtype=object)
        for name, rows in vars(stage.roles).items():
            role[rows] = name
        roles[f"fold_{index}"] = role
    return roles
