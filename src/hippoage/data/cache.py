"""A cohort's images, read and checked once, then served from a memory-mapped cache."""

import logging
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeVar

import numpy as np
import pandas as pd

from hippoage.data.cache_limit import evict
from hippoage.data.cohort import Cohort
from hippoage.data.entries import Entry, cache_entry, cache_folder
from hippoage.data.resampling import Onto, choose_grid, in_another_space, resampled_entry
from hippoage.data.screening import warn_of_equal_channels, warn_of_scale
from hippoage.errors import InputError, Problems
from hippoage.io.grid import Box, Grid
from hippoage.io.images import read_grid, warn_of_orientation
from hippoage.io.mask import Mask, read_mask
from hippoage.io.progress import track
from hippoage.phrasing import counted

Rows = Sequence[int] | np.ndarray
Made = TypeVar("Made")
_BRAIN_SHARE = 0.05
log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Volumes:
    """The scans of a cohort, row for row, on one RAS grid.

    Attributes:
        grid: The grid of every scan.
        channels: The names of a scan's volumes.
        entries: For each scan, its images in the cache.
        mask: The user's brain mask, if they gave one.
        sites: Each scan's site, or None where it is unknown; empty if the cohort has no sites.
        rescaled: (scans, 2, channels): the offset and the gain that `scan` takes out of each non-zero value, if any.
    """

    grid: Grid
    channels: tuple[str, ...]
    entries: tuple[tuple[Entry, ...], ...]
    mask: Mask | None = None
    sites: tuple[str | None, ...] = ()
    rescaled: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.entries)

    @property
    def grids(self) -> list[Grid]:
        """Each scan's own grid, which differs from `grid` in its order on disk at most."""
        return [scan[0].grid for scan in self.entries]

    @property
    def fingerprints(self) -> list[tuple[str, ...]]:
        """For each scan, a hash of each channel's voxel values."""
        return [tuple(mark for entry in scan for mark in entry.fingerprints) for scan in self.entries]

    def subset(self, rows: Rows) -> "Volumes":
        sites = tuple(self.sites[row] for row in rows) if self.sites else ()
        rescaled = None if self.rescaled is None else self.rescaled[list(rows)]
        return replace(self, entries=tuple(self.entries[row] for row in rows), sites=sites, rescaled=rescaled)

    def scan(self, row: int, box: Box | None = None) -> np.ndarray:
        """A fresh (channels, x, y, z) array with 0 for NaN: the whole grid, or the part in `box`."""
        box = box or self.grid.box
        scan = np.zeros((len(self.channels), *(side.stop - side.start for side in box)), dtype=np.float32)
        channel = 0
        for entry in self.entries[row]:
            values = entry.values()
            target, source = _overlap(box, entry.box)
            scan[(slice(channel, channel + len(values)), *target)] = values[(slice(None), *source)]
            channel += len(values)
        if self.rescaled is not None:
            offset, gain = self.rescaled[row, :, :, None, None, None]
            np.copyto(scan, (scan - offset) / gain, where=scan != 0)
        return scan

    def brain(self, rows: Rows) -> Mask:
        """The user's mask, else the voxels that are non-zero in at least 5% of these scans."""
        if self.mask is not None:
            return self.mask
        count = np.zeros(self.grid.shape, dtype=np.int32)
        for row in rows:
            count += self.scan(row).any(axis=0)
        return Mask(self.grid, count >= max(1, min(_BRAIN_SHARE * len(rows), count.max())))

    def finite(self, rows: Rows) -> Mask:
        """The voxels, of the user's mask if there is one, where each of these scans has a number."""
        inside = np.ones(self.grid.shape, dtype=bool) if self.mask is None else self.mask.inside.copy()
        for entry in (entry for row in rows for entry in self.entries[row] if entry.has_missing):
            inside &= entry.finite()
        return Mask(self.grid, inside)

    def mean(self, rows: Rows) -> np.ndarray:
        """(channels, x, y, z)."""
        total = np.zeros((len(self.channels), *self.grid.shape))
        for row in rows:
            total += self.scan(row)
        return (total / len(rows)).astype(np.float32)

    def matrix(self, rows: Rows, mask: Mask) -> np.ndarray:
        """(rows, channels, voxels of `mask`)."""
        values = np.empty((len(rows), len(self.channels), mask.n_voxels), dtype=np.float32)
        voxels = np.flatnonzero(mask.inside)
        for position, row in enumerate(rows):
            values[position] = self.scan(row).reshape(len(self.channels), -1).take(voxels, axis=1)
        return values

    def are_signed(self, rows: Rows, mask: Mask) -> bool:
        """Whether any channel has more negative values than the trace that interpolation leaves in a map of tissue."""
        values = self.matrix(rows, mask)
        negative = values < -0.01 * np.abs(values).mean(axis=(0, 2), keepdims=True)
        return bool(negative.mean(axis=(0, 2)).max() > 0.01)


