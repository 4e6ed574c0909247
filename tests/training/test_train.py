import json
import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from hippoage.commands.config import compose_settings
from hippoage.errors import InputError
from hippoage.training import Recipe, open_run
from hippoage.training.plan import load_plan
from hippoage.training.recipe import Pretraining
from hippoage.training.scoring import assess

CONTRACT = [
    "participant_id",
    "fold",
    "age",
    "predicted_age",
    "corrected_age",
    "gap",
    "corrected_gap",
    "lower",
    "upper",
]


def copy_cohort(table, folder):
    shutil.copytree(table.parent, folder)
    return folder / table.name, pd.read_csv(table, sep="\t")


def test_a_planted_age_effect_is_learned(cli, ageing, quick, tmp_path):
    assert (
        cli("train", f"data.table={ageing}", *quick, "trainer.max_epochs=15", f"output={tmp_path}").code == 0
    )
    metrics = open_run(tmp_path).metrics
    assert metrics["mae"] < 0.5 * metrics["baseline_mae"]


def test_the_outputs_are_those_of_the_contract(trained, ageing, read):
    table, metrics = read(trained), json.loads((trained / "metrics.json").read_text())
    assert list(table)[:10] == [*CONTRACT, "sex"]
    assert table.participant_id.tolist() == read(ageing.parent, ageing.name).participant_id.tolist()
    assert metrics["mae"] == pytest.approx((table.predicted_age - table.age).abs().mean())
    mean_of_others = table.fold.map(lambda fold: table.age[table.fold != fold].mean())
    assert metrics["baseline_mae"] == pytest.approx((table.age - mean_of_others).abs().mean())
    median_of_others = table.fold.map(lambda fold: table.age[table.fold != fold].median())
    assert metrics["median_mae"] == pytest.approx((table.age - median_of_others).abs().mean())
    assert sorted(path.suffix for path in (trained / "model").iterdir()) == [".json", *[".safetensors"] * 3]
    assert str(ageing) in json.loads((trained / "run.json").read_text())["inputs"]
    assert not (trained / "checkpoints").exists()


def test_the_correction_is_each_folds_own_line(trained, read):
    table = read(trained)
    for index, member in enumerate(open_run(trained).bundle.folds):
        rows, line = table[table.fold == index], member.calibration
        np.testing.assert_allclose(rows.corrected_age * line.slope + line.intercept, rows.predicted_age)
        np.testing.assert_allclose(rows.corrected_gap, rows.corrected_age - rows.age)


def test_the_same_seed_gives_the_same_predictions_in_any_row_order(
    cli, words, trained, ageing, read, tmp_path
):
    table, rows = copy_cohort(ageing, tmp_path / "data")
    rows.sample(frac=1, random_state=0).to_csv(table, sep="\t", index=False)
    assert cli(*words, f"data.table={table}", f"output={tmp_path / 'run'}").code == 0
    again = read(tmp_path / "run").sort_values("participant_id", ignore_index=True)
    pd.testing.assert_frame_equal(again[CONTRACT], read(trained)[CONTRACT], check_exact=True)


def test_nothing_of_a_held_out_scan_reaches_its_model(cli, words, trained, ageing, read, tmp_path):
    """Half of fold 0 becomes huge noise that fills the grid: mask, crop, scale and stopping would all move."""
    table, rows = copy_cohort(ageing, tmp_path / "data")
    before, rng = read(trained), np.random.default_rng(0)
    first = before.index[before.fold == 0]
    for name in [*rows.image_left[first[::2]], *rows.image_right[first[::2]]]:
        nib.save(
            nib.Nifti1Image(rng.normal(0, 50, (14, 16, 12)).astype("f4"), np.diag([4.0, 4, 4, 1])),
            table.parent / name,
        )
    assert cli(*words, f"data.table={table}", f"output={tmp_path / 'run'}").code == 0
    after = read(tmp_path / "run")
    assert after.predicted_age[first[1::2]].equals(before.predicted_age[first[1::2]])
    assert not np.allclose(after.predicted_age[before.fold == 1], before.predicted_age[before.fold == 1])


def test_twins_who_look_alike_give_no_better_than_chance(cli, small_cohort, quick, read, tmp_path):
    table = small_cohort(tmp_path / "data", 120, effect=0, twins=True)
    result = cli(
        "train", f"data.table={table}", *quick, "trainer.max_epochs=10", f"output={tmp_path / 'run'}"
    )
    run = open_run(tmp_path / "run")
    assert run.history.train_mae.min() < 0.75 * run.metrics["baseline_mae"], (
        "it can memorise, so a leak would show"
    )
    assert run.metrics["mae"] > 0.93 * run.metrics["baseline_mae"]
    assert "not shown to be better than predicting the training median" in result.text
    assert (run.roles.drop(columns="participant_id").groupby(run.predictions.family_id).nunique() == 1).all(
        axis=None
    )
    assert set(run.roles.fold_0) == {"fit", "validation", "test"}


