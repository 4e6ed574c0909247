"""From trained stages to a run's tables, metrics and cautions."""

import logging
from dataclasses import asdict

import numpy as np
import pandas as pd

from hippoage.data.cohort import is_simulated
from hippoage.data.ids import person_of
from hippoage.models.bundle import Bundle
from hippoage.stats.metrics import Metrics, score
from hippoage.training.columns import by_row, prediction_table
from hippoage.training.run import Run
from hippoage.training.stage import Stage, Trained
from hippoage.training.study import Study

OPTIMISTIC = (
    "Early stopping and bias correction used the folds that are reported, as published, so the error is "
    "optimistic. The default settings give an honest estimate."
)
log = logging.getLogger(__name__)


def assemble(study: Study, stages: list[Stage], trained: dict[str, Trained]) -> Run:
    cohort, volumes, start = study.scanned.cohort, study.scanned.volumes, study.start
    folds = [stage for stage in stages if stage.number]
    members = tuple(trained[stage.name].member for stage in folds)
    fold, predicted = np.zeros(len(cohort), dtype=int), np.zeros(len(cohort))
    for index, stage in enumerate(folds):
        fold[stage.parts.test], predicted[stage.parts.test] = index, trained[stage.name].predicted
    predictions = prediction_table(cohort, fold, predicted, members)
    metrics = score(predictions, by_row(fold, [member.mean_age for member in members]))
    pretrained = (start.member or trained[stages[0].name].member) if start else None
    bundle = Bundle(volumes.grid, volumes.channels, members, pretrained, start.seen if start else frozenset())
    cautions = [*_design_cautions(study, bundle), *result_cautions(predictions, metrics)]
    for caution in cautions:
        log.warning(caution)
    details = {
        "optimistic": study.recipe.early_stopping == "held_out",
        "stages": {stage.name: _summary(stage, trained[stage.name], predictions) for stage in stages},
    }
    history = pd.DataFrame(
        {"stage": stage.name, **row, "kept": row["epoch"] == trained[stage.name].kept_epoch}
        for stage in stages
        for row in trained[stage.name].history
    )
    people = (
        start.people.filter(["participant_id", "age", "family_id"])
        if start and start.people is not None
        else None
    )
    return Run(
        predictions=predictions,
        metrics=asdict(metrics) | details,
        history=history,
        bundle=bundle,
        cohort=cohort.with_images(),
        roles=_roles(study, folds),
        excluded=cohort.excluded,
        pretraining=people,
        warnings=tuple(cautions),
    )


def result_cautions(predictions: pd.DataFrame, metrics: Metrics) -> list[str]:
    """What a reader must know about a weak or incomplete result."""
    cautions, total = [], len(predictions)
    people = len({person_of(name) for name in predictions["participant_id"][predictions["age"].notna()]})
    if 0 < people < 50:
        cautions.append(f"With only {people} people, the error itself is uncertain.")
    if metrics.mae > 0.95 * metrics.baseline_mae:
        cautions.append(
            f"The model is little or no better than predicting the training mean: MAE {metrics.mae:.2f} against "
            f"{metrics.baseline_mae:.2f} years. Do not interpret its gaps or its saliency."
        )
    if metrics.corrected_mae > metrics.baseline_mae:
        cautions.append(
            f"Corrected ages are further from the truth (MAE {metrics.corrected_mae:.2f} years) than the training mean "
            "is: the correction divides by a shallow slope, which magnifies noise. Do not use one person's corrected gap."
        )
    spread = predictions.groupby("fold", dropna=False)["predicted_age"].std()
    if spread.max() < 0.02 * np.nanmax([predictions["age"].std(), 1e-3]):
        cautions.append("The model predicts almost the same age for everyone.")
    if missing := int(predictions["lower"].isna().sum()):
        cautions.append(
            f"The interval is n/a for {missing} of {total} scans: it needs 9 people set aside for calibration, "
            "and so at least 27 in a fold's training part, with early_stopping=inner."
        )
    if missing := int(predictions["corrected_age"].isna().sum()):
        cautions.append(
            f"The corrected age is n/a for {missing} of {total} scans: among the people set aside, too few "
            "were there, or predictions did not clearly rise with age."
        )
    return cautions


def _design_cautions(study: Study, bundle: Bundle) -> list[str]:
    recipe, cautions = study.recipe, []
    if recipe.early_stopping == "held_out":
        cautions.append(OPTIMISTIC)
    elif recipe.split_by == "site":
        cautions.append(
            "Intervals were calibrated on the training sites, and may cover less than 90% at a new one."
        )
    preparations = [member.model.preparation for member in bundle.folds]
    lost = max(1 - each.mask.inside[each.box].sum() / each.mask.n_voxels for each in preparations)
    if lost > 0.02:
        cautions.append(
            f"{lost:.0%} of this cohort's brain lies outside the pretrained model's crop, and was not used. "
            "Pretrain with crop=false, or with a data.mask that holds both cohorts."
        )
    if is_simulated(study.scanned.cohort.table):
        log.info("These people are simulated.")
    return cautions


def _summary(stage: Stage, trained: Trained, predictions: pd.DataFrame) -> dict[str, object]:
    parts = stage.parts
    return {
        **{f"n_{name}": len(rows) for name, rows in vars(parts).items()},
        "epochs": len(trained.history),
        "kept_epoch": trained.kept_epoch,
        "precision": trained.precision,
        "validation_mae": trained.validation_mae,
        "mae": float(predictions["gap"].iloc[parts.test].abs().mean()),
    }


def _roles(study: Study, folds: list[Stage]) -> pd.DataFrame:
    roles = study.scanned.cohort.table[["participant_id"]].copy()
    for index, stage in enumerate(folds):
        role = np.full(len(roles), "unused", dtype=object)
        for name, rows in vars(stage.parts).items():
            role[rows] = name
        roles[f"fold_{index}"] = role
    return roles
