"""From a command line, or a function's keywords, to a command's typed settings. Hydra composes, and pydantic checks."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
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

_SEVERAL = ("callbacks", "transforms", "debug", "experiment")
_PLAIN_KEY = re.compile(r"[A-Za-z_]\w*(\.\w+)*", re.ASCII)


@dataclass
class _Line:
    """A command line, sorted by the way in which each word reaches Hydra.

    `presets` and `overrides` are in Hydra's grammar. What that would misread, such as a path, is in `typed`, which
    becomes a config of its own.
    """

    command: str
    folders: list[Path] = field(default_factory=list)
    files: list[Path] = field(default_factory=list)
    experiments: list[str] = field(default_factory=list)
    presets: dict[str, str] = field(default_factory=dict)
    overrides: dict[str, str] = field(default_factory=dict)
    typed: dict[str, Any] = field(default_factory=dict)
    shows: bool = False

    def add(self, key: str, text: str, groups: Mapping[str, list[str]]) -> None:
        """Take in ``key=text``, in place of any earlier value of that key."""
        self.overrides.pop(key, None), self.typed.pop(key, None)
        is_list = text.startswith("[")
        names = re.findall(r"[^][,\s'\"]+", text) if is_list else [text]
        for name in names if key == "trust" or key.endswith(TARGET) else ():
            components.trust(name)
        if key == "config":
            self.files.append(Path(text).expanduser())
        elif re.match(r"hydra[./]", key):
            raise InputError(
                f"{key}: applies only with --multirun. Give output= for the folder, or drop the key."
            )
        elif key.startswith("~") and key[1:] in groups:
            self.presets[key[1:]] = "null"
        elif key.startswith("~"):
            self.overrides[key] = key
        elif key == "experiment" and (parts := _experiments(self.command, groups.get(key, []))):
            chosen = _options(key, names, list(parts))
            self.experiments += [part for name in chosen for part in parts.get(name, ())]
        elif key in groups and text.endswith((".yaml", ".yml")):
            self.presets[key] = _stored(key, "file", escaped(read_record(Path(text).expanduser())))
        elif key == "seeds" and key in groups and is_list:
            self._set("seeds.presets", text)
        elif key in groups and not text.startswith("{"):
            chosen = _options(key, names, groups[key])
            if len(chosen) > 1 and key not in _SEVERAL:
                raise InputError(f"{key}={text}: takes one choice. Only {', '.join(_SEVERAL)} take several.")
            self.presets[key] = f"[{','.join(chosen)}]" if is_list else text
        elif key != "trust":
            self._set(key, text)

    def _set(self, key: str, text: str) -> None:
        is_literal, value = _value(workflow(self.command).Settings, key, text)
        if is_literal:
            self.typed[key] = value
        else:
            self.overrides[key] = f"++{key}={text}"


def compose_settings(
    command: str,
    words: Sequence[str],
    problems: Problems | None = None,
    keys: Mapping[str, Any] | None = None,
) -> Any:
    """The `Settings` of a command. Unknown keys go to `problems` if it is given; other faults raise `InputError`."""
    with _hydra():
        config = _compose_config(_read_line(command, words), keys or {})
        tree: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    if isinstance(tree.get("experiment"), dict):
        raise InputError('An experiment\'s file must begin with the line "# @package _global_". Add it.')
    if "optimizer" in tree:
        tree["optimizer"] = components.with_own_rates(tree["optimizer"])
    present = [*dict(flatten(tree)), *catalogue.groups(command)]
    usual = [key.rstrip("=") for key in catalogue.completions([command, ""])]
    known = [key for key in present if key in usual]
    return from_config(workflow(command).Settings, tree, known=known, problems=problems)


def shown_config(command: str, words: Sequence[str]) -> str | None:
    """What ``--cfg job`` prints, if that is asked for."""
    with _hydra():
        line = _read_line(command, words)
        return (
            OmegaConf.to_yaml(_compose_config(line, {}), resolve="--resolve" in words) if line.shows else None
        )


def _read_line(command: str, words: Sequence[str]) -> _Line:
    line, pairs, rest = _Line(command), [], iter(words)
    for word in rest:
        key, equals, text = word.partition("=")
        if key in ("--cfg", "-c"):
            if (text if equals else next(rest, "")) != "job":
                raise InputError("--cfg shows the settings. Give --cfg job.")
            line.shows = True
        elif key in ("--config-dir", "-cd"):
            folder = Path(text if equals else next(rest, "")).expanduser()
            if not folder.is_dir():
                raise InputError(
                    f"--config-dir {folder}: no such folder. Give the one that holds experiment/."
                )
            line.folders.append(folder.absolute())
        elif (equals or key.startswith("~")) and key.lstrip("+~") and not key.startswith("-"):
            pairs.append((key.lstrip("+"), text))
        elif word != "--resolve":
            raise InputError(
                f'"{word}" is not of the form key=value. See hippoage COMMAND --help for the keys.'
            )
    if "--resolve" in words and not line.shows:
        raise InputError("--resolve goes with --cfg job.")
    groups = catalogue.groups(command, at_least=1, folders=line.folders)
    for key, text in pairs:
        line.add(key, text, groups)
    return line


def _compose_config(line: _Line, keys: Mapping[str, Any]) -> DictConfig:
    """The command's YAML and presets, then ``config=FILE``, experiments and single keys, each over those before."""
    # Where and how a training ran is nothing to a command that only takes its recipe.
    dropped = {"fold", "logger", "launcher"} - set(field_types(workflow(line.command).Settings)) | set(
        line.presets
    )
    files = [_stored(None, f"file-{i}", _read_config(file, dropped)) for i, file in enumerate(line.files)]
    last = [_stored(None, f"keys-{i}", _nested(escaped(each))) for i, each in enumerate([line.typed, keys])]
    _stored(None, "line", {"defaults": [line.command, *files, *line.experiments, *last]})
    overrides = list(line.overrides.values())
    if line.folders:
        overrides.append(f"hydra.searchpath={[escaped(f'file://{folder}') for folder in line.folders]!r}")
    config = _compose(line.command, line.presets, overrides)
    model = config.get("model")
    if "model" not in line.presets and isinstance(model, DictConfig) and "centred_pooling" in model:
        # Another model was merged over the default network, whose keys it has no use for.
        if TARGET in model:
            return _compose(line.command, line.presets | {"model": "custom"}, overrides)
        if model.name != "cnn":
            return _compose(line.command, line.presets | {"model": _stored("model", "empty", {})}, overrides)
    return config


def _experiments(command: str, shared: list[str]) -> dict[str, list[str]]:
    """Each experiment's configs: the one for training, and any in ``experiment/COMMAND/`` for this command alone."""
    parts = {name: [f"experiment/{name}"] for name in shared}
    for file in sorted((catalogue.CONFIGS / "experiment" / command).glob("*.yaml")):
        parts.setdefault(file.stem, []).append(f"experiment/{command}/{file.stem}")
    return parts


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
    model = tree.get("model")
    if isinstance(model, dict) and {"options", "symmetric"} <= model.keys() and "layers" not in model:
        from hippoage.training.recipe import PLAIN_FINE_TUNING, first_release_model

        tree["model"] = first_release_model(model)
        tree.setdefault("scale_scans", False)
        tree.setdefault("structural", False)
        if isinstance(tree.get("pretrain"), dict):
            tree["pretrain"] = PLAIN_FINE_TUNING | tree["pretrain"]
        if isinstance(ridge := (tree.get("baseline") or {}).get("ridge"), dict):
            ridge.setdefault("fwhm_mm", 0)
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
