"""`glm` and `bms` on a few tiny runs: what they write, what they skip, and what they refuse."""

import gzip
import json
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn.glm.first_level import compute_regressor
from numpy.testing import assert_allclose
from scipy import signal
from statsmodels.regression.linear_model import OLS

from hippoage.errors import InputError
from hippoage.firstlevel import comparisons, cv_log_evidence, participant, select_models
from hippoage.firstlevel.evidence_store import open_evidence
from hippoage.firstlevel.regressors import task_regressor
from hippoage.io.motion import MOTION
from hippoage.report.page import Page

LAS = np.diag([-3.0, 3, 3, 1])
EVENTS = pd.DataFrame({"onset": 4 + 8.0 * np.arange(16), "duration": 3.0, "trial_type": list("abbabaab" * 2)})
RESPONSE = task_regressor(
    EVENTS.query("trial_type == 'a'")["onset"].to_numpy(), np.full(8, 3.0), np.ones(8), n_volumes=70, tr_s=2.0
)


@pytest.fixture(autouse=True)
def undrawn(monkeypatch):
    """Figures are most of a tiny run's time, and the whole studies draw them."""
    monkeypatch.setattr(Page, "figure", lambda *_, **__: None)
    monkeypatch.setattr(Page, "brain", lambda *_, **__: None)


class Study:
    """Runs in which the first slab of voxels responds to `a` by 5% of the mean."""

    def __init__(self, folder, cli):
        self.folder, self.cli, self.rows, self.output = folder, cli, [], folder / "out"

    def add(self, person, events=EVENTS, level=1000, affine=LAS, change=None, **cells):
        rng, stem = np.random.default_rng(len(self.rows)), self.folder / f"run-{len(self.rows) + 1}"
        bold = level * (1 + 0.005 * rng.normal(size=(5, 4, 3, 70)))
        bold[0] += 0.05 * level * RESPONSE
        image = nib.Nifti1Image((change(bold) if change else bold).astype(np.float32), affine)
        image.header.set_zooms((3, 3, 3, 2))
        image.header.set_xyzt_units("mm", "sec")
        files = {"bold": f"{stem}.nii", "events": f"{stem}.tsv", "motion": f"{stem}.txt"}
        nib.save(image, files["bold"])
        events.to_csv(files["events"], sep="\t", index=False, na_rep="n/a")
        np.savetxt(files["motion"], rng.normal(0, 0.01, (70, 6)))
        self.rows.append({"participant_id": person, **files, **cells})
        return self

    def run(self, command, *words, code=0):
        pd.DataFrame(self.rows).to_csv(self.folder / "runs.tsv", sep="\t", index=False)
        result = self.cli(
            command, f"data.table={self.folder / 'runs.tsv'}", f"output={self.output}", "jobs=1", *words
        )
        assert result.code == code, result.text
        return result.text

    def table(self, name):
        return pd.read_csv(self.output / name, sep="\t", dtype={"participant_id": str})

    def volume(self, name):
        return nib.load(self.output / name).get_fdata()


@pytest.fixture
def study(tmp_path, cli):
    return Study(tmp_path, cli)


@pytest.fixture
def readings(monkeypatch):
    opened, real = [], participant.open_bold
    monkeypatch.setattr(participant, "open_bold", lambda path: opened.append(path.name) or real(path))
    return opened


def test_glm_needs_no_model_and_gives_per_cent_of_the_mean_on_the_inputs_grid(study):
    study.add("007", age=30, run=1).add("007", level=50, age=30, run=2).add("../8", age=70, run=1).run("glm")
    maps = study.table("participants.tsv")
    assert list(maps) == ["participant_id", "contrast", "image", "t_map", "age"]
    assert list(maps["participant_id"] + maps["contrast"]) == ["007a", "007b", "../8a", "../8b"]
    for path in maps.query("contrast == 'a'")["image"]:
        assert (study.output / path).resolve().is_relative_to(study.output / "maps")
        assert_allclose(nib.load(study.output / path).affine, LAS)
        assert_allclose(study.volume(path).mean(axis=(1, 2)), [5, 0, 0, 0, 0], atol=0.4)
    assert "overwrite=true" in study.run("glm", code=2)


def test_runs_stored_in_other_orientations_are_fitted_together(study):
    mirrored = np.array([[3.0, 0, 0, -12], [0, 3, 0, 0], [0, 0, 3, 0], [0, 0, 0, 1]])
    study.add("1").add("1", affine=mirrored, change=lambda bold: bold[::-1]).run("glm", "contrasts=[a-b]")
    assert_allclose(study.volume("maps/1/con_a-b.nii.gz").mean(axis=(1, 2)), [5, 0, 0, 0, 0], atol=0.4)


