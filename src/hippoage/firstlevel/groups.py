"""Who enters each comparison."""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from hippoage.errors import InputError
from hippoage.firstlevel.comparisons import ComparisonTask
from hippoage.firstlevel.evidence_store import EvidencePlan, StoredEvidence
from hippoage.firstlevel.models import ModelSpace

log = logging.getLogger(__name__)
# In a run of 200 volumes, this much costs about as much evidence as a needless regressor.
_NOTABLE_LAG_ONE = 0.02


def assign_groups(
    people: pd.DataFrame, column: str | None = None, split_age: float | None = None
) -> pd.Series:
    """Each row's group: a column's value, young or older by age, or ``all``."""
    if column is not None and split_age is not None:
        raise InputError("Both group and split_age are given. Give one of them.")
    source = column or ("age" if split_age is not None else None)
    if source is not None and source not in people:
        raise InputError(f"The table has no person-level column {source}. It has {', '.join(people)}.")
    if source is not None and (missing := people["participant_id"][people[source].isna()]).size:
        raise InputError(f"{source} is missing for {', '.join(missing)}. Fill it in, or leave them out.")
    if split_age is not None:
        groups = pd.Series(np.where(people["age"] < split_age, "young", "older"))
    else:
        groups = people[column].astype(str) if column else pd.Series("all", people.index)
    repeated = people["participant_id"][people.assign(group=groups).duplicated(["participant_id", "group"])]
    if repeated.size:
        raise InputError(
            f"{', '.join(repeated.unique())}: several sessions or tasks in one group would count as several "
            "people. Keep one of them, or keep them apart with group=session_id or group=task."
        )
    return groups


def comparison_tasks(
    space: ModelSpace,
    people: pd.DataFrame,
    groups: pd.Series,
    plans: Sequence[EvidencePlan],
    stored: Mapping[int, StoredEvidence],
) -> list[ComparisonTask]:
    """Each comparison in each group, among those who have the evidence of all its models."""
    tasks = []
    for name, comparison in space.comparisons.items():
        needed = set(space.needed_by(*comparison.sides))
        covariates = people.filter(comparison.covariates).dropna(axis=1, how="all")
        if absent := [column for column in comparison.covariates if column not in covariates]:
            log.warning("Comparison %s goes without %s, which the table lacks.", name, ", ".join(absent))
        complete = covariates.notna().all(axis=1)
        if not complete.all():
            lacking = ", ".join(people["participant_id"][~complete])
            log.warning("Comparison %s leaves out %s, for want of a covariate.", name, lacking)
        usable = {row for row in stored if complete[row] and needed <= plans[row].designs.keys()}
        for group, members in groups.groupby(groups, sort=True):
            rows = [row for row in members.index if row in usable]
            evidence = [stored[row] for row in rows]
            tasks.append(
                ComparisonTask(name, str(group), evidence, covariates.loc[rows], len(members) - len(rows))
            )
    return tasks


def warn_of_unequal_noise(space: ModelSpace, tasks: Sequence[ComparisonTask]) -> None:
    """A model that misses a strong response takes it for serial correlation, and pays in every voxel."""
    gaps: dict[str, float] = {}
    for task in (task for task in tasks if task.people):
        lag_one = [
            sum(share * person.lag_one[model] for person in task.people for model, share in weights.items())
            for weights in map(space.weights, space.comparisons[task.name].sides)
        ]
        if (gap := float(np.ptp(lag_one)) / len(task.people)) > _NOTABLE_LAG_ONE:
            gaps[task.name] = max(gap, gaps.get(task.name, 0))
    if gaps:
        log.warning(
            "In comparison %s the models' serial correlations differ, by up to %.2f at lag 1. That can select "
            "a model in voxels with no response at all. Check the maps against shared_noise=true.",
            *(", ".join(gaps), max(gaps.values())),
        )
