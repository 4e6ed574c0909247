"""Every scan's main maps in one file a method, made in a way that a killed job can go on with."""

from __future__ import annotations

import hashlib
import logging
import os
import time
import zlib
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np

from hippoage import __version__
from hippoage.data import ranks
from hippoage.errors import InputError, RunError
from hippoage.io.atomic import atomic_path, remove
from hippoage.io.images import write_volume
from hippoage.io.mask import Mask
from hippoage.io.progress import Progress
from hippoage.saliency.explainer import Explainer
from hippoage.saliency.mapper import MAIN, Maps
from hippoage.saliency.share import AgeShare
from hippoage.stats.scratch import spooled

SAVE_EVERY_S = 15.0
log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Stack:
    """One method's main maps of a cohort.

    Attributes:
        values: (scans, voxels of `mask`), usually mapped from a file.
        mask: The brain.
        signed: Whether the maps are signed, and in the target's units.
        failed: The names of the checks that the method failed.
        outside: The mean share of a map's absolute mass that lay outside the brain.
        share: The age share of signed maps, if it could be estimated.
        scratch: Where a large subset is kept, in a file that has no name.
    """

    values: np.ndarray
    mask: Mask
    signed: bool = False
    failed: tuple[str, ...] = ()
    outside: float = 0.0
    share: AgeShare | None = None
    scratch: Path | None = None

    def __len__(self) -> int:
        return len(self.values)

    def subset(self, rows: np.ndarray) -> Stack:
        """One or more rows, given as numbers or as booleans."""
        everyone = np.arange(len(self))
        if np.array_equal(rows := everyone[rows], everyone):
            return self
        with spooled(
            (self.values[row] for row in rows), len(rows) * self.mask.n_voxels, self.scratch
        ) as values:
            return replace(self, values=values.reshape(len(rows), -1))


@dataclass
class _Tally:
    """A rank's progress: its first `done` scans, a checksum of what it wrote for them, and running totals.

    For a map, a total is its part of the cohort's mean. For a number, it holds each row's own.
    """

    done: int = 0
    checksum: int = 0
    totals: Maps = field(default_factory=dict)


@contextmanager
def workspace(folder: Path) -> Iterator[Path]:
    """A folder for partial maps. It outlives a job that is killed or interrupted, or that loses a rank."""
    try:
        yield folder
    except (InputError, RunError, OSError):
        _clear(folder)
        raise
    _clear(folder)


def _clear(folder: Path) -> None:
    # A network file system keeps a hidden file, and so the folder, for as long as a stack is mapped.
    with suppress(OSError):
        if ranks.rank() == 0:
            remove(folder)


def map_file(method: str, kind: str, scan: str) -> Path:
    return Path(method, f"maps{suffix(kind)}", f"{scan}.nii.gz")


def suffix(kind: str) -> str:
    return f"_{kind}" if kind != MAIN else ""


