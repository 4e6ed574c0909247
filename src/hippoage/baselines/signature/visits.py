"""A table of repeated assessments, and the outcomes that it gives a cohort."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from hippoage.baselines.signature.longitudinal import fit_trajectories
from hippoage.baselines.signature.sample import SignatureCohort
from hippoage.data.cohort import Cohort
from hippoage.data.side_tables import side_ids
from hippoage.errors import InputError
from hippoage.io.tables import Table

_MAX_YEARS = 50
log = logging.getLogger(__name__)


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


def with_trajectories(cohort: SignatureCohort) -> SignatureCohort:
    """Set the outcome to each person's intercept or slope, from this cohort's visits alone."""
    if cohort.visits is None:
        return cohort
    ids = cohort.people["person"]
    visits = cohort.visits[cohort.visits["person"].isin(ids)]
    fit = fit_trajectories(visits["person"], visits["years"], visits["score"])
    if not fit.converged:
        log.warning(
            f"{cohort.name}: the random-effects model did not converge, so the outcomes are uncertain."
        )
    if fit.degenerate and cohort.longitudinal:
        log.warning(
            f"{cohort.name}: people's slopes are all but a function of their intercepts. The visits hold too "
            "little on change, and the outcome reflects the level of the score."
        )
    outcome = ids.map(fit.people["slope" if cohort.longitudinal else "intercept"])
    return replace(cohort, people=cohort.people.assign(outcome=outcome))
