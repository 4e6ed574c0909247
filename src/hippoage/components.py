"""Objects that a config builds from a ``_target_``, and which targets a stored file may name."""

import copy
import dataclasses
import hashlib
import inspect
import re
from collections.abc import Callable, Iterator, Mapping
from functools import cache, partial
from pathlib import PurePath
from types import ModuleType
from typing import Any

from hippoage.errors import InputError
from hippoage.records import read_record
from hippoage.shipped import CONFIGS

Spec = dict[str, Any]
"""A ``_target_``, the dotted name of a class or function, with the arguments to call it with."""

TARGET = "_target_"
GIVEN = "given:"
_trusted: set[str] = set()
_given: dict[str, Any] = {}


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
    if not is_factory(given := _given.get(spec.get(TARGET, ""), build)):
        return copy.deepcopy(given)
    make = maker(spec, key)
    try:
        named = inspect.signature(make).parameters
        return make(
            *args, **{name: offered[name] for name in offered if name in named and name not in make.keywords}
        )
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{key}: {plain_name(spec[TARGET])} refused its arguments ({reason_of(error)})."
        ) from None


def build_each(specs: Mapping[str, Spec | None], key: str) -> list[Any]:
    """A group of named specs, in order. One that is set to null is left out."""
    return [build(spec, f"{key}.{name}") for name, spec in specs.items() if spec is not None]


def maker(spec: Mapping[str, Any], key: str) -> partial:
    """The target of `spec`, imported and given its arguments, but not yet called."""
    from hydra.utils import instantiate

    if not spec.get(TARGET):
        raise InputError(f"{key} does not say what to build. Give {key}._target_=package.module.Class.")
    try:
        if spec[TARGET] in _given:
            return partial(_given[spec[TARGET]], **{name: spec[name] for name in spec if name != TARGET})
        objects = {
            name: copy.deepcopy(_given[one[TARGET]])
            for name, one in spec.items()
            if is_spec(one) and one[TARGET] in _given
        }
        rest = escaped({name: spec[name] for name in spec if name not in objects})
        made: partial = instantiate(rest | {"_partial_": True}, _convert_="all")
        made.keywords.update(objects)
        return made
    except Exception as error:
        raise InputError(
            f"{key}: {spec[TARGET]} cannot be imported or built ({reason_of(error)}). "
            "Check its spelling, and install its module or put it on PYTHONPATH."
        ) from None


def target_of(spec: Mapping[str, Any], key: str) -> Any:
    """The class, function or given object that `spec` names."""
    if spec.get(TARGET) in _given:
        return _unwrapped(_given[spec[TARGET]])
    return maker({TARGET: spec.get(TARGET)}, key).func


def spec_of(thing: Any) -> Any:
    """Plain values that stand for `thing` in a config or a checkpoint.

    What cannot be imported by name is remembered by this process, under a name that a like object would also get.
    """
    if isinstance(thing, Mapping):
        return {name: spec_of(value) for name, value in thing.items()}
    if isinstance(thing, list | tuple | range):
        return [spec_of(value) for value in thing]
    if hasattr(thing, "tolist") and not isinstance(thing, type) and not name_of(thing).startswith("torch."):
        return thing.tolist()
    if thing is None or isinstance(thing, str | int | float | PurePath):
        return thing
    function, keywords = _unwrapped(thing), getattr(thing, "keywords", {})
    if dataclasses.is_dataclass(thing) and not isinstance(thing, type):
        fields = dataclasses.fields(thing)
        function, keywords = type(thing), {one.name: getattr(thing, one.name) for one in fields if one.init}
    has_name = is_factory(function) and not re.search(r"^__main__|^functools|<", name_of(function))
    # A method would lose its object, and Hydra would call a class that is an argument.
    if has_name and not inspect.ismethod(function) and not any(targets_in(arguments := spec_of(keywords))):
        return {TARGET: name_of(function), **arguments}
    text = re.sub(r" at 0x\w+", "", _description(thing))
    name = f"{GIVEN}{name_of(function)}-{hashlib.sha256(text.encode()).hexdigest()[:8]}"
    _given[name] = thing
    return {TARGET: name}


def _unwrapped(thing: Any) -> Any:
    return thing.func if isinstance(thing, partial) and not thing.args else thing


