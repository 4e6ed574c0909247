"""From the user's tables to cohorts: one map, one outcome and complete covariates a person."""

import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
import pandas as pd
from pydantic import Field

from hippoage.baselines.signature.columns import (
    choose_covariates,
    column_numbers,
    covariate_table,
    find_column,
    usual_outcome,
)
from hippoage.baselines.signature.longitudinal import STANDARD_YEARS
from hippoage.baselines.signature.sample import SignatureCohort
from hippoage.baselines.signature.visits import read_visits, with_trajectories
from hippoage.data.cache import cache_volumes
from hippoage.data.cohort import Cohort, is_simulated, read_cohort
from hippoage.data.ids import related_groups
from hippoage.data.source import CohortSource
from hippoage.data.splits import split
from hippoage.data.visits import first_scans
from hippoage.errors import InputError, Problems
from hippoage.io.tables import read_table
from hippoage.phrasing import counted

_MIN_TO_HALVE = 20
log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class CohortChoice:
    """Which people, maps and columns take part; see ``configs/signature.yaml``."""

    targets: tuple[Path, ...] = ()
    cohort_column: str | None = None
    halves: bool = True
    contrast: str | None = None
    outcome: str | None = None
    covariates: tuple[str, ...] | None = None
    analysis: Literal["baseline", "longitudinal"] = "baseline"
    visits: Path | None = None
    jacobian: Literal["log", "determinant"] = "log"
    min_interval_years: Annotated[float, Field(gt=0)] = 1.0


@dataclass(frozen=True, kw_only=True)
class Cohorts:
    """The cohorts, on one grid, with what was modelled and who was left out.

    ``overlaps`` says of each pair whose ids suggest it that they may share people or families.
    """

    cohorts: tuple[SignatureCohort, ...]
    outcome: str
    covariates: tuple[str, ...]
    excluded: pd.DataFrame
    files: tuple[Path | None, ...]
    simulated: bool
    overlaps: tuple[str, ...] = ()


def read_cohorts(source: CohortSource, selection: CohortChoice, seed: int) -> Cohorts:
    """Read ``source`` and each target table in the same way. A lone cohort also gives two halves."""
    sources = [source, *(replace(source, table=path) for path in selection.targets)]
    tables = [_one_map(read_cohort(one, need_age=False), selection.contrast) for one in sources]
    visits = read_table(selection.visits) if selection.visits else None
    outcome = selection.outcome or usual_outcome(visits or tables[0].raw)
    covariates = choose_covariates(tables, selection.covariates, outcome)
    scores = None if visits is None else read_visits(visits, outcome, tables)
    cohorts, excluded = [], [table.excluded.assign(table=str(table.path)) for table in tables]
    for name, table in _named(tables, selection.cohort_column):
        people = _people(table, name, outcome, covariates, selection, scores)
        left_out = people["reason"].notna().to_numpy()
        excluded.append(people.loc[left_out, ["participant_id", "reason"]].assign(table=str(table.path)))
        for reason, count in people["reason"].value_counts().items():
            log.warning(
                f"{name}: {counted(count, 'row was', 'rows were')} left out: {reason}. See excluded.tsv."
            )
        cohorts.append(_cohort(name, table, people, covariates, scores, source, selection))
    overlaps = _check_together(cohorts, shared_visits=visits is not None)
    if selection.halves and len(cohorts) == 1:
        cohorts += _halves(cohorts[0], seed)
    return Cohorts(
        cohorts=tuple(cohorts),
        outcome=outcome,
        covariates=covariates,
        excluded=pd.concat(excluded)[["table", "participant_id", "reason"]],
        files=(*(path for table in tables for path in table.files), selection.visits, source.mask),
        simulated=any(is_simulated(table.table) for table in tables),
        overlaps=overlaps,
    )


