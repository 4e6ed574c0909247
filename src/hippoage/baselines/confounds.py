"""Age from site, sex and motion alone: what a model can score without looking at a brain."""

from __future__ import annotations

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from hippoage.baselines.estimator import Estimate, fit_scores
from hippoage.data.scans import Sample
from hippoage.data.target import Target
from hippoage.errors import InputError
from hippoage.io.cell_values import is_number, name_key, read_numbers
from hippoage.phrasing import listing
from hippoage.stats.columns import is_factor, is_site

log = logging.getLogger(__name__)

_AGE = "age at the scan"
_REWEIGHTINGS = 30
_MOTION = re.compile(
    r"(mean|median|avg|func)*(fd|(framewise)?displacement|(head)?motion)(mean|median|avg|mm|power|jenkinson)*"
    r"|(movement)?relativerms(mean)?"
)


@dataclass(frozen=True)
class ConfoundAges:
    """Held-out ages from ``columns`` alone; with no columns, each fold's training mean."""

    predicted_age: NDArray[np.float64]
    columns: tuple[str, ...]
    mae: float


@dataclass(frozen=True)
class Confounds:
    """Least squares on covariates, which sees no image.

    Attributes:
        columns: The covariates; None is site, scanner, sex and any measure of motion.
    """

    columns: tuple[str, ...] | None = None

    def estimate(self, train: Sample, test: Sample, *, seed: int) -> Estimate:
        """The ages of `test` in years, from the covariates of `train`. Nothing is drawn, so `seed` is unused."""
        columns = self.usable(train.table, test.table)
        flags = () if columns else ("no site, sex or motion to use: predicts the mean",)
        return Estimate(_predict(train.table, test.table, columns), flags=flags)

    def usable(self, train: pd.DataFrame, test: pd.DataFrame) -> tuple[str, ...]:
        """The columns that vary in training, less a factor whose held-out levels are all new."""
        named = find_confounds(train) if self.columns is None else self.columns
        if missing := [name for name in named if name not in train or name == "age"]:
            raise InputError(
                f"The confound {', '.join(missing)} is not a covariate of the table. "
                f"Choose from: {', '.join(map(str, train.columns.drop('age')))}."
            )
        return tuple(
            name
            for name in named
            if train[name].nunique() > 1
            and (_is_measure(train[name]) or test[name].isin(train[name].dropna()).any())
        )


def find_confounds(table: pd.DataFrame) -> tuple[str, ...]:
    """The table's columns that name a site, a scanner, sex or head motion."""
    has_sex = "sex" in table and table["sex"].notna().any()
    sex = ("sex",) if has_sex else ("sex", "sex_as_given")
    return tuple(
        name
        for name in map(str, table.columns)
        if name.lower() in sex
        or is_site(table[name])
        or (_MOTION.fullmatch(name_key(name)) and _is_measure(table[name]))
    )


def predict_from_confounds(
    table: pd.DataFrame, folds: ArrayLike, columns: Sequence[str] | None = None, *, median: bool = False
) -> ConfoundAges:
    """Cross-validated ages for a table with ``age``, given the fold that holds out each row.

    Site drops out by itself where the folds leave whole sites out. The fit is by least squares, or with `median` by
    least absolute errors, which is the fairer rival to a network where ages are skewed.
    """
    numbers, baseline = np.asarray(folds), Confounds(None if columns is None else tuple(columns))
    predicted = np.empty(len(table))
    used: list[str] = []
    for number in np.unique(numbers):
        train, test = table[numbers != number], table[numbers == number]
        usable = baseline.usable(train, test)
        predicted[numbers == number] = _predict(train, test, usable, median=median)
        used.extend(usable)
    for name in (name for name in dict.fromkeys(used) if not median and _is_measure(table[name])):
        if len(words := table[name][table[name].notna() & np.isnan(_numbers(table[name]))]):
            log.warning(
                f"The confound {name} is {listing(list(words.astype(str).unique()), 3)} in {len(words)} of "
                f"{len(table)} rows, which were read as missing. Write a plain number, or n/a."
            )
    error = np.abs(predicted - table["age"].to_numpy(dtype=np.float64)).mean()
    return ConfoundAges(predicted, tuple(dict.fromkeys(used)), float(error))


