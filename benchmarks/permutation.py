"""Cluster-size permutation against nilearn's `permuted_ols`: 255 people, 235,000 voxels, one thread.

nilearn runs 2 and then 42 permutations; its time for 5,000 follows from the line through the two.
Ours runs all 5,000 of the default, safe test, with the fit, the scratch copy and the corrected p values included.
"""

import warnings

import numpy as np
from harness import measure, record, sized
from nibabel import Nifti1Image
from nilearn.maskers import NiftiMasker
from nilearn.mass_univariate import permuted_ols
from scipy import ndimage
from threadpoolctl import threadpool_limits

from hippoage.stats import Design, infer

PEOPLE, VOXELS, SHAPE, PERMUTATIONS = sized((255, 235_000, (91, 109, 91), 5000), (20, 300, (9, 9, 9), 50))
FEW, MORE = 2, sized(42, 4)


def brain_sized_mask() -> np.ndarray:
    distance = (((np.indices(SHAPE).T - np.array(SHAPE) / 2) / (35, 44, 36)) ** 2).sum(axis=-1).T
    inside = np.zeros(SHAPE, dtype=bool)
    inside.flat[np.argsort(distance, axis=None)[:VOXELS]] = True
    return inside


def smooth_maps(inside: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Noise of 6 mm FWHM on 2 mm voxels."""
    maps = np.empty((PEOPLE, VOXELS), dtype=np.float32)
    for row in maps:
        row[:] = ndimage.gaussian_filter(rng.standard_normal(SHAPE, np.float32), 1.27, truncate=3)[inside]
    return maps


def race(data: np.ndarray, inside: np.ndarray, outcome: np.ndarray, covariates: np.ndarray | None) -> None:
    masker = NiftiMasker(Nifti1Image(inside.astype(np.uint8), np.diag([2.0, 2, 2, 1]))).fit()

    def peer(count: int) -> dict[str, np.ndarray]:
        return permuted_ols(
            outcome[:, None], data, covariates, n_perm=count, masker=masker, threshold=0.001, random_state=0
        )

    # The first call pays for memory that later ones reuse, so the quicker of two is taken.
    few, more = measure(lambda: peer(FEW), repeats=2), measure(lambda: peer(MORE))
    peer_each = (more.cpu_seconds - few.cpu_seconds) / (MORE - FEW)
    peer_total = few.cpu_seconds + (PERMUTATIONS - FEW) * peer_each
    design = Design.regression(outcome, covariates, equal_variance=False)
    cost = measure(
        lambda: infer(data, design, inside, correction="cluster", connectivity=6, n_permutations=PERMUTATIONS)
    )
    np.testing.assert_allclose(cost.value.fit.guard.ordinary, more.value["t"][0], atol=1e-3)
    record(
        "Cluster permutation" + ("" if covariates is None else f", {covariates.shape[1]} covariates"),
        peer_total / cost.cpu_seconds,
        "x nilearn permuted_ols",
        target=">= 35",
        method=f"{PEOPLE} people, {VOXELS:,} voxels, {PERMUTATIONS:,} permutations, one thread: "
        f"{cost.cpu_seconds:.0f} CPU s against {peer_total:.0f} (scaled from {FEW} and {MORE})",
    )


if __name__ == "__main__":
    warnings.filterwarnings("ignore", message="Data array used to create a new image")
    generator, brain = np.random.default_rng(0), brain_sized_mask()
    maps, memory = smooth_maps(brain, generator), generator.normal(size=PEOPLE)
    with threadpool_limits(1):
        race(maps, brain, memory, None)
        race(maps, brain, memory, generator.normal(size=(PEOPLE, 3)))