class Stacker:
    """Explains every scan into `work`: the stacks, and the files that are kept, with `notes` in their headers."""

    def __init__(self, explainer: Explainer, work: Path, notes: Mapping[str, str]) -> None:
        self.explainer, self.notes, self.names = explainer, notes, explainer.cohort.scan_names
        self.folder = work / ranks.on_first(self._identity)

    def run(self) -> Maps:
        """The mean of each kind of map, and each number for every row. Call it on every rank."""
        ranks.on_first(self._prepare)
        failure, totals = None, {}
        try:
            totals = self._explain()
        except (InputError, RunError, OSError) as error:
            failure = error
        # One rank's failure is raised on all, so that none is left waiting and the first can report it.
        if failures := [each for each in ranks.gather(failure) if each is not None]:
            raise failures[0]
        return {
            key: np.sum([each for each in ranks.gather(totals.get(key)) if each is not None], axis=0)
            for key in ranks.gather(list(totals))[0]
        }

    def matrix(self, method: str) -> np.ndarray:
        shape = len(self.explainer.cohort), self.explainer.brain.n_voxels
        return np.asarray(np.memmap(self._path(method), np.float32, "r", shape=shape))

    def _path(self, method: str) -> Path:
        return self.folder / f"{method}.stack"

    def _identity(self) -> str:
        """Partial work is taken up only if everything that it follows from is the same."""
        explainer, digest = self.explainer, hashlib.sha256()
        centred = any(method.centred for method in explainer.chosen.values())
        facts = [
            __version__,
            explainer.settings,
            explainer.seed,
            explainer.fold.tolist(),
            self.names,
            self.notes,
        ]
        facts += [explainer.volumes.fingerprints, list(explainer.cohort.people), ranks.world_size()]
        facts += [method.source for method in explainer.chosen.values()]
        digest.update(np.packbits(explainer.brain.inside).tobytes())
        for mapper in explainer.mappers:
            facts += [scans.fingerprints] if centred and (scans := mapper.training()) else []
            for weights in mapper.original.state_dict().values():
                digest.update(np.asarray(weights.cpu().double()).tobytes())
        digest.update(repr(facts).encode(errors="surrogatepass"))
        return digest.hexdigest()[:16]

    def _prepare(self) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        for stale in set(self.folder.parent.iterdir()) - {self.folder}:
            remove(stale)
        for method in self.explainer.methods:
            self._path(method).touch()

    def _explain(self) -> Maps:
        explainer = self.explainer
        # In order of fold, so that a rank needs few folds' centres.
        mine = ranks.share(np.argsort(explainer.fold, kind="stable"))
        record = self.folder / f"rank-{ranks.rank()}.npz"
        tally, saved = self._resume(record, mine), time.monotonic()
        progress, weights = Progress("Explaining", len(mine), done=tally.done), person_weights(explainer)
        with ThreadPoolExecutor(4) as writers:
            for rows in explainer.batches(mine[tally.done :]):
                maps = explainer.explain(rows, explainer.methods)
                self._write(rows, maps, writers)
                for key, values in maps.items():
                    if key not in tally.totals:
                        tally.totals[key] = np.zeros(values.shape[1:] or len(weights))
                    if values.ndim == 1:
                        tally.totals[key][rows] = values
                    for row, volume in zip(rows, values, strict=True) if values.ndim > 1 else ():
                        tally.totals[key] += np.float32(weights[row]) * volume
                tally.done, tally.checksum = tally.done + len(rows), self._checksum(rows, tally.checksum)
                if time.monotonic() - saved >= SAVE_EVERY_S:
                    self._save(record, tally)
                    saved = time.monotonic()
                progress.advance(len(rows))
        progress.close()
        self._save(record, tally)
        return tally.totals

    def _write(self, rows: np.ndarray, maps: Maps, writers: ThreadPoolExecutor) -> None:
        brain, grids = self.explainer.brain, self.explainer.volumes.grids
        writes = [
            writers.submit(
                write_volume,
                self.folder / map_file(*key, self.names[row]),
                volume,
                grids[row],
                self.notes[key[0]],
            )
            for key in self.explainer.kept
            for row, volume in zip(rows, maps[key], strict=True)
        ]
        for method in self.explainer.methods:
            # Written, not mapped and filled: a full disk then raises an error instead of a signal.
            with self._path(method).open("r+b") as file:
                for row, values in zip(rows, brain.apply(maps[method, MAIN]), strict=True):
                    file.seek(int(row) * values.nbytes)
                    file.write(values.data)
        for write in writes:
            write.result()

    def _checksum(self, rows: np.ndarray, checksum: int = 0) -> int:
        """Of the stacks' rows and of the files' sizes, as they are on the disk."""
        size = 4 * self.explainer.brain.n_voxels
        for row in rows:
            for method in self.explainer.methods:
                with self._path(method).open("rb") as file:
                    checksum = zlib.crc32(os.pread(file.fileno(), size, int(row) * size), checksum)
            sizes = [
                (self.folder / map_file(*key, self.names[row])).stat().st_size for key in self.explainer.kept
            ]
            checksum = zlib.crc32(repr(sizes).encode(), checksum)
        return checksum

    def _save(self, record: Path, tally: _Tally) -> None:
        with atomic_path(record) as partial:
            totals: Any = {"/".join(key): total for key, total in tally.totals.items()}
            np.savez(partial, state=[tally.done, tally.checksum], **totals)

    def _resume(self, record: Path, mine: np.ndarray) -> _Tally:
        """What an earlier attempt finished, if it is all still there."""
        with suppress(OSError, ValueError, KeyError, EOFError, BadZipFile), record.open("rb") as file:
            saved = dict(np.load(file))
            done, checksum = saved.pop("state").tolist()
            if self._checksum(mine[:done]) == checksum:
                log.info(f"Going on after the {done} scans that an earlier attempt explained.")
                return _Tally(
                    done, checksum, {name.partition("/")[::2]: total for name, total in saved.items()}
                )
        return _Tally()


def person_weights(explainer: Explainer) -> np.ndarray:
    """Each row's weight in a mean in which a person counts once."""
    _, person, scans = np.unique(explainer.cohort.people, return_inverse=True, return_counts=True)
    return 1 / (scans[person] * len(scans))
