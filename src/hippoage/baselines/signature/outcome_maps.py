"""From the user's tables to what a signature needs: one map, one outcome and complete covariates a person."""

import logging
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
import pandas as pd
from pydantic import Field

from hippoage.baselines.signature.longitudinal import (
    STANDARD_YEARS,
    fit_trajectories,
    log_determinant,
    read_visits,
)
from hippoage.baselines.signature.regions import Floats
from hippoage.data.cache import Volumes, cache_volumes
from hippoage.data.cohort import Cohort, is_simulated, read_cohort
from hippoage.data.coverage import Zeros, find_coverage
from hippoage.data.ids import related_groups
from hippoage.data.source import CohortSource
from hippoage.data.splits import split
from hippoage.data.visits import first_scans
from hippoage.errors import InputError, Problems
from hippoage.io.mask import Mask
from hippoage.io.tables import Table, read_table
from hippoage.phrasing import counted
from hippoage.stats.columns import typed_columns

_USUAL_OUTCOMES = ("memory", "outcome")
_USUAL_COVARIATES = (("age",), ("sex", "gender"), ("education", "education_years", "educ", "pteducat"))
_MIN_TO_HALVE = 20
log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class Selection:
    """Which people, maps and columns take part; see ``configs/signature.yaml``."""

    targets: tuple[Path, ...] = ()
    cohort_column: str | None = None
    halves: bool = True
    contrast: str | None = None
    outcome: str | None = None
    covariates: tuple[str, ...] | None = None
    categorical: tuple[str, ...] = ()
    numeric: tuple[str, ...] = ()
    zeros: Zeros = "auto"
    analysis: Literal["baseline", "longitudinal"] = "baseline"
    visits: Path | None = None
    jacobian: Literal["log", "determinant"] = "log"
    min_interval_years: Annotated[float, Field(gt=0)] = 1.0


@dataclass(frozen=True, kw_only=True)
class OutcomeMaps:
    """One cohort's maps with its outcome, ready for deriving a signature or for testing one.

    Attributes:
        name: The cohort's.
        people: ``participant_id``, ``person``, ``family_id``, ``group``, ``outcome`` and ``scale``.
        covariates, volumes: Row for row with `people`.
        longitudinal: Whether the maps are of change.
        determinants: Whether they are Jacobian determinants, and not yet their logarithms.
        parent: The name of the cohort that this is a half of.
        zeros: Whether an exact zero is missing, as in `find_coverage`.
    """

    name: str
    people: pd.DataFrame
    covariates: pd.DataFrame
    volumes: Volumes
    longitudinal: bool = False
    determinants: bool = False
    parent: str | None = None
    zeros: Zeros = "auto"

    def __len__(self) -> int:
        return len(self.people)

    def overlaps(self, other: "OutcomeMaps") -> bool:
        return self.name in (other.name, other.parent) or self.parent == other.name

    def measured(self) -> Mask:
        """The voxels where everyone has a value. A determinant of 0 in everyone is background."""
        return self.brain() if self.determinants else self._covered

    def brain(self) -> Mask:
        """The measured voxels that are not background."""
        return Mask(self.volumes.grid, self.volumes.brain(range(len(self))).inside & self._covered.inside)

    @cached_property
    def _covered(self) -> Mask:
        return find_coverage(self.volumes, self.zeros).complete

    def maps(self, mask: Mask) -> Floats:
        """(people, voxels); longitudinal maps come as log-Jacobians over two years."""
        maps = self.volumes.matrix(range(len(self)), mask)[:, 0]
        if not self.longitudinal or not mask.n_voxels:
            return maps
        for values, person in zip(maps, self.people.itertuples(), strict=True):
            source = f"{self.name}, {person.participant_id}"
            if self.determinants:
                values[:] = log_determinant(values, source)
            elif values.min() >= 0 and values.any() and abs(np.median(values[values > 0]) - 1) < 0.3:
                raise InputError(
                    f"{source}: the map lies around 1, so it is no logarithm. Set jacobian=determinant."
                )
            values *= person.scale
        return maps


