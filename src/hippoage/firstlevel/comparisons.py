"""One comparison in one group of people: from stored evidences to maps."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hippoage.errors import InputError
from hippoage.firstlevel.bayes_factors import BayesFactorTests, bayes_factor_tests
from hippoage.firstlevel.evidence_store import StoredEvidence
from hippoage.firstlevel.group_evidence import GroupEvidence
from hippoage.firstlevel.models import Comparison, ModelSpace
from hippoage.firstlevel.selected_maps import selected_models
from hippoage.firstlevel.selection import Selection, select_models
from hippoage.io.atomic import safe_name
from hippoage.io.images import write_volume
from hippoage.io.mask import Mask
from hippoage.stats import Design

DECISIVE = 0.95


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
