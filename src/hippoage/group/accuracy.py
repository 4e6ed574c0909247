"""Prediction errors by age, sex and site, and their dependence on age."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict

import numpy as np
import pandas as pd

from hippoage.group.people import MIN_PER_GROUP, People, Skipped, estimate
from hippoage.stats import Design


def errors_by(people: People, name: str, levels: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """One row a level: MAE in years with its 95% interval, mean gaps, and the intervals' coverage."""
    return pd.DataFrame([{name: level, **_errors(people.subset(rows))} for level, rows in levels.items()])


def compare_errors_by_sex(people: People) -> pd.DataFrame:
    """Women's absolute error less men's: the two-sample t-test, then adjusted for age."""
    female, male = people.sexes()
    known, is_female = people.subset(female | male), female[female | male]
    errors = np.abs(known.numbers("predicted_age") - known.numbers("age"))
    rows = [
        {"adjusted_for": name, **asdict(estimate(errors, known.design(is_female, covariates)))}
        for name, covariates in (("nothing", None), ("age, age squared", age_terms(known)))
    ]
    return pd.DataFrame(rows).rename(columns={"effect": "female_minus_male"})


def age_bias(people: People) -> pd.DataFrame:
    """The line ``value = slope * age + intercept`` through the predictions, and through each gap.

    It describes the held-out people. The correction in `corrected_age` was fitted without them.
    """
    rows = []
    for column in ("predicted_age", "gap", "corrected_gap"):
        known = np.isfinite(people.numbers(column))
        if known.any():
            part = people.subset(known)
            values, age = part.numbers(column), part.numbers("age")
            fit = estimate(values, part.design(age))
            rows.append(
                {"value": column, "intercept": values.mean() - fit.effect * age.mean(), **asdict(fit)}
            )
    if np.isnan(rows[0]["effect"]):
        raise Skipped("The model predicts the same age for everyone.")
    return pd.DataFrame(rows).rename(columns={"effect": "slope"})


def age_terms(people: People) -> pd.DataFrame:
    age = people.numbers("age")
    return pd.DataFrame({"age": age, "age squared": (age - age.mean()) ** 2})


def _errors(people: People) -> dict[str, float]:
    age, lower, upper = (people.numbers(column) for column in ("age", "lower", "upper"))
    gap = people.numbers("predicted_age") - age
    interval = (np.nan, np.nan)
    if people.n_unrelated >= MIN_PER_GROUP:
        fit = estimate(np.abs(gap), Design.one_sample(len(people), groups=people.groups))
        interval = (max(fit.lower, 0.0), fit.upper)
    covered = pd.Series((lower <= age) & (age <= upper))[np.isfinite(lower) & np.isfinite(upper)]
    return {
        "n_scans": len(people),
        "n_people": people.n_people,
        "mean_age": age.mean(),
        "mae": np.abs(gap).mean(),
        "mae_lower": interval[0],
        "mae_upper": interval[1],
        "mean_gap": gap.mean(),
        "mean_corrected_gap": pd.Series(people.numbers("corrected_gap")).mean(),
        "coverage": covered.mean(),
    }
