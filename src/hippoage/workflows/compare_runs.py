"""`hippoage compare runs=[...]`: do finished runs differ by more than two trainings of one model do?"""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations, pairwise
from pathlib import Path

import numpy as np
import pandas as pd

from hippoage.data.cohort import is_simulated
from hippoage.group.arms import compare_arm_errors
from hippoage.io.atlas import Atlas
from hippoage.io.atomic import safe_name
from hippoage.io.images import read_volume
from hippoage.io.mask import Mask
from hippoage.io.progress import show_table
from hippoage.io.tables import write_table
from hippoage.report.compare_runs import RunComparison, SaliencyTest, findings, write_runs_page
from hippoage.report.page import PAGE_FILES
from hippoage.stats.findings import sentences
from hippoage.stats.paired_maps import compare_maps
from hippoage.workflows.output import OutputSettings, open_output
from hippoage.workflows.run_folders import RunFolder, differing_keys, read_runs

log = logging.getLogger(__name__)

_TABLES = ("comparison", "predictions", "anova", "differences", "floor", "saliency")
_Arms = dict[str, list[RunFolder]]


@dataclass(frozen=True)
class Result:
    """What the comparison of runs wrote.

    Attributes:
        output: The folder.
        tables: Each of its tables, by the name of its file.
        findings: The sentences at the top of the page.
    """

    output: Path
    tables: dict[str, pd.DataFrame]
    findings: list[str]


def compare_runs(
    run_folders: Sequence[Path],
    settings: OutputSettings,
    arms: Sequence[str] | None = None,
    atlas: Atlas | None = None,
    alpha: float = 0.05,
    *,
    safe: bool = True,
    where: str | None = None,
) -> Result:
    """Compare outputs of `train` or `evaluate`, and write the tables, maps and page.

    Runs with one name in `arms` are repeated trainings; by default, those whose configs differ only in seeds.
    Without `safe`, the findings are those of the published tests, which take the trained models as fixed.
    """
    runs = read_runs(run_folders, arms, where)
    by_arm = {run.arm: [other for other in runs if other.arm == run.arm] for run in runs}
    errors = compare_arm_errors(
        {arm: {run.name: run.predictions for run in its} for arm, its in by_arm.items()}
    )
    inputs = [run.folder / "predictions.tsv" for run in runs]
    inputs += [maps.folder / "maps.tsv" for run in runs for maps in run.saliency.values()]
    writes = [*(f"{name}.tsv" for name in _TABLES), "saliency", *PAGE_FILES]
    with open_output(settings, writes=writes, inputs=inputs) as output:
        saliency = tuple(_saliency_tests(by_arm, errors.families, atlas, alpha, output.path))
        comparison = RunComparison(errors, saliency, differing_keys(runs), alpha, atlas, safe)
        _repeat_warnings(runs)
        folders = pd.DataFrame({"method": run.name, "folder": str(run.folder)} for run in runs)
        listed = folders.merge(errors.runs)[[*errors.runs, "folder"]]
        frames = (
            listed,
            _stacked(runs),
            errors.anova,
            errors.differences,
            errors.floor,
            comparison.saliency_table,
        )
        tables = dict(zip(_TABLES, frames, strict=True))
        for name, table in tables.items():
            write_table(output.path / f"{name}.tsv", table)
        simulated = any(is_simulated(run.predictions) for run in runs)
        write_runs_page(output.path, comparison, output.warnings, simulated=simulated)
    found = sentences(list(findings(comparison)))
    show_table("Runs, on the scans they share", errors.runs)
    print(*found, sep="\n")
    return Result(output.path, tables, found)


def _stacked(runs: Sequence[RunFolder]) -> pd.DataFrame:
    own = {"method": "method_as_given", "arm": "arm_as_given"}
    table = pd.concat(
        [run.predictions.rename(columns=own).assign(method=run.name, arm=run.arm) for run in runs]
    )
    return table[list(dict.fromkeys(["participant_id", *own, *table]))]


def _repeat_warnings(runs: Sequence[RunFolder]) -> None:
    for text in dict.fromkeys(text for run in runs for text in run.warnings):
        log.warning(f"In training {', '.join(run.name for run in runs if text in run.warnings)}: {text}")


def _saliency_tests(
    arms: _Arms, groups: pd.Series, atlas: Atlas | None, alpha: float, output: Path
) -> Iterator[SaliencyTest]:
    """For each method, every two arms, and then each training of an arm against the next."""
    runs = [run for its in arms.values() for run in its]
    methods = sorted({method for run in runs for method in run.saliency})
    if not methods:
        log.warning(
            "Saliency was not compared, as no run has a map for each scan. Run `hippoage evaluate run=RUN` for each, then "
            "compare again; if it wrote elsewhere than RUN/evaluation, list those folders in runs."
        )
    for method in methods:
        if without := [run.name for run in runs if method not in run.saliency]:
            log.warning(
                f"{', '.join(without)}: no {method} maps to compare. `hippoage evaluate` writes them."
            )
        having = {arm: its for arm in arms if (its := [run for run in arms[arm] if method in run.saliency])}
        pairs = [(a, b, having[a], having[b], "") for a, b in combinations(having, 2)]
        pairs += [(a.name, b.name, [a], [b], arm) for arm, its in having.items() for a, b in pairwise(its)]
        shared = (
            _shared_ground([run for its in having.values() for run in its], method, groups) if pairs else None
        )
        if shared is None:
            continue
        mask, families = shared
        signed = any(run.saliency[method].signed for its in having.values() for run in its)
        for a, b, *sides, floor_of in pairs:
            first, second = (
                [list(run.saliency[method].paths[families.index]) for run in side] for side in sides
            )
            failed = {run.name: run.saliency[method].failed for side in sides for run in side}
            checks = sorted({name for names in failed.values() for name in names or ()})
            weights = (
                [_slope_weights(run, families.index) for side in sides for run in side] if signed else 1.0
            )
            maps = compare_maps(
                first,
                second,
                mask,
                families,
                alpha=alpha,
                atlas=atlas,
                scratch=output,
                failed=checks,
                weights=weights,
            )
            folder = Path("saliency", safe_name(method), safe_name(f"{'floor_' * bool(floor_of)}{a}_vs_{b}"))
            maps.write(output / folder)
            yield SaliencyTest(
                method, a, b, floor_of, len(families), folder, maps.figures(), failed, checks, signed
            )


def _slope_weights(run: RunFolder, scans: pd.Index) -> np.ndarray:
    """The mean of signed maps times these is their slope on age within folds: the age share."""
    table = run.predictions.loc[scans]
    ages = (table["age"] - table.groupby("fold", dropna=False)["age"].transform("mean")).to_numpy()
    return np.asarray(ages / max(np.mean(ages**2), 1e-30))


def _shared_ground(
    runs: Sequence[RunFolder], method: str, groups: pd.Series
) -> tuple[Mask, pd.Series] | None:
    """The brain voxels and the scans that every run has: the same for the results and their floor."""
    brains = [read_volume(run.saliency[method].brain) for run in runs]
    for run in runs:
        groups = groups[groups.index.isin(run.saliency[method].paths.index)]
    if not all(brain.grid.matches(brains[0].grid) for brain in brains):
        reason = "the runs' maps are on different grids"
    elif groups.nunique() < 3:
        reason = "fewer than three unrelated people have maps in every run"
    elif not (inside := np.all([np.abs(brain.data) > 0 for brain in brains], axis=0)).any():
        reason = "the runs' masks share no voxel"
    else:
        return Mask(brains[0].grid, inside), groups
    log.warning(f"{method} was not compared: {reason}.")
    return None
