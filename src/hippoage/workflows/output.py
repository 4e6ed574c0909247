"""A command's output folder: locked, never overwritten unasked, and with a record of how it was made."""

import logging
import os
import platform
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

import yaml

from hippoage import __version__
from hippoage.errors import InputError
from hippoage.io.atomic import (
    JOURNAL,
    add_to_journal,
    file_digest,
    plain,
    read_journal,
    remove,
    write_json,
    write_text,
)
from hippoage.io.locks import BusyError, locked
from hippoage.settings import as_config
from hippoage.workflows.own_files import (
    CONFIG,
    PREVIOUS,
    RECORD,
    claimed,
    flush_replacement,
    own_files,
    recover,
    remove_partial_files,
    set_aside,
    stored_record,
)
from hippoage.workflows.warnings import recording_warnings

FORMAT_VERSION = 1
_LIBRARIES = (
    "torch pytorch-lightning monai captum nibabel nilearn numpy scipy pandas scikit-learn statsmodels"
)
# Larger inputs are BOLD runs, whose hashing would cost as much as their analysis.
_HASHED_BYTES = 64 * 2**20
_RECORD_START = b'{\n  "format_version"'
log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class OutputSettings:
    """Where a command writes.

    Attributes:
        output: The folder.
        overwrite: Replace a finished result there. Files that hippoage did not write stay.
    """

    output: Path
    overwrite: bool = False


@dataclass(frozen=True)
class Output:
    """An open output folder.

    Attributes:
        path: The folder.
        warnings: The warnings logged so far. The list grows while the folder is open.
        details: What is put here is kept in ``run.json``.
    """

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
    _refuse_other_command(folder / RECORD, settings)
    if (folder / PREVIOUS).exists() and not settings.overwrite:
        with suppress(BusyError), locked(folder / ".lock", wait=False):
            recover(folder)
    _protect_inputs(folder, writes, [Path(path) for path in inputs if path is not None])
    _refuse_finished(folder, writes, settings)


@contextmanager
def open_output(
    settings: Any,
    *,
    writes: Sequence[str],
    inputs: Iterable[Path | None] = (),
    rerun: bool = False,
    part: str | None = None,
) -> Iterator[Output]:
    """Claim `settings.output`, and record there how its result was made.

    With `overwrite`, the earlier result waits in ``.previous`` until the new one is whole. If the command fails, it is
    put back at once, or after a kill by the next command on this folder.

    Args:
        settings: The command's settings, an `OutputSettings`.
        writes: The files and folders that the command may write, through `io.atomic`.
        inputs: The files that it reads, which are fingerprinted and never replaced.
        rerun: The command takes up what it wrote before, finished or not, unless `overwrite` is set. A failure
            keeps its partial work.
        part: The name of one of several jobs that share the folder, which gets a lock and a record of its own.

    Yields:
        The open folder.

    Raises:
        InputError: If the folder is in use, or holds a finished result, another command's, or an input.
    """
    folder, ending = Path(settings.output), f"-{part}" if part else ""
    files = list(dict.fromkeys(Path(path).absolute() for path in inputs if path is not None))
    record_path, config_path = folder / f"run{ending}.json", folder / f"config{ending}.yaml"
    with locked(folder / f".lock{ending}", wait=False), recording_warnings() as warnings:
        _refuse_other_command(record_path, settings)
        continues = rerun and not settings.overwrite
        if not (part or (continues and stored_record(record_path).get("finished") is False)):
            recover(folder)
            _refuse_other_command(record_path, settings)
        begun = bool(stored_record(record_path)) or _is_unfinished(folder, settings)
        resumed = bool(part) or (continues and (begun or any(folder.glob("run-*.json"))))
        _protect_inputs(folder, writes, files)
        if not resumed:
            _refuse_finished(folder, writes, settings)
        kept = own_files(folder, writes) if resumed else []
        record = {"format_version": FORMAT_VERSION, "command": _command(settings), "finished": False}
        record |= {"writes": list(writes), "files": [] if part else kept}
        try:
            if not part:
                remove_partial_files(folder, writes)
            if not resumed:
                set_aside(folder, writes, keep_unfinished=rerun)
            write_json(record_path, record)
            add_to_journal(folder, sorted(set(kept) - read_journal(folder)))
            write_text(config_path, _config_text(settings))
            yield (output := Output(folder, warnings, {}))
            written = [] if part else own_files(folder, writes)
            flush_replacement(folder, [*written, config_path.name])
            record |= {"finished": True, "files": written}
            record |= {"warnings": warnings, **output.details, "versions": versions()}
            write_json(record_path, record | {"inputs": {str(file): _fingerprint(file) for file in files}})
        except BaseException:
            if not (rerun or part):
                recover(folder)
            elif (folder / PREVIOUS).exists():
                log.warning(f"The earlier result waits in {folder / PREVIOUS} until this one is finished.")
            raise
        if not part:
            recover(folder)
            remove(folder / JOURNAL)