def predict_other_target(
    table: pd.DataFrame,
    target: Target,
    values: np.ndarray,
    folds: ArrayLike,
    columns: Sequence[str] | None = None,
    *,
    median: bool = False,
) -> tuple[tuple[str, ...], np.ndarray]:
    """As `predict_from_confounds`, for any target, whose `values` are numbers or the positions of labels.

    Age is then a confound like the others.

    Returns:
        The columns that were used, and the held-out predictions: (scans,), or (scans, labels) of scores that are
        higher where a label is more likely, and are equal for a person of whom nothing is known.
    """
    if target.is_age:
        found = predict_from_confounds(table, folds, columns, median=median)
        return found.columns, found.predicted_age
    numbers, table = np.asarray(folds), table.drop(columns=str(target.column), errors="ignore")
    named = [*table.filter(["age"]), *find_confounds(table)] if columns is None else columns
    table, named = table.rename(columns={"age": _AGE}), [_AGE if name == "age" else name for name in named]
    wanted = (
        (values[:, None] == np.arange(len(target.labels))).astype(float) if target.labels else values[:, None]
    )
    fits = [
        predict_from_confounds(table.assign(age=each), numbers, named, median=median) for each in wanted.T
    ]
    used = tuple("age" if name == _AGE else name for name in fits[0].columns)
    if not target.labels:
        return used, fits[0].predicted_age
    # A fold that is rich in a label leaves its training part poor in it, which would pass for an AUC under 0.5.
    shares = {number: wanted[numbers != number].mean(axis=0) for number in np.unique(numbers)}
    scores = np.column_stack([fit.predicted_age for fit in fits]) - np.array(
        [shares[each] for each in numbers]
    )
    return used, scores.round(9) + 1 / len(target.labels)


def _predict(
    train: pd.DataFrame, test: pd.DataFrame, columns: Sequence[str], *, median: bool = False
) -> NDArray[np.float64]:
    known, unknown = (
        np.column_stack([np.empty((len(part), 0)), *(_code(part[c], train[c]) for c in columns)])
        for part in (train, test)
    )
    age = train["age"].to_numpy(dtype=np.float64)
    centres, slopes = fit_scores(known, age)
    known, unknown = (np.c_[np.ones(len(part)), np.nan_to_num(part - centres)] for part in (known, unknown))
    weights = np.append(age.mean(), slopes)
    for _ in range(_REWEIGHTINGS * median):
        trust = np.maximum(np.abs(age - known @ weights), 1e-3 * age.std() + 1e-9) ** -0.5
        weights = np.linalg.lstsq(known * trust[:, None], age * trust, rcond=1e-10)[0]
    return np.asarray(unknown @ weights)


def _is_measure(column: pd.Series) -> bool:
    """Whether a column is of numbers, even if a word such as "failed" made it text. Site 3 is no number."""
    if not (is_factor(column) or is_site(column)):
        return True
    cells = column.dropna().astype(str).unique()
    return (
        not (is_site(column) or is_factor(pd.Series(name=column.name, dtype=float)))
        and sum(map(is_number, cells)) > len(cells) / 2
    )


def _numbers(column: pd.Series) -> NDArray[np.float64]:
    """NaN for a word."""
    if not pd.api.types.is_numeric_dtype(column):
        cells = column.map(str, na_action="ignore")
        column = cells.map(read_numbers(cells.dropna(), commas_are_decimal=True))
    return column.to_numpy(dtype=np.float64, na_value=np.nan)


def _code(values: pd.Series, training: pd.Series) -> NDArray[np.float64]:
    """Numbers as they are and factors one-hot; a missing or unseen level is NaN throughout."""
    if _is_measure(training):
        return _numbers(values)[:, None]
    levels = pd.Index(training.dropna().unique())
    codes = levels.get_indexer(pd.Index(values))[:, None]
    return np.where(codes < 0, np.nan, codes == np.arange(len(levels)))