@dataclass(frozen=True, kw_only=True)
class SignatureInputs:
    """The cohorts, on one grid, with what was modelled and who was left out.

    ``overlaps`` says of each pair whose ids suggest it that they may share people or families.
    """

    cohorts: tuple[OutcomeMaps, ...]
    outcome: str
    covariates: tuple[str, ...]
    excluded: pd.DataFrame
    files: tuple[Path | None, ...]
    simulated: bool
    overlaps: tuple[str, ...] = ()


def read_inputs(source: CohortSource, selection: Selection, seed: int) -> SignatureInputs:
    """Read ``source`` and each target table in the same way. A lone cohort also gives two halves."""
    sources = [source, *(replace(source, table=path) for path in selection.targets)]
    tables = [_one_map(read_cohort(one, need_age=False), selection.contrast) for one in sources]
    visits = read_table(selection.visits) if selection.visits else None
    outcome = selection.outcome or _usual_outcome(visits or tables[0].raw)
    covariates = _choose_covariates(tables, selection.covariates, outcome)
    if stray := [name for name in (*selection.categorical, *selection.numeric) if name not in covariates]:
        raise InputError(
            f"categorical and numeric describe covariates, and {stray[0]} is not one. Add it to covariates."
        )
    scores = None if visits is None else read_visits(visits, outcome, tables)
    cohorts: list[OutcomeMaps] = []
    excluded = [table.excluded.assign(table=str(table.path)) for table in tables]
    longitudinal = selection.analysis == "longitudinal"
    for name, table in _named(tables, selection.cohort_column):
        people = _people(table, name, outcome, covariates, selection, scores)
        excluded.append(
            people.dropna(subset="reason")[["participant_id", "reason"]].assign(table=str(table.path))
        )
        for reason, count in people["reason"].value_counts().items():
            log.warning(
                f"{name}: {counted(count, 'row was', 'rows were')} left out: {reason}. See excluded.tsv."
            )
        kept = np.flatnonzero(people["reason"].isna())
        if len(kept) < len(covariates) + 5:
            raise InputError(
                f"{name}: only {len(kept)} people are complete. Add people, or leave this cohort out."
            )
        table, onto = (
            table.subset(kept),
            cohorts[0].volumes.grid if cohorts and source.resample else source.resample,
        )
        volumes = cache_volumes(table, mask=source.mask, folder=source.cache, onto=onto)
        if (depth := len(volumes.channels)) > 1:
            raise InputError(f"{table.where(0)}: the image holds {depth} volumes. Give one 3D map a person.")
        maps = OutcomeMaps(
            name=name,
            people=people.iloc[kept].reset_index(drop=True),
            covariates=_covariate_table(table, covariates, selection),
            volumes=volumes,
            longitudinal=longitudinal,
            determinants=longitudinal and selection.jacobian == "determinant",
            zeros=selection.zeros,
        )
        cohorts.append(maps)
    overlaps = _check_together(cohorts, shared_visits=visits is not None)
    if scores is not None:
        cohorts = [_with_trajectories(maps, scores) for maps in cohorts]
    if selection.halves and len(cohorts) == 1:
        cohorts += [
            half if scores is None else _with_trajectories(half, scores) for half in _halves(cohorts[0], seed)
        ]
    return SignatureInputs(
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
    selection: Selection,
    scores: pd.DataFrame | None,
) -> pd.DataFrame:
    """Each row's outcome, scale and reason for exclusion."""
    people = cohort.table.reindex(columns=["participant_id", "family_id"]).assign(
        person=list(cohort.people), group=cohort.groups, scale=1.0
    )
    faults = {
        f"no {column}": cohort.table[_find_column(cohort, column) or column].isna() for column in covariates
    }
    if scores is None:
        people["outcome"] = _column_numbers(cohort, outcome)
        faults[f"no {outcome}"] = ~np.isfinite(people["outcome"])
    else:
        times = scores.groupby("person")["years"].nunique()
        faults["fewer than two assessments"] = ~(people["person"].map(times) >= 2)
    if selection.analysis == "longitudinal" and _find_column(cohort, "interval_years"):
        interval = pd.Series(_column_numbers(cohort, "interval_years"))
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


