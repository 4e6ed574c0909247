import dataclasses
import errno
import importlib
import os
import subprocess
import sys
from pathlib import Path

import pytest

from hippoage import __version__
from hippoage.commands import catalogue
from hippoage.commands.config import compose_settings
from hippoage.errors import InputError
from hippoage.training import Recipe

ROOT = Path(__file__).parents[2]


def imported_by(code):
    listing = f"{code}\nimport sys; print(*sys.modules)"
    return set(
        subprocess.run(
            [sys.executable, "-c", listing], capture_output=True, text=True, check=True
        ).stdout.split()
    )


def test_help_imports_nothing_heavy():
    assert not imported_by("from hippoage.cli import main; main(['--help']); main(['train', '--help'])") & {
        "numpy",
        "hydra",
        "torch",
    }


def test_predicting_needs_neither_lightning_nor_monai():
    assert not imported_by("import hippoage.workflows.predict") & {
        "pytorch_lightning",
        "monai",
        "matplotlib",
        "sklearn",
        "scipy.stats",
    }


@pytest.mark.parametrize("command", catalogue.COMMANDS)
def test_help_has_an_example_and_the_keys(cli, command):
    text = cli(command, "--help").text
    assert f"  hippoage {command}" in text and "Keys and defaults" in text and "defaults:\n  -" not in text
    assert ("overwrite: false" in text) == (command not in ("cache", "doctor"))
    assert command in cli("--help").text


@pytest.mark.parametrize("script", ["train", "evaluate"])
def test_the_scripts_are_the_commands(cli, script):
    printed = subprocess.run(
        [sys.executable, ROOT / f"{script}.py", "--help"], capture_output=True, text=True
    ).stdout
    assert printed == cli(script, "--help").text


@pytest.mark.parametrize("command", catalogue.COMMANDS)
def test_the_yaml_and_the_library_have_the_same_defaults(command):
    schema = importlib.import_module(f"hippoage.workflows.{command}").Settings
    needed = {"predict": ["run=x"], "evaluate": ["run=x"], "validate": ["analysis=seeds"]}
    settings = compose_settings(command, needed.get(command, []))
    for field in dataclasses.fields(schema):
        default = field.default if field.default_factory is dataclasses.MISSING else field.default_factory()
        if default is not dataclasses.MISSING and field.name != "output":
            assert getattr(settings, field.name) == default, field.name


@pytest.mark.parametrize("experiment", catalogue.groups("train")["experiment"])
def test_every_experiment_is_a_valid_recipe(experiment):
    assert isinstance(compose_settings("train", [f"experiment={experiment}"]), Recipe)


@pytest.mark.parametrize("path", ["my data/é, (1)/[a]=b.tsv", "007", "${oc.env:HOME}", "a\\b's.tsv", "true"])
def test_paths_are_taken_as_typed(path):
    settings = compose_settings("train", [f"data.table={path}", f"output={path}"])
    assert settings.data.table == settings.output == Path(path)


def test_a_preset_and_a_key_win_over_a_config_file(tmp_path):
    (tmp_path / "c.yaml").write_text(
        "model: {name: vgg}\nseed: 3\nfolds: 4\ncrop: true\ntrainer: {devices: 2}"
    )
    settings = compose_settings(
        "train", ["model=sfcn", "experiment=paper", "seed=5", f"config={tmp_path / 'c.yaml'}"]
    )
    assert (settings.model.name, settings.seed, settings.crop, settings.trainer.devices) == (
        "sfcn",
        5,
        False,
        2,
    )


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["trian"], "Did you mean train?"),
        (["train", "data.tabel=x"], "Did you mean data.table?"),
        (["train", "max_epochs=3"], "Did you mean trainer.max_epochs?"),
        (["train", "folds=many"], "folds=many: it should be a valid integer"),
        (["train", "model=alexnet"], "Choose from cnn,"),
        (["train", "seed=1,2"], "--multirun"),
        (["train", "--folds", "3"], "not of the form key=value"),
        (["predict"], "run has no value"),
    ],
)
def test_a_mistake_exits_2_with_the_remedy(cli, words, message):
    result = cli(*words)
    assert result.code == 2 and message in result.text