def test_a_weak_run_finishes_with_warnings_and_n_a(cli, small_cohort, tmp_path):
    table = small_cohort(tmp_path / "data", 40, effect=0)
    result = cli(
        "train",
        f"data.table={table}",
        "folds=2",
        "trainer.max_epochs=1",
        "optimizer.lr=0",
        "calibration=0.1",
        f"output={tmp_path / 'run'}",
    )
    assert result.code == 0 and "warning" in result.text
    cells = pd.read_csv(tmp_path / "run" / "predictions.tsv", sep="\t", keep_default_na=False)
    assert (cells[["lower", "upper", "corrected_age"]] == "n/a").all(axis=None)
    assert json.loads((tmp_path / "run" / "metrics.json").read_text())["coverage"] is None


def test_bad_input_is_reported_all_at_once_before_training(cli, ageing, tmp_path):
    table, rows = copy_cohort(ageing, tmp_path / "data")
    pd.concat([rows.head(8), rows.head(1)]).to_csv(table, sep="\t", index=False)
    (table.parent / "3_left.nii").unlink()
    result = cli(
        "train", f"data.table={table}", "folds=9", "trainer.max_epoch=3", f"output={tmp_path / 'run'}"
    )
    assert result.code == 2 and not (tmp_path / "run").exists()
    for cause in ("repeated row", "3_left.nii", "Too few people", "Did you mean trainer.max_epochs?"):
        assert cause in result.text


def test_a_nan_loss_stops_the_run(cli, ageing, quick, tmp_path):
    result = cli("train", f"data.table={ageing}", *quick, "optimizer.lr=1e30", f"output={tmp_path}")
    assert result.code == 1 and "NaN" in result.text and not (tmp_path / "predictions.tsv").exists()


@pytest.mark.slow
def test_a_finished_run_survives_unless_a_new_one_finishes(cli, words, trained, tmp_path):
    folder = shutil.copytree(trained, tmp_path / "run")
    before = (folder / "predictions.tsv").read_bytes()
    (folder / "evaluation").mkdir()
    (folder / "evaluation" / "run.json").write_text('{"command": "evaluate"}')
    assert cli(*words, f"output={folder}").code == 2
    assert cli(*words, f"output={folder}", "overwrite=true", "optimizer.lr=1e30").code == 1
    assert (folder / "predictions.tsv").read_bytes() == before
    assert (
        cli(*words, f"output={folder}", "overwrite=true", "pretrain.table=null", "trainer.max_epochs=1").code
        == 0
    )
    assert (folder / "predictions.tsv").read_bytes() != before and not (folder / "pretraining.tsv").exists()
    assert [path.name[:22] for path in folder.glob("evaluation*")] == ["evaluation-of-replaced"]
    again = cli("train", f"config={folder / 'config.yaml'}", "seed=1")
    assert again.code == 2 and "already holds a finished run" in again.text


def test_a_scan_in_both_tables_is_refused_even_under_another_name(cli, words, ageing, young, tmp_path):
    table, _ = copy_cohort(young, tmp_path / "young")
    for side in ("left", "right"):
        nib.save(
            nib.load(ageing.parent / f"7_{side}.nii").as_reoriented([[0, -1], [1, 1], [2, 1]]),
            table.parent / f"0_{side}.nii",
        )
    result = cli(*words, f"pretrain.table={table}", f"output={tmp_path / 'run'}")
    assert result.code == 2 and "(sub-007): the same scan is in the pretraining table" in result.text


def test_a_shared_id_is_a_warning_unless_the_tables_are_one_study(cli, words, small_cohort, tmp_path):
    keys = [f"pretrain.table={small_cohort(tmp_path / 'other', 12, seed=5)}", "trainer.max_epochs=1"]
    refused = cli(*words, *keys, "pretrain.same_study=true", f"output={tmp_path / 'run'}")
    allowed = cli(*words, *keys, f"output={tmp_path / 'run'}")
    assert (refused.code, allowed.code) == (2, 0)
    assert "12 rows" in allowed.text and "share an id or a family" in allowed.text


@pytest.mark.parametrize("ids", ["{}", "IXI{:03d}"])
def test_one_studys_ids_are_refused_in_any_spelling(ageing, young, ids, tmp_path, caplog):
    def load(same_study):
        return load_plan(ageing, Recipe(pretrain=Pretraining(table=table, same_study=same_study)))

    table, rows = copy_cohort(young, tmp_path / "young")
    rows.assign(participant_id=[ids.format(n) for n in range(78, 119)]).to_csv(table, sep="\t", index=False)
    load(same_study=False)
    assert ("share an id" in caplog.text) != ids.startswith("IXI")
    with pytest.raises(InputError, match=r'3 rows share .*\("sub-078", "sub-079", "sub-080"\)'):
        load(same_study=True)
    rows.assign(participant_id=[ids.format(n) for n in range(81, 122)]).to_csv(table, sep="\t", index=False)
    load(same_study=True)
    assert ("matched nobody" in caplog.text) == ids.startswith("IXI")


