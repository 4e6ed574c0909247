"""Means over an atlas's regions, and polynomials of age through them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.polynomial import polynomial

from hippoage.group.people import People, Skipped
from hippoage.io.atlas import Atlas
from hippoage.io.mask import Mask
from hippoage.stats.corrections import fdr
from hippoage.stats.linear import fit_voxels

MAX_ORDER = 3

RegionUnions = Mapping[str, Sequence[str | int]]


@dataclass(frozen=True, eq=False)
class Regions:
    """Each region's positions among a mask's voxels. Regions with none are only named, in `outside`."""

    voxels: dict[str, np.ndarray]
    outside: tuple[str, ...]

    @classmethod
    def of(cls, atlas: Atlas, mask: Mask, selection: RegionUnions | None = None) -> Regions:
        """Every region of `atlas`, which is on the mask's grid, or the unions named in `selection`."""
        if selection:
            found = {name: mask.apply(atlas.select(parts)).nonzero()[0] for name, parts in selection.items()}
        else:
            labels, names = mask.apply(atlas.labels), list(atlas.names.values())
            found = {
                name if names.count(name) == 1 else f"{name} ({label})": np.flatnonzero(labels == label)
                for label, name in atlas.names.items()
            }
        return cls(
            {name: voxels for name, voxels in found.items() if len(voxels)},
            tuple(name for name, voxels in found.items() if not len(voxels)),
        )

    def means(self, values: np.ndarray) -> np.ndarray:
        """(voxels,) to (regions,)."""
        return np.array([values[voxels].mean(dtype=np.float64) for voxels in self.voxels.values()])


def fit_polynomials(means: pd.DataFrame, people: People) -> pd.DataFrame:
    """For each region (a column of `means`) and order: R squared, and the test of the highest term.

    The curve is ``sum_k b_k * (age - centre_age)^k``. `p_fdr` is over all regions and orders.
    """
    if means.shape[1] == 0:
        raise Skipped("No region of the atlas lies where every scan has a value.")
    age, values = people.numbers("age"), means.to_numpy()
    centred = age - age.mean()
    total = ((values - values.mean(axis=0)) ** 2).sum(axis=0)
    fits = []
    for order in range(1, min(MAX_ORDER, max(len(np.unique(age)) - 1, 1)) + 1):
        powers = polynomial.polyvander(centred, order)
        top = fit_voxels(values, people.design(powers[:, -1], powers[:, 1:-1]))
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
            "p": top.p,
        }
        terms = {f"b{k}": coefficients[k] if k <= order else 0.0 for k in range(MAX_ORDER + 1)}
        fits.append(pd.DataFrame(fit | {"centre_age": age.mean()} | terms))
    table = pd.concat(fits).sort_index(kind="stable").reset_index(drop=True)
    table.insert(6, "p_fdr", fdr(table["p"]))
    return table