def _description(thing: Any, depth: int = 12) -> str:
    """Text that tells two objects apart by their settings, at any depth. A network's weights are left out."""
    if isinstance(thing, str | type | ModuleType) or depth < 0:
        return repr(thing)
    if isinstance(thing, Mapping):
        parts: Any = thing.items()
    elif isinstance(thing, list | tuple | set | frozenset):
        parts = thing if isinstance(thing, list | tuple) else sorted(map(repr, thing))
    elif isinstance(thing, partial):
        parts = thing.func, thing.args, thing.keywords
    elif inspect.isfunction(thing):
        code, named = thing.__code__, inspect.getclosurevars(thing)
        numbers = {name: one for name, one in named.globals.items() if isinstance(one, str | int | float)}
        parts = code.co_code, code.co_names, code.co_consts, thing.__defaults__, named.nonlocals, numbers
    else:
        state = getattr(thing, "__dict__", {})
        parts = repr(thing), {name: state[name] for name in state if name[0] != "_" and name != "training"}
    return f"({','.join(_description(part, depth - 1) for part in parts)})"


def plain_name(target: str) -> str:
    """A target as a message names it."""
    return target.removeprefix(GIVEN).rpartition("-")[0] if target.startswith(GIVEN) else target


def with_own_rates(spec: Any) -> Any:
    """An optimiser's `spec` with its own default learning rate and weight decay, so that ours do not take their place.

    This imports its target, so check stored settings with `require_trusted` first.
    """
    if not is_spec(spec):
        return spec
    named = inspect.signature(_given.get(spec[TARGET]) or target_of(spec, "optimizer")).parameters
    own = {name: named[name].default for name in ("lr", "weight_decay") if name in named}
    return {name: value for name, value in own.items() if isinstance(value, int | float)} | dict(spec)


def is_spec(value: Any) -> bool:
    return isinstance(value, Mapping) and TARGET in value


def is_factory(thing: Any) -> bool:
    """Whether `thing` is called to make a component, and is not one itself."""
    return isinstance(thing, type | partial) or inspect.isroutine(thing)


def name_of(thing: Any) -> str:
    named = thing if hasattr(thing, "__qualname__") else type(thing)
    return f"{named.__module__}.{named.__qualname__}"


def is_trusted(target: str) -> bool:
    return target in _trusted or target in _given or target in _shipped_targets()


def shared_state() -> Callable[[], None]:
    """A function that tells another process what this one trusts and was given. It needs cloudpickle to travel."""
    return partial(_adopt, set(_trusted), dict(_given))


def _adopt(trusted: set[str], given: dict[str, Any]) -> None:
    _trusted.update(trusted)
    _given.update(given)


def trust(target: Any) -> None:
    """Let this process run some code of your own when a run folder, a bundle or a checkpoint names it.

    Args:
        target: A dotted name such as ``package.module.Class``, exactly as it is stored; or, for a model that was
            trained from a Python object, a like object.
    """
    _trusted.update([target] if isinstance(target, str) else [*targets_in(spec_of(target)), name_of(target)])


def require_trusted(tree: Any, source: object) -> None:
    """Refuse stored settings that name any target but hippoage's own choices and the trusted ones."""
    unknown = sorted({target for target in targets_in(tree) if not is_trusted(target)})
    if objects := [plain_name(name) for name in unknown if name.startswith(GIVEN)]:
        raise InputError(
            f"{source}: was made from a Python object, a {objects[0]}, which cannot be imported by name. Make that "
            "object again in Python, and give it as trust=OBJECT, or as network= to load_from_checkpoint."
        )
    if unknown:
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


def escaped(tree: Any) -> Any:
    """Text, or nested values, as OmegaConf must be given them so that it finds no ``${...}`` to resolve there."""
    if isinstance(tree, Mapping):
        return {name: escaped(value) for name, value in tree.items()}
    if isinstance(tree, list | tuple):
        return [escaped(value) for value in tree]
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", str(tree)) if isinstance(tree, str | PurePath) else tree


def reason_of(error: BaseException) -> str:
    """An error's first cause, on one line."""
    while error.__cause__ is not None:
        error = error.__cause__
    return " ".join(str(error).split())[:300].rstrip(".") or type(error).__name__
