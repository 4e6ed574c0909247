"""A page's ```bash and ```python blocks are run. Its ```sh blocks need real data, so only their keys are checked."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from hippoage.commands.config import compose_settings
from hippoage.commands.multirun import expand

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(text, *languages):
    return re.findall(rf"^```({'|'.join(languages)})\n(.*?)^```", text, flags=re.M | re.S)


def commands(block):
    """The words after `hippoage` in each of a block's lines."""
    for name, first in re.findall(r"for (\w+) in ([\w-]+)", block):
        block = block.replace(f"${name}", first)
    for line in block.replace("\\\n", " ").splitlines():
        if found := re.search(r"(?:^|\s)(?:\S*/)?hippoage ([a-z].*)", line.split(" #")[0]):
            yield shlex.split(re.split(r" (?:[|;>]|&&?)(?: |$)|; ", found[1])[0])


def check_keys(words):
    command, *keys = [re.sub(r"\$\{?\w+\}?", "1", word) for word in words if not word.startswith("hydra")]
    if "--multirun" in keys:
        keys = expand(command, [key for key in keys if key != "--multirun"])[1][-1]
    if "--help" not in keys:
        compose_settings(command, [key for key in keys if not key.endswith(".yaml") or "=" not in key])


@each_page
def test_the_commands_of_a_page_have_real_keys(page):
    for _, block in blocks(page.read_text(), "sh", "bash"):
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


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page.read_text(), "bash", "python")], ids=lambda page: page.name
)
def test_the_examples_of_a_page_run(cli, page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=":")
    names = {}
    for language, block in blocks(page.read_text(), "bash", "python"):
        lines = [
            line
            for line in block.replace("\\\n", " ").splitlines()
            if line.strip() and not line.startswith("#")
        ]
        if language == "python":
            exec(block, names)
        elif all(line.startswith("hippoage ") and not re.search(r"[$*|&>]", line) for line in lines):
            # In this process, which spares each command its imports.
            for words in commands(block):
                result = cli(*words)
                assert result.code == 0, result.text
        else:
            subprocess.run(["bash", "-euo", "pipefail", "-c", block], check=True)


@pytest.mark.slow
@pytest.mark.parametrize("notebook", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.name)
def test_a_notebook_runs(notebook, tmp_path):
    import nbformat
    from nbclient import NotebookClient

    done = NotebookClient(
        nbformat.read(notebook, 4), timeout=900, resources={"metadata": {"path": tmp_path}}
    ).execute()
    assert any(
        "image/png" in output.get("data", {}) for cell in done.cells for output in cell.get("outputs", [])
    )
