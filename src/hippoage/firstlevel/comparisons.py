"""Model comparisons in groups of people: who enters each, and its maps from their stored evidences."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hippoage.errors import InputError
from hippoage.firstlevel.bayes_factors import BayesFactorTests, bayes_factor_tests
from hippoage.firstlevel.evidence_store import EvidencePlan, StoredEvidence
from hippoage.firstlevel.models import Comparison, ModelSpace
from hippoage.firstlevel.regressors import Floats
from hippoage.firstlevel.selection import Selection, select_models, selected_models
from hippoage.io.atomic import safe_name
from hippoage.io.images import write_volume
from hippoage.io.mask import Mask
from hippoage.stats import Design
from hippoage.stats.columns import as_text, is_factor, may_be_codes

DECISIVE = 0.95
_CHUNK_VALUES = 1 << 23
_MIN_VOXELS = 64
log = logging.getLogger(__name__)
# In a run of 200 volumes, this much costs about as much evidence as a needless regressor.
_NOTABLE_LAG_ONE = 0.02


@dataclass(frozen=True, eq=False)
class ComparisonTask:
    """``people`` are those of the group for whom every model that is needed is estimable."""

    name: str
    group: str
    people: Sequence[StoredEvidence]
    covariates: pd.DataFrame
    n_left_out: int

    @property
    def folder(self) -> Path:
        return Path(safe_name(self.group), safe_name(self.name))


@dataclass(frozen=True, eq=False)
class ComparisonResult:
    """``summary`` has one row a side, or a test. Only one of ``selected`` and ``tests`` is set."""

    task: ComparisonTask
    mask: Mask
    summary: pd.DataFrame
    selected: NDArray[np.int16] | None = None
    """A volume: the selected side, counted from 1; 0 where there is none."""
    tests: BayesFactorTests | None = None


def write_comparison(
    task: ComparisonTask, folder: Path, space: ModelSpace, extent: int = 10, alpha: float = 0.05
) -> ComparisonResult:
    """Make the comparison, and write its maps under ``folder``."""
    if not task.people:
        raise InputError("nobody has all of its models; see not_estimable.tsv and excluded.tsv")
    group = GroupEvidence.of(task.people)
    if not group.mask.n_voxels:
        raise InputError("the people's masks have no voxel in common")
    if space.comparisons[task.name].against is None:
        result, maps = _select(task, group, space, extent)
    else:
        result, maps = _test(task, group, space, alpha)
    for name, values in maps.items():
        volume = group.mask.unmask(values, np.nan if values.dtype.kind == "f" else 0)
        write_volume(folder / task.folder / f"{name}.nii.gz", volume, group.mask.grid)
    return result


def summarise(results: Sequence[ComparisonResult]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The selections with one row a model, and the Bayes factor tests with one row a test."""
    columns = ["comparison", "group", "n_people", "n_left_out", "n_voxels"]
    rows: tuple[list[dict], list[dict]] = [], []
    for result in results:
        task = result.task
        cells = task.name, task.group, len(task.people), task.n_left_out, result.mask.n_voxels
        shared = dict(zip(columns, cells, strict=True))
        rows[result.tests is not None].extend(shared | row for row in result.summary.to_dict("records"))
    selections, tests = (pd.DataFrame(part, columns=None if part else columns) for part in rows)
    return selections, tests


def _select(
    task: ComparisonTask, group: GroupEvidence, space: ModelSpace, extent: int
) -> tuple[ComparisonResult, dict[str, np.ndarray]]:
    sides, mask = space.comparisons[task.name].between, group.mask
    parts = [(select_models(chunk), chunk.mean(axis=0)) for chunk in group.chunks(space, sides)]
    selection = Selection(
        np.hstack([part.alpha for part, _ in parts]), np.hstack([part.exceedance for part, _ in parts])
    )
    winners = selected_models(mask.unmask(selection.likeliest_freq, np.nan), extent)
    index = mask.apply(winners.index)
    maps = {"selected": index + 1, "rank": mask.apply(winners.rank) + 1}
    for kind in ("alpha", "expected_freq", "likeliest_freq", "exceedance"):
        maps |= {f"{kind}_{safe_name(s)}": v for s, v in zip(sides, getattr(selection, kind), strict=True)}
    won = index == np.arange(len(sides))[:, None]
    frequency = np.where(won, selection.likeliest_freq, np.nan)
    maps |= {f"selected_{safe_name(side)}": values for side, values in zip(sides, frequency, strict=True)}
    if len(sides) == 2:
        maps["mean_lbf"] = np.concatenate([mean[0] - mean[1] for _, mean in parts])
    summary = pd.DataFrame(
        {
            "model": sides,
            "label": range(1, len(sides) + 1),
            "selected_voxels": won.sum(axis=1),
            "selected_share": won.mean(axis=1),
            "decisive_voxels": (selection.exceedance > DECISIVE).sum(axis=1),
            "mean_likeliest_freq": np.nanmean(selection.likeliest_freq, axis=1),
        }
    )
    return ComparisonResult(task, mask, summary, selected=(winners.index + 1).astype(np.int16)), maps