def _one_map(cohort: Cohort, contrast: str | None) -> Cohort:
    """A signature is of one kind of map: the first channel, and one contrast."""
    if len(cohort.channels) > 1:
        log.warning(
            f"{cohort.path.name} has the channels {', '.join(cohort.channels)}; {cohort.channels[0]} is "
            f"used. Choose another with data.channels=[{cohort.channels[1]}]."
        )
        cohort = replace(
            cohort, channels=cohort.channels[:1], images=tuple(scan[:1] for scan in cohort.images)
        )
    column = cohort.raw.find("contrast", "task")
    kinds = cohort.text(column) if column else pd.Series(dtype=str)
    names = list(kinds.dropna().unique())
    if contrast is not None and contrast not in names:
        raise InputError(
            f"{cohort.path}: has no contrast {contrast}. Choose from: {', '.join(names) or 'none'}."
        )
    if len(names) < 2:
        return cohort
    if contrast is None:
        log.warning(
            f"{cohort.path.name} has {len(names)} contrasts; {names[0]} is used. Choose another with "
            f"contrast={names[1]}."
        )
    return cohort.subset(np.flatnonzero(kinds == (contrast or names[0])))


def _named(tables: Sequence[Cohort], cohort_column: str | None) -> list[tuple[str, Cohort]]:
    """Cohorts are named by their column, else by their table, else by its folder."""
    stems = Counter(table.path.stem for table in tables)
    named = []
    for table in tables:
        column = table.raw.find(cohort_column or "cohort")
        if column is None and cohort_column and table is tables[0]:
            raise InputError(f"{table.path}: has no column {cohort_column}. Correct cohort_column.")
        if column is None:
            vague = stems[table.path.stem] > 1 or table.path.stem == "participants"
            named.append((table.path.parent.name if vague else table.path.stem, table))
            continue
        labels = table.text(column)
        if labels.isna().any():
            raise InputError(f"{table.where(int(labels.isna().argmax()))}: has no {column}. Fill it in.")
        if labels.groupby(table.groups).nunique().max() > 1:
            row = int((labels.groupby(table.groups).transform("nunique") > 1).argmax())
            raise InputError(
                f"{table.where(row)}: this person, or a relative, is in another {column} too. Cohorts must "
                "not share people or families: keep them in one."
            )
        named += [(label, table.subset(np.flatnonzero(labels == label))) for label in labels.unique()]
    counts = Counter(name.casefold() for name, _ in named)
    return [
        (name if counts[name.casefold()] == 1 else f"{name}-{i + 1}", table)
        for i, (name, table) in enumerate(named)
    ]


def _people(
    cohort: Cohort,
    name: str,
    outcome: str,
    covariates: tuple[str, ...],
    selection: CohortChoice,
    scores: pd.DataFrame | None,
) -> pd.DataFrame:
    """Each row's outcome, scale and reason for exclusion."""
    people = cohort.table.reindex(columns=["participant_id", "family_id"]).assign(
        person=list(cohort.people), group=cohort.groups, scale=1.0
    )
    faults = {
        f"no {column}": cohort.table[find_column(cohort, column) or column].isna() for column in covariates
    }
    if scores is None:
        people["outcome"] = column_numbers(cohort, outcome)
        faults[f"no {outcome}"] = ~np.isfinite(people["outcome"])
    else:
        times = scores.groupby("person")["years"].nunique()
        faults["fewer than two assessments"] = ~(people["person"].map(times) >= 2)
    if selection.analysis == "longitudinal" and find_column(cohort, "interval_years"):
        interval = pd.Series(column_numbers(cohort, "interval_years"))
        if (interval > 50).any():
            raise InputError(
                f"{cohort.where(int(interval.argmax()))}: interval_years is {interval.max():g}. Give years."
            )
        short = ~(interval >= selection.min_interval_years)
        faults[f"interval_years is missing or under {selection.min_interval_years:g}"] = short
        people["scale"] = STANDARD_YEARS / interval
    elif selection.analysis == "longitudinal":
        log.warning(
            f"{name} has no interval_years column, so its maps are taken to span equal times already."
        )
    # A later scan may not stand in for a first one that is incomplete: it is no baseline.
    faults["not the person's first scan"] = ~people.index.to_series().isin(first_scans(cohort.table))
    people["reason"] = None
    for reason, rows in faults.items():
        people.loc[rows, "reason"] = reason
    return people


