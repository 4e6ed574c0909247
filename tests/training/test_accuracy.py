"""Intervals from the other folds, scaling by scan, and the strong baselines."""

import re
from dataclasses import replace

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy.ndimage import gaussian_filter
from sklearn import decomposition, linear_model
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, WhiteKernel

from hippoage.baselines import GaussianProcess, Ridge
from hippoage.data import cache_volumes, read_cohort
from hippoage.data.preparation import fit_preparation
from hippoage.training import Recipe, cross_validate, open_run, predict
from hippoage.training.crossval import train_stages
from hippoage.training.plan import load_plan
from hippoage.training.results import assemble

CALIBRATED = ["lower", "upper", "corrected_age"]


def write_cohort(folder, images, ages):
    """`images` has each channel's (scans, x, y, z)."""
    folder.mkdir()
    table = pd.DataFrame({"participant_id": [f"{folder.name}{i}" for i in range(len(ages))], "age": ages})
    for name, scans in images.items():
        table[f"image_{name}"] = [f"{name}{index}.nii" for index in range(len(ages))]
        for file, scan in zip(table[f"image_{name}"], scans, strict=True):
            nib.save(nib.Nifti1Image(scan.astype("f4"), np.diag([4.0, 4, 4, 1])), folder / file)
    table.to_csv(folder / "participants.tsv", sep="\t", index=False)
    return folder / "participants.tsv"


