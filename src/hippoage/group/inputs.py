"""What the model's inputs do with age, without the model."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from hippoage.group.means import Means
from hippoage.group.people import People, attempt
from hippoage.group.regions import fit_polynomials
from hippoage.group.voxelwise import VoxelTest, regress_on_age
from hippoage.io.atlas import Atlas
from hippoage.io.mask import Mask
from hippoage.io.progress import track
from hippoage.stats.regions import Regions, RegionUnions
from hippoage.stats.scratch import spooled

if TYPE_CHECKING:
    from hippoage.data.cache import Volumes

_SIDE = re.compile(r"left|right|(?<![a-z])[lr]h?(?![a-z])", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class InputAnalyses:
    """One channel, or the average of a left and a right one. `region_means` is (scans, regions)."""

    name: str
    mean: np.ndarray
    age_test: VoxelTest | None
    region_means: pd.DataFrame | None
    polynomials: pd.DataFrame | None


def pair_channels(channels: Sequence[str]) -> dict[str, list[int]]:
    """Channels whose names differ only in left and right are averaged; others, such as gm and t1, are not."""
    pairs: dict[str, list[int]] = {}
    for index, name in enumerate(channels):
        pairs.setdefault(_SIDE.sub("\0", name), []).append(index)
    return {"+".join(channels[index] for index in pair): pair for pair in pairs.values()}


def analyse_input(
    name: str,
    channels: list[int],
    volumes: Volumes,
    people: People,
    *,
    mask: Mask,
    atlas: Atlas | None,
    regions: Regions | None,
    unions: RegionUnions | None,
    scratch: Path,
    skipped: dict[str, str],
    on_age: bool = True,
) -> InputAnalyses:
    """The mean of `channels`, and if `on_age` its regression on age by voxel and by region, within `mask`."""
    means = Means(people, {"all": np.ones(len(people), dtype=bool)}, mask.grid.shape)
    by_region = []

    def read(row: int) -> np.ndarray:
        data = volumes.scan(row)[channels].mean(axis=0)
        means.add(row, data)
        values = mask.apply(data)
        if regions is not None:
            by_region.append(regions.means(values))
        return values

    age_test = region_means = polynomials = None
    if not on_age:
        for row in range(len(people)):
            read(row)
        return InputAnalyses(name, means.result()["all"], None, None, None)
    scans = map(read, track(range(len(people)), f"Regressing {name} on age"))
    with (
        spooled(scans, len(people) * mask.n_voxels, scratch) as values,
        attempt(f"age regression of {name}", skipped),
    ):
        age_test = regress_on_age(values.reshape(len(people), mask.n_voxels), people, mask, atlas, unions)
    if regions is not None:
        region_means = pd.DataFrame(np.array(by_region), columns=list(regions.voxels))
        with attempt(f"regional fits of {name}", skipped):
            polynomials = fit_polynomials(region_means, people)
    return InputAnalyses(name, means.result()["all"], age_test, region_means, polynomials)
