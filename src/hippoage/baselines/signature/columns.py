"""Finding the outcome and the covariates in cohort tables."""

import logging
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from hippoage.data.cohort import Cohort
from hippoage.errors import InputError, Problems
from hippoage.io.tables import Table

_USUAL_OUTCOMES = ("memory", "outcome")
_USUAL_COVARIATES = (("age",), ("sex", "gender"), ("education", "education_years", "educ", "pteducat"))
log = logging.getLogger(__name__)


def find_column(cohort: Cohort, *names: str) -> str | None:
    """The first of `names` that the cohort has any value of."""
    for name in names:
        with suppress(InputError):
            if cohort.table[column := cohort.column(name)].notna().any():
                return column
    return None


def usual_outcome(table: Table) -> str:
    if not (found := table.find(*_USUAL_OUTCOMES)):
        log.warning(
            f"{table.path.name} has no memory column, so the outcome is age. Name another with outcome=."
        )
    return found or "age"


def choose_covariates(
    tables: Sequence[Cohort], asked: tuple[str, ...] | None, outcome: str
) -> tuple[str, ...]:
    problems, chosen, itself = Problems(), [], find_column(tables[0], outcome)
    for names in _USUAL_COVARIATES if asked is None else [(name,) for name in asked]:
        name = (find_column(tables[0], *names) or names[0]).replace("sex_as_given", "sex")
        lacking = [table for table in tables if find_column(table, name) is None]
        if asked is not None and name == itself:
            problems.add(f"{name} is the outcome, so it cannot be a covariate. Take it out of covariates.")
        elif asked is not None and lacking:
            problems.add(
                f"{lacking[0].path}: has no values of {name}. Choose covariates among: "
                f"{', '.join(lacking[0].table)}."
            )
        elif lacking and (len(lacking) < len(tables) or name == "age" != outcome):
            log.warning(f"{lacking[0].path} has no {name}, so no cohort is adjusted for it.")
        elif not lacking and name != itself:
            chosen.append(name)
    problems.raise_if_any()
    return tuple(dict.fromkeys(chosen))


def column_numbers(cohort: Cohort, name: str) -> np.ndarray:
    column = find_column(cohort, name)
    if column is None:
        numeric = ", ".join(c for c in cohort.table.select_dtypes("number") if cohort.table[c].notna().any())
        raise InputError(
            f"{cohort.path}: has no values of {name}. Set outcome= to a column of numbers: "
            f"{numeric or 'add one'}."
        )
    if pd.api.types.is_numeric_dtype(cohort.table[column]):
        return cohort.table[column].to_numpy(dtype=float, na_value=np.nan)
    return cohort.numbers(cohort.headers.get(column, column))


def covariate_table(cohort: Cohort, covariates: tuple[str, ...]) -> pd.DataFrame:
    frame = pd.DataFrame(
        {name: cohort.table[find_column(cohort, name) or name] for name in covariates},
        index=cohort.table.index,
    )
    for name in frame.select_dtypes(exclude="number"):
        # One stray word must not turn years of education into twenty categories.
        if name not in cohort.headers and pd.to_numeric(frame[name], errors="coerce").nunique() > 4:
            frame[name] = column_numbers(cohort, name)
    return frame