def cache_volumes(
    cohort: Cohort,
    *,
    mask: Path | None = None,
    folder: Path | None = None,
    strict: bool = True,
    onto: Onto = False,
) -> Volumes:
    """Read and check every image of a cohort, and keep it in the cache.

    Args:
        cohort: The scans.
        mask: A brain mask, on any grid in the images' space.
        folder: The cache; None is ``$HIPPOAGE_CACHE``, or else the user's cache folder.
        strict: False lets constant and repeated images pass, as maps that we computed ourselves may be.
        onto: What to resample to, with anti-aliasing. False resamples nothing; True is the grid that most images
            have; a number is a voxel size in mm. A `Grid` is itself, and a `Mask`, such as a model's, also says
            where the brain should lie.

    Returns:
        The scans, row for row, on one grid.

    Raises:
        InputError: With every image that is missing, damaged, empty, repeated, on another grid, or, if it was to be
            resampled, plainly in another space.
    """
    problems, cache, known = Problems(), cache_folder(folder), dict[object, Grid]()

    def header(path: Path) -> Grid:
        grid = read_grid(path)
        return known.setdefault((grid.stored_shape, grid.stored_affine.tobytes(), grid.space_code), grid)

    # The headers come first, so that no time or memory goes on an image that must be refused.
    grids = _for_each(cohort, {path for _, path in _cells(cohort)}, header, "Reading headers", problems)
    if not grids:
        raise InputError(*problems.found or [f"{cohort.path}: no scan is left to read."])
    grid = choose_grid(grids.values(), onto)
    paths = _on_grid(cohort, grids, grid, problems) if onto is False else set(grids)
    originals = _for_each(cohort, paths, lambda path: cache_entry(path, cache), "Reading images", problems)
    entries = originals if onto is False else _resample_all(cohort, originals, grid, onto, problems)
    evict(cache)
    scans = {
        row: tuple(entries[path] for path in paths)
        for row, paths in enumerate(cohort.images)
        if all(path in entries for path in paths)
    }
    channels = _channels(cohort, scans, problems)
    brain = None
    if mask is not None:
        with problems.collect():
            brain = read_mask(mask, grid)
    if strict:
        _check_content(cohort, entries, brain, problems)
        _check_distinct(cohort, scans, problems)
    problems.raise_if_any()
    warn_of_orientation({path: entry.grid for path, entry in originals.items()})
    if infinite := [path for path, entry in originals.items() if entry.has_infinite]:
        log.warning(
            f"{counted(len(infinite), 'image holds', 'images hold')} infinite values, read as missing; "
            f"the first is {infinite[0]}."
        )
    # Sound saliency maps differ severalfold in scale, as each fold has its own model.
    warn_of_scale(cohort, channels, list(scans.values()), least_ratio=1.5 if strict else 10)
    if strict:
        warn_of_equal_channels(cohort, list(scans.values()))
    sites = tuple(None if pd.isna(site) else str(site) for site in cohort.table.get("site", ()))
    return Volumes(grid, channels, tuple(scans.values()), brain, sites)


def _for_each(
    cohort: Cohort, paths: Collection[Path], make: Callable[[Path], Made], doing: str, problems: Problems
) -> dict[Path, Made]:
    """What `make` gives for each of `paths`, in the table's order. Its errors go to `problems`, with their rows."""

    def attempt(path: Path) -> Made | InputError:
        try:
            return make(path)
        except InputError as error:
            return error

    ordered = list(dict.fromkeys(path for _, path in _cells(cohort) if path in paths))
    with ThreadPoolExecutor(4) as pool:
        # In slices, since a future for every image of a large cohort would outweigh its entries.
        done = (
            result
            for start in range(0, len(ordered), 256)
            for result in pool.map(attempt, ordered[start : start + 256])
        )
        results = dict(zip(ordered, track(done, doing, len(ordered)), strict=True))
    for row, path in _cells(cohort):
        if isinstance(error := results.get(path), InputError):
            problems.add(f"{cohort.where(row)}: {error}")
    return {path: made for path, made in results.items() if not isinstance(made, InputError)}


def _cells(cohort: Cohort) -> Iterable[tuple[int, Path]]:
    return ((row, path) for row, scan in enumerate(cohort.images) for path in scan)