def _check_together(cohorts: Sequence[OutcomeMaps], *, shared_visits: bool) -> tuple[str, ...]:
    """Refuse what cannot be compared. Ids recur between studies, so those in common are only warned of."""
    problems, first, overlaps = Problems(), cohorts[0], []
    for index, cohort in enumerate(cohorts):
        if not cohort.volumes.grid.matches(first.volumes.grid):
            problems.add(
                f"{cohort.name} is on another grid ({cohort.volumes.grid.describe()}) than {first.name} "
                f"({first.volumes.grid.describe()}). Set data.resample=true, if they are in one space."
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


def _halves(cohort: OutcomeMaps, seed: int) -> list[OutcomeMaps]:
    groups = cohort.people["group"].to_numpy()
    if len(np.unique(groups)) < _MIN_TO_HALVE:
        log.warning(f"One cohort of under {_MIN_TO_HALVE} unrelated people allows no test of transfer.")
        return []
    # The splitter balances on the column called age; here the outcome is what must be balanced.
    folds = split(pd.DataFrame({"age": cohort.people["outcome"]}), groups, folds=2, seed=seed)
    return [
        replace(
            cohort,
            name=f"{name}_2" if name == cohort.name.casefold() else name,
            parent=cohort.name,
            people=cohort.people.iloc[fold.test].reset_index(drop=True),
            covariates=cohort.covariates.iloc[fold.test].reset_index(drop=True),
            volumes=cohort.volumes.subset(fold.test),
        )
        for name, fold in zip(("half_a", "half_b"), folds, strict=True)
    ]


def _with_trajectories(cohort: OutcomeMaps, visits: pd.DataFrame) -> OutcomeMaps:
    """Set the outcome to each person's intercept or slope, from this cohort's visits alone."""
    ids = cohort.people["person"]
    visits = visits[visits["person"].isin(ids)]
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


def _find_column(cohort: Cohort, *names: str) -> str | None:
    """The first of `names` that the cohort has any value of."""
    for name in names:
        with suppress(InputError):
            if cohort.table[column := cohort.column(name)].notna().any():
                return column
    return None


def _usual_outcome(table: Table) -> str:
    if not (found := table.find(*_USUAL_OUTCOMES)):
        log.info(
            f"{table.path.name} has no memory column, so the outcome is age. Name another with outcome=."
        )
    return found or "age"


def _choose_covariates(
    tables: Sequence[Cohort], asked: tuple[str, ...] | None, outcome: str
) -> tuple[str, ...]:
    problems, chosen, itself = Problems(), [], _find_column(tables[0], outcome)
    for names in _USUAL_COVARIATES if asked is None else [(name,) for name in asked]:
        name = (_find_column(tables[0], *names) or names[0]).replace("sex_as_given", "sex")
        lacking = [table for table in tables if _find_column(table, name) is None]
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


def _column_numbers(cohort: Cohort, name: str) -> np.ndarray:
    column = _find_column(cohort, name)
    if column is None:
        numeric = ", ".join(c for c in cohort.table.select_dtypes("number") if cohort.table[c].notna().any())
        raise InputError(
            f"{cohort.path}: has no values of {name}. Set outcome= to a column of numbers: "
            f"{numeric or 'add one'}."
        )
    if pd.api.types.is_numeric_dtype(cohort.table[column]):
        return cohort.table[column].to_numpy(dtype=float, na_value=np.nan)
    return cohort.numbers(cohort.headers.get(column, column))


def _covariate_table(cohort: Cohort, covariates: tuple[str, ...], selection: Selection) -> pd.DataFrame:
    frame = pd.DataFrame(
        {name: cohort.table[_find_column(cohort, name) or name] for name in covariates},
        index=cohort.table.index,
    )
    for name in frame.select_dtypes(exclude="number"):
        # One stray word must not turn years of education into twenty categories.
        is_number = pd.to_numeric(frame[name], errors="coerce").nunique() > 4
        if is_number and name not in (*cohort.headers, *selection.categorical):
            frame[name] = _column_numbers(cohort, name)
    return typed_columns(frame, covariates, selection.categorical, cohort.where, numeric=selection.numeric)
