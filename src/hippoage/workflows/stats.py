"""`hippoage stats`: a voxelwise test on any table of maps."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
import pandas as pd
from pydantic import Field

from hippoage.data.cache import Volumes, cache_volumes
from hippoage.data.cohort import Cohort, is_simulated, read_cohort
from hippoage.data.source import CohortSource
from hippoage.errors import InputError, Problems
from hippoage.io.atlas import Atlas
from hippoage.io.atomic import write_json
from hippoage.io.progress import show_table, track
from hippoage.io.tables import write_table
from hippoage.report.stats import Summary, write_stats_page
from hippoage.stats.cautions import cautions
from hippoage.stats.hypothesis import Hypothesis, Question, pose
from hippoage.stats.inference import PERMUTED, Correction, infer
from hippoage.stats.linear import Tail
from hippoage.stats.null_maps import Shuffled
from hippoage.stats.results import FILES, MapResult
from hippoage.stats.scratch import spooled
from hippoage.workflows.atlas import AtlasSettings
from hippoage.workflows.output import OutputSettings, open_output

log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class Settings(OutputSettings, AtlasSettings, Question):
    data: CohortSource
    tail: Tail = "two"
    correction: Correction = "fdr"
    alpha: Annotated[float, Field(gt=0, lt=0.5)] = 0.05
    cluster_p: Annotated[float, Field(ge=1e-100, lt=0.5)] = 0.001
    connectivity: Literal[6, 18, 26] = 26
    min_cluster_size: Annotated[int, Field(ge=1)] = 1
    n_permutations: Annotated[int, Field(ge=1, le=10**7)] = 5000
    method: Shuffled = "freedman_lane"
    seed: Annotated[int, Field(ge=0)] = 0
    families: bool = True
    average_channels: bool = False
    report: bool = True


def preflight(settings: Settings) -> None:
    _pose(settings, _read(settings))


def run(settings: Settings) -> None:
    cohort = _read(settings)
    hypothesis = _pose(settings, cohort)
    atlas = settings.read_atlas()
    used = cohort.subset(hypothesis.used_rows)
    volumes = cache_volumes(
        used, mask=settings.data.mask, folder=settings.data.cache, onto=settings.data.resample, strict=False
    )
    maps = _Maps(volumes, hypothesis, settings.average_channels)
    _warn_about_rows(settings, cohort, hypothesis)
    _warn_about_images(used, volumes)
    inside = maps.testable(used)
    inputs = [*used.files, settings.data.mask, *settings.atlas_files]
    writes = [*FILES, "excluded.tsv", "summary.json", "report.html", "figures"]
    with open_output(settings, writes=writes, inputs=inputs) as output:
        result = _test(settings, maps, inside, atlas, output.path)
        summary = _summarise(settings, used, hypothesis, result)
        result.write(output.path)
        write_table(output.path / "excluded.tsv", _excluded(cohort, hypothesis))
        write_json(output.path / "summary.json", vars(summary))
        if settings.report:
            write_stats_page(
                output.path, summary, result, output.warnings, simulated=is_simulated(used.table)
            )
    print(summary.finding())
    if len(result.clusters):
        largest = result.clusters.head(10).drop(columns=["size_mm3", "regions"], errors="ignore")
        show_table(f"The largest of {len(result.clusters)} clusters", largest)


@dataclass(frozen=True)
class _Maps:
    """The maps that enter the test: scans or their differences. `volumes` holds the used rows only."""

    volumes: Volumes
    hypothesis: Hypothesis
    average: bool

    @property
    def channels(self) -> tuple[str, ...]:
        return ("image",) if self.average or self.hypothesis.channels else self.volumes.channels

    def __iter__(self) -> Iterator[np.ndarray]:
        rows, minus, used = self.hypothesis.rows, self.hypothesis.minus_rows, self.hypothesis.used_rows
        for index, row in enumerate(np.searchsorted(used, rows)):
            scan = self.volumes.scan(row)
            if minus is not None:
                scan -= self.volumes.scan(int(np.searchsorted(used, minus[index])))
            if self.hypothesis.channels:
                a, b = (self._volumes_of(name, scan) for name in self.hypothesis.channels)
                scan = a - b
            yield scan.mean(axis=0, keepdims=True) if self.average else scan

    def testable(self, cohort: Cohort) -> np.ndarray:
        """(channels, x, y, z): where every map has a number, and not all the same."""
        scans = iter(self)
        first = next(scans)
        varies = np.zeros(first.shape, dtype=bool)
        for scan in scans:
            varies |= scan != first
        if not (inside := varies & _finite(cohort, self.volumes)).any():
            raise InputError(
                f"{cohort.path.name}: no voxel varies between the maps, so nothing can be tested. "
                "Check the image paths and data.mask."
            )
        return inside

    def _volumes_of(self, name: str, scan: np.ndarray) -> np.ndarray:
        if name not in self.volumes.channels:
            raise InputError(f"image_{name}: a paired test of two image columns needs 3D images in each.")
        return scan[[self.volumes.channels.index(name)]]


def _read(settings: Settings) -> Cohort:
    problems = Problems()
    if settings.correction in PERMUTED and 1 / (settings.n_permutations + 1) > settings.alpha:
        problems.add(
            f"n_permutations={settings.n_permutations} can give no p as small as alpha={settings.alpha:g}. "
            f"Use at least {np.ceil(1 / settings.alpha) - 1:.0f}; 5000 is usual."
        )
    with problems.collect():
        distinct_by = [settings.variable] if settings.variable and settings.test == "paired" else []
        cohort = read_cohort(settings.data, need_age=False, distinct_by=distinct_by)
    problems.raise_if_any()
    return cohort


def _pose(settings: Settings, cohort: Cohort) -> Hypothesis:
    problems, columns = Problems(), {}
    for name in filter(None, [settings.variable, *settings.covariates, *settings.categorical]):
        with problems.collect():
            columns[name] = cohort.column(name)
    problems.raise_if_any()
    question = replace(
        settings,
        variable=columns.get(settings.variable or ""),
        covariates=tuple(map(columns.__getitem__, settings.covariates)),
        categorical=tuple(map(columns.__getitem__, settings.categorical)),
    )
    table = cohort.table.assign(participant_id=cohort.people)
    return pose(question, table, cohort.groups if settings.families else None, cohort.channels, cohort.where)


def _test(
    settings: Settings, maps: _Maps, inside: np.ndarray, atlas: Atlas | None, folder: Path
) -> MapResult:
    design, voxels = maps.hypothesis.design, np.flatnonzero(inside)
    rows = (scan.take(voxels) for scan in track(maps, "Gathering maps", len(design)))
    keys = ("correction", "alpha", "tail", "cluster_p", "connectivity", "n_permutations", "seed", "method")
    options: dict[str, Any] = {key: getattr(settings, key) for key in keys}
    with spooled(rows, len(design) * len(voxels), folder) as flat:
        data, progress = flat.reshape(len(design), -1), partial(track, description="Permuting")
        inference = infer(data, design, inside, scratch=folder, progress=progress, **options)
        for caution in cautions(data, design, inference, settings.alpha, settings.tail):
            log.warning(caution)
    grid = maps.volumes.grid
    if atlas is not None and not atlas.on(grid).labels[inside.any(axis=0)].any():
        log.warning(f"{settings.atlas}: no region overlaps the maps. Is it in the same space?")
    return MapResult(
        inference, inside, grid, maps.channels, atlas, settings.connectivity, settings.min_cluster_size
    )


def _finite(cohort: Cohort, volumes: Volumes) -> np.ndarray:
    """Where every scan has a number; names the scan that costs most when much is lost."""
    rows = range(len(volumes))
    everywhere = volumes.finite(rows).inside
    sizes = np.array([volumes.finite([row]).n_voxels for row in rows])
    if everywhere.sum() < 0.8 * np.median(sizes) or not everywhere.any():
        problem = (
            f"Only {everywhere.sum():,} voxels have a number in every map, where a typical map has "
            f"{np.median(sizes):,.0f}. The fewest, {sizes.min():,}, are in {cohort.where(int(sizes.argmin()))}. "
            "Leave out maps with poor coverage."
        )
        if not everywhere.any():
            raise InputError(problem)
        log.warning(problem)
    return everywhere


def _warn_about_rows(settings: Settings, cohort: Cohort, hypothesis: Hypothesis) -> None:
    if hypothesis.left_out:
        reasons = pd.Series(hypothesis.left_out).value_counts()
        log.warning(
            f"{len(hypothesis.left_out)} of {len(cohort)} rows are left out of the test: "
            f"{'; '.join(f'{reason} ({count})' for reason, count in reasons.items())}. See excluded.tsv."
        )
    if not settings.families and len(set(cohort.groups[hypothesis.rows])) < len(hypothesis.rows):
        log.warning(
            "families=false treats relatives and repeated scans as independent, so p values may be far too small."
        )


def _warn_about_images(cohort: Cohort, volumes: Volumes) -> None:
    blank = np.array([any(any(entry.constant) for entry in scan) for scan in volumes.entries])
    repeated = pd.Series(volumes.fingerprints).duplicated().to_numpy() & ~blank
    for faulty, fault in ((blank, "are empty or constant"), (repeated, "repeat another, voxel for voxel")):
        if faulty.any():
            log.warning(
                f"{faulty.sum()} of {len(faulty)} maps {fault}, such as that of {cohort.where(int(faulty.argmax()))}. "
                "They are in the test; leave them out if they are mistakes."
            )


def _excluded(cohort: Cohort, hypothesis: Hypothesis) -> pd.DataFrame:
    records = [
        (cohort.table["participant_id"][row], cohort.raw.row_numbers[cohort.rows[row]], reason)
        for row, reason in hypothesis.left_out.items()
    ]
    everyone = [*cohort.excluded.itertuples(index=False, name=None), *records]
    return pd.DataFrame(everyone, columns=cohort.excluded.columns).sort_values("row")


def _summarise(settings: Settings, used: Cohort, hypothesis: Hypothesis, result: MapResult) -> Summary:
    design, null = hypothesis.design, result.inference.null
    shuffled = "freedman_lane" if null and null.flips else settings.method
    return Summary(
        test=settings.test,
        positive=hypothesis.positive,
        covariates=settings.covariates,
        changes=hypothesis.changes,
        channels=result.channels,
        n=len(design),
        n_people=len(set(used.people)),
        n_families=len(design) if design.nesting is None else len(set(design.nesting[:, 0])),
        robust=design.sandwich is not None,
        welch=design.welch is not None,
        df=float(np.nanmedian(result.inference.fit.df)),
        tail=settings.tail,
        correction=settings.correction,
        alpha=settings.alpha,
        cluster_p=settings.cluster_p if settings.correction == "cluster" else None,
        connectivity=settings.connectivity,
        min_cluster_size=settings.min_cluster_size,
        n_permutations=null.n_permutations if null else 0,
        method=shuffled if null else None,
        sign_flips=bool(null and null.flips),
        n_tested=result.n_tested,
        n_positive=int((result.z_thresholded > 0).sum()),
        n_negative=int((result.z_thresholded < 0).sum()),
    )