def _test(
    task: ComparisonTask, group: GroupEvidence, space: ModelSpace, alpha: float
) -> tuple[ComparisonResult, dict[str, np.ndarray]]:
    comparison = space.comparisons[task.name]
    tests = bayes_factor_tests(
        (chunk[:, :-1] - chunk[:, -1:] for chunk in group.chunks(space, comparison.sides)),
        Design.one_sample(len(task.people), task.covariates),
        group.mask,
        [comparison.between.index(side) for side in comparison.above],
        alpha,
    )
    t_names = [*(f"t_above_{safe_name(side)}" for side in comparison.above), "t_decrease"]
    maps = {f"mean_lbf_{safe_name(s)}": v for s, v in zip(comparison.between, tests.mean, strict=True)}
    maps |= {"anova_f": tests.f, **dict(zip(t_names, tests.t, strict=True)), "conjunction": tests.conjunction}
    return ComparisonResult(task, group.mask, _summarise_tests(comparison, tests), tests=tests), maps


def _summarise_tests(comparison: Comparison, tests: BayesFactorTests) -> pd.DataFrame:
    t_names = [*(f"{side} above {comparison.against}" for side in comparison.above), "linear decrease"]
    passed = [tests.f > tests.f_threshold, *(tests.t > tests.t_thresholds[:, None]), tests.conjunction]
    return pd.DataFrame(
        {
            "test": ["ANOVA, F({:g}, {:g})".format(*tests.f_df), *t_names, "conjunction"],
            "threshold": [tests.f_threshold, *tests.t_thresholds, np.nan],
            "significant_voxels": np.sum(passed, axis=1),
        }
    )


@dataclass(frozen=True, eq=False)
class GroupEvidence:
    """``mask`` holds the voxels that everyone has."""

    people: Sequence[StoredEvidence]
    mask: Mask
    _own_voxels: list[NDArray[np.uint8]]
    """For each person, one bit for each of their own voxels: whether it is in ``mask``."""

    @classmethod
    def of(cls, people: Sequence[StoredEvidence]) -> GroupEvidence:
        """The people must be on one grid."""
        grid = people[0].mask().grid
        packed = [np.packbits(person.mask().inside) for person in people]

        def unpack(bits: NDArray[np.uint8]) -> NDArray[np.bool_]:
            return np.unpackbits(bits, count=int(np.prod(grid.shape))).view(bool)

        shared = unpack(np.bitwise_and.reduce(packed))
        own = [np.packbits(shared[unpack(bits)]) for bits in packed]
        return cls(people, Mask(grid, shared.reshape(grid.shape)), own)

    def chunks(self, space: ModelSpace, sides: Sequence[str]) -> Iterator[Floats]:
        """The log evidence (people, sides, some voxels) of models or families, in the mask's order."""
        models, total = space.needed_by(*sides), self.mask.n_voxels
        step = max(_MIN_VOXELS, _CHUNK_VALUES // (len(self.people) * len(sides)))
        for start in range(0, total, step):
            chunk = np.empty((len(self.people), len(sides), min(step, total - start)))
            for values, person, bits in zip(chunk, self.people, self._own_voxels, strict=True):
                voxels = np.flatnonzero(np.unpackbits(bits).view(bool))[start : start + step]
                evidence = dict(zip(models, person.read(models, voxels), strict=True))
                values[:] = [space.evidence_of(side, evidence) for side in sides]
            yield chunk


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
        for column in covariates:
            covariates[column] = _as_covariate(covariates[column])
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


def _as_covariate(column: pd.Series) -> pd.Series:
    """Numbers become categories if their name or their values show that they name groups, such as scanners."""
    if is_factor(column):
        return as_text(column)
    if may_be_codes(column):
        log.warning(
            f"{column.name} holds a few whole numbers, and enters as a slope. If they name groups, write them as text."
        )
    return column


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
