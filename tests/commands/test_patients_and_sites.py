import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

import hippoage
from hippoage import InputError
from hippoage.data.source import CohortSource
from hippoage.errors import Problems
from hippoage.models.bundle import load_bundle
from hippoage.simulate import simulate_fc
from hippoage.training import Pretraining, Recipe
from hippoage.training.plan import load_plan, read_scans

CONTROLS = {"column": "dx", "value": "HC"}
KEYS = {"model": "ridge", "folds": 3}


def clinic(small_cohort, folder, n, **keys):
    """Every third person is a patient, who is five years younger than their brain."""
    path = small_cohort(folder, n, **keys)
    rows, ill = pd.read_csv(path, sep="\t"), np.arange(n) % 3 == 0
    rows.assign(age=rows["age"] - 5 * ill, dx=np.where(ill, "AD", "HC")).to_csv(path, sep="\t", index=False)
    return path


@pytest.fixture(scope="module")
def table(small_cohort, tmp_path_factory):
    return clinic(small_cohort, tmp_path_factory.mktemp("clinic"), 90, twins=True)


@pytest.fixture(scope="module")
def run(table):
    return hippoage.train(table, table.parent / "run", controls=CONTROLS, **KEYS)


@pytest.fixture(scope="module")
def far(small_cohort, tmp_path_factory):
    """Another scanner: voxels of half the size, and values that are larger and shifted."""
    path = clinic(small_cohort, tmp_path_factory.mktemp("far"), 60, seed=1, prefix="far-")
    for file in path.parent.glob("*.nii"):
        values = np.kron(nib.load(file).get_fdata(), np.ones((2, 2, 2)))
        affine = nib.affines.from_matvec(2 * np.eye(3), [-1, -1, -1])
        nib.save(nib.Nifti1Image((1.6 * values + 0.2 * (values != 0)).astype("f4"), affine), file)
    return path


def test_only_controls_are_learnt_from_and_everybody_has_one_model(run):
    table, roles = run.predictions, run.roles.filter(like="fold_")
    ill = table["dx"] == "AD"
    assert set(roles[ill].to_numpy().ravel()) == {"test", "unused"}
    assert (table.groupby("family_id")["fold"].nunique() == 1).all() and table["z"].notna().all()
    assert run.metrics["mae"] == pytest.approx(table["gap"][~ill].abs().mean())


@pytest.mark.slow
def test_the_report_recovers_the_planted_years_and_where_they_lie(run, tmp_path):
    result = hippoage.evaluate(
        run, output=tmp_path, saliency={"checks": False, "methods": ["layercam_years"]}
    )
    effects = pd.read_csv(tmp_path / "group" / "group_effects.tsv", sep="\t").set_index("measure")
    assert list(effects.index) == ["gap", "corrected_gap", "z"]
    assert effects.loc["gap", "ageing_lower"] < 5 < effects.loc["gap", "ageing_upper"]
    assert result.findings[0].startswith("Brains look older in AD than in controls")
    np.testing.assert_allclose(result.predictions["z"], run.predictions["z"], atol=1e-3)
    assert "adapted_age" not in result.predictions and result.metrics["n"] == 60
    difference = nib.load(tmp_path / "group/layercam_years/AD_less_controls/effect.nii.gz").get_fdata()
    assert difference.sum() == pytest.approx(effects.loc["gap", "effect"], abs=0.05)
    assert difference[3:8, 4:10, 3:8].mean() > 3 * difference.mean()


@pytest.mark.slow
def test_a_new_scanner_is_warned_of_and_adapted_to(run, far, tmp_path, caplog):
    with pytest.raises(InputError, match="data.resample=true"):
        hippoage.predict(run, far, tmp_path / "refused")
    plain = hippoage.predict(run, far, tmp_path / "plain", data={"resample": True})
    assert "unlike the training data" in caplog.text and "give controls.column" in caplog.text
    assert "adapted_age" not in plain.predictions and plain.metrics["mae"] > 10
    result = hippoage.evaluate(
        run, far, tmp_path / "out", data={"resample": True}, controls=CONTROLS, saliency={"methods": []}
    )
    table, site = result.predictions, result.tables["adaptation"].iloc[0]
    np.testing.assert_array_equal(table["predicted_age"], plain.predictions["predicted_age"])
    assert "predicted far outside the trained range" in caplog.text
    assert site[["right_offset", "right_gain"]].tolist() == pytest.approx([0.2, 1.6], abs=0.15)
    errors = (table["adapted_age"] - table["age"])[table["dx"] == "HC"].abs()
    assert result.metrics["mae"] == pytest.approx(errors.mean()) and errors.mean() < run.metrics["mae"] + 0.5
    gap = result.tables["group_effects"].iloc[0]
    assert (
        gap["ageing_lower"] < 5 < gap["ageing_upper"] and result.tables["adaptation"]["controls"].item() == 40
    )


