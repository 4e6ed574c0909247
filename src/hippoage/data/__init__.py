"""Cohorts, their cached volumes, and folds."""

from hippoage.data.cache import Volumes, cache_volumes
from hippoage.data.cohort import Cohort, CohortSource, read_cohort
from hippoage.data.splits import Fold, split

__all__ = ["Cohort", "CohortSource", "Fold", "Volumes", "cache_volumes", "read_cohort", "split"]
