"""From a command line, or a function's keywords, to a command's typed settings. Hydra composes, and pydantic checks."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from hydra import compose, initialize_config_dir
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from hippoage import components
from hippoage.commands import catalogue
from hippoage.commands.literals import literal_value
from hippoage.components import TARGET, escaped
from hippoage.errors import InputError, Problems
from hippoage.records import flatten, read_record
from hippoage.settings import field_types, from_config
from hippoage.workflows.execution import workflow

_FLAGS = {"--config-dir": "dir", "-cd": "dir", "--cfg": "show", "-c": "show"}
_PLAIN_KEY = re.compile(r"[A-Za-z_]\w*(\.\w+)*", re.ASCII)


def compose_settings(
    command: str,
    words: Sequence[str],
    problems: Problems | None = None,
    keys: Mapping[str, Any] | None = None,
) -> Any:
    """The `Settings` of a command. Unknown keys go to `problems` if it is given; other faults raise `InputError`."""
    with _hydra():
        tree: Any = OmegaConf.to_container(
            compose_config(command, words, keys), resolve=True, throw_on_missing=True
        )
    known = [*dict(flatten(tree)), *catalogue.groups(command)]
    usual = [key.rstrip("=") for key in catalogue.completions([command, ""])]
    return from_config(
        workflow(command).Settings, tree, known=[key for key in known if key in usual], problems=problems
    )


def shown_config(command: str, words: Sequence[str]) -> str | None:
    """What ``--cfg job`` prints, if that is asked for."""
    if "show" not in dict(_pairs(words)):
        return None
    with _hydra():
        return OmegaConf.to_yaml(compose_config(command, words), resolve="--resolve" in words)


def compose_config(command: str, words: Sequence[str], keys: Mapping[str, Any] | None = None) -> DictConfig:
    """The command's YAML, then ``config=FILE``, presets, experiments and single keys, each over those before.

    What Hydra's grammar would misread, such as a path, does not go through it, but into a config of its own.
    """
    schema, pairs = workflow(command).Settings, _pairs(words)
    folders = [Path(text).expanduser().absolute() for key, text in pairs if key == "dir"]
    groups = catalogue.groups(command, at_least=1, folders=folders)
    files, experiments, presets, overrides, typed = [], [], {}, {}, dict[str, Any]()
    for key, text in (pair for pair in pairs if pair[0] not in _FLAGS.values()):
        key = key.lstrip("+=")
        overrides.pop(key, None), typed.pop(key, None)
        names = re.findall(r"[^][,\s'\"]+", text) if text.startswith("[") else [text]
        if key == "trust" or key.endswith(TARGET):
            for name in names:
                components.trust(name)
        if key == "config":
            files.append(Path(text).expanduser())
        elif key == "experiment" and (parts := _experiments(command, groups.get(key, []))):
            experiments += [
                part for name in _options(key, names, list(parts)) for part in parts.get(name, ())
            ]
        elif key in groups and text.endswith((".yaml", ".yml")):
            presets[key] = _stored(key, "file", escaped(read_record(Path(text).expanduser())))
        elif key in groups and not text.startswith(("{", "[") if key == "seeds" else "{"):
            presets[key] = f"[{','.join(_options(key, names, groups[key]))}]" if text[:1] == "[" else text
            _options(key, names, groups[key])
        elif key.startswith("~"):
            (presets if key[1:] in groups else overrides)[key.lstrip("~") if key[1:] in groups else key] = (
                "null"
            )
        elif key != "trust":
            key += ".presets" if key in groups and text.startswith("[") else ""
            is_literal, value = _value(schema, key, text)
            (typed if is_literal else overrides)[key] = value if is_literal else text
    # Where and how a training ran is nothing to a command that only takes its recipe.
    unused = {"fold", "logger", "launcher"} - set(field_types(schema))
    layers = [_read_config(file, {*presets, *unused}) for file in files]
    before = [_stored(None, f"file-{index}", layer) for index, layer in enumerate(layers)]
    last = [
        _stored(None, f"keys-{index}", _nested(escaped(each)))
        for index, each in enumerate([typed, keys or {}])
    ]
    _stored(None, "line", {"defaults": [command, *before, *experiments, *last]})
    chosen = [key if key[0] == "~" else f"++{key}={text}" for key, text in overrides.items()]
    if folders:
        chosen.append(f"hydra.searchpath={[escaped(f'file://{folder}') for folder in folders]!r}")
    config = _compose(command, presets, chosen)
    node = config.get("model")
    if "model" in groups and "model" not in presets and node and node.get("name") == "cnn" and TARGET in node:
        # A model of one's own has no use for the keys of the default one.
        config = _compose(command, presets | {"model": "custom"}, chosen)
    elif (
        "model" in groups
        and "model" not in presets
        and node
        and node.get("name") == "stack"
        and "widths" in node
    ):
        config = _compose(command, presets | {"model": _stored("model", "empty", {})}, chosen)
    return config


def _experiments(command: str, shared: list[str]) -> dict[str, list[str]]:
    """Each experiment's configs: the one for training, and any in ``experiment/COMMAND/`` for this command alone."""
    parts = {name: [f"experiment/{name}"] for name in shared}
    for file in sorted((catalogue.CONFIGS / "experiment" / command).glob("*.yaml")):
        parts.setdefault(file.stem, []).append(f"experiment/{command}/{file.stem}")
    return parts


