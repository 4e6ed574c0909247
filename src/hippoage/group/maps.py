"""A question about any table of maps, answered at every voxel and in every region."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
import pandas as pd
from pydantic import Field

from hippoage.data.cache import Volumes
from hippoage.data.cohort import Cohort
from hippoage.data.coverage import Coverage, Zeros, find_coverage
from hippoage.errors import InputError, Problems
from hippoage.io.atlas import Atlas
from hippoage.io.mask import Mask
from hippoage.io.progress import track
from hippoage.stats.checked import failed_checks, verdict
from hippoage.stats.hypothesis import Hypothesis, Question, pose
from hippoage.stats.inference import PERMUTED, Correction, cautions, infer
from hippoage.stats.linear import Tail
from hippoage.stats.null_maps import Shuffled
from hippoage.stats.regions import Regions, infer_by_region
from hippoage.stats.results import MapResult
from hippoage.stats.scratch import spooled

log = logging.getLogger(__name__)

_INFERENCE = ("correction", "alpha", "tail", "cluster_p", "connectivity", "n_permutations", "seed", "method")


@dataclass(frozen=True, kw_only=True)
class MapQuestion(Question):
    """A question and how it is to be tested; ``configs/stats.yaml`` describes each field."""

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
    zeros: Zeros = "auto"
    min_coverage: Annotated[float, Field(ge=0.5, le=1)] = 1.0
    regions: dict[str, list[str | int]] | None = None


def pose_of_cohort(question: MapQuestion, cohort: Cohort) -> Hypothesis:
    """The rows and the design that answer `question`, whose columns may be spelt as in the user's table."""
    problems, columns = Problems(), {}
    if question.correction in PERMUTED and 1 / (question.n_permutations + 1) > question.alpha:
        problems.add(
            f"n_permutations={question.n_permutations} can give no p as small as alpha={question.alpha:g}. "
            f"Use at least {np.ceil(1 / question.alpha) - 1:.0f}; 5000 is usual."
        )
    lists = {key: getattr(question, key) for key in ("covariates", "categorical", "numeric")}
    for name in filter(None, [question.variable, *(name for names in lists.values() for name in names)]):
        with problems.collect():
            columns[name] = cohort.column(name)
    problems.raise_if_any()
    spelt: dict[str, Any] = {key: tuple(columns[name] for name in names) for key, names in lists.items()}
    hypothesis = pose(
        replace(question, variable=columns.get(question.variable or ""), **spelt),
        cohort.table.assign(participant_id=cohort.people),
        cohort.groups if question.families else None,
        cohort.channels,
        cohort.where,
    )
    return replace(hypothesis, design=replace(hypothesis.design, min_coverage=question.min_coverage))


