"""One method's saliency maps: their means, their sex differences and what they overlap."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from hippoage.group.inputs import InputAnalyses
from hippoage.group.people import Means, People, Skipped, attempt
from hippoage.group.voxelwise import VoxelTest, compare_sexes, sex_design
from hippoage.io.atlas import Atlas
from hippoage.io.mask import Mask
from hippoage.stats import dice
from hippoage.stats.clusters import peak_table
from hippoage.stats.overlap import TOP_SHARE, chance_dice, top_share
from hippoage.stats.regions import RegionUnions

if TYPE_CHECKING:
    from hippoage.saliency.stack import Stack

_N_PEAKS = 6
_PEAK_DISTANCE_MM = 20


@dataclass(frozen=True, eq=False)
class SaliencyAnalyses:
    """The group results of one saliency method.

    `means` holds a 3D map for each row of `strata`, whose columns are `stratum`, `by`, `level`, `n_scans` and `n_people`.
    """

    method: str
    strata: pd.DataFrame
    means: dict[str, np.ndarray]
    sex_tests: dict[str, VoxelTest]
    peaks: pd.DataFrame
    stack: Stack

    @property
    def mean(self) -> np.ndarray:
        return self.means["all"]

    @property
    def summary(self) -> np.ndarray:
        """The one map that stands for the cohort: the age share if there is one, else the mean."""
        return self.stack.share.share if self.stack.share else self.mean


@dataclass(frozen=True, eq=False)
class Overlap:
    """The most salient voxels against another set. `labels`: 1 salient, 2 in the other set, 3 both.

    `chance` is the Dice that sets of these sizes would have if unrelated.
    """

    method: str
    input: str
    against: str
    dice: float
    chance: float
    labels: np.ndarray


def analyse_saliency(
    method: str,
    stack: Stack,
    people: People,
    *,
    atlas: Atlas | None,
    skipped: dict[str, str],
    adjust_for: Sequence[str] = (),
    unions: RegionUnions | None = None,
) -> SaliencyAnalyses:
    """Average one method's maps, find their peaks and compare the sexes. `stack` has a map for each row of `people`."""
    (table, strata), mask = _strata(people), stack.mask
    means, sex_tests = Means(people, strata, (mask.n_voxels,)), {}
    for row, values in enumerate(stack.values):
        means.add(row, values)
    with attempt("sex differences in saliency", skipped):
        tested, design = sex_design(people, adjust_for)
        with attempt(f"sex differences in {method}", skipped):
            sex_tests = compare_sexes(stack.subset(tested).values, design, mask, atlas, unions)
    maps = {name: mask.unmask(values) for name, values in means.result().items()}
    peaks = _peaks(stack.share.share if stack.share else maps["all"], mask, atlas)
    return SaliencyAnalyses(method, table, maps, sex_tests, peaks, stack)


def overlaps(saliency: SaliencyAnalyses, measure: InputAnalyses, mask: Mask) -> list[Overlap]:
    """The top 20% of the summary map against the strongest inputs, and against the age regression."""
    if saliency.stack.signed and not saliency.stack.share:
        raise Skipped("Signed maps have no top voxels without an age share.")
    salient = top_share(saliency.summary, TOP_SHARE, mask.inside)
    if not salient.any():
        raise Skipped("The mean map is flat, so it has no top voxels.")
    others = {"top_mean": top_share(np.abs(measure.mean), TOP_SHARE, mask.inside)}
    if measure.age_test is not None:
        others["top_age_effect"] = top_share(np.abs(measure.age_test.z), TOP_SHARE, mask.inside)
        others["significant_age_effect"] = measure.age_test.significant
    found = []
    for against, other in others.items():
        a, b = int(salient.sum()), int(other.sum())
        scores = (dice(salient, other), chance_dice(a, b, mask.n_voxels)) if b else (np.nan, np.nan)
        found.append(
            Overlap(saliency.method, measure.name, against, *scores, (salient + 2 * other).astype(np.uint8))
        )
    return found


def _peaks(mean: np.ndarray, mask: Mask, atlas: Atlas | None) -> pd.DataFrame:
    """The brain's highest local maxima that are among its top voxels, far enough apart to be different places.

    Max pooling leaves a one-voxel chequer in saliency, whose every square would be a maximum unsmoothed.
    """
    from scipy.ndimage import gaussian_filter

    smooth = gaussian_filter(mean, 1.0)
    lowest = smooth[top_share(smooth, TOP_SHARE, mask.inside)].min(initial=np.inf)
    peaks = peak_table(
        smooth, mask.inside.astype(int), mask.grid, atlas, "saliency", _PEAK_DISTANCE_MM, _N_PEAKS
    )
    return peaks[peaks["peak_saliency"] >= lowest].drop(columns=["cluster", "size_voxels", "size_mm3"])


def _strata(people: People) -> tuple[pd.DataFrame, dict[str, np.ndarray]]:
    kinds = {"all": {"all": np.ones(len(people), dtype=bool)}}
    if "age" in people.table and people.table["age"].notna().all():
        kinds["age"] = people.age_bands(10)
    if people.table.columns.str.startswith("probability_").any() and "observed" in people.table:
        kinds["label"] = people.levels("observed")
    with suppress(Skipped):
        kinds["sex"] = people.levels("sex")
    strata, table = {}, []
    for by, levels in kinds.items():
        for level, rows in levels.items():
            name = "all" if by == "all" else f"{by}_{level}"
            strata[name] = rows
            table.append((name, by, level, int(rows.sum()), people.subset(rows).n_people))
    return pd.DataFrame(table, columns=["stratum", "by", "level", "n_scans", "n_people"]), strata
