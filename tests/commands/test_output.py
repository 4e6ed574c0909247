import json
import os
import shutil
from contextlib import suppress
from pathlib import Path

import pytest
from matplotlib.figure import Figure

from hippoage.errors import InputError
from hippoage.io.atomic import atomic_path, files_in, write_text
from hippoage.report.figures import save_figure
from hippoage.workflows.output import OutputSettings, check_output, open_output
from hippoage.workflows.own_files import own_files

WRITES = ["a.tsv", "b.tsv", "figures", "maps", "model", "saliency"]


def write(folder, files, *, overwrite=False, fail=False, **options):
    with open_output(OutputSettings(output=folder, overwrite=overwrite), writes=WRITES, **options):
        for name, text in files.items():
            write_text(folder / name, text)
        if fail:
            raise ZeroDivisionError


def held(folder):
    names = (file.relative_to(folder).as_posix() for file in files_in(folder))
    return {n: (folder / n).read_text() for n in names if not n.startswith((".", "run", "config"))}


def test_overwrite_removes_our_stale_files_and_none_of_the_users(tmp_path):
    write(tmp_path, {"a.tsv": "1", "figures/old.png": "1", "maps/old/t.nii": "1", "model/fold-4": "1"})
    mine = dict.fromkeys(["b.tsv", "figures/poster.png", "model/notes.txt"], "mine")
    for name in mine:
        write_text(tmp_path / name, "mine")
    with open_output(OutputSettings(output=tmp_path, overwrite=True), writes=WRITES):
        (tmp_path / "figures/meanwhile.png").write_text("mine")
        with atomic_path(tmp_path / "model") as partial:
            write_text(partial / "fold-0", "2")
    assert held(tmp_path) == mine | {"figures/meanwhile.png": "mine", "model/fold-0": "2"}
    assert json.loads((tmp_path / "run.json").read_text())["files"] == ["model/fold-0"]
    assert not (tmp_path / "maps").exists() and not (tmp_path / ".previous").exists()


def test_a_folder_that_a_rerun_writes_again_loses_only_our_files(tmp_path):
    write(tmp_path, {"model/stale": "1"}, rerun=True)
    (tmp_path / "model/notes.txt").write_text("mine")
    settings = OutputSettings(output=tmp_path)
    with open_output(settings, writes=WRITES, rerun=True), atomic_path(tmp_path / "model") as partial:
        write_text(partial / "fresh", "2")
    assert held(tmp_path) == {"model/fresh": "2", "model/notes.txt": "mine"}


def test_a_failed_overwrite_puts_the_earlier_result_back(tmp_path):
    write(tmp_path, first := {"a.tsv": "1", "maps/t.nii": "1"})
    with pytest.raises(ZeroDivisionError):
        write(tmp_path, {"a.tsv": "2", "maps/z.nii": "2"}, overwrite=True, fail=True)
    assert held(tmp_path) == first and json.loads((tmp_path / "run.json").read_text())["finished"]


def test_a_finished_result_outlasts_two_unfinished_tries_and_is_then_put_back(tmp_path):
    write(tmp_path, first := {"a.tsv": "1", "maps/t.nii": "1"})
    for _ in range(2):
        with suppress(ZeroDivisionError):  # A command that can be rerun leaves its work as a kill would.
            write(tmp_path, {"a.tsv": "scraps"}, overwrite=True, fail=True, rerun=True)
        assert held(tmp_path / ".previous") == first
    with pytest.raises(InputError, match="already holds a finished run"):
        check_output(OutputSettings(output=tmp_path), writes=WRITES)
    assert held(tmp_path) == first


def test_what_shards_wrote_is_ours_too(tmp_path):
    for part in "12":
        write(tmp_path, {f"maps/{part}": part}, rerun=True, part=part)
    (tmp_path / "maps/mine").write_text("mine")
    write(tmp_path, {}, overwrite=True, rerun=True)
    assert held(tmp_path) == {"maps/mine": "mine"}


@pytest.mark.parametrize("copied", [False, True])
def test_in_a_folder_of_the_first_release_our_files_are_known_by_their_names(tmp_path, copied):
    shutil.copytree(Path(__file__).parents[1] / "fixtures/run_v1/model", tmp_path / "model")
    save_figure(Figure((1, 1)), tmp_path / "figures", "errors")
    write_text(tmp_path / "saliency/gradcam/maps/sub-01.nii.gz", "")
    mine = ["model/notes.txt", "saliency/gradcam/roi.nii.gz", "figures/poster.png", "figures/poster.pdf"]
    for name in mine[:2]:
        write_text(tmp_path / name, "")
    for name in mine[2:]:
        Figure((1, 1)).savefig(tmp_path / name)
    (tmp_path / "run.json").write_text(json.dumps({"command": "output", "finished": True, "writes": WRITES}))
    if copied:
        os.utime(tmp_path / "run.json", (0, 0))
    else:
        mine.append("saliency/gradcam/maps/sub-01_smoothed.nii.gz")
        write_text(tmp_path / mine[-1], "")
        os.utime(tmp_path / mine[-1], (2**31, 2**31))
    write(tmp_path, {}, overwrite=True)
    assert {file.relative_to(tmp_path).as_posix() for file in tmp_path.glob("*/**/*.*")} == set(mine)


def test_every_name_that_the_first_release_wrote_is_known(tmp_path):
    released = json.loads((Path(__file__).parents[1] / "fixtures/released_outputs.json").read_text())
    names = {name for files in released.values() for name in files if "/" in name and "figures/" not in name}
    names -= {name for name in names if name.startswith("logs/")}
    for name in names:
        write_text(tmp_path / name, "")
    assert set(own_files(tmp_path, [path.name for path in tmp_path.iterdir()])) == names


def test_a_users_own_file_and_an_input_are_never_replaced_unasked(tmp_path):
    (tmp_path / "a.tsv").write_text("mine")
    with pytest.raises(InputError, match="already holds a.tsv"):
        write(tmp_path, {"a.tsv": "1"})
    with pytest.raises(InputError, match="is an input"):
        write(tmp_path, {"a.tsv": "1"}, overwrite=True, inputs=[tmp_path / "a.tsv"])
    assert held(tmp_path) == {"a.tsv": "mine"}


def test_a_record_cannot_make_us_delete_outside_the_folder(tmp_path):
    write_text(tmp_path / "precious/file", "kept")
    names = ["..", "../precious", "../precious/file", "maps/file", str(tmp_path / "precious/file")]
    record = {"command": "output", "finished": False, "writes": names, "files": names}
    write_text(tmp_path / "out/run.json", json.dumps(record))
    (tmp_path / "out/maps").symlink_to(tmp_path / "precious")
    write(tmp_path / "out", {})
    assert held(tmp_path / "precious") == {"file": "kept"}


def test_a_replacement_reaches_the_disk_before_its_record_says_that_it_is_finished(tmp_path, monkeypatch):
    write(tmp_path, {"a.tsv": "1"})
    finished_at_flush = {}

    def fsync(descriptor):
        assert (tmp_path / ".previous/a.tsv").exists()
        finished_at_flush[os.fstat(descriptor).st_ino] = json.loads((tmp_path / "run.json").read_text())[
            "finished"
        ]

    monkeypatch.setattr(os, "fsync", fsync)
    write(tmp_path, {"a.tsv": "2"}, overwrite=True)
    assert [finished_at_flush[(tmp_path / name).stat().st_ino] for name in ("a.tsv", "run.json")] == [
        False,
        True,
    ]