def config_of(settings: Any) -> dict[str, Any]:
    """Settings as plain values, with absolute paths. `overwrite` is reset, so that reusing them replaces nothing."""
    config: dict[str, Any] = plain(as_config(settings, absolute=True))
    return config | {"overwrite": False} if "overwrite" in config else config


def written_by(folder: Path) -> str | None:
    """The command whose output `folder` is, if it is one."""
    return stored_record(folder / RECORD).get("command")


def _command(settings: Any) -> str:
    return type(settings).__module__.rpartition(".")[2]


def _config_text(settings: Any) -> str:
    return yaml.safe_dump(config_of(settings), sort_keys=False, allow_unicode=True)


def _is_unfinished(folder: Path, settings: Any) -> bool:
    """Whether the record says that it is unfinished, or is this very command's and was cut short by a power cut."""
    if (record := stored_record(folder / RECORD)) or not (folder / RECORD).is_file():
        return record.get("finished") is False
    is_ours = _RECORD_START.startswith((folder / RECORD).read_bytes()[: len(_RECORD_START)])
    return is_ours and (
        not (folder / CONFIG).exists() or (folder / CONFIG).read_bytes() == _config_text(settings).encode()
    )


def _refuse_other_command(path: Path, settings: Any) -> None:
    if (record := stored_record(path)) and record["command"] != _command(settings):
        raise InputError(
            f"{path.parent}: holds the output of `hippoage {record['command']}`. Give another output=."
        )


def _protect_inputs(folder: Path, writes: Sequence[str], inputs: list[Path]) -> None:
    replaced = {path.resolve() for path in claimed(folder, [*writes, CONFIG, RECORD])}
    for file in inputs if replaced else ():
        if replaced & {file.resolve(), *file.resolve().parents}:
            raise InputError(f"{file}: is an input, and the output would replace it. Give another output=.")


def _refuse_finished(folder: Path, writes: Sequence[str], settings: Any) -> None:
    present = claimed(folder, [*writes, CONFIG, RECORD])
    if present and not settings.overwrite and not _is_unfinished(folder, settings):
        held = "a finished run" if written_by(folder) else ", ".join(path.name for path in present)
        raise InputError(
            f"{folder}: already holds {held}. Give another output=, or overwrite=true to replace it."
        )


def _fingerprint(file: Path) -> str | None:
    if not file.is_file():
        return None
    status = file.stat()
    if status.st_size > _HASHED_BYTES:
        return f"bytes:{status.st_size} modified_ns:{status.st_mtime_ns}"
    return f"sha256:{file_digest(file)}"


def versions() -> dict[str, str]:
    """The versions of hippoage, Python and the libraries that bear on a result."""
    found = {"hippoage": __version__, "python": platform.python_version()}
    for library in _LIBRARIES.split():
        with suppress(metadata.PackageNotFoundError):
            found[library] = metadata.version(library)
    return found
