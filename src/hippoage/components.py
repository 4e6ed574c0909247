"""Objects that a config builds from a ``_target_``, and which targets a stored file may name."""

import inspect
import re
from collections.abc import Iterator, Mapping
from functools import cache
from typing import Any

from hippoage.errors import InputError
from hippoage.records import read_record
from hippoage.shipped import CONFIGS

Spec = dict[str, Any]
"""A ``_target_``, the dotted name of a class or function, with the arguments to call it with."""

TARGET = "_target_"
_trusted: set[str] = set()


def build(spec: Mapping[str, Any], key: str, /, *args: Any, **offered: Any) -> Any:
    """Call the target of ``spec``, through Hydra's ``instantiate``.

    Args:
        spec: The target and its arguments, which may hold targets of their own.
        key: The config key that ``spec`` came from, for messages.
        *args: Positional arguments for the target.
        **offered: Keyword arguments that the target gets only if it names them and ``spec`` does not.

    Raises:
        InputError: If the target cannot be imported, or refuses its arguments.
    """
    from hydra.utils import instantiate

    if TARGET not in spec:
        raise InputError(f"{key} does not say what to build. Give {key}._target_=package.module.Class.")
    try:
        make = instantiate(_literal(spec) | {"_partial_": True}, _convert_="all")
    except Exception as error:
        raise InputError(
            f"{key}: {spec[TARGET]} cannot be imported or built ({_reason(error)}). "
            "Check its spelling, and install its module or put it on PYTHONPATH."
        ) from None
    try:
        named = inspect.signature(make.func).parameters
        return make(*args, **{name: offered[name] for name in offered if name in named and name not in spec})
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{key}: {spec[TARGET]} refused its arguments ({_reason(error)}).") from None


def trust(target: str) -> None:
    """Let this process import and call ``package.module.Class`` when a run folder or a bundle names it.

    Args:
        target: The dotted name, exactly as it is stored.
    """
    _trusted.add(target)


def require_trusted(tree: Any, source: object) -> None:
    """Refuse stored settings that name any target but hippoage's own choices and the trusted ones."""
    if unknown := sorted(set(targets_in(tree)) - _trusted - _shipped_targets()):
        raise InputError(
            f"{source}: names the Python code {', '.join(unknown)}, and opening it would run that code. "
            f"If you know the code and trust the file's source, add {' '.join(f'trust={name}' for name in unknown)}."
        )


def targets_in(tree: Any) -> Iterator[str]:
    """Every target in nested mappings and lists."""
    if isinstance(tree, Mapping):
        if tree.get(TARGET) is not None:
            yield str(tree[TARGET])
        tree = list(tree.values())
    for branch in tree if isinstance(tree, list | tuple) else ():
        yield from targets_in(branch)


@cache
def _shipped_targets() -> frozenset[str]:
    files = (file for file in CONFIGS.glob("*/*.yaml") if TARGET in file.read_text(encoding="utf-8"))
    return frozenset(target for file in files for target in targets_in(read_record(file)))


def _literal(tree: Any) -> Any:
    """Escape ``${...}``: the config is resolved already, and a stored one could build a target from such text."""
    if isinstance(tree, Mapping):
        return {name: _literal(value) for name, value in tree.items()}
    if isinstance(tree, list | tuple):
        return [_literal(value) for value in tree]
    return escaped(tree) if isinstance(tree, str) else tree


def escaped(text: str) -> str:
    """``text`` as OmegaConf must be given it, so that it finds no interpolation there."""
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", text)


def _reason(error: BaseException) -> str:
    while error.__cause__ is not None:
        error = error.__cause__
    return " ".join(str(error).split())[:300].rstrip(".") or type(error).__name__