def test_dim_constant_and_broken_voxels_of_any_run_are_nan(study):
    def spoil(bold):
        bold[1, 0, 0, 9], bold[2, 0, 0], bold[3, 0, 0, 40] = 700, 1000, np.nan
        return bold

    study.add("1").add("1", change=spoil).run("glm")
    assert np.argwhere(np.isnan(study.volume("maps/1/t_a.nii.gz"))).tolist() == [[x, 0, 0] for x in (1, 2, 3)]


def test_sessions_and_tasks_stay_apart_with_one_row_a_contrast(study):
    other = EVENTS.assign(trial_type=EVENTS["trial_type"].map({"a": "x", "b": "y"}))
    study.add("1", task="one", session_id="s1").add("1", task="one", session_id="s2")
    study.add("1", other, task="two", session_id="s1").run("glm")
    maps = study.table("participants.tsv")
    assert list(maps["contrast"]) == ["one_a", "one_b", "one_a", "one_b", "two_x", "two_y"]
    assert maps["image"].is_unique
    assert "task" not in maps
    study.output = study.folder / "bms"
    assert "count as several people" in study.run("bms", code=2)


def test_named_confounds_join_the_motion_and_take_away_their_signal(study):
    study.add("1")
    motion = np.loadtxt(study.rows[0].pop("motion"))
    confounds = pd.DataFrame(
        motion, columns=[f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]
    )
    confounds.assign(csf=[np.nan, *RESPONSE[1:] ** 2], unused=1.0).to_csv(
        study.folder / "c.tsv", sep="\t", index=False, na_rep="n/a"
    )
    study.rows[0]["confounds"] = "c.tsv"
    study.run("glm", "confounds=[cs*]", "betas=true")
    design = study.table("maps/1/design_run-1.tsv").to_numpy()
    assert design.shape == (70, 10)
    assert_allclose(design[:, 2:8], motion - motion.mean(axis=0), atol=1e-9)
    assert np.corrcoef(design[1:, 8], RESPONSE[1:] ** 2)[0, 1] == pytest.approx(1)
    assert_allclose(study.volume("maps/1/beta_run-1.nii.gz")[..., 0], study.volume("maps/1/con_a.nii.gz"))


@pytest.mark.parametrize("command", ["glm", "bms"])
def test_late_onsets_and_short_motion_files_name_their_runs_at_once(study, command):
    study.add("1").add("1", EVENTS.assign(onset=EVENTS["onset"] + 16)).add("2")
    np.savetxt(study.rows[2]["motion"], np.zeros((69, 6)))
    late, short = study.run(command, code=2).splitlines()
    assert all(text in late for text in ("run-2.nii", "run-2.tsv, row 17", "onset is 140", "beyond the end"))
    assert all(text in short for text in ("run-3.nii", "69 rows", "70 frames"))
    assert not study.output.exists()


def test_a_contrast_that_a_run_cannot_estimate_names_it_or_is_skipped_on_request(study):
    only_a = EVENTS.query("trial_type == 'a'")
    study.add("1").add("1", only_a).add("2", only_a)
    first, second = study.run("glm", "contrasts.d=a - b", code=2).splitlines()
    assert "run-2.nii: contrast d cannot be estimated (b has no trials)" in first
    assert "run-3.nii" in second
    assert "has no column c" in study.run("glm", "contrasts.d=a - c", code=2)
    assert "left out" in study.run("glm", "contrasts.d=a - b", "not_estimable=skip")
    assert list(study.table("participants.tsv")["participant_id"]) == ["1"]
    assert study.volume("maps/1/con_d.nii.gz")[0].mean() == pytest.approx(5, abs=0.4)


def test_centred_runs_are_refused_until_scaling_is_off(study):
    study.add("1", change=lambda bold: bold - bold.mean(axis=-1, keepdims=True))
    assert "scale=false" in study.run("glm", code=2)
    assert "scale=false" in study.run("glm", "mask_threshold=null", code=2)
    study.run("glm", "scale=false", "mask_threshold=null")
    assert study.volume("maps/1/con_a.nii.gz")[0].mean() == pytest.approx(50, abs=4)


