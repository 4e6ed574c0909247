import errno
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from hippoage.io.locks import locked
from hippoage.training import open_run
from hippoage.training.tracking import Tracker
from hippoage.workflows.run_folders import read_runs

FIXTURES = Path(__file__).parents[1] / "fixtures"

# Kills itself at the given call: of the training step, or of a checkpoint's write, half way through it.
DYING = """
import os, pathlib, signal, sys
from hippoage.cli import main
from hippoage.models.module import BrainAgeModule

where, left = sys.argv[1], [int(sys.argv[2])]
step, write = BrainAgeModule.training_step, pathlib.Path.write_bytes

def due(place):
    left[0] -= place == where
    return place == where and left[0] == 0

def training_step(self, batch, batch_idx):
    if due("step"):
        os.kill(os.getpid(), signal.SIGKILL)
    if due("term"):
        os.kill(os.getpid(), signal.SIGTERM)
    return step(self, batch, batch_idx)

def write_bytes(path, content):
    if path.suffix == ".ckpt" and due("write"):
        write(path, content[: len(content) // 2])
        os.kill(os.getpid(), signal.SIGKILL)
    return write(path, content)

BrainAgeModule.training_step, pathlib.Path.write_bytes = training_step, write_bytes
sys.exit(main(sys.argv[3:]))
"""


def assert_same_run(folder, other):
    for name in ("predictions.tsv", "history.tsv", "model/fold-1.safetensors"):
        assert (folder / name).read_bytes() == (other / name).read_bytes(), name


@pytest.fixture(scope="module")
def interrupt(cli):
    """Run a command until the given epoch of the given stage has been trained but not saved."""

    def run(words, stage, epoch):
        def stop(self, name, history):
            if (name, len(history)) == (stage, epoch):
                raise OSError(errno.ENOSPC, "No space left on device")

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(Tracker, "epoch", stop)
            assert cli(*words).code == 1

    return run


@pytest.fixture(scope="module")
def interrupted(interrupt, words, tmp_path_factory):
    """A run with all but its last epoch saved."""
    interrupt([*words, f"output={(folder := tmp_path_factory.mktemp('interrupted'))}"], "fold-1", 3)
    return folder


@pytest.mark.parametrize(
    ("where", "count", "stage", "killer"),
    [
        ("step", 6, "pretrain", signal.SIGKILL),
        ("step", 19, "fold-0", signal.SIGKILL),
        ("write", 6, "fold-1", signal.SIGKILL),
        ("term", 19, "fold-0", signal.SIGTERM),
    ],
)
@pytest.mark.slow
def test_a_killed_run_ends_as_an_uninterrupted_one(
    cli, words, trained, where, count, stage, killer, tmp_path
):
    command = [*words, f"output={tmp_path}"]
    assert subprocess.run([sys.executable, "-c", DYING, where, str(count), *command]).returncode == -killer
    assert not (tmp_path / "predictions.tsv").exists()
    result = cli(*command)
    assert result.code == 0 and f"Resuming {stage}" in result.text
    assert_same_run(tmp_path, trained)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["last.ckpt", "result.json", "metrics.json"])
def test_a_full_disk_stops_the_run_and_loses_nothing(cli, words, trained, name, tmp_path, monkeypatch):
    def write(path, content, **_):
        data = content.encode() if isinstance(content, str) else bytes(content)
        with path.open("wb") as file:
            file.write(data[: len(data) // 2] if path.name.endswith(name) else data)
        if path.name.endswith(name):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), str(path))

    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", write)
        patch.setattr(Path, "write_text", write)
        result = cli(*words, f"output={tmp_path}")
    assert result.code == 1 and "disk is full" in result.text and not list(tmp_path.rglob(f"*{name}"))
    assert cli(*words, f"output={tmp_path}").code == 0
    assert_same_run(tmp_path, trained)


@pytest.mark.slow
def test_patience_and_augmentation_carry_over_an_interruption(cli, small_cohort, quick, interrupt, tmp_path):
    table = small_cohort(tmp_path / "data", 60, effect=0)
    keys = [
        "train",
        f"data.table={table}",
        *quick,
        "trainer.max_epochs=30",
        "trainer.patience=3",
        "augment.shift_voxels=1",
    ]
    assert cli(*keys, f"output={tmp_path / 'whole'}").code == 0
    epochs = open_run(tmp_path / "whole").metrics["stages"]["fold-1"]["epochs"]
    assert epochs < 30
    interrupt([*keys, f"output={tmp_path / 'cut'}"], "fold-1", epochs - 1)
    assert cli(*keys, f"output={tmp_path / 'cut'}").code == 0
    assert_same_run(tmp_path / "cut", tmp_path / "whole")