@pytest.mark.parametrize("split_by", ["family", "site"])
def test_neither_ones_own_error_nor_a_twins_sets_the_interval(small_cohort, split_by, tmp_path):
    table = small_cohort(tmp_path / "data", 60, twins=True)
    rows = pd.read_csv(table, sep="\t")
    rows.assign(site=["b", *(rows.index[1:] // 20).map("abc".__getitem__)]).to_csv(
        table, sep="\t", index=False
    )
    plan = load_plan(table, Recipe(model=Ridge(penalty=1), folds=3, split_by=split_by))
    trained = train_stages(plan)

    def first_person_when_wrong(wrong):
        changed = {
            one.name: replace(
                its := trained[one.name], predicted=its.predicted + 30 * np.isin(one.roles.test, wrong)
            )
            for one in plan.stages()
        }
        run = assemble(plan, changed)
        return run.bundle.folds[run.predictions.fold[0]].calibration

    usual = first_person_when_wrong([])
    assert usual.band and first_person_when_wrong([0, 1]) == usual
    assert first_person_when_wrong(range(2, 60, 4)) != usual


def test_a_saved_model_gives_new_people_intervals_that_cover(ageing, small_cohort, tmp_path):
    run = cross_validate(ageing, Recipe(model=Ridge(penalty=1), folds=3))
    run.save(tmp_path / "run")
    assert "calibration" not in run.roles.to_numpy()
    again = predict(tmp_path / "run" / "model", ageing).table
    np.testing.assert_allclose(again[CALIBRATED], run.predictions[CALIBRATED], atol=1e-4)
    new = predict(tmp_path / "run" / "model", small_cohort(tmp_path / "new", 60, seed=7, prefix="new"))
    assert new.metrics["coverage"] > 0.8 and new.metrics["interval_width"] < 8 * new.metrics["mae"]


def test_only_images_in_arbitrary_units_are_scaled_by_scan(tmp_path):
    noise = np.random.default_rng(0).normal(size=(4, 12, 12, 12))
    tissue = np.clip(noise, 0, 1)
    scaled = {"raw": 600 + 100 * noise, "T1w": 0.5 + 0.1 * noise, "normalised": 1 + 0.1 * noise}
    kept = {
        "r": np.tanh(noise),
        "z": 1 + noise,
        "seg": tissue,
        "modulated": 2 * tissue,
        "bytes": 255 * tissue,
    }
    kept |= {"dense": 0.5 + 0.09 * noise, "jacobian": 1 + 0.2 * noise, "t1_gm": 1 + 0.15 * noise}
    volumes = cache_volumes(read_cohort(write_cohort(tmp_path / "data", scaled | kept, [20, 30, 40, 50])))
    levels = fit_preparation(volumes, np.arange(4), crop=True, scale=True, by_scan="auto").levels
    found = {name.lower() for name, level in zip(volumes.channels, levels, strict=True) if level}
    assert found == {name.lower() for name in scaled}


def test_a_darker_scan_gets_the_same_age_from_the_saved_model(cli, tmp_path):
    rng = np.random.default_rng(0)
    ages, scans = rng.uniform(20, 80, 34).round(1), rng.normal(500, 20, (34, 10, 10, 10))
    scans[:, :4] -= 2 * ages[:, None, None, None]
    table = write_cohort(tmp_path / "old", {"anat": scans[:30]}, ages[:30])
    new = [write_cohort(tmp_path / f"x{gain}", {"anat": gain * scans[30:]}, ages[30:]) for gain in (1, 0.9)]
    for choice, least, most in (("auto", 0, 1e-3), ("false", 5, np.inf)):
        run = tmp_path / choice
        result = cli("train", f"data.table={table}", "model=ridge", f"scale_scans={choice}", f"output={run}")
        assert ("scaled by its own brightness" in result.text) == (choice == "auto")
        usual, darker = (predict(run, each).table.predicted_age for each in new)
        assert least <= (usual - darker).abs().max() < most


@pytest.mark.parametrize(("name", "scaled"), [("ixi", [False, True]), ("abide_hippocampus_fc", [])])
def test_real_images_are_told_apart_without_their_names(shared, name, scaled):
    cohort = read_cohort(shared / "data" / name / "participants.tsv").subset(np.arange(5))
    volumes = replace(cache_volumes(cohort), channels=("a", "b"))
    steps = fit_preparation(volumes, np.arange(5), crop=True, scale=True, by_scan="auto")
    assert list(map(bool, steps.levels)) == scaled


def first_fold(run, scans, fwhm_mm):
    """The training and held-out rows of fold 0, and the scans smoothed by SciPy."""
    sigma, test = fwhm_mm / 4 / np.sqrt(8 * np.log(2)), (run.predictions.fold == 0).to_numpy(dtype=bool)
    return ~test, test, gaussian_filter(scans, (0, sigma, sigma, sigma)).reshape(len(scans), -1)


@pytest.mark.parametrize(("pattern", "best_mm"), [("broad", 20), ("checkered", 0)])
def test_ridge_smooths_where_that_helps_and_then_equals_scikit_learn(pattern, best_mm, tmp_path):
    rng = np.random.default_rng(0)
    ages, sign = rng.uniform(20, 80, 60).round(1), (-1) ** np.indices((12, 10, 8)).sum(axis=0)
    scans = (
        rng.normal(size=(60, 12, 10, 8)) + np.multiply.outer(ages - 50, sign ** (2 - (best_mm == 0))) / 100
    )
    table = write_cohort(tmp_path / pattern, {"z": scans}, ages)
    tuned, fixed, other, plain = (
        cross_validate(table, Recipe(model=Ridge(**keys), folds=2))
        for keys in ({}, {"fwhm_mm": best_mm}, {"fwhm_mm": 20 - best_mm}, {"fwhm_mm": 12, "penalty": 0.5})
    )
    assert tuned.metrics["mae"] < min(1.1 * fixed.metrics["mae"], 0.8 * other.metrics["mae"])
    train, test, maps = first_fold(plain, scans, 12)
    peer = linear_model.Ridge(0.5 * maps[train].var(axis=0).sum()).fit(maps[train], ages[train])
    np.testing.assert_allclose(plain.predictions.predicted_age[test], peer.predict(maps[test]), atol=0.01)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_the_gaussian_process_equals_scikit_learns_and_follows_a_curve(cli, tmp_path):
    rng = np.random.default_rng(0)
    ages, patterns = rng.uniform(20, 80, 60).round(1), rng.normal(size=(2, 8, 7, 6))
    arc = np.column_stack([np.cos(ages / 12), np.sin(ages / 12)])
    scans = np.tensordot(arc, patterns, 1) + rng.normal(0, 0.5, (60, 8, 7, 6))
    table = write_cohort(tmp_path / "data", {"z": scans}, ages)
    run = cross_validate(table, Recipe(model=GaussianProcess(), folds=2))
    train, test, maps = first_fold(run, scans, 4)
    scores = decomposition.PCA(0.8).fit(maps[train]).transform(maps)
    scores /= np.sqrt(scores[train].var(axis=0).sum())
    kernel = ConstantKernel(3) * RBF(3) + WhiteKernel(0.3, (1e-3, 10))
    peer = GaussianProcessRegressor(kernel, normalize_y=True).fit(scores[train], ages[train])
    np.testing.assert_allclose(run.predictions.predicted_age[test], peer.predict(scores[test]), atol=0.05)
    run.save(tmp_path / "run")
    np.testing.assert_allclose(
        predict(tmp_path / "run", table).table.predicted_age, run.predictions.predicted_age
    )
    assert (
        cli(
            "compare", f"data.table={table}", "methods=[ridge,gp]", "folds=2", f"output={tmp_path / 'c'}"
        ).code
        == 0
    )
    errors = pd.read_csv(tmp_path / "c" / "comparison.tsv", sep="\t", index_col="method")["mae"]
    assert errors["gp"] == pytest.approx(run.metrics["mae"], abs=1e-3) and errors["gp"] < errors["ridge"] / 2


def test_without_validation_everybody_is_fitted_and_the_time_is_told_first(cli, ageing, tmp_path):
    keys = "model=light", "validation=0", "folds=2", "trainer.max_epochs=2"
    result = cli("train", f"data.table={ageing}", *keys, f"output={tmp_path}")
    assert re.findall("Training will take|kept epoch 2 of 2\\.", result.text) == [
        "Training will take",
        *["kept epoch 2 of 2."] * 2,
    ]
    run = open_run(tmp_path)
    assert set(run.roles.fold_0) == {"fit", "test"} and run.predictions.lower.notna().all()
    assert (
        "nobody"
        in cli("train", f"data.table={ageing}", *keys, "trainer.patience=1", f"output={tmp_path}-2").text
    )
