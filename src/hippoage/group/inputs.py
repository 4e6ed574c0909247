"""What the model's inputs do with age, without the model."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.polynomial import polynomial

from hippoage.group.people import Means, People, Skipped, attempt
from hippoage.group.voxelwise import VoxelTest, regress_on_age
from hippoage.io.atlas import Atlas
from hippoage.io.mask import Mask
from hippoage.io.progress import track
from hippoage.stats.corrections import fdr
from hippoage.stats.linear import fit_voxels
from hippoage.stats.regions import Regions, RegionUnions
from hippoage.stats.scratch import spooled

if TYPE_CHECKING:
    from hippoage.data.cache import Volumes

MAX_ORDER = 3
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


def fit_polynomials(means: pd.DataFrame, people: People) -> pd.DataFrame:
    """For each region (a column of `means`) and order: R squared, and the test of the highest term.

    The curve is ``sum_k b_k * (age - centre_age)^k``. `p_fdr` is over all regions and orders.
    """
    if means.shape[1] == 0:
        raise Skipped("No region of the atlas lies where every scan has a value.")
    age, values = people.numbers("age"), means.to_numpy()
    centred = age - age.mean()
    total = ((values - values.mean(axis=0)) ** 2).sum(axis=0)
    fits, sites = [], people.categories(people.site_columns)
    for order in range(1, min(MAX_ORDER, max(len(np.unique(age)) - 1, 1)) + 1):
        powers = polynomial.polyvander(centred, order)
        top = fit_voxels(values, people.design(powers[:, -1], sites.join(pd.DataFrame(powers[:, 1:-1]))))
        coefficients = polynomial.polyfit(centred, values, order)
        left = ((values - powers @ coefficients) ** 2).sum(axis=0)
        r2 = 1 - left / np.where(np.ptp(values, axis=0) > 0, total, np.nan)
        adjusted = 1 - (1 - r2) * (len(age) - 1) / (len(age) - 1 - order)
        fit = {
            "region": means.columns,
            "order": order,
            "r2": r2,
            "r2_adjusted": adjusted,
            "t": top.t,
            "p": top.safe_p,
        }
        terms = {f"b{k}": coefficients[k] if k <= order else 0.0 for k in range(MAX_ORDER + 1)}
        fits.append(pd.DataFrame(fit | {"centre_age": age.mean()} | terms))
    table = pd.concat(fits).sort_index(kind="stable").reset_index(drop=True)
    table.insert(6, "p_fdr", fdr(table["p"]))
    return table