def test_new_patients_beside_the_training_controls_get_one_model_each(run, table, small_cohort, tmp_path):
    def whole(path):
        rows = pd.read_csv(path, sep="\t")
        return rows.assign(
            **{name: [path.parent / one for one in rows[name]] for name in rows.filter(like="image_")}
        )

    new = whole(clinic(small_cohort, tmp_path, 18, seed=2, prefix="new-")).query("dx == 'AD'")
    found = hippoage.predict(
        run, pd.concat([whole(table), new]), tmp_path / "out", controls=CONTROLS
    ).predictions
    assert sorted(found["fold"][90:]) == [0, 0, 1, 1, 2, 2] and "adapted_age" not in found
    np.testing.assert_allclose(found["z"][:90], run.predictions["z"], atol=1e-3)
    assert found["z"][90:].mean() > 0.5


def test_where_narrows_the_runs_own_people(run, tmp_path):
    result = hippoage.evaluate(
        run, output=tmp_path, data={"where": 'dx == "AD" and age > 60'}, saliency={"methods": []}
    )
    kept = run.predictions.query('dx == "AD" and age > 60')
    np.testing.assert_allclose(result.predictions["predicted_age"], kept["predicted_age"], atol=1e-3)
    assert len(pd.read_csv(tmp_path / "excluded.tsv", sep="\t")) == 90 - len(kept)


def test_a_model_that_learnt_from_patients_says_so(table, tmp_path, caplog):
    everybody = hippoage.train(table, tmp_path / "run", **KEYS)
    hippoage.predict(everybody, table, tmp_path / "out", controls=CONTROLS)
    assert "30 of 90 scans" in caplog.text and "the models learnt from them" in caplog.text
    assert json.loads((tmp_path / "out" / "metrics.json").read_text())["n"] == 60


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        (["controls.value=CH"], 'has dx "CH", so there are no controls. Its values are "AD", "HC"'),
        (["controls.value=HC", 'data.where=dx == "AD"'], "so there are no controls"),
        (["controls.value=HC", 'data.where=dx == "AD" or participant_id == "far-001"'], "but there are 1"),
    ],
)
def test_controls_that_are_misspelt_missing_or_too_few_are_refused(cli, run, far, tmp_path, keys, cause):
    words = [f"run={run.folder}", f"data.table={far}", "data.resample=true", f"output={tmp_path}"]
    result = cli("predict", *words, "controls.column=dx", *keys)
    assert result.code == 2 and cause in " ".join(result.text.split())
    assert not (tmp_path / "predictions.tsv").exists()


def test_runs_are_compared_on_their_controls(run, table, tmp_path):
    other = hippoage.train(table, tmp_path / "other", controls=CONTROLS, seed=1, split_seed=0, **KEYS)
    found = hippoage.compare(runs=[run, other], output=tmp_path / "out", data={"where": "age > 40"}).tables[
        "comparison"
    ]
    errors = [one.predictions.query("dx == 'HC' and age > 40")["gap"].abs().mean() for one in (run, other)]
    assert found["mae"].tolist() == pytest.approx(errors, abs=1e-3)


def test_resampling_reaches_what_a_network_is_pretrained_on(table, far):
    recipe = Recipe(folds=2, pretrain=Pretraining(table=far, where='dx == "HC"'))
    plan = load_plan(CohortSource(table=table, resample=True), recipe)
    assert (
        plan.start.scans.volumes.grid.matches(plan.scans.volumes.grid) and len(plan.start.scans.cohort) == 40
    )
    earlier = Path(__file__).parents[1] / "fixtures" / "run_v1"
    grid, problems = load_bundle(earlier).grid, Problems()
    source = CohortSource(table=simulate_fc(far.parent / "brains", n=12, voxel_mm=11), resample=True)
    scans = read_scans(source, Recipe(pretrain=Pretraining(run=earlier)), problems)
    assert scans.volumes.grid.matches(grid) and not problems.found


@pytest.mark.slow
def test_a_covariate_that_is_named_like_a_result_is_still_the_users(run, table, tmp_path):
    rows = pd.read_csv(table, sep="\t")
    own, rows["z"] = table.with_name("z.tsv"), np.random.default_rng(0).normal(size=len(rows))
    rows.to_csv(own, sep="\t", index=False)
    result = hippoage.evaluate(run, own, tmp_path, covariates=["z"], saliency={"methods": []})
    score = result.tables["clinical_scores"].iloc[0]
    assert score["score"] == "z_as_given" and abs(score["partial_r"]) < 0.6
