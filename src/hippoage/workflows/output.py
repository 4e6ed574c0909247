"""A command's output folder: locked, never overwritten unasked, and with a record of how it was made."""

import dataclasses
import json
import os
import platform
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

import yaml

from hippoage import __version__
from hippoage.errors import InputError
from hippoage.io.atomic import file_digest, plain, remove, write_json, write_text
from hippoage.io.locks import locked
from hippoage.workflows.warnings import recording_warnings

FORMAT_VERSION = 1
_LIBRARIES = (
    "torch pytorch-lightning monai captum nibabel nilearn numpy scipy pandas scikit-learn statsmodels"
)
# Larger inputs are BOLD runs, whose hashing would cost as much as their analysis.
_HASHED_BYTES = 64 * 2**20


@dataclass(frozen=True, kw_only=True)
class OutputSettings:
    output: Path
    overwrite: bool = False


@dataclass(frozen=True)
class Output:
    """`warnings` grows as they are logged; what is put in `details` is kept in `run.json`."""

    path: Path
    warnings: list[str]
    details: dict[str, Any]


def check_output(settings: Any, *, writes: Sequence[str], inputs: Iterable[Path | None] = ()) -> None:
    """Raise now what `open_output` would, for a command that works for long before it writes."""
    folder = Path(settings.output)
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise InputError(
            f"{folder}: cannot be written, as {nearest} is a file or read-only. Give another output=."
        )
    earlier = _earlier_record(folder / "run.json", _command(settings))
    present = _present(folder, [*writes, "config.yaml", "run.json"], earlier)
    _protect_inputs(present, [Path(path) for path in inputs if path is not None])
    if not settings.overwrite:
        _refuse_finished(folder, present, earlier)


@contextmanager
def open_output(
    settings: Any,
    *,
    writes: Sequence[str],
    inputs: Iterable[Path | None] = (),
    rerun: bool = False,
    part: str | None = None,
) -> Iterator[Output]:
    """Claim `settings.output` for the files and folders named in `writes`.

    With `overwrite`, the earlier result is set aside, and put back if the command fails.
    With `rerun`, the command takes up what it wrote before, finished or not.
    Jobs that share a folder each name their `part`, and get a lock and a record of their own.
    """
    folder, command = Path(settings.output), _command(settings)
    files = list(dict.fromkeys(Path(path).absolute() for path in inputs if path is not None))
    record_path = folder / (f"run-{part}.json" if part else "run.json")
    config_path = folder / (f"config-{part}.yaml" if part else "config.yaml")
    with ExitStack() as stack:
        stack.enter_context(locked(folder / (f".lock-{part}" if part else ".lock"), wait=False))
        earlier = _earlier_record(record_path, command)
        present = _present(folder, [*writes, config_path.name, record_path.name], earlier)
        _protect_inputs(present, files)
        taken_up = rerun and (bool(earlier) or any(folder.glob("run-*.json")) or part is not None)
        if settings.overwrite and not part:
            stack.enter_context(_set_aside(folder, present, restore=not rerun))
        elif not taken_up:
            _refuse_finished(folder, present, earlier)
            for path in present:
                remove(path)
        output = Output(folder, stack.enter_context(recording_warnings()), {})
        record = {
            "format_version": FORMAT_VERSION,
            "command": command,
            "finished": False,
            "writes": list(writes),
        }
        write_json(record_path, record)
        write_text(config_path, yaml.safe_dump(config_of(settings), sort_keys=False, allow_unicode=True))
        yield output
        record |= {"finished": True, "warnings": output.warnings, **output.details, "versions": _versions()}
        write_json(record_path, record | {"inputs": {str(file): _fingerprint(file) for file in files}})


def config_of(settings: Any) -> dict[str, Any]:
    """Settings as plain values, with absolute paths. Leave to overwrite is for one command, and is not passed on."""

    def absolute(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: absolute(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [absolute(item) for item in value]
        return value.absolute() if isinstance(value, Path) else value

    config = plain(absolute(dataclasses.asdict(settings)))
    return config | {"overwrite": False} if "overwrite" in config else config


def written_by(folder: Path) -> str | None:
    """The command whose output `folder` is, if it is one."""
    return _record(folder / "run.json").get("command")


def _record(path: Path) -> dict[str, Any]:
    try:
        record = json.loads(path.read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return {}
    return record if isinstance(record, dict) and "command" in record else {}


def _earlier_record(path: Path, command: str) -> dict[str, Any]:
    record = _record(path)
    if record and record["command"] != command:
        raise InputError(
            f"{path.parent}: holds the output of `hippoage {record['command']}`. Give another output=."
        )
    return record


def _command(settings: Any) -> str:
    return type(settings).__module__.rpartition(".")[2]


def _present(folder: Path, writes: Sequence[str], earlier: dict[str, Any]) -> list[Path]:
    """What is there already, of all that this run and the earlier one write."""
    names = dict.fromkeys([*writes, *earlier.get("writes", [])])
    return [folder / name for name in names if _is_inside(name) and (folder / name).exists()]


def _is_inside(name: str) -> bool:
    """A record may come from anyone, and what it lists gets deleted."""
    return bool(Path(name).parts) and not Path(name).is_absolute() and ".." not in Path(name).parts


def _protect_inputs(present: list[Path], inputs: list[Path]) -> None:
    replaced = {path.resolve() for path in present}
    for file in inputs if replaced else ():
        if replaced & {file.resolve(), *file.resolve().parents}:
            raise InputError(f"{file}: is an input, and the output would replace it. Give another output=.")


def _refuse_finished(folder: Path, present: list[Path], earlier: dict[str, Any]) -> None:
    if present and earlier.get("finished") is not False:
        held = "a finished run" if earlier else ", ".join(path.name for path in present)
        raise InputError(
            f"{folder}: already holds {held}. Give another output=, or overwrite=true to replace it."
        )


@contextmanager
def _set_aside(folder: Path, present: list[Path], *, restore: bool) -> Iterator[None]:
    """Resumable commands keep their new, partial work instead, and the old result waits in `.previous`."""
    previous = folder / ".previous"
    moved = {path: previous / path.relative_to(folder) for path in present}
    for path, kept in moved.items():
        kept.parent.mkdir(parents=True, exist_ok=True)
        remove(kept)
        path.replace(kept)
    try:
        yield
    except BaseException:
        for path, kept in moved.items() if restore else ():
            remove(path)
            kept.replace(path)
        with suppress(OSError):
            previous.rmdir()
        raise
    remove(previous)


def _fingerprint(file: Path) -> str | None:
    if not file.is_file():
        return None
    status = file.stat()
    if status.st_size > _HASHED_BYTES:
        return f"bytes:{status.st_size} modified_ns:{status.st_mtime_ns}"
    return f"sha256:{file_digest(file)}"


def _versions() -> dict[str, str]:
    versions = {"hippoage": __version__, "python": platform.python_version()}
    for library in _LIBRARIES.split():
        with suppress(metadata.PackageNotFoundError):
            versions[library] = metadata.version(library)
    return versions
