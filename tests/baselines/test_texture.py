"""Ridge on local texture: its features, its fit, and what it finds that a linear model cannot."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy import ndimage, stats
from sklearn.kernel_ridge import KernelRidge

import hippoage
from hippoage.baselines import TextureRidge
from hippoage.baselines.texture import fit_weighted
from hippoage.data import CohortDataModule
from hippoage.models.texture import Texture, in_box


def folds_of_tissue(folder, *, effect=1.0, unit=1.0, n=60):
    """Noise about a fixed mean. In a block it grows rougher with age, which no weighted sum of voxels can tell."""
    rng = np.random.default_rng(0)
    folder.mkdir()
    table = pd.DataFrame({"participant_id": range(n), "age": rng.uniform(20, 80, n).round(1)})
    table["image_gm"] = [f"{row}.nii" for row in table.index]
    for age, name in zip(table["age"], table["image_gm"], strict=True):
        noise = rng.normal(0, 1, (16, 13, 11))
        noise[2:10, 2:10, 2:9] *= 1 + effect * (age - 50) / 50
        nib.save(nib.Nifti1Image((unit * (8 + noise)).astype("f4"), np.diag([3.0, 4, 5, 1])), folder / name)
    table.to_csv(folder / "participants.tsv", sep="\t", index=False)
    return folder / "participants.tsv"


def test_cells_equal_scipys_filters_and_numpys_interpolation(small_cohort, tmp_path):
    rng, sample = np.random.default_rng(0), CohortDataModule(small_cohort(tmp_path, 20)).train.subset([0])
    kernels, biases = rng.normal(size=(17, 2, 3, 3, 3)), rng.normal(size=17)
    levels = np.array([[0.1, 0.3, 0.5], [0.0, 0.2, 0.4]])
    found, image = (
        Texture(kernels, biases, levels, np.array([1, 2, 1])).of(sample)[0],
        in_box(sample.matrix()[0], sample.mask),
    )
    responses = [
        np.maximum(
            0,
            bias + sum(ndimage.correlate(*pair, mode="constant") for pair in zip(image, kernel, strict=True)),
        )
        for kernel, bias in zip(kernels, biases, strict=True)
    ]
    shares = [
        np.interp(channel, its, one) for channel, its in zip(image, levels, strict=True) for one in np.eye(3)
    ]
    smooth = ndimage.gaussian_filter(
        [*responses, *shares], (0, 0.43, 0.86, 0.43), mode="constant", truncate=6
    )
    assert image.shape == (2, 12, 15, 12)
    np.testing.assert_allclose(found, smooth[:, :, ::2], rtol=1e-4, atol=1e-4)


def test_the_fit_is_kernel_ridge_on_features_scaled_by_their_evidence():
    rng = np.random.default_rng(0)
    age, cells = rng.uniform(20, 80, 50), rng.normal(3, 1, (50, 2, 4, 3, 3))
    cells[:, 0, :2] += age[:, None, None, None] / 20
    known, spread = cells[:40], cells[:40].std(axis=0)
    r = stats.pearsonr(known, age[:40, None, None, None, None], axis=0).statistic
    usual = np.sqrt((spread**2).mean(axis=(1, 2, 3), keepdims=True))
    scale = ndimage.gaussian_filter(r**2, (0, 1, 1, 1), mode="constant") / (spread + 0.2 * usual)
    features = ((cells - known.mean(axis=0)) * scale).reshape(50, -1)
    penalties = np.array([0.1, 3.0])
    weights, offsets = fit_weighted(known.astype("f4"), age[:40], penalties)
    for penalty, its, offset in zip(penalties, weights, offsets, strict=True):
        peer = KernelRidge(penalty * features[:40].var(axis=0).sum()).fit(
            features[:40], age[:40] - age[:40].mean()
        )
        ours = (cells[40:] * its).sum(axis=(1, 2, 3, 4)) + offset
        np.testing.assert_allclose(ours, peer.predict(features[40:]) + age[:40].mean(), atol=0.01)


@pytest.mark.slow
def test_it_finds_roughness_that_ridge_cannot_in_any_unit_and_is_stored(tmp_path):
    table = folds_of_tissue(tmp_path / "data")
    run = hippoage.train(table, tmp_path / "run", model="texture", folds=2)
    errors = hippoage.compare(table, methods=["ridge", "texture"], folds=2).errors.set_index("method")["mae"]
    assert errors["texture"] == pytest.approx(run.metrics["mae"], abs=1e-3)
    assert errors["texture"] < 3 and errors["ridge"] > 12
    ages = run.predictions["predicted_age"]
    np.testing.assert_allclose(hippoage.predict(tmp_path / "run", table).predictions["predicted_age"], ages)
    larger = hippoage.train(folds_of_tissue(tmp_path / "larger", unit=1000), model=TextureRidge(), folds=2)
    np.testing.assert_allclose(larger.predictions["predicted_age"], ages, atol=0.01)


def test_on_noise_it_stays_near_the_mean(tmp_path):
    run = hippoage.train(folds_of_tissue(tmp_path / "data", effect=0), model="texture", folds=2)
    assert run.metrics["mae"] == pytest.approx(run.metrics["baseline_mae"], rel=0.05)
