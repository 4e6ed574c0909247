"""Cohorts, their cached volumes, and folds."""

from hippoage.data.cache import Volumes, cache_volumes
from hippoage.data.cohort import Cohort, read_cohort
from hippoage.data.runs import RunSource, read_runs
from hippoage.data.source import CohortSource, Columns, SexCodes
from hippoage.data.splits import Fold, split

__all__ = [
    "Cohort",
    "CohortSource",
    "Columns",
    "Fold",
    "RunSource",
    "SexCodes",
    "Volumes",
    "cache_volumes",
    "read_cohort",
    "read_runs",
    "split",
]
