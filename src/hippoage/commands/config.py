"""From `key=value` words to a command's typed settings, through Hydra."""

import dataclasses
import difflib
import importlib
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hydra import compose, initialize_config_dir
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException
from pydantic import TypeAdapter, ValidationError

from hippoage.commands import catalogue
from hippoage.commands.literals import alternatives, field_types, literal_value
from hippoage.errors import InputError, Problems
from hippoage.records import flatten, read_record

# The one group whose options are overlays, so that several can apply.
_EXPERIMENT = "experiment"


def run_command(command: str, words: Sequence[str]) -> int:
    """Compose the settings and run. If a key is wrong, the command's `preflight` adds the inputs' problems."""
    module = importlib.import_module(f"hippoage.workflows.{command}")
    for target in (word.removeprefix("trust=") for word in words if word.startswith("trust=")):
        from hippoage.models.networks import trust_network

        trust_network(target)
    problems = Problems()
    settings = compose_settings(command, words, problems)
    if problems and hasattr(module, "preflight"):
        with problems.collect():
            module.preflight(settings)
    problems.raise_if_any()
    if getattr(getattr(settings, "launcher", None), "name", "none") != "none":
        from hippoage.training.launcher import submit

        jobs = [[command, *words, *extra] for extra in module.jobs(settings)]
        submit(settings.launcher, settings.trainer, jobs, settings.output)
        return 0
    if hasattr(module, "SHARED_AMONG_RANKS"):
        from hippoage.training.processes import on_ranks

        return on_ranks(settings.trainer, [command, *words], lambda: _exit_code(module.run(settings)))
    return _exit_code(module.run(settings))


def _exit_code(result: Any) -> int:
    return result if isinstance(result, int) else int(bool(getattr(result, "failed", False)))


def compose_settings(command: str, words: Sequence[str], problems: Problems | None = None) -> Any:
    """The `Settings` of a command: its YAML, then `config=FILE`, then presets, experiments and other words.

    Unknown keys go to `problems` if it is given; everything else that is wrong raises `InputError`.
    """
    schema = importlib.import_module(f"hippoage.workflows.{command}").Settings
    found = Problems() if problems is None else problems
    pairs = [_pair(word) for word in words if not word.startswith("trust=")]
    groups = catalogue.groups(command, at_least=1)
    experiments = [text for key, text in pairs if key == _EXPERIMENT and key in groups]
    pairs = [(key, text) for key, text in pairs if key != _EXPERIMENT or key not in groups]
    presets = [(key, text) for key, text in pairs if _is_group(command, key, text)]
    tree = _compose(command, presets)
    known = [*dict(flatten(tree)), *catalogue.groups(command)]
    if files := [Path(text) for key, text in pairs if key == "config"]:
        tree = _with_files(command, tree, presets, files)
    for text in experiments:
        for name in re.findall(r"[^][,\s'\"]+", text) if text.startswith("[") else [text]:
            _merge(tree, _experiment(name, groups[_EXPERIMENT]))
    for key, text in pairs:
        if key in groups and text.endswith((".yaml", ".yml")):
            tree[key] = read_record(Path(text).expanduser())
        elif key != "config" and (key, text) not in presets:
            key += ".presets" if key in groups and text.startswith("[") else ""
            with found.collect():
                _assign(tree, key, _value(schema, key, text))
    _drop_unknown(tree, schema, "", found, known)
    try:
        settings = TypeAdapter(schema).validate_python(tree)
    except ValidationError as error:
        raise InputError(*found.found, *(_explain(detail) for detail in error.errors())) from None
    if problems is None:
        found.raise_if_any()
    return settings


def _pair(word: str) -> tuple[str, str]:
    key, equals, text = word.partition("=")
    if not equals or not key.lstrip("+") or key.startswith("-"):
        raise InputError(f'"{word}" is not of the form key=value. See hippoage COMMAND --help for the keys.')
    return key.lstrip("+"), text


def _is_group(command: str, key: str, text: str) -> bool:
    """Whether `key=text` picks a preset. A command's plain key may share a name with another's group."""
    options = catalogue.groups(command, at_least=1).get(key)
    if options is None or text.startswith(("{", "[")) or text.endswith((".yaml", ".yml")):
        return False
    _require_option(key, text, options)
    return True


