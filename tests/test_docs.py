"""The manual's examples work.

Its ```bash and ```python blocks are run as they stand. Its ```sh blocks are written for real data at full size. On
the pages of `STAND_INS` they are run shrunk, on simulated people; elsewhere only their keys are checked.
"""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from matplotlib.figure import Figure

from hippoage.commands.config import compose_settings
from hippoage.commands.multirun import expand

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)

# Commands that make the files which a page takes its reader to have.
STAND_INS = {
    "README.md": "hippoage simulate kind=bold layout=fmriprep frames=40 output=derivatives/fmriprep",
    "tutorial.md": "",
    "extending.md": "hippoage simulate output=.\ncp participants.tsv t.tsv",
    "comparing-runs.md": "hippoage simulate output=whole\nhippoage simulate effect=0.5 output=anterior",
    "outputs.md": "",
    "your-data.md": """
        hippoage simulate output=.
        cp -r images fc; cut -f 1,2 participants.tsv > people.tsv
    """,
    "published-study.md": """
        hippoage simulate kind=bold layout=hcp cohort=young n=12 runs=4 frames=40 output=HCP_YA
        hippoage simulate kind=bold layout=hcp n=16 runs=4 frames=40 output=HCP_Aging
        cp HCP_YA/participants.tsv restricted.csv; cp HCP_Aging/participants.tsv ndar_subject01.txt
        cp HCP_Aging/truth/falls.nii.gz MNI_Glasser_HCP_v1.0.nii.gz
    """,
}
NETWORK = {"folds": "2", "trainer.max_epochs": "1"}


@pytest.fixture(autouse=True)
def importable_examples(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")


def blocks(text, *languages):
    return re.findall(rf"^```({'|'.join(languages)})\n(.*?)^```", text, flags=re.M | re.S)


def lines(block):
    """A block's commands, with its loops written out."""

    def unrolled(loop):
        script = 'hippoage() { printf "%q " hippoage "$@"; echo; }; set -f; PATH=\n' + loop[0]
        return subprocess.run(["bash", "-c", script], capture_output=True, text=True, check=True).stdout

    block = re.sub(r"^for .*?^done[; done]*$", unrolled, block.replace("\\\n", " "), flags=re.M | re.S)
    return [
        line
        for line in (line.split(" #")[0].strip() for line in block.splitlines())
        if line and line[0] != "#"
    ]


def commands(block):
    """The words after `hippoage` in each of a block's lines."""
    for line in lines(block):
        if found := re.search(r"(?:^|\s)(?:\S*/)?hippoage ([a-z].*)", line):
            yield shlex.split(re.split(r" (?:[|;>]|&&?)(?: |$)|; ", found[1])[0])


def shrunk(command, *words):
    """The same command, at a size that takes seconds."""
    keys = dict(word.split("=", 1) for word in words if "=" in word)
    if command == "simulate":
        keys |= {"n": str(min(int(keys.get("n", 24)), 24)), "voxel_mm": "12"}
    elif command == "train" or (command == "compare" and "runs" not in keys):
        keys |= {"folds": "2"} if "sklearn" in keys.get("model._target_", "") else NETWORK
        # The published pooling needs more voxels than these people have.
        keys |= (
            {"pretrain.max_epochs": "1", "model.ceil_mode": "true"}
            if keys.get("experiment") == "paper"
            else {}
        )
    elif command == "compare" and "data.table" in keys:
        keys["folds"] = NETWORK["folds"]
    elif command == "evaluate":
        keys = {"saliency.methods": "[layercam]"} | keys | {"saliency.checks": "false"}
    keys.pop("jobs", None)
    if "--multirun" in words:
        words, keys = (), {key: value.split(",")[0] for key, value in keys.items()}
    return [command, *(word for word in words if "=" not in word), *map("=".join, keys.items())]


def check_keys(words):
    command, *keys = [re.sub(r"\$\{?\w+\}?", "1", word) for word in words if not word.startswith("hydra")]
    if "--multirun" in keys:
        keys = expand(command, [key for key in keys if key != "--multirun"])[1][-1]
    if "--help" not in keys:
        compose_settings(command, [key for key in keys if not key.endswith(".yaml") or "=" not in key])


@each_page
def test_the_commands_that_are_not_run_have_real_keys(page):
    for _, block in set(blocks(page.read_text(), "sh")) - set(examples(page)):
        for words in commands(block):
            check_keys(words)


@pytest.mark.parametrize("config", sorted((ROOT / "configs").glob("*.yaml")), ids=lambda path: path.name)
def test_the_examples_in_help_have_real_keys(config):
    for words in commands("\n".join(re.findall(r"^#   (.*)", config.read_text(), flags=re.M))):
        check_keys(words)


def test_the_manual_stays_short():
    assert sum(len(page.read_text(encoding="utf-8").split()) for page in PAGES) < 24_000


@each_page
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def examples(page):
    stand_ins = [("sh", STAND_INS[page.name])] if page.name in STAND_INS else []
    return stand_ins + blocks(page.read_text(), "bash", "python", *["sh"] * len(stand_ins))


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_the_examples_of_a_page_run(cli, page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=":")
    monkeypatch.setenv("HIPPOAGE_CACHE", str(tmp_path / ".cache"))
    # Drawing would be most of the time, and the tests of each report do it.
    monkeypatch.setattr(Figure, "savefig", lambda figure, target, **_: target.write(b"a figure"))
    names = {}
    for language, block in examples(page):
        if language == "python":
            exec(block, names)
        elif re.search(r"<<|^(export|cd) ", block, flags=re.M):
            subprocess.run(["bash", "-euo", "pipefail", "-c", block], check=True)
        else:
            for line in lines(block):
                if line.startswith("hippoage ") and not re.search(r"[$|&>]", re.sub("'.*?'", "", line)):
                    # In this process, which spares each command its imports.
                    words = shlex.split(line)[1:]
                    result = cli(*(shrunk(*words) if language == "sh" else words))
                    assert result.code == 0, f"{line}\n{result.text}"
                elif not line.startswith(("make ", "pip ")):
                    subprocess.run(["bash", "-euo", "pipefail", "-c", line], check=True)


@pytest.mark.slow
@pytest.mark.parametrize("notebook", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.name)
def test_a_notebook_runs(notebook, tmp_path):
    import nbformat
    from nbclient import NotebookClient

    text = re.sub(
        r"max_epochs=\d+", "max_epochs=1", notebook.read_text().replace("voxel_mm=8", "voxel_mm=12")
    )
    done = NotebookClient(
        nbformat.reads(text, 4), timeout=900, resources={"metadata": {"path": tmp_path}}
    ).execute()
    assert any(
        "image/png" in output.get("data", {}) for cell in done.cells for output in cell.get("outputs", [])
    )
