"""Between a config, which is nested plain values, and settings, which are frozen dataclasses.

A dataclass with a method `takes_option` is open: the further keys that it takes are kept in its field `options`.
It may list them in `option_names`, so that a misspelt one gets a suggestion.
"""

import dataclasses
import difflib
from collections.abc import Mapping, Sequence
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, TypeVar, Union, get_args, get_origin, get_type_hints

from pydantic import TypeAdapter, ValidationError

from hippoage.errors import InputError, Problems
from hippoage.records import flatten

T = TypeVar("T")


def as_config(settings: Any, *, absolute: bool = False) -> Any:
    """Settings as the values that YAML has, laid out as their keys are typed."""
    if dataclasses.is_dataclass(settings):
        tree = {field.name: getattr(settings, field.name) for field in dataclasses.fields(settings)}
        if hasattr(settings, "takes_option"):
            tree = (
                settings.laid_out(tree) if hasattr(settings, "laid_out") else {**tree.pop("options"), **tree}
            )
        settings = tree
    if isinstance(settings, Mapping):
        return {str(key): as_config(value, absolute=absolute) for key, value in settings.items()}
    if isinstance(settings, list | tuple):
        return [as_config(value, absolute=absolute) for value in settings]
    if isinstance(settings, Path):
        return str(settings.absolute() if absolute else settings)
    return settings.tolist() if hasattr(settings, "tolist") else settings


def from_config(
    schema: type[T],
    tree: Mapping[str, Any],
    *,
    prefix: str = "",
    known: Sequence[str] = (),
    problems: Problems | None = None,
) -> T:
    """Check a config against a dataclass, and build it.

    Unknown keys, with the likeliest of the `known` ones, go to `problems` if it is given. Everything else that is
    wrong raises `InputError`.
    """
    found = Problems() if problems is None else problems
    try:
        settings = TypeAdapter(schema).validate_python(_sorted_out(schema, tree, prefix, known, found))
    except ValidationError as error:
        details = (line for detail in error.errors() for line in _explain(detail, prefix))
        raise InputError(*found.found, *details) from None
    if problems is None:
        found.raise_if_any()
    return settings


def changed_keys(settings: Any, prefix: str = "") -> list[str]:
    """The dotted keys in which a dataclass differs from its defaults."""
    usual = dict(flatten(as_config(type(settings)()), prefix))
    return [key for key, value in flatten(as_config(settings), prefix) if usual.get(key) != value]


def field_types(schema: Any) -> dict[str, Any]:
    hints = get_type_hints(schema)
    return {field.name: hints[field.name] for field in dataclasses.fields(schema)}


def alternatives(kind: Any) -> list[Any]:
    """The types that an annotation allows, None aside."""
    if get_origin(kind) is Annotated:
        return alternatives(get_args(kind)[0])
    if get_origin(kind) in (Union, UnionType):
        return [inner for member in get_args(kind) for inner in alternatives(member)]
    return [] if kind is NoneType else [kind]


def _sorted_out(
    schema: Any, tree: Mapping[str, Any], prefix: str, known: Sequence[str], problems: Problems
) -> dict[str, Any]:
    fields, kept, options = field_types(schema), {}, {}
    for name, value in tree.items():
        if name in fields:
            nested = alternatives(fields[name])
            is_group = isinstance(value, dict) and len(nested) == 1 and dataclasses.is_dataclass(nested[0])
            kept[name] = (
                _sorted_out(nested[0], value, f"{prefix}{name}.", known, problems) if is_group else value
            )
        elif hasattr(schema, "takes_option") and schema.takes_option(name, tree):
            options[name] = value
        else:
            siblings = [prefix + other for other in (*fields, *getattr(schema, "option_names", list)())]
            for key, _ in flatten({name: value}, prefix):
                choices = [other for other in (*known, *siblings) if other != key]
                problems.add(f"{key} is not a key of this command. {_suggestion(key, choices)}")
    return kept | {"options": {**(kept.get("options") or {}), **options}} if options else kept


def _suggestion(key: str, known: list[str]) -> str:
    last = key.rpartition(".")[2]
    close = (
        difflib.get_close_matches(key, known, n=1, cutoff=0.8)
        or [other for other in known if other.endswith((f".{last}", f"_{last}"))]
        or difflib.get_close_matches(key, known, n=1)
    )
    return f"Did you mean {close[0]}?" if close else "See --help for the keys."


def _explain(detail: Any, prefix: str) -> Sequence[str]:
    if isinstance(cause := detail.get("ctx", {}).get("error"), InputError):
        return cause.problems
    key = prefix + ".".join(part for part in detail["loc"] if isinstance(part, str))
    if detail["type"] == "missing" or detail["input"] is None:
        return [f"{key} has no value. Give {key}=..."]
    message = detail["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    is_whole = isinstance(detail["input"], dict) and not key
    return [message if is_whole else f"{key}={detail['input']}: {message.rstrip('.')}."]
