"""Reading model files: those that ship in ``configs/firstlevel``, or the user's own."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import yaml
from pydantic import ValidationError

from hippoage.errors import InputError
from hippoage.firstlevel.models import Comparison, ModelSpace
from hippoage.shipped import CONFIGS

_MAX_ENTRIES = 200_000

SHIPPED = {path.stem: path for path in sorted((CONFIGS / "firstlevel").glob("*.yaml"))}


class _TextLoader(yaml.SafeLoader):
    """Leaves values as text: plain YAML reads the family ``00`` as 0 and the answer ``no`` as false."""

    yaml_implicit_resolvers = {  # noqa: RUF012
        first: [(tag, pattern) for tag, pattern in resolvers if tag.endswith((":null", ":merge"))]
        for first, resolvers in yaml.SafeLoader.yaml_implicit_resolvers.items()
    }

    def compose_mapping_node(self, anchor: Any) -> yaml.MappingNode:
        node = super().compose_mapping_node(anchor)
        seen = set()
        for key, _ in node.value:
            if not isinstance(key, yaml.ScalarNode):
                raise yaml.MarkedYAMLError(None, None, "a name with braces needs quotes", key.start_mark)
            if key.value in seen:
                raise yaml.MarkedYAMLError(None, None, f"{key.value} is given twice", key.start_mark)
            if key.tag.endswith(":null"):
                key.tag = self.DEFAULT_SCALAR_TAG
            seen.add(key.value)
        return node


def model_file(source: str | Path) -> Path:
    """The file that a shipped name, such as ``fade``, or a path stands for."""
    if isinstance(source, str) and source in SHIPPED:
        return SHIPPED[source]
    path = Path(source).expanduser()
    if not path.is_file():
        raise InputError(f"{source}: no such model file. Give a YAML file, or one of {', '.join(SHIPPED)}.")
    return path


def read_models(source: str | Path) -> ModelSpace:
    """Read a file of models. A file that starts with ``regressors`` is one model, named after it."""
    path = model_file(source)
    try:
        content = yaml.load(path.read_text(encoding="utf-8-sig"), _TextLoader)
    except (OSError, ValueError, RecursionError, yaml.YAMLError) as error:
        reason = " ".join(str(error).replace('in "<unicode string>", ', "at ").split())
        raise InputError(f"{path}: cannot be read as YAML ({reason}). Correct the file.") from None
    if not isinstance(content, dict):
        raise InputError(f"{path}: holds no models. Start it with `models:` or `regressors:`.")
    _check_size(content, path)
    content.pop("definitions", None)
    if "regressors" in content:
        content = {"models": {path.stem: content}}
    try:
        return ModelSpace.model_validate(content)
    except ValidationError as error:
        raise InputError(*(f"{path}: {_explain(detail)}" for detail in error.errors())) from None


def choose_comparisons(
    space: ModelSpace, names: Sequence[str] | None = None, between: Sequence[str] | None = None
) -> ModelSpace:
    """Keep the named comparisons, add one ``between`` models or families, and drop the models not needed.

    With neither, everything stays; a file that lists no comparisons has all its models compared.
    """
    if not names and not between and space.comparisons:
        return space
    if unknown := [name for name in names or () if name not in space.comparisons]:
        raise InputError(
            f"There is no comparison {unknown[0]}. The model file has {list(space.comparisons)}."
        )
    chosen = {name: space.comparisons[name] for name in names or ()}
    if between or not chosen:
        sides = tuple(dict.fromkeys(space.models if not between or list(between) == ["all"] else between))
        known = [*space.models, *space.families]
        if len(sides) < 2 or not set(sides) <= set(known):
            raise InputError(f"Cannot compare {', '.join(sides)}. Give two or more of {', '.join(known)}.")
        chosen["all" if set(sides) == set(space.models) else "chosen"] = Comparison(between=sides)
    needed = space.needed_by(*(side for comparison in chosen.values() for side in comparison.sides))
    families = {name: f for name, f in space.families.items() if set(space.weights(name)) <= set(needed)}
    return ModelSpace(
        models={name: space.models[name] for name in needed}, families=families, comparisons=chosen
    )


def _check_size(content: Any, path: Path) -> None:
    """A few lines of aliases can stand for billions of entries, or for a loop."""
    waiting, count = [content], 0
    while waiting:
        entry = waiting.pop()
        children = entry.values() if isinstance(entry, dict) else entry if isinstance(entry, list) else ()
        waiting.extend(children)
        count += len(children)
        if count > _MAX_ENTRIES:
            raise InputError(f"{path}: expands to over {_MAX_ENTRIES} entries. Use fewer aliases.")


def _explain(detail: Any) -> str:
    place = ".".join(map(str, detail["loc"]))
    if detail["type"] == "extra_forbidden":
        return f"{place} is not a key of a model file. See docs/first-level.md for the keys."
    if detail["type"] == "missing":
        return f"{place} is missing. Add it."
    message = detail["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    return f"{place}: {message}." if place else f"{message}."
