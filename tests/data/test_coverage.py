import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy import ndimage

from hippoage.data.cache import cache_volumes
from hippoage.data.cohort import read_cohort
from hippoage.data.coverage import find_coverage

N, SHAPE = 12, (10, 10, 12)
NOISE = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(N, *SHAPE)), (0, 0.5, 0.5, 0.5)) * 2
TISSUE = np.maximum(0.05 * NOISE + np.linspace(-0.1, 0.9, 10)[:, None, None], 0)


def coverage_of(maps, folder):
    for row, volume in enumerate(maps):
        nib.Nifti1Image(volume.astype("f4"), np.diag([4.0, 4, 4, 1])).to_filename(folder / f"{row}.nii")
    table = pd.DataFrame({"participant_id": range(N), "age": 50, "image": [f"{row}.nii" for row in range(N)]})
    table.to_csv(folder / "t.tsv", sep="\t", index=False)
    return find_coverage(cache_volumes(read_cohort(folder / "t.tsv"), strict=False))


@pytest.mark.parametrize("maps", [NOISE, np.exp(NOISE), TISSUE], ids=["signed", "positive", "fading"])
def test_a_short_field_of_view_is_a_gap(maps, tmp_path):
    maps = maps.copy()
    maps[:8, :, :, 10:] = 0
    found = coverage_of(maps, tmp_path)
    assert found.complete.inside[:, :, :10][3:].all()
    assert not (found.complete.inside & maps.any(axis=0))[:, :, 10:].any()
    assert found.share[5, 5, 11] == pytest.approx(4 / 12)
    assert (found.lacking > 0).tolist() == [True] * 8 + [False] * 4


@pytest.mark.parametrize(
    "maps",
    [
        TISSUE,
        TISSUE * ~np.pad(np.ones((1, 3, 4, 4), bool), [(0, N - 1), (5, 2), (3, 3), (4, 4)]),
        np.maximum(NOISE, 0),
        NOISE * (np.abs(NOISE) > 1),
        NOISE > -2,
        NOISE * np.arange(N)[:, None, None, None],
        (NOISE * 50).round(),
    ],
    ids=["fading", "wide ventricles", "rectified", "thresholded", "binary", "one is blank", "rounded"],
)
def test_zeros_that_are_values_are_no_gap(maps, tmp_path):
    assert (maps == 0).any()
    assert coverage_of(maps, tmp_path).complete.inside.all()
