"""Paired voxelwise tests between the maps that two sets of models give the same people."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special

from hippoage.errors import InputError
from hippoage.io.atlas import Atlas
from hippoage.io.images import read_volume
from hippoage.io.mask import Mask
from hippoage.io.progress import track
from hippoage.stats.corrections import fdr
from hippoage.stats.design import Design
from hippoage.stats.inference import infer
from hippoage.stats.linear import VoxelFit, t_to_z
from hippoage.stats.metrics import pearson
from hippoage.stats.results import MapResult
from hippoage.stats.sandwich import welch_df
from hippoage.stats.scratch import spooled

Trainings = Sequence[Sequence[Path]]  # for each training, a map for each scan


@dataclass(frozen=True, eq=False)
class PairedMaps:
    """Two-sided tests of a - b, at a false discovery rate of `alpha`.

    Attributes:
        result: The published test over people, which takes the trained models as fixed.
        alpha: The false discovery rate.
        means: (2, voxels), each side's mean map.
        z_retrained: (voxels,) the test that counts the variance between trainings too; all NaN unless each side
            has two trainings or more.
    """

    result: MapResult
    alpha: float
    means: NDArray[np.float64]
    z_retrained: NDArray[np.float64]

    @property
    def p_retrained(self) -> NDArray[np.float64]:
        """(voxels,) corrected."""
        return fdr(2 * special.ndtr(-np.abs(self.z_retrained)))

    def one_sided(self, sign: int) -> NDArray[np.float32]:
        """z where the one-sided test in that direction passes its own FDR correction."""
        z = self.result.inference.fit.z
        return self.result.volume(np.where(fdr(special.ndtr(-sign * z)) <= self.alpha, z, 0))

    def figures(self) -> dict[str, float]:
        """Shares of the mask's voxels that differ, and how large the mean difference is."""
        z, effect = self.result.inference.z_thresholded, self.result.inference.fit.effect
        p = self.p_retrained
        return {
            "share_significant": float((z != 0).mean()),
            "share_a_higher": float((z > 0).mean()),
            "share_b_higher": float((z < 0).mean()),
            "rms_difference": float(np.sqrt(np.mean(np.nan_to_num(effect) ** 2))),
            "correlation": pearson(*self.means),
            "share_retrained": float((p <= self.alpha).mean()) if np.isfinite(p).any() else np.nan,
            "p_retrained": float(np.fmin.reduce(p)),
        }

    def write(self, folder: Path) -> None:
        """Write the maps and tables of each test in `folder`."""
        self.result.write(folder)
        for side, mean in zip("ab", self.means, strict=True):
            brain = Mask(self.result.grid, self.result.inside[0])
            self.result.write_map(folder / f"mean_{side}.nii.gz", brain.unmask(mean[None].astype(np.float32)))
        self.result.write_map(folder / "z_greater.nii.gz", self.one_sided(1))
        self.result.write_map(folder / "z_less.nii.gz", self.one_sided(-1))
        if np.isfinite(self.z_retrained).any():
            kept = np.where(self.p_retrained <= self.alpha, self.z_retrained, 0)
            self.result.write_map(folder / "z_retrained.nii.gz", self.result.volume(kept))


def compare_maps(
    a: Trainings,
    b: Trainings,
    mask: Mask,
    groups: ArrayLike | None = None,
    *,
    alpha: float = 0.05,
    atlas: Atlas | None = None,
    scratch: Path | None = None,
    failed: Sequence[str] = (),
    weights: ArrayLike = 1.0,
) -> PairedMaps:
    """Compare two sides' maps, each averaged over its trainings. `failed` names the checks that any failed.

    Each map is multiplied by its entry of `weights`, (trainings of a and then b, scans), which can make a mean a slope.
    """
    n, means = len(a[0]), np.zeros((len(a) + len(b), mask.n_voxels))
    factors = np.broadcast_to(weights, (len(means), n))

    def difference(row: int) -> NDArray[np.float64]:
        maps = np.array([_read(paths[row], mask) for paths in (*a, *b)]) * factors[:, [row]]
        np.add(means, np.nan_to_num(maps) / n, out=means)
        return np.asarray(maps[: len(a)].mean(axis=0) - maps[len(a) :].mean(axis=0))

    with spooled(map(difference, track(range(n), "Comparing maps")), n * mask.n_voxels, scratch) as flat:
        inference = infer(flat.reshape(n, -1), Design.one_sample(n, groups=groups), alpha=alpha)
    sides = means[: len(a)], means[len(a) :]
    result = MapResult(inference, mask.inside[None], mask.grid, atlas=atlas, failed=tuple(failed))
    pair = np.array([side.mean(axis=0) for side in sides])
    return PairedMaps(result, alpha, pair, retrained_z(inference.fit, *sides))


def retrained_z(fixed: VoxelFit, a: NDArray[np.float64], b: NDArray[np.float64]) -> NDArray[np.float64]:
    """The paired test `fixed`, with the variance between each side's (trainings, voxels) mean maps added.

    Welch's degrees of freedom are too many where a few trainings agree by luck, and among many voxels some do.
    So no voxel gets more than if the variances were equal, nor a smaller variance than with the two pooled.
    """
    if min(len(a), len(b)) < 2:
        return np.full(a.shape[1], np.nan)
    with np.errstate(invalid="ignore"):
        people = np.square(fixed.effect / fixed.t)
    dfs = np.array([len(a), len(b)]) - 1
    spreads = np.array([side.var(axis=0, ddof=1) for side in (a, b)])
    variances = np.array([people, *(spreads / (dfs + 1)[:, None])])
    pooled = people + dfs @ spreads / dfs.sum() * (1 / (dfs + 1)).sum()
    df = np.minimum(welch_df(variances, [float(np.max(fixed.df)), *dfs]), dfs.sum())
    return t_to_z(fixed.effect / np.sqrt(np.maximum(variances.sum(axis=0), pooled)), df)


def _read(path: Path, mask: Mask) -> NDArray[np.float32]:
    volume = read_volume(path)
    if not volume.grid.matches(mask.grid):
        raise InputError(f"{path}: is on another grid than the other maps. Run `hippoage evaluate` again.")
    return mask.apply(volume.data)
