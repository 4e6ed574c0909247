"""The shape of the source: no circle of imports, a full docstring on everything public, and examples that run."""

import ast
import doctest
import importlib
import inspect
import pkgutil
import re
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

import hippoage

SOURCE = Path(hippoage.__file__).parent


def import_circle(package):
    """Modules that import each other, also within functions or for types alone; None if there are none."""
    files = {
        ".".join(file.relative_to(package.parent).with_suffix("").parts).removesuffix(".__init__"): file
        for file in package.rglob("*.py")
    }
    graph = {name: set() for name in files}
    for name, file in files.items():
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                graph[name] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                inner = (f"{node.module}.{alias.name}" for alias in node.names)
                graph[name] |= {module if module in files else node.module for module in inner}
    # The top package imports its functions lazily, and everything may ask it for the version.
    graph[package.name] = set()
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        return error.args[1][::-1]


def test_no_modules_import_each_other_in_a_circle():
    assert import_circle(SOURCE) is None


def test_a_circle_through_a_function_is_found(tmp_path):
    (package := tmp_path / "p").mkdir()
    for name, text in {"a": "from p import b", "b": "import p.c", "c": ""}.items():
        (package / f"{name}.py").write_text(text)
    assert import_circle(package) is None
    (package / "c.py").write_text("def f():\n    from p.a import x")
    assert set(import_circle(package)) == {"p.a", "p.b", "p.c"}


def written(thing):
    """A docstring, unless it is the signature that a dataclass gets for want of one."""
    return "" if (text := thing.__doc__ or "").startswith(f"{thing.__name__}(") else text


def unexplained(thing):
    """The arguments that a docstring does not mention, and its result if it is silent on that."""
    text, signature = "".join(map(written, getattr(thing, "__mro__", [thing]))), inspect.signature(thing)
    missing = [
        name for name in signature.parameters if not re.search(rf"\b{name}\b", text) and name[0] != "_"
    ]
    gives = inspect.isfunction(thing) and signature.return_annotation not in (None, "None")
    return missing + ["Returns"] * (gives and "Returns:" not in text and "Yields:" not in text)


def test_everything_public_explains_its_arguments_and_its_result():
    packages = [one.name for one in pkgutil.walk_packages(hippoage.__path__, "hippoage.") if one.ispkg]
    public = {
        f"{package.__name__}.{name}": getattr(package, name)
        for package in map(importlib.import_module, ["hippoage", *packages])
        for name in getattr(package, "__all__", ())
    }
    found = {
        name: unexplained(thing)
        for name, thing in public.items()
        if (inspect.isfunction(thing) or inspect.isclass(thing))
        and not (
            getattr(thing, "_is_protocol", False)
            or issubclass(thing if inspect.isclass(thing) else int, Exception)
        )
    }
    assert len(found) > 100 and {name: missing for name, missing in found.items() if missing} == {}
    assert unexplained(lambda age: age) == ["age", "Returns"]


@pytest.mark.parametrize(
    "name",
    [
        ".".join(file.relative_to(SOURCE.parent).with_suffix("").parts).removesuffix(".__init__")
        for file in sorted(SOURCE.rglob("*.py"))
        if ">>> " in file.read_text(encoding="utf-8")
    ],
)
def test_the_examples_in_docstrings_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = doctest.testmod(importlib.import_module(name), optionflags=doctest.ELLIPSIS)
    assert result.attempted and not result.failed
