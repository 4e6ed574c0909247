"""Masks and label images as other tools leave them."""

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from hippoage.errors import InputError
from hippoage.io.atlas import read_atlas
from hippoage.io.grid import Grid
from hippoage.io.mask import read_mask

GRID = Grid.from_affine((16, 16, 16), np.eye(4))
RADIUS = np.linalg.norm(np.indices(GRID.shape) - 7.5, axis=0)
BALL = RADIUS < 5
BLURRED = ndimage.gaussian_filter(BALL.astype(float), 0.7)
OCTANT = np.tensordot([4, 2, 1], np.indices(GRID.shape) // 8, 1)
ANATOMY = BALL * np.random.default_rng(0).normal(700, 150, GRID.shape)


def saved(folder, values, dtype=np.float32):
    """With a type of integers, nibabel chooses a scale factor for fractions."""
    nib.Nifti1Image(np.asarray(values, float), np.eye(4), dtype=dtype).to_filename(folder / "a.nii")
    return folder / "a.nii"


@pytest.mark.parametrize(
    ("values", "dtype"),
    [
        (BLURRED, np.float32),
        (BLURRED, np.uint8),
        (np.round(100 * BLURRED), np.float32),
        (np.round(255 * BLURRED), np.float32),
        (17 * BLURRED, np.float32),
        (ndimage.shift(BALL.astype(float), 0.3), np.float32),
    ],
    ids=["probability", "scaled", "percent", "bytes", "label", "spline"],
)
def test_a_graded_mask_is_cut_at_half_and_says_so(tmp_path, caplog, values, dtype):
    inside = read_mask(saved(tmp_path, values, dtype), GRID).inside
    assert np.count_nonzero(values) > 1.5 * BALL.sum()
    assert (inside != BALL).sum() < 0.12 * BALL.sum()
    assert "not binary" in caplog.text


@pytest.mark.parametrize(
    "scale", [lambda p: 100 * p, lambda p: np.round(100 * p), lambda p: np.round(255 * p)]
)
def test_a_small_region_whose_probability_never_reaches_one_is_cut_too(tmp_path, caplog, scale):
    values = scale(ndimage.gaussian_filter(1.0 * (RADIUS < 3), 1.5))
    inside = read_mask(saved(tmp_path, values), GRID).inside
    np.testing.assert_array_equal(inside, values >= values.max() / 2)
    assert "not binary" in caplog.text


@pytest.mark.parametrize(
    ("values", "dtype"),
    [
        (BALL, np.float32),
        (0.3 * BALL, np.float32),
        (BALL * (1 + OCTANT), np.int16),
        (BALL * np.array([2, 3, 17, 41, 42, 53, 77, 100])[OCTANT], np.uint8),
        (ANATOMY, np.float32),
        (ANATOMY.round(), np.float32),
    ],
    ids=["binary", "one value", "scaled labels", "labels to 100", "stripped brain", "in integers"],
)
def test_of_any_other_mask_all_that_is_not_zero_counts(tmp_path, caplog, values, dtype):
    np.testing.assert_array_equal(read_mask(saved(tmp_path, values, dtype), GRID).inside, BALL)
    assert not caplog.text


@pytest.mark.parametrize(("top", "dtype"), [(200, np.uint8), (2035, np.int16), (12175, np.int16)])
def test_labels_stored_with_a_scale_factor_are_labels(tmp_path, top, dtype):
    labels = BALL * np.array([2, 3, 17, 18, 42, 53, 54, top])[OCTANT]
    path = saved(tmp_path, labels, dtype)
    assert np.abs(nib.load(path).get_fdata() - labels).max() > 0.005
    np.testing.assert_array_equal(read_atlas(path).labels, labels)


@pytest.mark.parametrize("values", [BLURRED, 53 * BLURRED, 200 * BLURRED])
def test_interpolated_labels_are_refused_however_they_are_stored(tmp_path, values):
    with pytest.raises(InputError, match="fractions"):
        read_atlas(saved(tmp_path, values, np.uint8))


def test_labels_that_a_scale_factor_has_merged_are_refused(tmp_path):
    labels = BALL * np.array([2, 3, 17, 18, 42, 53, 54, 400])[OCTANT]
    with pytest.raises(InputError, match="fractions"):
        read_atlas(saved(tmp_path, labels, np.uint8))
