import numpy as np
import pytest
from scipy import ndimage, stats

from hippoage.stats.random_field import (
    count_resels,
    estimate_fwhm,
    fwe_threshold,
    smoothness_images,
)


def test_thresholds_match_spm(shared):
    cases = np.load(shared / "reference/fwe_threshold.npz")
    for i, (k, nu) in enumerate(cases["df"]):
        df = (k, nu) if cases["is_f"][i] else nu
        found = fwe_threshold(df, cases["resels"][i], cases["n_voxels"][i], cases["alpha"][i])
        assert found.random_field == pytest.approx(cases["threshold_rft"][i], rel=1e-6)
        assert found.bonferroni == pytest.approx(cases["threshold_bonferroni"][i], rel=1e-6)
        assert found.value == pytest.approx(cases["threshold"][i], rel=1e-6)


@pytest.mark.parametrize(
    ("df", "resels"), [(2, [1, 20, 100, 150]), (3, [1, 20, 100, 150]), (30, [1] + [np.nan] * 3)]
)
def test_bonferroni_stands_in_when_the_random_field_has_no_answer(df, resels):
    found = fwe_threshold(df, resels, 5000)
    assert found.random_field == np.inf
    assert found.value == pytest.approx(stats.t.isf(0.05 / 5000, df))


def test_resels_of_a_box_are_its_sides_faces_and_volume():
    inside = np.zeros((12, 12, 12), bool)
    inside[1:6, 1:8, 2:11] = True
    a, b, c = 4 / 2, 6 / 4, 8 / 1
    expected = [1, a + b + c, a * b + a * c + b * c, a * b * c]
    assert count_resels(inside, [2, 4, 1]) == pytest.approx(expected)


def test_smoothness_recovers_the_kernel():
    fwhm = np.array([3.0, 4.0, 5.0])
    noise = np.random.default_rng(0).normal(size=(80, 20, 20, 20))
    maps = ndimage.gaussian_filter(noise, [0, *(fwhm / np.sqrt(8 * np.log(2)))], mode="wrap")
    inside = np.pad(np.ones((18, 18, 18), bool), 1)
    residuals = stats.zscore(maps[:, inside], ddof=1)[smoothness_images(80)]
    assert estimate_fwhm(residuals, inside, n_images=80, df=79) == pytest.approx(fwhm, rel=0.08)


def test_a_mask_one_voxel_thick_has_no_smoothness():
    inside = np.zeros((6, 6, 6), bool)
    inside[:, :, 2] = True
    residuals = np.random.default_rng(0).normal(size=(10, 36))
    assert np.isnan(estimate_fwhm(residuals, inside, n_images=10, df=9)).all()


def test_at_most_64_images_are_read_from_first_to_last():
    assert smoothness_images(24).tolist() == list(range(24))
    chosen = smoothness_images(106)
    assert (len(set(chosen)), chosen[0], chosen[1], chosen[-1]) == (64, 0, 2, 105)
