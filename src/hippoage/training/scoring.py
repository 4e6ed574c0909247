"""Predictions as the rows of `predictions.tsv`, their metrics, and what a reader must know of them."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from hippoage.data.cohort import Cohort, carry_covariates
from hippoage.models.bundle import ENSEMBLE, Bundle
from hippoage.stats.metrics import Metrics, auc_by_scan, balanced_accuracy, score

OPTIMISTIC = (
    "Early stopping and bias correction used the folds that are reported, as published, so the error is "
    "optimistic. The default settings give an honest estimate."
)
# The columns of any other number, in place of those of age.
OF_NUMBER = {
    "age": "observed",
    "predicted_age": "predicted",
    "gap": "error",
    "lower": "lower",
    "upper": "upper",
}


def prediction_table(cohort: Cohort, fold: np.ndarray, predicted: np.ndarray, bundle: Bundle) -> pd.DataFrame:
    """`fold` is each row's model, or `ENSEMBLE` for the mean of them all, which gets their mean calibration."""
    target, values = bundle.target, bundle.target.values(cohort)
    columns: dict[str, Any]
    if target.labels:
        columns = label_columns(values, predicted, target.labels)
    else:
        slope, intercept = (
            by_row(fold, [getattr(member.calibration, name) for member in bundle.folds])
            for name in ("slope", "intercept")
        )
        corrected = (predicted - intercept) / slope
        bounds = np.array([member.calibration.interval(predicted) for member in bundle.folds])
        lower, upper = np.concatenate([bounds, bounds.mean(0)[None]])[fold, :, np.arange(len(fold))].T
        columns = {
            "age": values,
            "predicted_age": predicted,
            "corrected_age": corrected,
            "gap": predicted - values,
            "corrected_gap": corrected - values,
            "lower": lower,
            "upper": upper,
        }
        if not target.is_age:
            columns = {theirs: columns[ours] for ours, theirs in OF_NUMBER.items()}
        elif target.column:
            columns |= {"observed": values, "predicted": predicted}
    who = {
        "participant_id": cohort.table["participant_id"],
        "fold": pd.Series(fold, dtype="Int64").mask(fold == ENSEMBLE),
    }
    return carry_covariates(pd.DataFrame(who | columns), cohort.with_images())


def label_columns(values: np.ndarray, chances: np.ndarray, labels: Sequence[str]) -> dict[str, Any]:
    """The columns of ``predictions.tsv`` for labels, from their positions and the (scans, labels) probabilities."""
    names = dict(enumerate(labels))
    return {
        "observed": pd.Series(values).map(names),
        "predicted": pd.Series(chances.argmax(axis=1)).map(names),
        **{f"probability_{label}": chances[:, position] for position, label in names.items()},
    }


def by_row(fold: np.ndarray, values: Sequence[float | None]) -> np.ndarray:
    """Each row's fold's value; for the ensemble their mean, which is NaN unless every fold has one."""
    known = np.array([np.nan if value is None else value for value in values])
    return np.append(known, known.mean())[fold]


def training_guesses(fold: np.ndarray, bundle: Bundle) -> np.ndarray:
    """(2, rows): the mean and the median of the target that each row's model was trained on."""
    return np.array(
        [by_row(fold, [getattr(one, name) for one in bundle.folds]) for name in ("mean_age", "median_age")]
    )


def as_ages(predictions: pd.DataFrame) -> pd.DataFrame:
    """The table of another number under the names of age's columns, for analyses that hold for any number."""
    renamed = {ours: predictions[theirs] for ours, theirs in OF_NUMBER.items()}
    return predictions.assign(**renamed, corrected_age=np.nan, corrected_gap=np.nan)


