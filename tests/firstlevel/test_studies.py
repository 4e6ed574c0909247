"""The commands on whole studies: BOLD simulated from real trials, and real BOLD."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from hippoage.simulate.encoding import simulate_encoding

TRUE_MODELS = ["GLM_TD_00x1", "GLM_TD_00x2", "GLM_TD_0x1", "GLM_TD_0x2", "GLM_1t-a", "GLM_2-nf"]


def table(path):
    return pd.read_csv(path, sep="\t", dtype={"comparison": str, "model": str})


def volume(path):
    return nib.load(path).get_fdata()


@pytest.fixture(scope="module")
def study(shared, tmp_path_factory):
    folder = shared / "data" / "fade_study"
    trials, counts = table(folder / "encoding_trials.tsv"), table(folder / "response_counts.tsv")[:48]
    events = [trials[trials["participant_id"] == person] for person in counts.pop("participant_id")]
    return simulate_encoding(
        tmp_path_factory.mktemp("study"), n=48, voxel_mm=14, events=events, counts=counts.to_dict("records")
    )


@pytest.mark.slow
def test_selection_recovers_each_regions_model_and_the_simplest_in_noise(study, cli, tmp_path):
    table(study)[:24:2].to_csv(young := study.with_name("young.tsv"), sep="\t", index=False)
    words = "comparisons=[1,2,3,4a,4b,5,6,7,8,9,10]", f"between=[{','.join(TRUE_MODELS)}]"
    result = cli("bms", f"data.table={young}", f"output={tmp_path}", "jobs=1", "extent=1", *words)
    assert result.code == 0, result.text
    assert "a noise model for each model" in result.text
    summary = table(tmp_path / "comparisons.tsv").set_index(["comparison", "model"])

    def share(comparison, model, region):
        selected = volume(tmp_path / "comparisons" / "all" / comparison / "selected.nii.gz")
        inside = volume(study.parent / "truth" / f"{region}.nii.gz") > 0
        return (selected[inside] == summary["label"][comparison, model]).mean()

    expected = [("chosen", model, model) for model in TRUE_MODELS] + [
        ("chosen", "GLM_TD_00x1", "noise"),
        ("1", "TD", "GLM_TD_0x2"),
        ("2", "0", "GLM_TD_0x1"),
        ("2", "00", "noise"),
        ("3", "x2", "GLM_TD_00x2"),
        ("3", "x1", "noise"),
        ("4a", "memory", "GLM_1t-a"),
        ("4a", "GLM_TD_0x1", "noise"),
        ("5", "1", "GLM_1t-a"),
        ("5", "2", "GLM_2-nf"),
        ("7", "GLM_2-nf", "GLM_2-nf"),
    ]
    assert {case: share(*case) for case in expected if share(*case) < 0.8} == {}

    lacking = (table(young).filter(like="old_") == 0).any(axis=1)
    reported = table(tmp_path / "not_estimable.tsv").query("model == 'GLM_5'")
    assert list(reported["participant_id"]) == list(table(young)["participant_id"][lacking])
    assert set(table(tmp_path / "tests.tsv")["n_left_out"]) == {lacking.sum()} != {0}
    assert set(summary["n_people"]) == {12}

    maps = table(tmp_path / "evidence.tsv").query("participant_id == 'sub-E0001'").set_index("model")["image"]
    evidence = {name: volume(tmp_path / path) for name, path in maps.items()}
    weights = {"1": 1 / 12, "2": 1 / 6}
    odds = [weights[m[4]] * np.exp(evidence[m] - evidence["GLM_TD_0x1"]) for m in maps.index[8:17]]
    np.testing.assert_allclose(evidence["GLM_TD_0x1_vs_memory"], -np.log(sum(odds)), atol=1e-3)


@pytest.mark.slow
def test_glm_then_fade_finds_the_planted_loss_in_the_old_and_rann_reads_the_table(study, cli, tmp_path):
    result = cli("glm", f"data.table={study}", "model=GLM_1t-a", f"output={tmp_path / 'glm'}", "jobs=1")
    assert result.code == 0, result.text
    contrasts = tmp_path / "glm" / "participants.tsv"
    maps, region = table(contrasts), volume(study.parent / "truth" / "GLM_1t-a.nii.gz") > 0
    maps["effect"] = [volume(contrasts.parent / path)[region].mean() for path in maps["image"]]
    planted = pd.DataFrame({"older": [0.6 * 1.1, 0.6 * 1.2], "young": [1.1, 1.2]}, ["memory", "novelty"])
    np.testing.assert_allclose(maps.pivot_table("effect", "contrast", "age_group"), planted, rtol=0.1)

    result = cli("fade", f"data.table={contrasts}", f"output={tmp_path / 'fade'}")
    assert result.code == 0, result.text
    for _, scores in table(tmp_path / "fade" / "scores.tsv").groupby("contrast"):
        young, older = scores[scores["age"] < 50], scores[scores["age"] >= 60]
        assert stats.ttest_ind(young["fade"], older["fade"], alternative="less").pvalue < 1e-3
        assert stats.ttest_ind(young["same"], older["same"], alternative="greater").pvalue < 1e-3

    result = cli(
        "rann",
        f"data.table={contrasts}",
        f"output={tmp_path / 'rann'}",
        "bootstraps=10",
        "draws=20",
        "decade_draws=0",
    )
    assert result.code == 0, result.text


@pytest.fixture(scope="module")
def haxby(shared, tmp_path_factory):
    """A table that names no events, which BIDS file names supply."""
    folder = shared / "data" / "haxby_bold"
    runs = {
        "bold": sorted(folder.glob("*1slice*_bold.nii.gz")),
        "motion": sorted(folder.glob("*_motion.txt")),
    }
    path = tmp_path_factory.mktemp("haxby") / "runs.tsv"
    pd.DataFrame({"participant_id": "01", **runs}).to_csv(path, sep="\t", index=False)
    return path


@pytest.fixture(scope="module")
def nilearn_fit(shared, haxby):
    from nilearn.glm.first_level import FirstLevelModel

    folder, runs = shared / "data" / "haxby_bold", table(haxby)
    model = FirstLevelModel(
        2.5, 0.5, "spm", high_pass=1 / 128, mask_img=folder / "masks" / "1slice_mask.nii.gz"
    )
    events = [table(path) for path in sorted(folder.glob("*_events.tsv"))]
    return model.fit(list(runs["bold"]), events, [np.loadtxt(path) for path in runs["motion"]])


@pytest.mark.filterwarnings("ignore")
def test_face_minus_house_agrees_with_nilearn(haxby, nilearn_fit, cli, tmp_path):
    result = cli("glm", f"data.table={haxby}", "contrasts.faces=face - house", f"output={tmp_path}")
    assert result.code == 0, result.text
    ours = volume(tmp_path / table(tmp_path / "participants.tsv")["t_map"].item())
    theirs = nilearn_fit.compute_contrast("face - house", output_type="stat").get_fdata()
    both = np.isfinite(ours) & (theirs != 0)
    assert both.sum() > 400
    assert np.corrcoef(ours[both], theirs[both])[0, 1] > 0.95


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_categories_win_in_the_voxels_that_nilearn_finds_responsive(haxby, nilearn_fit, cli, tmp_path):
    result = cli("bms", f"data.table={haxby}", "models=trial_types", f"output={tmp_path}", "jobs=1")
    assert result.code == 0, result.text
    maps, categories = (
        tmp_path / "people" / "01" / "maps",
        np.eye(8, nilearn_fit.design_matrices_[0].shape[1]),
    )
    for rival, contrast in {"no_task": categories, "all_trials": np.diff(categories, axis=0)}.items():
        gain = volume(maps / "cvlme_by_trial_type.nii.gz") - volume(maps / f"cvlme_{rival}.nii.gz")
        z = nilearn_fit.compute_contrast(contrast, "F").get_fdata()
        responsive, silent = (np.isfinite(gain) & voxels for voxels in (z > 5, (z != 0) & (z < 1)))
        assert responsive.sum() > 20
        assert (gain[responsive] > 0).mean() > 0.9
        assert np.median(gain[silent]) < 0
