"""The inputs against age, and saliency between the sexes, at every voxel."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from hippoage.group.accuracy import age_terms
from hippoage.group.people import People, Skipped
from hippoage.io.atlas import Atlas
from hippoage.io.mask import Mask
from hippoage.stats import Design, VoxelFit, cluster_table, label_clusters
from hippoage.stats.corrections import bonferroni, fdr
from hippoage.stats.linear import fit_voxels, voxel_chunks

ALPHA = 0.05


@dataclass(frozen=True, eq=False)
class VoxelTest:
    """3D maps, 0 where nothing was tested.

    `z_corrected` is the corrected p turned to z, with the sign of the effect: it passes 1.96
    (1.645 for a one-sided test) just where `significant` is true.
    """

    effect: np.ndarray
    z: np.ndarray
    z_corrected: np.ndarray
    significant: np.ndarray
    clusters: pd.DataFrame
    n_tested: int

    @property
    def z_thresholded(self) -> np.ndarray:
        return np.where(self.significant, self.z, 0)


def regress_on_age(data: np.ndarray, people: People, mask: Mask, atlas: Atlas | None) -> VoxelTest:
    """Two-sided and Bonferroni-corrected; `effect` is the change a year. `data` is (rows, voxels)."""
    fit = _fit(data, people.design(people.numbers("age")))
    return _as_maps(fit.effect, fit.z, bonferroni(fit.p), 2, mask, atlas)


def sex_adjustments(adjust_for: Sequence[str]) -> list[str]:
    """The columns that the sex test adjusts for, beside age and its square.

    Each fold has its own network, whose maps differ from the others' whoever is in it.
    """
    return [name for name in dict.fromkeys(["fold", *adjust_for]) if name != "sex"]


def sex_design(people: People, adjust_for: Sequence[str] = ()) -> tuple[np.ndarray, Design]:
    """The complete rows, and for them ``map ~ female + age + age^2 + fold + adjust_for``.

    An unsigned centred map is large at both ends of the age range, which a line in age cannot follow.
    """
    columns = sex_adjustments(adjust_for)
    people = People(people.table.assign(fold=people.table["fold"].astype(str).fillna("none")), people.groups)
    rows = np.logical_or(*people.sexes()) & people.complete(columns)
    if not rows.any():
        raise Skipped(f"Nobody has a value for each of sex, {', '.join(columns[1:])}.")
    known = people.subset(rows)
    return rows, known.design(known.sexes()[0], age_terms(known, columns))


def compare_sexes(data: np.ndarray, design: Design, mask: Mask, atlas: Atlas | None) -> dict[str, VoxelTest]:
    """Two one-sided tests, each with its own FDR; in each, positive means the named direction.

    Saliency is skewed, so with unequal groups the t-test's far tail is too heavy on the smaller group's side.
    A voxel's p is therefore the larger of the t-test's and that of the same test on ranks.
    """
    fit = _fit(data, design)
    on_ranks = _z_on_ranks(data, design, fit.z)
    p = {sign: special.ndtr(-np.minimum(sign * fit.z, sign * on_ranks)) for sign in (1, -1)}
    return {
        name: _as_maps(sign * fit.effect, sign * fit.z, fdr(p[sign]), 1, mask, atlas)
        for name, sign in (("female_over_male", 1), ("male_over_female", -1))
    }


def _z_on_ranks(data: np.ndarray, design: Design, plain_z: np.ndarray) -> np.ndarray:
    """Ranking is slow, so voxels that cannot be significant keep their `plain_z`."""
    from scipy.stats import rankdata

    z, candidates = plain_z.copy(), np.abs(plain_z) >= -special.ndtri(ALPHA)
    for columns in voxel_chunks(data.shape):
        if (chosen := candidates[columns]).any():
            z[columns][chosen] = fit_voxels(rankdata(data[:, columns][:, chosen], axis=0), design).z
    return z


def _fit(data: np.ndarray, design: Design) -> VoxelFit:
    fit = fit_voxels(data, design)
    if np.isnan(fit.t).all():
        raise Skipped("No voxel has a value in every scan and differs between them.")
    return fit


def _as_maps(
    effect: np.ndarray, z: np.ndarray, p_corrected: np.ndarray, tails: int, mask: Mask, atlas: Atlas | None
) -> VoxelTest:
    # Where p underflows, the correction is negligible beside z itself.
    corrected = np.sign(z) * np.clip(-special.ndtri(p_corrected / tails), 0, np.abs(z))
    effect_map, z_map, corrected_map = (
        mask.unmask(np.nan_to_num(values).astype(np.float32)) for values in (effect, z, corrected)
    )
    significant = mask.unmask(p_corrected <= ALPHA)
    clusters = cluster_table(z_map, label_clusters(np.sign(z_map) * significant), mask.grid, atlas)
    return VoxelTest(effect_map, z_map, corrected_map, significant, clusters, int(np.isfinite(z).sum()))
