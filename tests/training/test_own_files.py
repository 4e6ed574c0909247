"""An output folder may be the user's project folder, with names that we use too."""

import shutil
from pathlib import Path

import pytest

from hippoage.training.workspace import remove_workspace

FIXTURES = Path(__file__).parents[1] / "fixtures"


def plant(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text('{"mine": 1}')


def files(folder):
    return {path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    ("command", "name"),
    [
        ("train", "checkpoints/thesis.pt"),
        ("train", "checkpoints/fold-0/last.ckpt"),
        ("train", "checkpoints/plan.json"),
        ("train", "checkpoints"),
        ("train", "logs/fold-0.csv"),
        ("sweep", "study/protocol.txt"),
        ("sweep", "study/plan.json"),
    ],
)
def test_a_users_file_in_our_way_is_refused_before_training(cli, ageing, quick, command, name, tmp_path):
    plant(tmp_path, name)
    result = cli(command, f"data.table={ageing}", *quick, "overwrite=true", f"output={tmp_path}")
    assert result.code == 2 and name.split("/")[:2][-1] in result.text and "Move" in result.text
    assert files(tmp_path) == {name}


def test_a_users_files_beside_ours_stay_where_they_are(cli, ageing, quick, tmp_path):
    names = {"checkpoints/.gitkeep", "logs/slurm-1.out", "logs/scanner.csv", "evaluation/notes.txt"}
    plant(tmp_path, *names)
    assert (
        cli("train", f"data.table={ageing}", *quick, "trainer.max_epochs=1", f"output={tmp_path}").code == 0
    )
    assert names <= files(tmp_path) and files(tmp_path / "checkpoints") == {".gitkeep"}


def test_what_was_put_among_our_checkpoints_outlives_them(tmp_path):
    folder = shutil.copytree(FIXTURES / "checkpoints_v1", tmp_path / "checkpoints")
    names = {"notes.txt", "poetry.lock", "fold-1/copy.ckpt", "fold-0/model/mine.json"}
    plant(folder, *names, "fold-0.lock", "fold-1/.partial-0123abcd-last.ckpt")
    remove_workspace(folder)
    assert files(folder) == names