def test_an_earlier_runs_pretraining_gives_the_same_result_without_repeating_it(
    cli, ageing, young, quick, trained, read, tmp_path
):
    result = cli(
        "train", f"data.table={ageing}", f"pretrain.run={trained}", *quick, f"output={tmp_path / 'a'}"
    )
    assert result.code == 0 and "pretrain:" not in result.text
    pd.testing.assert_frame_equal(read(tmp_path / "a"), read(trained), check_exact=True)
    leak = cli(
        "train", f"data.table={young}", f"pretrain.run={tmp_path / 'a'}", *quick, f"output={tmp_path / 'b'}"
    )
    assert leak.code == 2 and "the same scan" in leak.text


def test_the_paper_experiment_has_the_published_settings():
    paper = compose_settings("train", ["experiment=paper"])
    assert (paper.optimizer.name, paper.optimizer.lr, paper.optimizer.schedule) == ("adam", 2e-5, "constant")
    assert (paper.trainer.batch_size, paper.trainer.max_epochs, paper.trainer.patience) == (16, 200, 15)
    assert (paper.pretrain.max_epochs, paper.pretrain.validation, paper.folds) == (50, 0.2, 5)
    assert not (paper.crop or paper.standardise or paper.model.ceil_mode or paper.optimizer.weight_decay)


@pytest.mark.parametrize(
    "words", [["experiment=paper", "experiment=anterior"], ["experiment=[paper,anterior]"]]
)
def test_several_experiments_apply_in_order(words):
    both = compose_settings("train", words)
    assert (both.early_stopping, both.split_seed, both.pretrain.max_epochs) == ("held_out", 0, 50)
    assert both.pretrain.table.parts[1] == "anterior"
    assert compose_settings("train", [*words, "experiment=architectures"]).pretrain.table is None


def test_the_last_choice_of_any_other_preset_wins():
    assert compose_settings("train", ["model=vgg", "model=sfcn", "model={dropout:0}"]).model.name == "sfcn"


def test_the_paper_experiment_says_that_it_is_optimistic(cli, small_cohort, tmp_path):
    table = small_cohort(tmp_path / "data", 12, shape=(33, 32, 32))
    keys = ["experiment=paper", "folds=2", "trainer.max_epochs=2", "model.widths=[2,2,2,2,2]"]
    result = cli("train", f"data.table={table}", *keys, f"output={tmp_path / 'run'}")
    run = open_run(tmp_path / "run")
    assert "optimistic" in result.text and run.metrics["optimistic"]
    assert run.bundle.folds[0].model.preparation.shape == (33, 32, 32)
    assert run.metrics["stages"]["fold-0"]["mae"] == pytest.approx(
        run.metrics["stages"]["fold-0"]["validation_mae"]
    )


@pytest.mark.parametrize(("people", "visits"), [(20, 4), (56, 2)])
def test_intervals_count_people_and_not_their_scans(cli, small_cohort, quick, people, visits, tmp_path):
    table = small_cohort(tmp_path / "data", people * visits)
    rows = pd.read_csv(table, sep="\t")
    rows.assign(participant_id=rows.index // visits, session_id=rows.index % visits).to_csv(
        table, sep="\t", index=False
    )
    keys = "trainer.max_epochs=1", "calibration=0.1"
    assert cli("train", f"data.table={table}", *quick, *keys, f"output={tmp_path}").code == 0
    run, scanned = open_run(tmp_path), load_plan(table, Recipe()).scans
    member, aside = run.bundle.folds[0], np.flatnonzero(run.roles.fold_0 == "calibration")
    if people // 2 < 27:
        assert run.predictions.lower.isna().all() and not len(aside)
        return
    once = scanned.one_a_person(aside)
    assert len(aside) == 9 * visits and sorted(once // visits) == sorted(set(aside // visits))
    errors = np.abs(member.model.predict(scanned.volumes, once) - scanned.values[once])
    assert member.calibration.half_width == pytest.approx(errors.max(), abs=1e-3)


@pytest.mark.parametrize(("noise", "warned"), [(1, False), (60, True)])
def test_a_correction_that_does_worse_than_the_mean_is_a_caution(trained, read, noise, warned):
    table = read(trained)
    table["corrected_age"] = table.age + np.random.default_rng(0).normal(0, noise, len(table))
    cautions = assess(table, np.arange(len(table)), open_run(trained).bundle)[1]
    assert any("further from the truth" in caution for caution in cautions) is warned
