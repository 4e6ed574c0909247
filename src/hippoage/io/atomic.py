"""Files that appear whole or not at all, their names and their fingerprints."""

import hashlib
import json
import math
import os
import re
import shutil
import uuid
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

JOURNAL = ".writing"
"""While an output folder holds this file, all that any process writes below it through this module is listed there."""
PARTIAL = ".partial-"


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Yield a name to write a file or folder to; it becomes `path` when the block ends without error.

    A folder replaces the one that was there. Inside an open output folder, files that we did not write stay in it.
    """
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = partial_name(path)
    try:
        yield partial
        outputs = [folder for folder in path.absolute().parents if _has_journal(folder)]
        names = [file.relative_to(partial) for file in files_in(partial)]
        for folder in outputs:
            add_to_journal(folder, [(path / name).absolute().relative_to(folder) for name in names])
        if not (partial.is_dir() and path.exists()):
            partial.replace(path)
        elif outputs and path.is_dir():
            ours = read_journal(outputs[0])
            earlier = (file.absolute().relative_to(outputs[0]).as_posix() for file in files_in(path))
            remove_files(outputs[0], ours.intersection(earlier))
            move_files(partial, path, names)
        else:
            earlier_folder = path.replace(partial_name(path))
            partial.replace(path)
            remove(earlier_folder)
    finally:
        remove(partial)


def partial_name(path: Path) -> Path:
    """A hidden name beside `path`. It keeps the ending, from which writers choose the format."""
    return path.with_name(f"{PARTIAL}{uuid.uuid4().hex[:8]}-{path.name[-200:]}")


def add_to_journal(folder: Path, names: Iterable[Path | str]) -> None:
    """List files as ours. Each entry starts a line, so a line that was cut short spoils no other."""
    with (folder / JOURNAL).open("ab") as journal:
        journal.write(b"".join(b"\n" + os.fsencode(Path(name).as_posix()) for name in names))


def read_journal(folder: Path) -> set[str]:
    return set(os.fsdecode((folder / JOURNAL).read_bytes()).split("\n")) if _has_journal(folder) else set()


def _has_journal(folder: Path) -> bool:
    return os.access(folder / JOURNAL, os.W_OK) and not (folder / JOURNAL).is_symlink()


def files_in(path: Path) -> list[Path]:
    """The files and links at or below `path`, sorted. No link is followed."""
    if path.is_dir() and not path.is_symlink():
        return [file for child in sorted(path.iterdir()) for file in files_in(child)]
    return [path] if os.path.lexists(path) else []


def remove(path: Path) -> None:
    """Delete a file, link or folder, if it is there."""
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def remove_files(folder: Path, names: Collection[Path | str]) -> None:
    """Delete the named files of `folder`, and the subfolders that this empties."""
    for name in names:
        (folder / name).unlink(missing_ok=True)
    for subfolder in sorted({parent for name in names for parent in Path(name).parents[:-1]}, reverse=True):
        with suppress(OSError):
            (folder / subfolder).rmdir()


def move_files(source: Path, target: Path, names: Sequence[Path | str]) -> None:
    """Move the named files to the same places under `target`, in order."""
    for name in names:
        (target / name).parent.mkdir(parents=True, exist_ok=True)
        (source / name).replace(target / name)
    remove_files(source, names)


def write_bytes(path: Path, content: bytes | memoryview) -> None:
    with atomic_path(path) as partial:
        partial.write_bytes(content)


def write_text(path: Path, text: str) -> None:
    write_bytes(path, text.encode("utf-8"))


def write_json(path: Path, content: Any) -> None:
    """Write strict JSON: NaN and infinities become null."""
    write_text(path, json.dumps(plain(content), indent=2, ensure_ascii=False, allow_nan=False) + "\n")


def plain(value: Any) -> Any:
    """`value` in the types that JSON and YAML have."""
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def safe_name(text: str) -> str:
    """A file name for any text. Text that had to change gets a hash, so different texts stay apart."""
    name = re.sub(r"[^A-Za-z0-9_.+-]", "_", text)[:80].strip(".").lstrip("-")
    if name and name == text:
        return name
    return f"{name}_{_short_hash(text)}"


def distinct_names(texts: Sequence[str], identities: Sequence[str]) -> list[str]:
    """Safe names that differ even where the file system ignores case: those that clash get a hash of their identity."""
    names = [safe_name(text) for text in texts]
    uses = Counter(name.casefold() for name in names)
    return [
        name if uses[name.casefold()] == 1 else f"{name}_{_short_hash(identity)}"
        for name, identity in zip(names, identities, strict=True)
    ]


def file_digest(path: Path) -> str:
    """SHA-256 of a file's bytes."""
    with Path(path).open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _short_hash(text: str) -> str:
    return hashlib.sha256(text.encode(errors="surrogatepass")).hexdigest()[:8]
