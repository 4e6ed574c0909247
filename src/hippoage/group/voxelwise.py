"""Maps against age and between groups, at every voxel and in every region."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from hippoage.group.people import People, Skipped
from hippoage.io.atlas import Atlas
from hippoage.io.mask import Mask
from hippoage.stats import Design, VoxelFit, cluster_table, label_clusters
from hippoage.stats.corrections import bonferroni, fdr
from hippoage.stats.findings import ALPHA
from hippoage.stats.linear import fit_voxels, voxel_chunks
from hippoage.stats.regions import Regions, RegionUnions, infer_by_region


@dataclass(frozen=True, eq=False)
class VoxelTest:
    """A corrected test as 3D maps, which are 0 where nothing was tested.

    Attributes:
        effect: The slope or the difference, in the maps' units.
        z: Uncorrected.
        z_corrected: The corrected p turned to z, with the sign of the effect. It passes 1.96 (1.645 for a
            one-sided test) just where `significant` is true.
        significant: Where the corrected p is at most 0.05.
        clusters: A row for each cluster of significant voxels.
        n_tested: The number of voxels tested.
        p: The smallest corrected p, which tests whether there is an effect anywhere.
        regions: The two-sided test of each region's mean, if there is an atlas.
    """

    effect: np.ndarray
    z: np.ndarray
    z_corrected: np.ndarray
    significant: np.ndarray
    clusters: pd.DataFrame
    n_tested: int
    p: float
    regions: pd.DataFrame | None = None

    @property
    def z_thresholded(self) -> np.ndarray:
        """z where significant, 0 elsewhere."""
        return np.where(self.significant, self.z, 0)


def regress_on_age(
    data: np.ndarray, people: People, mask: Mask, atlas: Atlas | None, unions: RegionUnions | None = None
) -> VoxelTest:
    """The change a year in `data`, (rows, voxels): two-sided, Bonferroni-corrected, and within site if safe."""
    design = people.design(people.numbers("age"), people.categories(people.site_columns))
    fit = _fit(data, design)
    test = _as_maps(fit.effect, fit.z, bonferroni(fit.safe_p), 2, mask, atlas)
    return replace(test, regions=_by_region(data, design, mask, atlas, unions))


def compare_groups(
    data: np.ndarray, design: Design, mask: Mask, atlas: Atlas | None, unions: RegionUnions | None = None
) -> VoxelTest:
    """Test `design` on `data`, (rows, voxels): two-sided, at a false discovery rate of 0.05."""
    fit = _fit(data, design)
    test = _as_maps(fit.effect, fit.z, fdr(fit.safe_p), 2, mask, atlas)
    return replace(test, regions=_by_region(data, design, mask, atlas, unions))


def sex_design(people: People, adjust_for: Sequence[str] = ()) -> tuple[np.ndarray, Design]:
    """The complete rows, and for them ``map ~ female + a curve in age + fold + site + adjust_for``.

    An unsigned centred map is large at both ends of the age range, which a line in age cannot follow. Each fold
    has its own network, whose maps differ from the others' whoever is in it.
    """
    named = [name for name in adjust_for if name != "sex"]
    rows = np.logical_or(*people.sexes()) & people.complete(named)
    if not rows.any():
        raise Skipped(f"Nobody has a value for each of sex, {', '.join(named)}.")
    known = people.subset(rows)
    return rows, known.design(known.sexes()[0], known.nuisance(["fold", *named]))


def compare_sexes(
    data: np.ndarray, design: Design, mask: Mask, atlas: Atlas | None, unions: RegionUnions | None = None
) -> dict[str, VoxelTest]:
    """The voxels that are higher in women, and those higher in men; in each, positive is the named direction.

    The safe test is two-sided, under one false discovery rate. The published tests are one-sided, each with its
    own; as saliency is skewed, a voxel's p is then the larger of the t test's and that of the same test on ranks.
    """
    fit = _fit(data, design)
    if design.equal_variance:
        on_ranks = _z_on_ranks(data, design, fit.z)
        p = {sign: fdr(special.ndtr(-np.minimum(sign * fit.z, sign * on_ranks))) for sign in (1, -1)}
    else:
        p = {sign: np.where(sign * fit.z < 0, 1, fdr(fit.safe_p)) for sign in (1, -1)}
    women, men = (_as_maps(sign * fit.effect, sign * fit.z, p[sign], 1, mask, atlas) for sign in (1, -1))
    regions = _by_region(data, design, mask, atlas, unions)
    return {"female_over_male": replace(women, regions=regions), "male_over_female": men}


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


def _by_region(
    data: np.ndarray, design: Design, mask: Mask, atlas: Atlas | None, unions: RegionUnions | None
) -> pd.DataFrame | None:
    voxels = Regions.of(atlas.on(mask.grid), mask, unions).voxels if atlas else {}
    return infer_by_region(data, design, list(voxels.items())) if voxels else None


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
    n_tested, p = int(np.isfinite(z).sum()), float(np.nanmin(p_corrected))
    return VoxelTest(effect_map, z_map, corrected_map, significant, clusters, n_tested, p)