def _resample_all(
    cohort: Cohort, entries: dict[Path, Entry], grid: Grid, onto: Onto, problems: Problems
) -> dict[Path, Entry]:
    elsewhere = in_another_space(entries, grid, onto)
    odd = {path for path, entry in entries.items() if not entry.grid.matches(grid)}

    def moved(path: Path) -> Entry:
        if path in elsewhere:
            raise InputError(
                f"{path} is in another space: {elsewhere[path]}. Resampling does not align brains. "
                "Register it to the same template, or correct its header."
            )
        if path not in odd:
            return entries[path]
        entry = resampled_entry(entries[path], grid)
        # Resampled, a constant image would gain an edge and pass for a scan.
        return replace(entry, constant=tuple(map(max, entry.constant, entries[path].constant)))

    if not odd:
        return entries
    log.info(f"Resampling {len(odd)} of {len(entries)} images to {grid.describe()}.")
    return _for_each(cohort, entries, moved, "Resampling images", problems)


def _on_grid(cohort: Cohort, grids: dict[Path, Grid], usual: Grid, problems: Problems) -> set[Path]:
    odd = {grid for grid in set(grids.values()) if not grid.matches(usual)}
    for row, path in _cells(cohort):
        if grids.get(path) in odd:
            problems.add(
                f"{cohort.where(row)}: {path} is on another grid ({grids[path].describe()}) than the other "
                f"images ({usual.describe()}). If they share a template, give data.resample=true; else register it "
                "to theirs, or leave the row out."
            )
    return {path for path, grid in grids.items() if grid not in odd}


def _channels(cohort: Cohort, scans: dict[int, tuple[Entry, ...]], problems: Problems) -> tuple[str, ...]:
    """The channels' names, where a 4D image gives `NAME_0`, `NAME_1`, ..."""
    depths = {row: tuple(len(entry.fingerprints) for entry in scan) for row, scan in scans.items()}
    if not depths:
        return cohort.channels
    usual = Counter(depths.values()).most_common(1)[0][0]
    for row in (row for row, depth in depths.items() if depth != usual):
        problems.add(
            f"{cohort.where(row)}: its images hold {list(depths[row])} volumes, where the other rows' hold "
            f"{list(usual)}. Give every row the same channels."
        )
    return tuple(
        name if depth == 1 else f"{name}_{index}"
        for name, depth in zip(cohort.channels, usual, strict=True)
        for index in range(depth)
    )


def _check_content(cohort: Cohort, entries: dict[Path, Entry], mask: Mask | None, problems: Problems) -> None:
    for row, path in _cells(cohort):
        entry = entries.get(path)
        if entry is not None and any(entry.constant):
            fault = "is empty or constant"
        elif entry is not None and mask is not None and _is_blank_inside(entry, mask):
            fault = "is empty inside the mask"
        else:
            continue
        problems.add(f"{cohort.where(row)}: {path} {fault}. Make it again, or leave the row out.")


def _is_blank_inside(entry: Entry, mask: Mask) -> bool:
    if entry.grid.shape != mask.grid.shape:
        return False
    return not entry.values()[:, mask.inside[entry.box]].any(axis=1).all()


def _check_distinct(cohort: Cohort, scans: dict[int, tuple[Entry, ...]], problems: Problems) -> None:
    """Two people share no image. One person's scans may share some, such as a T1, but not all."""
    first: dict[str | frozenset[str], int] = {}
    for row, scan in scans.items():
        marks = [mark for entry in scan if not any(entry.constant) for mark in entry.fingerprints]
        holders = [first.setdefault(mark, row) for mark in marks]
        strangers = [other for other in holders if cohort.people[other] != cohort.people[row]]
        earlier = min([first.setdefault(frozenset(marks), row) if marks else row, *strangers])
        if earlier != row:
            problems.add(
                f"{cohort.where(row)}: has the same image as {cohort.where(earlier)}, voxel for voxel. "
                "Correct the path, or leave the repeated row out."
            )


def _overlap(first: Box, second: Box) -> tuple[tuple[slice, ...], tuple[slice, ...]]:
    """What two boxes share, counted from the corner of each."""
    starts = [max(a.start, b.start) for a, b in zip(first, second, strict=True)]
    stops = [max(start, min(a.stop, b.stop)) for start, a, b in zip(starts, first, second, strict=True)]

    def within(box: Box) -> tuple[slice, ...]:
        return tuple(
            slice(a - side.start, b - side.start) for a, b, side in zip(starts, stops, box, strict=True)
        )

    return within(first), within(second)
