import json
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from hippoage.data import cache_volumes, read_cohort
from hippoage.models import load_bundle
from hippoage.training import open_run, predict

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture
def new(small_cohort, tmp_path):
    return small_cohort(tmp_path / "new", 6, seed=9, prefix="new-")


def edit_table(table, change):
    change(pd.read_csv(table, sep="\t")).to_csv(table, sep="\t", index=False)


def edit_images(table, change, affine=None):
    for path in table.parent.glob("*.nii"):
        image = nib.load(path, mmap=False)
        nib.save(
            nib.Nifti1Image(change(image.get_fdata(dtype="f4")), image.affine if affine is None else affine),
            path,
        )


def test_a_moved_model_gives_training_scans_their_held_out_prediction(cli, trained, ageing, read, tmp_path):
    shutil.copytree(trained / "model", tmp_path / "elsewhere")
    assert (
        cli(
            "predict", f"run={tmp_path / 'elsewhere'}", f"data.table={ageing}", f"output={tmp_path / 'out'}"
        ).code
        == 0
    )
    pd.testing.assert_frame_equal(read(tmp_path / "out"), read(trained), atol=1e-3)


def test_new_scans_get_the_mean_of_the_folds_and_need_no_age(cli, trained, new, read, tmp_path):
    volumes = cache_volumes(read_cohort(new))
    each = [member.model.predict(volumes, np.arange(6)) for member in load_bundle(trained).folds]
    edit_table(new, lambda rows: rows[["image_right", "participant_id", "image_left"]])
    result = cli("predict", f"run={trained}", f"data.table={new}", f"output={tmp_path / 'out'}")
    table = read(tmp_path / "out")
    assert result.code == 0 and "unlike" not in result.text
    np.testing.assert_allclose(table.predicted_age, np.mean(each, axis=0), atol=1e-4)
    assert table.fold.isna().all() and table.gap.isna().all() and table.corrected_age.notna().all()


def test_a_new_scan_of_a_trained_person_gets_their_fold_in_the_same_study(trained, new, read, caplog):
    edit_table(new, lambda rows: rows.assign(participant_id=rows.participant_id.str.replace("new", "sub")))
    assert (predict(trained, new).fold == -1).all() and "same_study=true" in caplog.text
    assert predict(trained, new, same_study=True).fold.tolist() == read(trained).fold[:6].tolist()


def test_pretraining_scans_are_flagged(trained, young, caplog):
    predict(trained, young)
    assert "41 of 41 scans" in caplog.text and "used in pretraining" in caplog.text


@pytest.mark.parametrize(
    ("change", "hint"),
    [
        (lambda r: np.arctanh(np.clip(1.15 * r, -0.99, 0.99)), "Fisher z"),
        (lambda r: r / 20, "another scale"),
        (lambda r: r[:, ::-1].copy(), "spatial pattern"),
    ],
)
def test_input_unlike_the_training_data_gets_a_warning(trained, new, change, hint, caplog):
    edit_images(new, change)
    predict(trained, new)
    assert hint in caplog.text


def test_ages_outside_the_trained_range_get_a_warning(trained, new, caplog):
    edit_table(new, lambda rows: rows.assign(age=[9, 50, 50, 50, 50, 95]))
    predict(trained, new)
    assert "2 of 6 scans" in caplog.text and "outside the trained range" in caplog.text


def test_another_voxel_size_and_other_channels_are_refused(cli, trained, new, tmp_path):
    edit_images(new, lambda r: r, np.diag([2.0, 2, 2, 1]))
    edit_table(new, lambda rows: rows.rename(columns={"image_left": "image_gm"}))
    result = cli("predict", f"run={trained}", f"data.table={new}", f"output={tmp_path / 'out'}")
    assert result.code == 2 and "another grid" in result.text and "channels gm, right" in result.text


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"format_version": 99}, "newer hippoage"),
        ({"architecture": {"name": "custom", "target": "planted.Net"}}, "trust=planted.Net"),
        ({"architecture": {"name": "planted.Net"}}, "no network called"),
        ({"channels": ["left"]}, "damaged"),
    ],
)
def test_a_strangers_manifest_runs_no_code(cli, trained, new, change, cause, tmp_path, monkeypatch):
    (tmp_path / "planted.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    monkeypatch.syspath_prepend(tmp_path)
    manifest = shutil.copytree(trained / "model", tmp_path / "model") / "manifest.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | change))
    result = cli("predict", f"run={manifest.parent}", f"data.table={new}", f"output={tmp_path / 'out'}")
    assert result.code == 2 and cause in result.text and not (tmp_path / "ran").exists()


def test_a_run_of_format_1_opens_and_predicts_what_it_did(small_cohort, tmp_path):
    run = open_run(FIXTURES / "run_v1")
    again = predict(run, small_cohort(tmp_path, 60)).table
    columns = ["fold", "predicted_age", "corrected_age", "lower", "upper"]
    pd.testing.assert_frame_equal(again[columns], run.predictions[columns], atol=1e-2)
    assert run.bundle.pretrained and run.config["folds"] == 2 and len(run.history) == 9


def test_ids_of_the_same_study_match_however_they_are_spelled(trained, new, read, caplog):
    edit_table(new, lambda rows: rows.assign(participant_id=list("abcdef")))
    predict(trained, new, same_study=True)
    assert "same_study=true matched nobody" in caplog.text
    caplog.clear()
    edit_table(new, lambda rows: rows.assign(participant_id=[5, 4, 3, 2, 1, 0]))
    assert predict(trained, new, same_study=True).fold.tolist() == read(trained).fold[5::-1].tolist()
    assert "matched nobody" not in caplog.text


def test_a_gap_in_a_channel_that_the_model_does_not_take_costs_no_row(
    cli, ageing, quick, new, read, tmp_path
):
    keys = ["data.channels=[left]", "early_stopping=held_out", "trainer.max_epochs=1"]
    assert cli("train", f"data.table={ageing}", *quick, *keys, f"output={tmp_path / 'run'}").code == 0
    edit_table(new, lambda rows: rows.assign(image_right=rows.image_right.mask(rows.index < 2)))
    for table, scans, optimistic in ((new, 6, False), (ageing, 81, True)):
        out = tmp_path / str(scans)
        result = cli("predict", f"run={tmp_path / 'run'}", f"data.table={table}", f"output={out}")
        assert len(read(out)) == scans and "excluded" not in result.text
        assert json.loads((out / "metrics.json").read_text())["optimistic"] is optimistic
        assert ("the error is optimistic" in result.text) is optimistic