def test_version_and_completion(cli):
    assert cli("--version").text == f"hippoage {__version__}\n"
    script = f"""hippoage() {{ {sys.executable} -m hippoage "$@"; }}; eval "$(hippoage --completion bash)"
    for COMP_LINE in "hippoage tra" "hippoage train trainer.max" "hippoage train model=sf"; do
        COMP_POINT=${{#COMP_LINE}}; _hippoage; echo "${{COMPREPLY[@]}}"; done"""
    assert (
        subprocess.run(["bash", "-c", script], capture_output=True, text=True).stdout
        == "train\ntrainer.max_epochs=\nsfcn\n"
    )


@pytest.mark.slow
def test_the_demo_goes_from_bold_to_a_report_labelled_as_simulated(cli, tmp_path):
    result = cli("demo", "n=30", "voxel_mm=10", "folds=2", "epochs=1", f"output={tmp_path}")
    assert result.code == 0, result.text
    assert "Simulated" in (tmp_path / "report.html").read_text()
    assert len(list((tmp_path / "evaluation/saliency/layercam/maps").iterdir())) == 30


@pytest.mark.parametrize(
    ("code", "cause"),
    [
        (errno.EACCES, "permission denied"),
        (errno.EPERM, "permission denied"),
        (errno.EROFS, "is on a read-only"),
    ],
)
def test_a_path_that_the_system_refuses_is_bad_input(cli, monkeypatch, code, cause):
    def refuse(path, **_):
        raise OSError(code, os.strerror(code), str(path))

    # Permissions do not bind root, so the refusal is staged.
    stat = Path.stat
    monkeypatch.setattr(
        Path, "stat", lambda path, **keys: (refuse if "locked" in path.parts else stat)(path, **keys)
    )
    for words in (["check", "data.table=locked/c.tsv"], ["connectivity", "data.root=locked/x"]):
        result = cli(*words)
        assert result.code == 2 and "locked/" in result.text and cause in result.text


def test_an_output_that_is_too_long_or_empty_is_refused(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("t.csv").write_text("id,age\na,30\n")
    for output, cause in (("x" * 300, "name is too long"), ("", "output is empty")):
        result = cli("check", "data.table=t.csv", "images=false", f"output={output}")
        assert result.code == 2 and cause in result.text
    assert [path.name for path in tmp_path.iterdir()] == ["t.csv"]


def test_a_list_without_brackets_is_suggested_with_them():
    with pytest.raises(InputError, match=r"covariates=\[sex,site\]"):
        compose_settings("stats", ["covariates=sex,site"])
    for name in ("ICV, mm3", "sex(1=m,2=f)"):
        assert list(compose_settings("stats", [f"covariates={name}"]).covariates) == [name]


def test_what_is_said_of_a_table_is_said_once(cli, small_cohort, tmp_path):
    table = small_cohort(tmp_path / "data", 6)
    table.write_text(table.read_text().replace("participant_id", "Subject"))
    said = cli("train", f"data.table={table}", f"pretrain.table={table}", f"output={tmp_path / 'run'}").text
    assert said.count('participant_id is "Subject"') == 1


def test_a_terminal_that_lacks_a_letter_loses_no_result(tmp_path):
    (tmp_path / "t.csv").write_text("participant_id,age\na,30\n")
    words = ["check", f"data.table={tmp_path / 't.csv'}", "images=false", f"output={tmp_path / 'Zoë'}"]
    done = subprocess.run(
        [sys.executable, "-m", "hippoage", *words],
        capture_output=True,
        env=os.environ | {"PYTHONIOENCODING": "ascii"},
    )
    assert done.returncode == 0 and b"Zo\\xeb" in done.stdout
