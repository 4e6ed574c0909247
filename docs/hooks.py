"""MkDocs hooks that add the README, the generated reference and the files that the pages link to."""

import re
from pathlib import Path

import griffe
from mkdocs.structure.files import File

from hippoage.commands import catalogue
from hippoage.shipped import CONFIGS

ROOT = Path(__file__).parents[1]
PAGES = {"index.md": "README.md", "CONTRIBUTING.md": "CONTRIBUTING.md"}
DOWNLOADS = (
    "examples/**/*.py",
    "examples/**/*.yaml",
    "notebooks/*.ipynb",
    "configs/**/*.yaml",
    "CITATION.cff",
)


class Examples(griffe.Extension):
    """Griffe shows a section as code only if its heading is in the plural."""

    def on_instance(self, *, obj, **_):
        if obj.docstring:
            obj.docstring.value = obj.docstring.value.replace("\nExample:\n", "\nExamples:\n")


def on_files(files, config):
    for name, source in PAGES.items():
        text = (ROOT / source).read_text(encoding="utf-8")
        text = re.sub(r"\]\((?!https?:|#|docs/)", "](../", text).replace("](docs/", "](")
        files.append(File.generated(config, name, content=text))
    for path in (path for pattern in DOWNLOADS for path in ROOT.glob(pattern)):
        files.append(File.generated(config, path.relative_to(ROOT).as_posix(), abs_src_path=str(path)))
    return files


def on_page_markdown(markdown, page, config, files):
    def within_site(link):
        """A link that leaves docs/ leads to the site's copy of the file. A folder has none."""
        label, name = link[1], link[2].replace("README.md", "index.md")
        return f"[{label}]({name})" if files.get_file_from_path(name.partition("#")[0]) else label

    if "/" not in page.file.src_uri:
        return re.sub(r"\[([^\]]+)\]\(\.\./([^)]+)\)", within_site, markdown)
    for part in (commands, presets, packages):
        markdown = markdown.replace(f"<!-- {part.__name__} -->", "\n".join(part()))
    return markdown


def commands():
    for name in catalogue.COMMANDS:
        yield f"## {name}\n\n```yaml\n{catalogue.command_help(name)}\n```\n"


def presets():
    groups = {
        group: options for name in catalogue.COMMANDS for group, options in catalogue.groups(name).items()
    }
    for group, options in sorted(groups.items()):
        yield f"## {group}\n"
        for option in options:
            text = (CONFIGS / group / f"{option}.yaml").read_text(encoding="utf-8")
            yield f'```yaml title="{group}={option}"\n{text}\n```\n'


def packages():
    for path in sorted((ROOT / "src").glob("hippoage/**/__init__.py"), key=lambda path: path.parent):
        if re.search(r"__all__ = \[\s*\"", path.read_text(encoding="utf-8")):
            yield f"::: {'.'.join(path.parent.relative_to(ROOT / 'src').parts)}\n"
