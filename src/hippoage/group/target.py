"""How well a number or a label other than age was predicted, and against what."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from hippoage.baselines.confounds import predict_other_target
from hippoage.data.target import Target
from hippoage.group.accuracy import compare_guesses, compare_predictors, held_out_folds
from hippoage.group.people import People, Skipped
from hippoage.stats.metrics import auc_by_scan


def analyse_target(
    people: People, target: Target, training_median: np.ndarray | None
) -> dict[str, pd.DataFrame]:
    """Compare the predictions with a blind guess, and with what age, sex, site and motion alone tell.

    Args:
        people: Held-out predictions, with ``observed``, ``predicted`` and, for labels, ``probability_LABEL``.
        target: What was predicted.
        training_median: For a number, the median of what each row's model was trained on.

    Returns:
        The table ``baselines`` of `compare_predictors`, with each predictor's MAE or AUC. For labels there are also
        ``confusion``, which counts scans, and ``roc``, with a row for each threshold of each label.

    Raises:
        Skipped: If these people all have one label.
    """
    labels, table = target.labels, people.table
    if labels:
        values = table["observed"].map(labels.index).to_numpy(dtype=float)
        predicted = table[[f"probability_{label}" for label in labels]].to_numpy()
        guesses = {"model": ("images", predicted), "chance": ("nothing", np.zeros(predicted.shape))}
        if np.ptp(values) == 0:
            raise Skipped("It needs people with each of two labels.")
    else:
        values, predicted = people.numbers("observed"), people.numbers("predicted")
        guesses = {"model": ("images", predicted), "median": ("nothing", np.asarray(training_median))}
    if (folds := held_out_folds(replace(people, table=table.assign(age=values)))) is not None:
        used, guess = predict_other_target(table, target, values, folds)
        guesses |= {"confounds": (", ".join(used), guess)} if used else {}
        if used and not labels:
            guess = predict_other_target(table, target, values, folds, median=True)[1]
            guesses["confounds_median"] = (", ".join(used), guess)
    if not labels:
        return {"baselines": compare_guesses(people, values, guesses)}
    scores = {name: (uses, auc_by_scan(values, guess)) for name, (uses, guess) in guesses.items()}
    counts = pd.crosstab(table["observed"], table["predicted"]).reindex(columns=labels, fill_value=0)
    curves = [_roc(labels[k], values == k, predicted[:, k]) for k in np.unique(values).astype(int)]
    return {
        "baselines": compare_predictors(people, "auc", scores),
        "confusion": counts.stack().rename_axis(["observed", "predicted"]).reset_index(name="n_scans"),
        "roc": pd.concat(curves, ignore_index=True),
    }


def _roc(label: str, has: np.ndarray, chance: np.ndarray) -> pd.DataFrame:
    from sklearn.metrics import roc_curve

    false, true, _ = roc_curve(has, chance)
    return pd.DataFrame({"label": label, "false_positive_rate": false, "true_positive_rate": true})
