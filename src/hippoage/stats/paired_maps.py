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
from hippoage.io.images import read_volume, write_volume
from hippoage.io.mask import Mask
from hippoage.io.progress import track
from hippoage.stats.corrections import fdr
from hippoage.stats.design import Design
from hippoage.stats.inference import infer
from hippoage.stats.metrics import pearson
from hippoage.stats.results import MapResult
from hippoage.stats.scratch import spooled

Trainings = Sequence[Sequence[Path]]  # for each training, a map for each scan


@dataclass(frozen=True, eq=False)
class PairedMaps:
    """A two-sided test of a - b under FDR. `correlation` is between the two mean maps."""

    result: MapResult
    alpha: float
    correlation: float

    def one_sided(self, sign: int) -> NDArray[np.float32]:
        """z where the one-sided test in that direction passes its own FDR correction."""
        z = self.result.inference.fit.z
        return self.result.volume(np.where(fdr(special.ndtr(-sign * z)) <= self.alpha, z, 0))[0]

    def figures(self) -> dict[str, float]:
        """Shares of the mask's voxels that differ, and how large the mean difference is."""
        z, effect = self.result.inference.z_thresholded, self.result.inference.fit.effect
        return {
            "share_significant": float((z != 0).mean()),
            "share_a_higher": float((z > 0).mean()),
            "share_b_higher": float((z < 0).mean()),
            "rms_difference": float(np.sqrt(np.mean(np.nan_to_num(effect) ** 2))),
            "correlation": self.correlation,
        }

    def write(self, folder: Path) -> None:
        self.result.write(folder)
        write_volume(folder / "z_greater.nii.gz", self.one_sided(1), self.result.grid)
        write_volume(folder / "z_less.nii.gz", self.one_sided(-1), self.result.grid)


def compare_maps(
    a: Trainings,
    b: Trainings,
    mask: Mask,
    groups: ArrayLike | None = None,
    *,
    alpha: float = 0.05,
    atlas: Atlas | None = None,
    scratch: Path | None = None,
) -> PairedMaps:
    """Each scan's maps are averaged over the trainings of a side; one scan is in memory at a time."""
    n, totals = len(a[0]), np.zeros((2, mask.n_voxels))

    def difference(row: int) -> NDArray[np.float64]:
        sides = np.array([np.mean([_read(paths[row], mask) for paths in side], axis=0) for side in (a, b)])
        np.add(totals, np.nan_to_num(sides), out=totals)
        return np.asarray(sides[0] - sides[1])

    with spooled(map(difference, track(range(n), "Comparing maps")), n * mask.n_voxels, scratch) as flat:
        inference = infer(flat.reshape(n, -1), Design.one_sample(n, groups=groups), alpha=alpha)
    correlation = pearson(*totals)
    return PairedMaps(MapResult(inference, mask.inside[None], mask.grid, atlas=atlas), alpha, correlation)


def _read(path: Path, mask: Mask) -> NDArray[np.float32]:
    volume = read_volume(path)
    if not volume.grid.matches(mask.grid):
        raise InputError(f"{path}: is on another grid than the other maps. Run `hippoage evaluate` again.")
    return mask.apply(volume.data)