def _cohort(
    name: str,
    table: Cohort,
    people: pd.DataFrame,
    covariates: tuple[str, ...],
    scores: pd.DataFrame | None,
    source: CohortSource,
    selection: CohortChoice,
) -> SignatureCohort:
    kept = np.flatnonzero(people["reason"].isna())
    if len(kept) < len(covariates) + 5:
        raise InputError(
            f"{name}: only {len(kept)} people are complete. Add people, or leave this cohort out."
        )
    table = table.subset(kept)
    volumes = cache_volumes(table, mask=source.mask, folder=source.cache, onto=source.resample)
    if len(volumes.channels) > 1:
        raise InputError(
            f"{table.where(0)}: the image holds {len(volumes.channels)} volumes. Give one 3D map a person."
        )
    longitudinal = selection.analysis == "longitudinal"
    cohort = SignatureCohort(
        name=name,
        people=people.iloc[kept].reset_index(drop=True),
        covariates=covariate_table(table, covariates),
        volumes=volumes,
        visits=scores,
        longitudinal=longitudinal,
        determinants=longitudinal and selection.jacobian == "determinant",
    )
    return with_trajectories(cohort)


def _check_together(cohorts: Sequence[SignatureCohort], *, shared_visits: bool) -> tuple[str, ...]:
    """Refuse what cannot be compared. Ids recur between studies, so those in common are only warned of."""
    problems, first, overlaps = Problems(), cohorts[0], []
    for index, cohort in enumerate(cohorts):
        if not cohort.volumes.grid.matches(first.volumes.grid):
            problems.add(
                f"{cohort.name} is on another grid ({cohort.volumes.grid.describe()}) than {first.name} "
                f"({first.volumes.grid.describe()}). Resample all cohorts to one template grid."
            )
        for other in cohorts[:index]:
            pair = f"{other.name} and {cohort.name}"
            ids = sorted(set(cohort.people["person"]) & set(other.people["person"]))
            groups = related_groups(pd.concat([cohort.people, other.people]))
            shared = cohort.people["participant_id"][np.isin(groups[: len(cohort)], groups[len(cohort) :])]
            if same := set(cohort.volumes.fingerprints) & set(other.volumes.fingerprints):
                problems.add(
                    f"{pair} have {counted(len(same), 'image', 'images')} in common. "
                    "Cohorts must not share people: keep each in one."
                )
            elif ids and shared_visits:
                problems.add(
                    f"{pair} both have the id {ids[0]}, so its visits fit either. Make the ids unique."
                )
            elif len(shared):
                overlaps.append(
                    f"{cohort.name}: {counted(len(shared), 'person has', 'people have')} an id or family_id "
                    f"that is in {other.name} too; the first is {shared.iloc[0]}. If they are the same people or "
                    "relatives, transfer between the two is optimistic."
                )
                log.warning(overlaps[-1])
    problems.raise_if_any()
    return tuple(overlaps)


def _halves(cohort: SignatureCohort, seed: int) -> list[SignatureCohort]:
    groups = cohort.people["group"].to_numpy()
    if len(np.unique(groups)) < _MIN_TO_HALVE:
        log.warning(f"One cohort of under {_MIN_TO_HALVE} unrelated people allows no test of transfer.")
        return []
    # The splitter balances on the column called age; here the outcome is what must be balanced.
    folds = split(pd.DataFrame({"age": cohort.people["outcome"]}), groups, folds=2, seed=seed)
    return [
        with_trajectories(cohort.part(f"half_{letter}", fold.test))
        for letter, fold in zip("ab", folds, strict=True)
    ]
