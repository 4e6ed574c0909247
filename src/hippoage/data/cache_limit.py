"""The size limit of the volume cache. The entries used longest ago go first, but never one that a job is reading."""

import os
import re
import threading
import uuid
import weakref
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from filelock import FileLock

from hippoage.errors import InputError
from hippoage.io.atomic import PARTIAL, write_json
from hippoage.io.locks import is_locked, locked
from hippoage.records import read_record

DEFAULT_LIMIT_GB = 20.0
_ENTRY_FILE = re.compile(rf"(?:{re.escape(PARTIAL)}\w+-)?([0-9a-f]{{40}})\.(?:f32|bits|json)")
_LIMIT, _LEASES, _LOCK = ".limit.json", ".leases", ".lock-eviction"
_leases: "weakref.WeakValueDictionary[tuple[Path, int], Lease]" = weakref.WeakValueDictionary()
_one_thread = threading.Lock()


class Lease:
    """A list of the entries that this process reads. It binds until the object is dropped or the process ends."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / _LEASES / f"{uuid.uuid4().hex}.keys"
        lock = FileLock(self.path.with_suffix(".lock"), thread_local=False)
        lock.acquire()
        weakref.finalize(self, _release, self.path, lock, os.getpid())

    def __reduce__(self) -> tuple[Any, ...]:
        # A worker that is sent an entry relies on the lease of the process that sent it.
        return type(None), ()


def _release(path: Path, lock: FileLock, owner: int) -> None:
    if os.getpid() == owner:
        path.unlink(missing_ok=True)
        lock.release()
        path.with_suffix(".lock").unlink(missing_ok=True)


def lease(folder: Path, key: str) -> Lease:
    """Keep the entry `key` from eviction for as long as the result is held."""
    with _one_thread, locked(folder / _LOCK, wait=True):
        (folder / _LEASES).mkdir(exist_ok=True)
        held = _leases.get((folder, os.getpid()))
        if held is None or not held.path.exists():
            held = _leases[folder, os.getpid()] = Lease(folder)
        with held.path.open("a") as file:
            file.write(f"{key}\n")
    return held


@dataclass(frozen=True)
class Usage:
    """What a cache holds. A GB is 10^9 bytes.

    Attributes:
        folder: The cache.
        entries: The number of images in it.
        size_gb: Their size.
        in_use_gb: The part that running jobs are reading, which is never evicted.
        limit_gb: The size to which the cache is cut whenever a cohort has been read.
        freed_gb: What was evicted just now.
    """

    folder: Path
    entries: int
    size_gb: float
    in_use_gb: float
    limit_gb: float
    freed_gb: float


def set_limit(folder: Path, limit_gb: float) -> None:
    """Store the limit in the cache, so that it holds for every job that shares it."""
    write_json(folder / _LIMIT, {"format_version": 1, "limit_gb": limit_gb})


def evict(folder: Path, down_to_gb: float | None = None) -> Usage:
    """Cut the cache down to a size, by default its limit. Files that are not entries are left alone."""
    limit_gb = DEFAULT_LIMIT_GB
    with suppress(InputError, KeyError, TypeError, ValueError):
        limit_gb = float(read_record(folder / _LIMIT)["limit_gb"])
    entries: dict[str, dict[Path, os.stat_result]] = defaultdict(dict)
    for file in folder.glob("[0-9a-f][0-9a-f]/*"):
        if match := _ENTRY_FILE.fullmatch(file.name):
            with suppress(FileNotFoundError):
                entries[match[1]][file] = file.stat()
    sizes = {key: sum(status.st_size for status in files.values()) for key, files in entries.items()}
    size = before = sum(sizes.values())
    with _one_thread, locked(folder / _LOCK, wait=True):
        in_use = _leased_keys(folder) & sizes.keys()
        for key in sorted(
            sizes.keys() - in_use, key=lambda key: max(s.st_mtime for s in entries[key].values())
        ):
            if size <= 1e9 * (limit_gb if down_to_gb is None else down_to_gb):
                break
            with suppress(PermissionError):  # Another user's, in a shared cache.
                for file in entries[key]:
                    file.unlink(missing_ok=True)
                size -= sizes.pop(key)
    return Usage(
        folder,
        len(sizes),
        size / 1e9,
        sum(map(sizes.__getitem__, in_use)) / 1e9,
        limit_gb,
        (before - size) / 1e9,
    )


def _leased_keys(folder: Path) -> set[str]:
    keys: set[str] = set()
    for path in (folder / _LEASES).glob("*.keys"):
        with suppress(InputError):  # Another user's lock cannot be tried, and is taken to be held.
            if not is_locked(path.with_suffix(".lock")):
                path.unlink(missing_ok=True)
                path.with_suffix(".lock").unlink(missing_ok=True)
        with suppress(FileNotFoundError):
            keys.update(path.read_text().split())
    return keys
