"""Outcomes and atrophy maps from repeated visits (steps 1 and 2)."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from hippoage.baselines.signature.regions import Floats
from hippoage.data.cohort import Cohort
from hippoage.data.side_tables import side_ids
from hippoage.errors import InputError
from hippoage.io.tables import Table

STANDARD_YEARS = 2.0
_MIN_PEOPLE = 5
_MAX_YEARS = 50


@dataclass(frozen=True, kw_only=True)
class Trajectories:
    """``people`` holds each person's ``intercept`` and ``slope`` a year: fixed plus random effect.

    ``degenerate`` says that the two are all but perfectly correlated, or that one has no
    variance, so the slopes hold nothing that the intercepts do not.
    """

    people: pd.DataFrame
    converged: bool
    degenerate: bool


def read_visits(table: Table, outcome: str, cohorts: Sequence[Cohort]) -> pd.DataFrame:
    """``person``, ``years`` since the first scan and ``score``, for the complete visits of these cohorts.

    All cohorts are matched at once, so that nobody takes the visits of a like id in another cohort.
    """
    score = table.find(outcome)
    time, age = table.find("years", "time_years", "time"), table.find("age")
    if score is None or score == age or (time or age) is None:
        raise InputError(
            f"{table.path}: needs the columns participant_id, years (since the first scan) or age, and "
            f"the score that outcome= names. It has: {', '.join(table.frame)}."
        )
    people = side_ids(table, cohorts)["person"].reindex(table.frame.index)
    scans = pd.concat([cohort.table["age"].set_axis(list(cohort.people)) for cohort in cohorts])
    first_age = people.map(scans.groupby(level=0).min()).to_numpy(float)
    years = table.numbers(time) if time else table.numbers(str(age)) - first_age
    if (far := np.abs(years) > _MAX_YEARS).any():
        row = int(far.argmax())
        raise InputError(
            f"{table.where(row)}: is {years[row]:g} years from the first scan. Give the time in years."
        )
    return pd.DataFrame({"person": people, "years": years, "score": table.numbers(score)}).dropna()


def fit_trajectories(people: ArrayLike, years: ArrayLike, scores: ArrayLike) -> Trajectories:
    """REML with a correlated random intercept and slope; ``years`` count from the first scan."""
    ids, time, y = np.asarray(people), np.asarray(years, float), np.asarray(scores, float)
    repeated = int((pd.Series(time).groupby(ids).nunique() > 1).sum())
    if repeated < _MIN_PEOPLE or not np.isfinite([time, y]).all() or not np.ptp(y):
        raise InputError(
            f"Trajectories need finite scores that vary, and {_MIN_PEOPLE} people seen at two or "
            f"more times; {repeated} were. Add visits, or give a ready outcome in the cohort table."
        )
    # In standard units the optimiser stops at the same place whatever the instrument's scale.
    design = np.column_stack([np.ones(len(y)), time / time.std()])
    fit = _best_fit((y - y.mean()) / y.std(), design, ids)
    effects = pd.DataFrame({person: np.asarray(u) for person, u in fit.random_effects.items()}).T
    effects = (effects + fit.fe_params) * y.std()
    return Trajectories(
        people=pd.DataFrame({"intercept": effects[0] + y.mean(), "slope": effects[1] / time.std()}),
        converged=bool(fit.converged),
        degenerate=not abs(effects[0].corr(effects[1])) < 0.999,
    )


def _best_fit(y: Floats, design: Floats, ids: np.ndarray) -> Any:
    """The likelier of two optimisers' fits: the default often stops short when slopes vary little."""
    from statsmodels.regression.mixed_linear_model import MixedLM

    fits, cause = [], ""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # its verdicts are returned instead
        for method in (None, "powell"):
            try:
                fit = MixedLM(y, design, ids, exog_re=design).fit(reml=True, method=method)
                if fit.random_effects:  # which raises if their covariance is singular
                    fits.append((fit.llf if np.isfinite(fit.llf) else -np.inf, fit))
            except (np.linalg.LinAlgError, ValueError) as error:
                cause = str(error)
    if not fits:
        raise InputError(
            f"The random-effects model cannot be fitted ({cause}). Check the visits, or give "
            "a ready outcome in the cohort table."
        )
    return max(fits, key=lambda scored: scored[0])[1]


def log_jacobian(
    displacement_mm: Floats,
    affine: Floats,
    interval_years: float,
    *,
    axes: Literal["RAS", "LPS"] = "RAS",
    inside: np.ndarray | None = None,
) -> Floats:
    """Turn a displacement field into a map of atrophy: ``ln det(I + ∇u)``, scaled to two years.

    Args:
        displacement_mm: Shape (x, y, z, 3). It carries each point of the first scan to its place in the last.
        affine: The field's own voxel-to-mm matrix.
        interval_years: The time between the scans.
        axes: The world axes of the displacements; ANTs and ITK use LPS.
        inside: A mask, outside which the result is NaN and the field may fold.

    Returns:
        The log-Jacobian, shape (x, y, z); negative where tissue shrank.

    Raises:
        InputError: If the field has another shape or folds, or the interval is not positive.

    Example:
        >>> shrinking = -0.01 * np.moveaxis(np.indices((4, 4, 4)), 0, -1)  # by 1% along each axis
        >>> round(float(log_jacobian(shrinking, np.eye(4), interval_years=2).mean()), 3)
        -0.03
    """
    field = np.asarray(displacement_mm, dtype=float)
    field = field[:, :, :, 0] if field.ndim == 5 and field.shape[3] == 1 else field
    if field.ndim != 4 or field.shape[3] != 3 or not interval_years > 0 or axes not in ("RAS", "LPS"):
        raise InputError(
            f"Got a field of shape {field.shape} along {axes}, over {interval_years} years. "
            "Give (x, y, z, 3) displacements along RAS or LPS, and a positive interval."
        )
    field = field * ([-1, -1, 1] if axes == "LPS" else 1)
    per_mm = np.stack(np.gradient(field, axis=(0, 1, 2)), axis=-1) @ np.linalg.inv(affine[:3, :3])
    determinant = np.linalg.det(np.eye(3) + per_mm)
    if inside is not None:
        determinant[~inside] = np.nan
    return log_determinant(determinant, "The displacement field") * STANDARD_YEARS / interval_years


def log_determinant(determinant: Floats, source: str) -> Floats:
    """The logarithm of Jacobian determinants, refusing a registration that folds."""
    if folded := np.count_nonzero(determinant <= 0):
        raise InputError(
            f"{source}: the Jacobian determinant is zero or negative in {folded} voxels, so the "
            "registration folds. Register again with more smoothness, or mask those voxels out."
        )
    return np.log(determinant)
