"""The columns of `predictions.tsv`."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from hippoage.data.cohort import Cohort, carry_covariates
from hippoage.models.bundle import ENSEMBLE, Member


def prediction_table(
    cohort: Cohort, fold: np.ndarray, predicted: np.ndarray, members: Sequence[Member]
) -> pd.DataFrame:
    """`fold` is each row's model, or `ENSEMBLE` for the mean of them all, which gets their mean calibration."""
    slope, intercept, half_width = (
        by_row(fold, [getattr(member.calibration, name) for member in members])
        for name in ("slope", "intercept", "half_width")
    )
    age, corrected = cohort.table["age"].to_numpy(dtype=np.float64), (predicted - intercept) / slope
    results = pd.DataFrame(
        {
            "participant_id": cohort.table["participant_id"],
            "fold": pd.Series(fold, dtype="Int64").mask(fold == ENSEMBLE),
            "age": age,
            "predicted_age": predicted,
            "corrected_age": corrected,
            "gap": predicted - age,
            "corrected_gap": corrected - age,
            "lower": predicted - half_width,
            "upper": predicted + half_width,
        }
    )
    return carry_covariates(results, cohort.with_images())


def by_row(fold: np.ndarray, values: Sequence[float | None]) -> np.ndarray:
    """Each row's fold's value; for the ensemble their mean, which is NaN unless every fold has one."""
    known = np.array([np.nan if value is None else value for value in values])
    return np.append(known, known.mean())[fold]