def _pairs(words: Sequence[str]) -> list[tuple[str, str]]:
    """A flag's name has no mark, and a key's has ``=`` before it, so that neither is taken for the other."""
    pairs, rest = [], iter(words)
    for word in rest:
        key, equals, text = word.partition("=")
        if key in _FLAGS:
            pairs.append((_FLAGS[key], text if equals else next(rest, "")))
            if pairs[-1][0] == "show" and pairs[-1][1] != "job":
                raise InputError("--cfg shows the settings. Give --cfg job.")
            if pairs[-1][0] == "dir" and not Path(pairs[-1][1]).expanduser().is_dir():
                raise InputError(
                    f"--config-dir {pairs[-1][1]}: no such folder. Give the one that holds experiment/."
                )
        elif word != "--resolve":
            if not (equals or key.startswith("~")) or not key.lstrip("+~") or key.startswith("-"):
                raise InputError(
                    f'"{word}" is not of the form key=value. See hippoage COMMAND --help for the keys.'
                )
            pairs.append((f"={key}", text))
    if "--resolve" in words and "show" not in dict(pairs):
        raise InputError("--resolve goes with --cfg job.")
    return pairs


def _options(group: str, names: list[str], options: list[str]) -> list[str]:
    if unknown := [name for name in names if name not in (*options, "null")]:
        raise InputError(f"{group}={unknown[0]}: there is no such {group}. Choose from {', '.join(options)}.")
    return names


def _value(schema: type, key: str, text: str) -> tuple[bool, Any]:
    """Whether a key's value has to go around Hydra's grammar, and if so what it is."""
    is_text, value = literal_value(schema, key, text)
    if is_text:
        return True, value
    with suppress(HydraException):
        override = OverridesParser.create().parse_override(f"key={text}")
        if override.is_sweep_override():
            raise InputError(
                f"{key}={text}: write a list as {key}=[{text}], or add --multirun to run each value."
            )
        return not _PLAIN_KEY.fullmatch(key), override.value()
    return True, text


def _read_config(file: Path, dropped: set[str]) -> Any:
    """A file's keys, as written, less those `dropped`, such as the groups that a preset replaces."""
    tree = {key: value for key, value in read_record(file).items() if key not in dropped}
    if (file.parent / "run.json").exists() and file.name in ("config.yaml", "best.yaml"):
        components.require_trusted(tree, file)
    if (
        isinstance(model := tree.get("model"), dict)
        and "options" in model
        and "layers" not in model
        and "symmetric" in model
    ):
        from hippoage.training.recipe import first_release_model

        tree["model"] = first_release_model(model)
        tree.setdefault("scale_scans", False)
    return escaped(tree)


def _nested(values: Mapping[str, Any]) -> DictConfig:
    tree = OmegaConf.create()
    for key, value in values.items():
        for name in reversed(key.split(".")):
            value = {name: value}
        tree.merge_with(value)
    return tree


def _stored(group: str | None, name: str, node: Any) -> str:
    ConfigStore.instance().store(f"hippoage-{name}", node, group, package=None if group else "_global_")
    return f"hippoage-{name}"


def _compose(command: str, presets: Mapping[str, str], overrides: list[str]) -> DictConfig:
    OmegaConf.register_new_resolver("command", lambda: command, replace=True)
    OmegaConf.register_new_resolver("for_cnn", _for_cnn, replace=True)
    usual = catalogue.default_presets(command)
    chosen = [
        f"{key}={name}" if name != "null" else f"~{key}"
        for key, name in presets.items()
        if name != "null" or usual[key]
    ]
    with initialize_config_dir(str(catalogue.CONFIGS), version_base="1.3"):
        return compose("hippoage-line", [*chosen, *overrides])


def _for_cnn(value: Any, *, _parent_: Any) -> Any:
    """Lets an experiment set a key that only the default network has."""
    return value if _parent_.get("name") == "cnn" else None


@contextmanager
def _hydra() -> Iterator[None]:
    """Hydra's errors as ours, and without disturbing a Hydra application that may have called us."""
    outer = GlobalHydra.instance().hydra
    GlobalHydra.instance().clear()
    try:
        yield
    except (HydraException, OmegaConfBaseException) as error:
        reasons = dict.fromkeys(str(one).strip().splitlines()[0] for one in (error, error.__cause__) if one)
        raise InputError(f"The config cannot be composed: {'; '.join(reasons)}") from None
    finally:
        GlobalHydra.instance().hydra = outer