def test_bms_equals_the_library_calls_with_a_users_models_and_unequal_masks(study, monkeypatch):
    def dim(bold):
        bold[2, 1] /= 2
        return bold

    (study.folder / "m.yaml").write_text(
        "models:\n  one: {regressors: {a: {where: {trial_type: a}}}}\n  none: {regressors: {}}"
    )
    monkeypatch.setattr(comparisons, "_CHUNK_VALUES", 1)
    monkeypatch.setattr(comparisons, "_MIN_VOXELS", 7)
    study.add("1").add("2", change=dim).add("3")
    plain = "scale=false", "high_pass_s=null", "serial_correlation=false", "strict=true", "discard=4"
    study.run("bms", f"models={study.folder / 'm.yaml'}", *plain)
    evidence = []
    for row in study.rows:
        y = nib.load(row["bold"]).get_fdata().reshape(-1, 70).T
        x = np.column_stack([RESPONSE, np.loadtxt(row["motion"]), np.ones(70)])
        evidence.append([cv_log_evidence(y, columns, strict=True, discard=4) for columns in (x, x[:, 1:])])
    assert_allclose(study.volume("people/3/maps/cvlme_one.nii.gz").ravel(), evidence[2][0], atol=1e-3)
    expected = select_models(evidence).exceedance[0].reshape(5, 4, 3)
    expected[2, 1] = np.nan
    assert_allclose(study.volume("comparisons/all/all/exceedance_one.nii.gz"), expected, atol=1e-3)


