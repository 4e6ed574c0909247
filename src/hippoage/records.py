"""Reading the JSON and YAML files that describe data and results."""

import json
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml

from hippoage.errors import InputError


def read_record(path: Path) -> dict[str, Any]:
    """The keys of a `.json` file, or else of a YAML file."""
    kind, parse = ("JSON", json.loads) if path.suffix == ".json" else ("YAML", yaml.safe_load)
    try:
        content = parse(path.read_bytes())
    except PermissionError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check its permissions.") from None
    except (OSError, ValueError, RecursionError, yaml.YAMLError) as error:
        reason = " ".join(str(error).split())
        raise InputError(
            f"{path}: cannot be read as {kind} ({reason}). Repair it, or copy it again."
        ) from None
    if not isinstance(content, dict):
        raise InputError(f"{path}: is damaged, or empty: it holds no keys. Repair it, or copy it again.")
    return content


def optional_record(path: Path) -> dict[str, Any]:
    """As `read_record`, and empty if there is no such file."""
    return read_record(path) if path.is_file() else {}


def path_follower(folder: Path) -> Callable[[Path], Path]:
    """A function that finds a path which the output `folder` recorded, if the two have since been moved together."""
    was = None
    with suppress(InputError):
        was = optional_record(folder / "config.yaml").get("output")

    def follow(path: Path) -> Path:
        if not isinstance(was, str) or os.path.lexists(path):
            return path
        moved = Path(os.path.normpath(folder.absolute() / os.path.relpath(path, was)))
        return moved if os.path.lexists(moved) else path

    return follow


def check_version(path: Path, record: Mapping[str, Any], known: int) -> None:
    """Refuse a stored `record` whose format is newer than the `known` one, or unstated."""
    version = record.get("format_version")
    if not isinstance(version, int):
        raise InputError(
            f"{path}: is damaged, or not from hippoage: it has no format_version. Copy it again."
        )
    if version > known:
        raise InputError(
            f"{path}: has format version {version}, from a newer hippoage; this one reads up to {known}. "
            "Upgrade hippoage."
        )


def flatten(tree: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Each value of nested mappings, with its dotted key."""
    for key, value in tree.items():
        if isinstance(value, Mapping) and value:
            yield from flatten(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value