def test_a_changed_config_or_cohort_is_refused_with_the_difference(cli, words, ageing, interrupt, tmp_path):
    command = [*words, f"output={tmp_path / 'run'}"]
    interrupt(command, "pretrain", 2)
    table = shutil.copytree(ageing.parent, tmp_path / "data") / ageing.name
    rows = pd.read_csv(table, sep="\t").drop(index=4)
    rows.loc[9, "age"] += 1
    rows.to_csv(table, sep="\t", index=False)
    result = cli(*command, "optimizer.lr=0.02", f"data.table={table}")
    assert result.code == 2
    for change in ("optimizer.lr: was 0.01, is now 0.02", 'removed "sub-004"', 'another age for "sub-009"'):
        assert change in result.text
    assert (tmp_path / "run/checkpoints/pretrain/last.ckpt").exists()


@pytest.mark.parametrize(
    ("names", "said"),
    [
        (["fold-1/last.ckpt"], "Resuming fold-1"),
        (["fold-1/last.ckpt", "fold-1/previous.ckpt"], "previous.ckpt is damaged"),
        (["fold-0/result.json", "pretrain/model/fold-0.safetensors"], "fold-0 has to be trained again"),
        (["fold-0/model/manifest.json"], "fold-0 has to be trained again"),
        (["plan.json"], "pretrain: kept"),
    ],
)
def test_truncated_work_is_made_again(cli, words, trained, interrupted, names, said, tmp_path):
    folder = shutil.copytree(interrupted, tmp_path / "run")
    for path in (folder / "checkpoints" / name for name in names):
        os.truncate(path, path.stat().st_size // 2)
    result = cli(*words, f"output={folder}")
    assert result.code == 0 and said in result.text, result.text
    assert_same_run(folder, trained)


@pytest.mark.slow
def test_a_moved_run_resumes_and_then_follows_its_images(
    cli, words, ageing, trained, interrupted, read, tmp_path
):
    table = shutil.copytree(ageing.parent, tmp_path / "project" / "data") / ageing.name
    folder = shutil.copytree(interrupted, tmp_path / "project" / "run")
    result = cli(*words, f"data.table={table}", f"output={folder}")
    assert result.code == 0 and "Resuming fold-1" in result.text
    assert read(folder).predicted_age.equals(read(trained).predicted_age)

    folder = folder.rename(folder.with_name("renamed"))
    assert (
        cli("predict", f"run={folder}", f"data.table={table}", f"output={tmp_path / 'predicted'}").code == 0
    )
    folder = folder.parent.rename(tmp_path / "elsewhere") / "renamed"
    result = cli("evaluate", f"run={folder}", "saliency.methods=[]")
    assert result.code == 0 and "changed since training" not in result.text, result.text
    for output in (tmp_path / "predicted", folder / "evaluation"):
        pd.testing.assert_series_equal(read(output).predicted_age, read(trained).predicted_age, atol=1e-3)

    folder = folder.rename(folder.with_name("again"))
    assert read_runs([folder / "evaluation", trained])[0].training == folder


def test_two_runs_cannot_write_one_folder(cli, words, tmp_path):
    with locked(tmp_path / "checkpoints" / "fold-1.lock", wait=False):
        result = cli(*words, f"output={tmp_path}")
    assert result.code == 2 and "another run is writing here" in result.text


@pytest.mark.slow
def test_folds_as_separate_jobs_merge_into_the_same_run(cli, words, trained, tmp_path):
    first = cli(*words, "fold=1", f"output={tmp_path}")
    assert first.code == 0 and not (tmp_path / "predictions.tsv").exists()
    second = cli(*words, "fold=0", f"output={tmp_path}")
    assert "pretrain is already trained" in second.text
    assert_same_run(tmp_path, trained)
    assert cli(*words, "fold=2", f"output={tmp_path / 'other'}").code == 2


FIRST_COMMAND = (
    "folds=2 trainer.max_epochs=3 model.widths=[2,2,2,2,2] trainer.precision=32-true optimizer.lr=0.02"
)


@pytest.mark.parametrize("keys", [FIRST_COMMAND.split(), [f"config={FIXTURES / 'run_v1' / 'config.yaml'}"]])
def test_checkpoints_of_format_1_are_taken_up(cli, small_cohort, keys, tmp_path):
    shutil.copytree(FIXTURES / "checkpoints_v1", tmp_path / "run" / "checkpoints")
    tables = [small_cohort(tmp_path / "a", 60), small_cohort(tmp_path / "y", 20, seed=1, prefix="young-")]
    result = cli(
        "train", *keys, f"data.table={tables[0]}", f"pretrain.table={tables[1]}", f"output={tmp_path / 'run'}"
    )
    assert result.code == 0 and "Resuming fold-1" in result.text, result.text
    resumed, whole = (
        open_run(folder).predictions.predicted_age for folder in (tmp_path / "run", FIXTURES / "run_v1")
    )
    pd.testing.assert_series_equal(resumed, whole, atol=0.5)