def test_run_means_are_filtered_out_unless_the_stacked_model_of_macs_is_asked_for(study):
    study.add("1").add("1", level=1020)
    y = [nib.load(row["bold"]).get_fdata().reshape(-1, 70).T for row in study.rows]
    x = np.column_stack(
        [
            np.vstack([signal.detrend(np.loadtxt(r["motion"]), 0, "constant") for r in study.rows]),
            np.ones(140),
        ]
    )
    plain = "scale=false", "high_pass_s=null", "serial_correlation=false", "overwrite=true"
    for centre in (False, True):
        study.run("bms", f"centre_runs={centre}", *plain)
        series, design = np.vstack([run - centre * run.mean(axis=0) for run in y]), x[:, :6] if centre else x
        expected = cv_log_evidence(series, design, runs=np.arange(140) // 70)
        assert_allclose(study.volume("people/1/maps/cvlme_no_task.nii.gz").ravel(), expected, atol=1e-3)


def test_bms_reads_each_run_once_and_a_rerun_only_what_changed(study, readings):
    study.add("1").add("1").add("2").add("3").run("bms")
    assert readings == ["run-1.nii", "run-2.nii", "run-3.nii", "run-4.nii"]
    first = study.table("comparisons.tsv")
    assert "Skipping 3 of 3" in study.run("bms")
    assert study.table("comparisons.tsv").equals(first)
    EVENTS[1:].to_csv(study.rows[2]["events"], sep="\t", index=False)
    (study.output / "people" / "3" / "evidence.npy").write_bytes(b"")
    study.add("4").run("bms")
    assert readings[4:] == ["run-3.nii", "run-4.nii", "run-5.nii"]


def test_bms_never_mixes_default_and_strict_evidence(study):
    study.add("1").add("2").run("bms")
    record = (study.output / "run.json").read_text()
    assert "strict=false (now true)" in study.run("bms", "strict=true", code=2)
    assert (study.output / "run.json").read_text() == record
    assert "Skipping" not in study.run("bms", "strict=true", "overwrite=true")


def test_a_damaged_run_costs_nobody_elses_work(study, readings):
    row = study.add("1").add("2").add("3").rows[1]
    whole = gzip.compress(Path(row["bold"]).read_bytes())
    bold = row["bold"] = study.folder / "run-2.nii.gz"
    bold.write_bytes(whole[:5000])
    assert "run-2.nii.gz: is truncated" in study.run("bms", code=1)
    assert list(study.table("excluded.tsv")["participant_id"]) == ["2"]
    assert set(study.table("evidence.tsv")["participant_id"]) == {"1", "3"}
    assert set(study.table("comparisons.tsv")[["n_people", "n_left_out"]].itertuples(index=False)) == {(2, 1)}
    bold.write_bytes(whole)
    study.run("bms")
    assert readings[3:] == ["run-2.nii.gz"]
    assert study.table("excluded.tsv").empty
    assert set(study.table("comparisons.tsv")["n_people"]) == {3}
    bold.write_bytes(whole[:5000])
    study.rows, study.output = [row], study.folder / "alone"
    assert "is truncated" in study.run("bms", code=2)


@pytest.mark.slow
def test_parallel_people_give_the_same_maps_and_groups_leave_out_the_inestimable(study):
    study.add("1", age=20).add("2", age=70).add("3", EVENTS.query("trial_type == 'a'"), age=75).add(
        "4", age=50
    )
    assert "by_trial_type for 1 of 4" in study.run("bms", "split_age=50")
    assert study.table("not_estimable.tsv").to_numpy().tolist() == [["3", "by_trial_type", "b has no trials"]]
    serial = study.table("comparisons.tsv")
    assert set(zip(serial["group"], serial["n_people"], serial["n_left_out"], strict=True)) == {
        ("young", 1, 0),
        ("older", 2, 1),
    }
    study.run("bms", "split_age=50", "jobs=2", "overwrite=true")
    pd.testing.assert_frame_equal(study.table("comparisons.tsv"), serial)


def test_a_damaged_run_costs_glm_one_person(study):
    row = study.add("1").add("2").add("3").rows[1]
    whole = gzip.compress(Path(row["bold"]).read_bytes())
    row["bold"] = study.folder / "run-2.nii.gz"
    row["bold"].write_bytes(whole[:5000])
    assert "run-2.nii.gz: is truncated" in study.run("glm", "contrasts=[a]", code=1)
    maps, excluded = study.table("participants.tsv"), study.table("excluded.tsv")
    assert list(maps["participant_id"] + maps["image"]) == ["1maps/1/con_a.nii.gz", "3maps/3/con_a.nii.gz"]
    assert list(excluded["participant_id"]) == ["2"]
    assert "truncated" in excluded["reason"][0]


def test_bms_replaces_no_other_study_comparison_or_group_unasked(study):
    study.add("1", site="x").add("2", site="y").run(
        "bms", "comparisons=[task]", "between=[no_task,all_trials]"
    )
    study.rows[0]["bold"] = shutil.copy(study.rows[0]["bold"], study.folder / "repaired.nii")
    same = "comparisons=[task,trial_types]", "between=[no_task,all_trials]"
    study.run("bms", *same)
    record = (study.output / "run.json").read_text()
    assert '"all/trial_types"' in study.run("bms", "comparisons=[task]", same[1], code=2)
    assert '"all/chosen"' in study.run("bms", same[0], "between=[no_task,by_trial_type]", code=2)
    assert "would delete" in study.run("bms", *same, "group=site", code=2)
    del study.add("1").add("2").rows[:2]
    assert "a study of other runs" in study.run("bms", *same, code=2)
    assert (study.output / "run.json").read_text() == record
    study.run("bms", "overwrite=true")


def test_by_default_a_strong_response_does_not_select_the_largest_model_in_silent_voxels(study):
    blocks = pd.DataFrame({"onset": 4 + 22.0 * np.arange(6), "duration": 12.0, "trial_type": list("ababab")})
    response = task_regressor(
        blocks["onset"].to_numpy()[::2], np.full(3, 12.0), np.ones(3), n_volumes=70, tr_s=2.0
    )

    def in_blocks(bold):
        bold[0] += 20 * response - 50 * RESPONSE
        return bold

    for person in "123":
        study.add(person, blocks, change=in_blocks)
    assert "one noise model for all" in study.run("bms", "extent=1")
    largest = study.volume("comparisons/all/task/selected.nii.gz") == 1
    assert largest[0].all()
    assert len(set(open_evidence(study.output / "people" / "1").lag_one.values())) == 1
    assert largest[1:].mean() < 0.1
    study.run("bms", "extent=1", "shared_noise=false", "overwrite=true")
    assert (study.volume("comparisons/all/task/selected.nii.gz") == 1)[1:].mean() > 0.2


def test_models_too_many_for_one_noise_model_each_get_their_own_with_a_note(study):
    onsets = 1 + 1.7 * np.arange(70)
    models = [f"  m{i}: {{regressors: {{t: {{where: {{trial_type: {i}}}}}}}}}" for i in range(70)]
    (study.folder / "m.yaml").write_text("\n".join(["models:", *models, "comparisons: {c: [m0, m1]}"]))
    study.add("1", pd.DataFrame({"onset": onsets, "duration": 1, "trial_type": range(70)}))
    words = f"models={study.folder / 'm.yaml'}", "person_maps=false"
    assert "each has its own noise model" in study.run("bms", *words)
    assert "too few" in study.run("bms", *words, "shared_noise=true", "overwrite=true", code=2)


def test_stored_evidence_of_format_1_opens_and_a_newer_format_is_refused(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[1] / "fixtures" / "evidence_v1", tmp_path / "person")
    assert open_evidence(folder).read(["large", "small"]).tolist() == [[-4, -5, -6], [-1, -2, -3]]
    record = json.loads((folder / "record.json").read_text())
    (folder / "record.json").write_text(json.dumps(record | {"format_version": 2}))
    with pytest.raises(InputError, match="newer hippoage"):
        open_evidence(folder)


def brightened(bold):
    return bold * np.append([1.6, 1.3, 1.1], np.ones(67))


def test_volumes_before_the_steady_state_are_left_out_and_the_onsets_keep_their_place(study):
    study.add("1", change=brightened).run("glm", "serial_correlation=false", "high_pass_s=null")
    assert study.table("qc.tsv")["frames_non_steady"].tolist() == [3]
    design = study.table("maps/1/design_run-1.tsv")
    assert_allclose(design["a"], RESPONSE[3:], atol=1e-9)
    series = nib.load(study.rows[0]["bold"]).get_fdata()[0, 0, 0, 3:]
    t = study.volume("maps/1/t_a.nii.gz")
    assert_allclose(t[0, 0, 0], OLS(series, design).fit().tvalues["a"], rtol=1e-4)
    study.run("glm", "drop_non_steady=false", "overwrite=true")
    assert study.volume("maps/1/t_a.nii.gz")[0].mean() < t[0].mean() / 3


def test_bms_leaves_out_the_volumes_that_fmriprep_flags(study):
    confounds = pd.DataFrame(np.random.default_rng(0).normal(0, 0.01, (70, 6)), columns=MOTION)
    confounds[["non_steady_state_outlier00", "non_steady_state_outlier01"]] = np.eye(70, 2)
    confounds.to_csv(study.folder / "c.tsv", sep="\t", index=False)
    study.add("1", confounds="c.tsv").add("2", change=brightened).run("bms")
    assert study.table("qc.tsv")["frames_non_steady"].tolist() == [2, 3]


@pytest.mark.parametrize("start_s", [0, 0.6, 1.9])
def test_the_design_is_sampled_at_the_time_to_which_slices_were_corrected(study, start_s):
    study.add("1")
    (study.folder / "run-1.json").write_text(json.dumps({"RepetitionTime": 2, "StartTime": start_s}))
    study.run("glm")
    onsets = EVENTS.query("trial_type == 'a'")["onset"]
    sampled = study.table("maps/1/design_run-1.tsv")["a"]
    times = start_s + 2.0 * np.arange(70)
    fits = {
        lag_s: np.corrcoef(
            sampled, compute_regressor([onsets, [3] * 8, [1] * 8], "spm", times + lag_s)[0][:, 0]
        )[0, 1]
        for lag_s in (-0.4, 0, 0.4)
    }
    assert fits[0] == max(fits.values()) > 0.999
    study.run("glm", "reference_bin=8", "overwrite=true")
    assert_allclose(study.table("maps/1/design_run-1.tsv")["a"], RESPONSE, atol=1e-9)


def test_a_probability_mask_is_cut_at_half_with_a_warning(study):
    chance = np.broadcast_to(np.array([1, 0.8, 0.5, 0.3, 0.01])[:, None, None], (5, 4, 3))
    nib.save(nib.Nifti1Image(chance, LAS), study.folder / "p.nii")
    assert "mask is not binary" in study.add("1", mask="p.nii").run("glm")
    assert study.table("qc.tsv")["n_voxels"].tolist() == [36]


@pytest.mark.parametrize("command", ["glm", "bms"])
@pytest.mark.parametrize("kept", [200, 350, 352, 9000, -1])
def test_a_truncated_uncompressed_run_is_refused_by_name(study, command, kept):
    path = Path(study.add("1").rows[0]["bold"])
    path.write_bytes(path.read_bytes()[:kept])
    assert f"{path}: is truncated" in study.run(command, code=2)


@pytest.mark.parametrize("name", ["record.json", "evidence.npy", "mask.nii.gz", "maps/cvlme_*", "maps/.*"])
def test_a_rerun_of_bms_repairs_a_truncated_file(study, name):
    study.add("1").add("2").run("bms")
    path = min(study.output.glob(f"people/2/{name}"))
    whole = path.read_bytes()
    path.write_bytes(whole[:-5])
    study.run("bms")
    assert path.read_bytes() == whole
