"""Prediction errors by age, sex and site, and their dependence on age."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from hippoage.baselines.confounds import predict_from_confounds
from hippoage.data.splits import split
from hippoage.group.people import MIN_PEOPLE, MIN_PER_GROUP, People, Skipped
from hippoage.stats.linear import estimate
from hippoage.stats.metrics import held_out_median
from hippoage.stats.repeated import Difference, cross_validated_difference, p_of_tracking, paired_difference


def errors_by(people: People, name: str, levels: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """One row a level: MAE in years with its 95% interval, mean gaps, and the intervals' coverage."""
    return pd.DataFrame([{name: level, **_errors(people.subset(rows))} for level, rows in levels.items()])


def compare_with_baselines(
    people: People, training_mean: np.ndarray, training_median: np.ndarray | None = None
) -> pd.DataFrame:
    """The model's error beside those of the training median and mean, and of site, sex and motion alone.

    Rows without a fold are a new cohort, within which the confounds' model is then cross-validated. So is the
    median, if that of training is unknown.

    Returns:
        The table of `compare_predictors`, in years. The confounds are fitted by least squares, and in
        ``confounds_median`` by least absolute errors.
    """
    age, folds = people.numbers("age"), held_out_folds(people)
    guesses = {"model": ("images", people.numbers("predicted_age")), "mean": ("nothing", training_mean)}
    if training_median is not None and np.isfinite(training_median).all():
        guesses["median"] = ("nothing", training_median)
    elif folds is not None:
        guesses["median"] = ("nothing", held_out_median(age, folds))
    if folds is not None and (confounds := predict_from_confounds(people.table, folds)).columns:
        guesses["confounds"] = (", ".join(confounds.columns), confounds.predicted_age)
        fairer = predict_from_confounds(people.table, folds, median=True)
        guesses["confounds_median"] = (", ".join(confounds.columns), fairer.predicted_age)
    return compare_guesses(people, age, guesses)


def compare_guesses(
    people: People, truth: np.ndarray, guesses: Mapping[str, tuple[str, np.ndarray]]
) -> pd.DataFrame:
    """The table of `compare_predictors` for guesses of a number.

    Under the safe tests, `p_better` is small only if the model's predictions also rise with `truth` within sites.
    """
    errors = {name: (uses, np.abs(guess - truth)) for name, (uses, guess) in guesses.items()}
    table = compare_predictors(people, "mae", errors)
    tracking = p_of_tracking(truth, guesses["model"][1], people.groups, people.table) if people.safe else 0
    return table.assign(p_better=np.maximum(table["p_better"], tracking))


def compare_predictors(
    people: People, name: str, scores: Mapping[str, tuple[str, np.ndarray]]
) -> pd.DataFrame:
    """``baselines.tsv``: the model beside other predictors.

    Args:
        people: The held-out scans.
        name: The score, "mae" or "auc".
        scores: For "model" and each other predictor, what it uses, and a value a scan whose mean is the score.

    Returns:
        A row a predictor. `gain` is by how much the model does better, by the corrected resampled t test; `p` is
        two-sided, and `p_better` is for a gain above zero.
    """
    rows, folds = [], people.table["fold"] if people.safe else None
    for predictor, (uses, values) in scores.items():
        own, change = _mean(values, people), values - scores["model"][1]
        loss = cross_validated_difference(
            change if name == "auc" else -change, people.groups, folds, people.table.get("site")
        )
        if predictor == "model" or people.n_unrelated < MIN_PER_GROUP:
            loss = Difference(loss.mean, np.nan, np.nan)
        bounds = np.clip(own.interval, 0, 1 if name == "auc" else None)
        gain = 0 - np.array([loss.mean, *loss.interval[::-1]])
        rows.append((predictor, uses, own.mean, *bounds, *gain, loss.p, loss.p_below))
    columns = [name, f"{name}_lower", f"{name}_upper", "gain", "gain_lower", "gain_upper", "p", "p_better"]
    return pd.DataFrame(rows, columns=["predictor", "uses", *columns])


def held_out_folds(people: People) -> np.ndarray | None:
    """The run's folds; for a new cohort, five that are drawn here; None if it is too small for that."""
    folds = people.table["fold"]
    if folds.notna().all() and folds.nunique() > 1:
        return folds.astype(str).to_numpy()
    if people.n_unrelated < MIN_PEOPLE:
        return None
    numbers = np.empty(len(people), dtype=int)
    for fold in split(people.table, people.groups, folds=5, seed=0):
        numbers[fold.test] = fold.index
    return numbers


def _mean(values: np.ndarray, people: People) -> Difference:
    """The mean over scans; with too few people, it has no interval."""
    mean = paired_difference(values, 0, people.groups)
    return mean if people.n_unrelated >= MIN_PER_GROUP else Difference(mean.mean, np.nan, np.nan)


def compare_errors_by_sex(people: People) -> pd.DataFrame:
    """Women's absolute error less men's: as it is, then adjusted for age, site and fold."""
    female, male = people.sexes()
    known, is_female = people.subset(female | male), female[female | male]
    errors = np.abs(known.numbers("predicted_age") - known.numbers("age"))
    rows = [
        {
            "adjusted_for": ", ".join(terms.filter([*known.table, "age squared"])) or "nothing",
            **asdict(estimate(errors, known.design(is_female, terms))),
        }
        for terms in (known.categories([]), known.nuisance())
    ]
    return pd.DataFrame(rows).rename(columns={"effect": "female_minus_male"})


def age_bias(people: People) -> pd.DataFrame:
    """The line ``value = slope * age + intercept`` through the predictions, and through each gap.

    It describes the held-out people. The correction in `corrected_age` was fitted without them.
    """
    if np.ptp(people.numbers("predicted_age")) == 0:
        raise Skipped("The model predicts the same age for everyone.")
    rows = [_line(people, "predicted_age"), _line(people, "gap")]
    with suppress(Skipped):
        rows.append(_line(people, "corrected_gap"))
    with suppress(Skipped):
        if len(people.levels("site")) > 1:
            rows.append(_line(people, "predicted_age", ["site"]) | {"value": "predicted_age_within_site"})
    return pd.DataFrame(rows).rename(columns={"effect": "slope"})


def _line(people: People, column: str, within: Sequence[str] = ()) -> dict[str, Any]:
    known = people.subset(people.table[[column, *within]].notna().all(axis=1).to_numpy())
    values, age = known.numbers(column), known.numbers("age")
    fit = estimate(values, known.design(age, known.categories(within)))
    return {"value": column, "intercept": values.mean() - fit.effect * age.mean(), **asdict(fit)}


def _errors(people: People) -> dict[str, float]:
    age, lower, upper = (people.numbers(column) for column in ("age", "lower", "upper"))
    gap = people.numbers("predicted_age") - age
    error = _mean(np.abs(gap), people)
    covered = pd.Series((lower <= age) & (age <= upper))[np.isfinite(lower) & np.isfinite(upper)]
    return {
        "n_scans": len(people),
        "n_people": people.n_people,
        "mean_age": age.mean(),
        "mae": error.mean,
        "mae_lower": float(np.maximum(error.interval[0], 0)),
        "mae_upper": error.interval[1],
        "mean_gap": gap.mean(),
        "mean_corrected_gap": pd.Series(people.numbers("corrected_gap")).mean(),
        "coverage": covered.mean(),
    }