def assess(
    predictions: pd.DataFrame, groups: np.ndarray, bundle: Bundle, guess: np.ndarray | None = None
) -> tuple[dict[str, Any], list[str]]:
    """The metrics of the rows whose target is known, and the cautions that go with them.

    For adapted predictions, the yardsticks are `guess`, each row's mean and median of the other controls.
    """
    target, fold = bundle.target, predictions["fold"].fillna(ENSEMBLE).to_numpy(dtype=int)
    if target.labels:
        return _assess_labels(predictions, groups, target.labels)
    table = predictions if target.is_age else as_ages(predictions)
    mean, median = training_guesses(fold, bundle) if guess is None else guess
    scored, known = score(table, mean, median), table["age"].notna().to_numpy()
    # The first release's models kept only the mean.
    name, constant = ("mean", mean) if np.isnan(median[known]).any() else ("median", median)
    name = f"training {name}" if guess is None else "controls' median"
    cautions, blind = [], (table["age"] - constant).abs()[known]
    if 0 < (people := len(set(groups[known]))) < 50:
        cautions.append(f"With only {people} unrelated people, the error itself is uncertain.")
    if people > 2 and not _is_below_zero(
        (table["gap"].abs()[known] - blind).to_numpy(), table, groups, known
    ):
        cautions.append(
            f"The model is not shown to be better than predicting the {name}: MAE {scored.mae:.3g} against "
            f"{blind.mean():.3g}{' years' * target.is_age}. Do not interpret its gaps or its saliency."
        )
    # Coverage varies with the people who set the intervals as well as with those who test them.
    if people and scored.coverage < min(0.8, 0.9 - 3 * np.sqrt(0.09 / people)):
        cautions.append(
            f"The 90% intervals hold the true {'age' if target.is_age else 'value'} of only {scored.coverage:.0%} of "
            "these scans. Do not rely on them here."
        )
    return asdict(scored), cautions + _gaps_in(table, scored, is_age=target.is_age)


def _gaps_in(table: pd.DataFrame, metrics: Metrics, *, is_age: bool) -> list[str]:
    cautions, total = [], len(table)
    if metrics.corrected_mae > np.fmin(metrics.median_mae, metrics.baseline_mae):
        cautions.append(
            f"Corrected ages are further from the truth (MAE {metrics.corrected_mae:.2f} years) than a constant guess "
            "is: the correction divides by a shallow slope, which magnifies noise. Do not use one person's corrected gap."
        )
    spread = table.groupby("fold", dropna=False)["predicted_age"].std()
    if spread.max() < 0.02 * np.nanmax([table["age"].std(), 1e-9]):
        cautions.append(f"The model predicts almost the same {'age' if is_age else 'value'} for everyone.")
    if missing := int(table["lower"].isna().sum()):
        cautions.append(
            f"The interval is n/a for {missing} of {total} scans: it needs early_stopping=inner, and the errors of "
            "9 people in the other folds or, with calibration=, set aside from a training part of 27 or more."
        )
    if is_age and (missing := int(table["corrected_age"].isna().sum())):
        cautions.append(
            f"The corrected age is n/a for {missing} of {total} scans: too few other people's errors were "
            "known, or their predictions did not clearly rise with age."
        )
    return cautions


def _is_below_zero(change: np.ndarray, table: pd.DataFrame, groups: np.ndarray, known: np.ndarray) -> bool:
    from hippoage.stats.repeated import cross_validated_difference

    if len(set(groups[known])) < 3 or np.isnan(change).any():
        return False
    rows = table[known]
    folds = rows["fold"].to_numpy(dtype=int) if rows["fold"].notna().all() else None
    return bool(cross_validated_difference(change, groups[known], folds, rows.get("site")).p_below <= 0.05)


def _assess_labels(
    predictions: pd.DataFrame, groups: np.ndarray, labels: Sequence[str]
) -> tuple[dict[str, Any], list[str]]:
    known = predictions["observed"].notna().to_numpy()
    rows = predictions[known]
    truth = rows["observed"].map(labels.index).to_numpy(dtype=int)
    chances = rows[[f"probability_{label}" for label in labels]].to_numpy()
    parts = auc_by_scan(truth, chances)
    metrics = {
        "n": len(rows),
        "auc": float(pd.Series(parts).mean()),
        "balanced_accuracy": balanced_accuracy(truth, chances),
        "accuracy": float((rows["predicted"] == rows["observed"]).mean()),
    }
    if np.isnan(metrics["auc"]) or _is_below_zero(0.5 - parts, predictions, groups, known):
        return metrics, []
    return metrics, [
        f"The model is not shown to tell the labels apart: AUC {metrics['auc']:.2f}, where chance gives 0.5. "
        "Do not interpret its saliency."
    ]