@dataclass(frozen=True, eq=False)
class MapTest:
    """A test that is ready to run. Build one with `prepare`.

    Attributes:
        question: What is asked.
        hypothesis: Its design.
        volumes: The maps of `hypothesis.used_rows`.
        coverage: Where those maps have measurements.
        failed: The checks of `evaluate` that the maps failed, if they are saliency maps.
    """

    question: MapQuestion
    hypothesis: Hypothesis
    volumes: Volumes
    coverage: Coverage
    failed: tuple[str, ...]

    @classmethod
    def prepare(
        cls, question: MapQuestion, hypothesis: Hypothesis, used: Cohort, volumes: Volumes
    ) -> MapTest:
        """Check the maps, and warn of what is amiss. `used` and `volumes` hold the rows that enter the test."""
        recorded = _recorded_checks(used)
        # Saliency is zero wherever the network has nothing to say, which is no gap in a measurement.
        zeros = "values" if question.zeros == "auto" and recorded is not None else question.zeros
        test = cls(question, hypothesis, volumes, find_coverage(volumes, zeros), tuple(recorded or ()))
        if test.failed:
            log.warning(verdict("saliency", test.failed))
        _warn_of_design(question, hypothesis, used)
        _warn_of_images(used, volumes)
        _check_coverage(used, test.coverage, test.covered)
        return test

    @property
    def covered(self) -> np.ndarray:
        """(x, y, z): where enough of the maps have a measurement."""
        return self.coverage.share >= self.question.min_coverage - 1e-9

    def run(self, atlas: Atlas | None, scratch: Path) -> MapResult:
        """Test every voxel that is `covered`, and each region of `atlas`. Large maps are stacked in `scratch`."""
        question, design, grid = self.question, self.hypothesis.design, self.volumes.grid
        inside = self._varying() & self.covered
        if not inside.any():
            raise InputError(
                "The maps have no voxel that varies between them, so nothing can be tested. "
                "Check the image paths and data.mask."
            )
        channels = (
            ("image",) if question.average_channels or self.hypothesis.channels else self.volumes.channels
        )
        voxels, options = np.flatnonzero(inside), {key: getattr(question, key) for key in _INFERENCE}
        rows = (scan.take(voxels) for scan in track(self._maps(), "Gathering maps", len(design)))
        with spooled(rows, len(design) * len(voxels), scratch) as flat:
            data, progress = flat.reshape(len(design), -1), partial(track, description="Permuting")
            inference = infer(data, design, inside, scratch=scratch, progress=progress, **options)
            for caution in cautions(data, design, inference, question.alpha, question.tail):
                log.warning(caution)
            regions = self._by_region(data, inside, channels, atlas.on(grid), options) if atlas else None
        sizes = question.connectivity, question.min_cluster_size
        return MapResult(inference, inside, grid, channels, atlas, *sizes, regions, self.failed)

    def _maps(self) -> Iterator[np.ndarray]:
        """What enters the test: scans, or their differences."""
        rows, minus, used = self.hypothesis.rows, self.hypothesis.minus_rows, self.hypothesis.used_rows
        for index, row in enumerate(np.searchsorted(used, rows)):
            scan = self._scan(row)
            if minus is not None:
                scan -= self._scan(int(np.searchsorted(used, minus[index])))
            if self.hypothesis.channels:
                a, b = (self._channel(name, scan) for name in self.hypothesis.channels)
                scan = a - b
            yield scan.mean(axis=0, keepdims=True) if self.question.average_channels else scan

    def _scan(self, row: int) -> np.ndarray:
        scan = self.volumes.scan(row)
        if self.question.min_coverage < 1:
            scan[:, self.coverage.gaps(row)] = np.nan
        return scan

    def _channel(self, name: str, scan: np.ndarray) -> np.ndarray:
        if name not in self.volumes.channels:
            raise InputError(f"image_{name}: a paired test of two image columns needs 3D images in each.")
        return scan[[self.volumes.channels.index(name)]]

    def _varying(self) -> np.ndarray:
        scans = self._maps()
        lowest = highest = next(scans)
        for scan in scans:
            lowest, highest = np.fmin(lowest, scan), np.fmax(highest, scan)
        return np.asarray(lowest < highest)

    def _by_region(
        self,
        data: np.ndarray,
        inside: np.ndarray,
        channels: tuple[str, ...],
        atlas: Atlas,
        options: dict[str, Any],
    ) -> pd.DataFrame | None:
        """One correction covers the regions of every channel."""
        regions, owners, start = [], [], 0
        for channel, mask in zip(channels, (Mask(atlas.grid, each) for each in inside), strict=True):
            for name, voxels in Regions.of(atlas, mask, self.question.regions).voxels.items():
                regions.append((name, start + voxels))
                owners.append(channel)
            start += mask.n_voxels
        if not regions:
            log.warning("No region of the atlas overlaps the maps. Is it in the same space?")
            return None
        table = infer_by_region(data, self.hypothesis.design, regions, **options)
        return table.assign(channel=owners) if len(channels) > 1 else table


def _recorded_checks(cohort: Cohort) -> list[str] | None:
    """The failed checks that the table names, or the folder of its maps; None if these are not saliency maps."""
    records = [
        failed_checks(folder) for folder in {path.parent.parent for scan in cohort.images for path in scan}
    ]
    if "failed_checks" in cohort.raw.frame:
        cells = cohort.table.get("failed_checks", pd.Series()).dropna().astype(str)
        records.append([name.strip() for cell in cells.unique() for name in cell.split(",")])
    known = [record for record in records if record is not None]
    return sorted({name for record in known for name in record}) if known else None


def _warn_of_design(question: MapQuestion, hypothesis: Hypothesis, used: Cohort) -> None:
    if not question.families and len(set(used.groups)) < len(hypothesis.rows):
        log.warning(
            "families=false treats relatives and repeated scans as independent, so p values may be far too small."
        )
    if question.method != "freedman_lane" and not question.equal_variance:
        log.warning(f"method={question.method} is not used: it needs the textbook test, equal_variance=true.")


def _warn_of_images(cohort: Cohort, volumes: Volumes) -> None:
    blank = np.array([any(any(entry.constant) for entry in scan) for scan in volumes.entries])
    repeated = pd.Series(volumes.fingerprints).duplicated().to_numpy() & ~blank
    for faulty, fault in ((blank, "are empty or constant"), (repeated, "repeat another, voxel for voxel")):
        if faulty.any():
            log.warning(
                f"{faulty.sum()} of {len(faulty)} maps {fault}, such as that of {cohort.where(int(faulty.argmax()))}. "
                "They are in the test; leave them out if they are mistakes."
            )


def _check_coverage(cohort: Cohort, coverage: Coverage, covered: np.ndarray) -> None:
    """Name the scan that costs most, when much is lost."""
    typical = np.count_nonzero(coverage.share) - np.median(coverage.lacking)
    if covered.sum() < 0.8 * typical:
        problem = (
            f"Only {covered.sum():,} voxels are covered by enough maps, where a typical map covers {typical:,.0f}. "
            f"The fewest are in {cohort.where(int(coverage.lacking.argmax()))}. Leave out maps with poor coverage, "
            "or lower min_coverage to test each voxel in those who have it. If a zero is a measurement, set zeros=values."
        )
        if not covered.any():
            raise InputError(problem)
        log.warning(problem)
