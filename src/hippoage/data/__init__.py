"""Cohorts, their cached volumes, and folds."""

from typing import TYPE_CHECKING

from hippoage.data.cache import Volumes, cache_volumes
from hippoage.data.cohort import Cohort, read_cohort
from hippoage.data.runs import RunSource, read_runs
from hippoage.data.source import CohortSource, Columns, SexCodes
from hippoage.data.splits import Fold, split
from hippoage.shipped import on_demand

if TYPE_CHECKING:
    from hippoage.data.datamodule import CohortDataModule

__all__ = [
    "Cohort",
    "CohortDataModule",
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
# Lightning takes seconds to import, which only training should pay.
__getattr__ = on_demand(__name__, __all__, "datamodule")