def _require_option(group: str, name: str, options: list[str]) -> None:
    if name not in (*options, "null"):
        raise InputError(f"{group}={name}: there is no such {group}. Choose from {', '.join(options)}.")


def _experiment(name: str, options: list[str]) -> Any:
    _require_option(_EXPERIMENT, name, options)
    return {} if name == "null" else OmegaConf.to_container(_hydra_config(f"{_EXPERIMENT}/{name}", []))


def _compose(command: str, presets: list[tuple[str, str]]) -> dict[str, Any]:
    OmegaConf.register_new_resolver("command", lambda: command, replace=True)
    config = _hydra_config(
        command, [f"~{key}" if text == "null" else f"{key}={text}" for key, text in presets]
    )
    tree: Any = OmegaConf.to_container(config, resolve=True)
    return tree


def _hydra_config(name: str, overrides: list[str]) -> Any:
    """Composed without disturbing a Hydra application that may have called us."""
    outer = GlobalHydra.instance().hydra
    GlobalHydra.instance().clear()
    try:
        with initialize_config_dir(str(catalogue.CONFIGS), version_base="1.3"):
            return compose(name, overrides)
    except (HydraException, OmegaConfBaseException) as error:
        raise InputError(f"The config cannot be composed: {str(error).splitlines()[0]}") from None
    finally:
        GlobalHydra.instance().hydra = outer


def _with_files(
    command: str, chosen: dict[str, Any], presets: list[tuple[str, str]], files: list[Path]
) -> dict[str, Any]:
    """The defaults, overlaid by `files`, and then by what `presets` put into `chosen`."""
    tree = _compose(command, [])
    for file in files:
        _merge(tree, read_record(file.expanduser()))
    return tree | {group: chosen[group] for group, _ in presets if group in chosen}


def _value(schema: type, key: str, text: str) -> Any:
    found, value = literal_value(schema, key, text)
    if found:
        return value
    try:
        override = OverridesParser.create().parse_override(f"key={text}")
    except HydraException:
        return text
    if override.is_sweep_override():
        raise InputError(
            f"{key}={text}: write a list as {key}=[{text}], or add --multirun to run each value."
        )
    return override.value()


def _assign(tree: dict[str, Any], key: str, value: Any) -> None:
    for name in reversed(key.split(".")):
        value = {name: value}
    _merge(tree, value)


def _merge(tree: dict[str, Any], update: dict[str, Any]) -> None:
    for key, value in update.items():
        if isinstance(value, dict) and isinstance(tree.get(key), dict):
            _merge(tree[key], value)
        else:
            tree[key] = value


def _drop_unknown(
    tree: dict[str, Any], schema: Any, prefix: str, problems: Problems, known: list[str]
) -> None:
    fields = field_types(schema)
    for name, value in list(tree.items()):
        if name not in fields:
            for key, _ in flatten({name: tree.pop(name)}, prefix):
                problems.add(f"{key} is not a key of this command. {_suggestion(key, known)}")
        elif isinstance(value, dict):
            nested = [kind for kind in alternatives(fields[name]) if dataclasses.is_dataclass(kind)]
            if len(nested) == 1:
                _drop_unknown(value, nested[0], f"{prefix}{name}.", problems, known)


def _suggestion(key: str, known: list[str]) -> str:
    last = key.rpartition(".")[2]
    close = (
        difflib.get_close_matches(key, known, n=1, cutoff=0.8)
        or [other for other in known if other.endswith((f".{last}", f"_{last}"))]
        or difflib.get_close_matches(key, known, n=1)
    )
    return f"Did you mean {close[0]}?" if close else "See --help for the keys."


def _explain(detail: Any) -> str:
    key = ".".join(part for part in detail["loc"] if isinstance(part, str))
    if detail["type"] == "missing" or detail["input"] is None:
        return f"{key} has no value. Give {key}=..."
    message = detail["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    return (
        message
        if isinstance(detail["input"], dict) and not key
        else f"{key}={detail['input']}: {message.rstrip('.')}."
    )
