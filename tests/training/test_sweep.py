import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import yaml

from hippoage.io.locks import locked
from hippoage.training import open_run

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture
def sweep(ageing, quick, tmp_path):
    def words(space, **search):
        (tmp_path / "space.yaml").write_text(yaml.safe_dump({"space": space, **search}))
        return [
            "sweep",
            f"data.table={ageing}",
            *quick,
            f"sweep={tmp_path / 'space.yaml'}",
            f"output={tmp_path / 'study'}",
        ]

    return words


RATES = {"optimizer.lr": {"low": 1e-3, "high": 3e-2, "log": True}}


@pytest.mark.slow
def test_the_best_trial_feeds_train_and_a_failed_one_ends_nothing(cli, sweep, read, tmp_path):
    words = sweep(
        {"optimizer.lr": {"choices": [1e30, 0.0, 0.02]}, "model.widths": {"choices": [[3] * 5]}},
        pruner="none",
    )
    result = cli(*words, "trials=8")
    trials = read(tmp_path / "study", "trials.tsv")
    assert result.code == 0 and "optimistic" in result.text
    assert len(trials) == 8 and set(trials.state[trials["optimizer.lr"] > 1]) == {"fail"}
    assert cli("train", f"config={tmp_path / 'study/best.yaml'}", f"output={tmp_path / 'run'}").code == 0
    run = open_run(tmp_path / "run")
    assert (run.config["optimizer"]["lr"], run.config["model"]["widths"]) == (0.02, [3] * 5)
    assert run.metrics["stages"]["fold-0"]["validation_mae"] == pytest.approx(trials.validation_mae.min())


def test_the_objective_never_sees_the_held_out_fold(cli, sweep, ageing, trained, read, tmp_path):
    table = shutil.copytree(ageing.parent, tmp_path / "data") / ageing.name
    for row in np.flatnonzero(read(trained).fold == 0):
        noise = np.random.default_rng(row).normal(0, 9, (14, 16, 12)).astype("f4")
        nib.save(nib.Nifti1Image(noise, np.diag([4.0, 4, 4, 1])), table.parent / f"{row}_left.nii")
    assert cli(*sweep(RATES), "trials=2").code == 0
    assert cli(*sweep(RATES), "trials=2", f"data.table={table}", f"output={tmp_path / 'other'}").code == 0
    assert read(tmp_path / "other", "trials.tsv").equals(read(tmp_path / "study", "trials.tsv"))


@pytest.mark.slow
def test_a_study_resumes_prunes_and_refuses_another_space(cli, sweep, read, tmp_path):
    assert cli(*sweep(RATES), "trials=4").code == 0
    first = read(tmp_path / "study", "trials.tsv")
    assert cli(*sweep(RATES), "trials=10").code == 0
    trials = read(tmp_path / "study", "trials.tsv")
    assert trials.head(4).equals(first) and trials["optimizer.lr"].nunique() == 10
    assert (trials.epochs[trials.state == "pruned"] < 3).any()
    refused = cli(*sweep({"model.dropout": {"low": 0, "high": 0.5}}), "trials=11")
    assert refused.code == 2 and "sweep.space" in refused.text


@pytest.mark.slow
def test_a_moved_study_with_a_torn_journal_goes_on(cli, sweep, read, tmp_path):
    words = [*sweep(RATES, pruner="none"), "trainer.max_epochs=1"]
    assert cli(*words, "trials=2").code == 0
    first, moved = read(tmp_path / "study", "trials.tsv"), (tmp_path / "study").rename(tmp_path / "moved")
    os.truncate(journal := moved / "study" / "journal.log", journal.stat().st_size - 9)
    result = cli(*words, "trials=3", f"output={moved}")
    trials = read(moved, "trials.tsv")
    assert result.code == 0 and trials.state.tolist() == ["complete", "lost", "complete", "complete"]
    assert trials.validation_mae[[0, 2]].tolist() == first.validation_mae.tolist()
    assert cli(*words, "trials=3").code == 0
    assert trials["optimizer.lr"][3] == read(tmp_path / "study", "trials.tsv")["optimizer.lr"][2]
    assert all(json.loads(line) for line in journal.read_text().splitlines())


@pytest.mark.slow
def test_a_locked_test_set_is_kept_from_the_search_and_from_best_yaml(cli, sweep, read, tmp_path):
    assert cli(*sweep(RATES, locked_test=0.25), "trials=1").code == 0
    used, locked = (
        set(read(tmp_path / "study", f"{name}.tsv").participant_id) for name in ("development", "locked_test")
    )
    assert (len(used), len(locked), used & locked) == (61, 20, set())
    assert cli("train", f"config={tmp_path / 'study/best.yaml'}", f"output={tmp_path / 'run'}").code == 0
    assert set(read(tmp_path / "run").participant_id) == used


def test_a_bad_space_is_refused_before_any_trial(cli, sweep):
    result = cli(
        *sweep({"seed": {"low": 0, "high": 9}, "model.dropout": {"low": 0, "high": 2}}),
        "early_stopping=held_out",
    )
    assert result.code == 2
    for cause in (
        "seed: cannot be searched",
        "model.dropout=2: it should be less than 1",
        "would tune on the held-out folds",
    ):
        assert cause in result.text


@pytest.mark.slow
def test_two_workers_finish_a_study_though_one_is_killed(cli, sweep, read, tmp_path):
    words, study = [*sweep(RATES, pruner="none"), "trials=4"], tmp_path / "study"
    worker = subprocess.Popen([sys.executable, "-m", "hippoage", *words])
    try:
        while not (study / "logs" / "trial-0-fold-0.csv").exists():
            assert worker.poll() is None
            time.sleep(0.002)
        # A worker that is paused, unlike one that is killed, would keep this lock for ever.
        with locked(study / "study" / "journal.lock", wait=True):
            worker.send_signal(signal.SIGSTOP)
            os.waitpid(worker.pid, os.WUNTRACED)
        assert cli(*words, "trials=2").code == 0
        assert read(study, "trials.tsv").state.tolist() == ["running", "complete"]
    finally:
        worker.kill()
        worker.wait()
    assert cli(*words).code == 0
    trials = read(study, "trials.tsv")
    assert trials.state.tolist() == ["lost", *["complete"] * 4]
    assert trials["optimizer.lr"][2] == trials["optimizer.lr"][0]


def test_a_study_of_format_1_is_taken_up(cli, small_cohort, read, tmp_path):
    shutil.copytree(FIXTURES / "study_v1", tmp_path / "study")
    table = small_cohort(tmp_path / "data", 16)
    keys = ["folds=2", "trainer.max_epochs=1", "model.widths=[2,2,2,2,2]", "trials=3"]
    result = cli("sweep", f"data.table={table}", *keys, f"output={tmp_path}")
    assert result.code == 0, result.text
    trials = read(tmp_path, "trials.tsv")
    assert trials.state.tolist() == ["complete"] * 3 and result.text.count("Trial ") == 1
    assert trials.validation_mae[:2].tolist() == pytest.approx([10.2468, 6.8807], abs=1e-3)
