"""One image in the cache: RAS, float32, cut to the box that holds its non-zero voxels.

An entry's name is the hash of the image file's bytes, so an edited file can never be served stale.
"""

import atexit
import hashlib
import json
import logging
import math
import os
import shutil
import tempfile
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np

from hippoage.data.cache_limit import Lease, lease
from hippoage.errors import InputError
from hippoage.io.atomic import file_digest, write_bytes, write_json
from hippoage.io.grid import Box, Grid
from hippoage.io.images import Volume, image_files, read_stack, reading
from hippoage.io.mask import bounding_box

# Part of every key: raise it when the reader or this layout changes.
_LAYOUT = 3
log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False, slots=True)
class Entry:
    """`fingerprints` hash each channel's voxel values, so they outlast a change of file format or orientation.

    `rms` is each channel's root mean square over its non-zero voxels. `lease` keeps the entry from being evicted.
    """

    stem: str
    grid: Grid
    box: Box
    fingerprints: tuple[str, ...]
    constant: tuple[bool, ...]
    rms: tuple[float, ...]
    has_missing: bool
    has_infinite: bool
    lease: Lease | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.fingerprints), *(side.stop - side.start for side in self.box))

    def values(self) -> np.ndarray:
        """(channels, *box), memory-mapped, with 0 for NaN."""
        return np.asarray(np.memmap(f"{self.stem}.f32", dtype="<f4", mode="r", shape=self.shape))

    def finite(self) -> np.ndarray:
        """(x, y, z): where every channel has a number."""
        if not self.has_missing:
            return np.ones(self.grid.shape, dtype=bool)
        bits = np.fromfile(f"{self.stem}.bits", dtype=np.uint8)
        return np.unpackbits(bits, count=math.prod(self.grid.shape)).view(bool).reshape(self.grid.shape)


def cache_folder(folder: Path | None) -> Path:
    """`folder`, else `$HIPPOAGE_CACHE`, else `hippoage` in the user's cache folder."""
    chosen = folder or os.environ.get("HIPPOAGE_CACHE")
    path = Path(chosen or Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache").expanduser() / "hippoage")
    try:
        path.mkdir(parents=True, exist_ok=True, mode=0o700)
        if os.access(path, os.W_OK):
            return path.absolute()
    except (PermissionError, FileExistsError, NotADirectoryError, FileNotFoundError):
        pass
    if chosen:
        raise InputError(f"{path}: the cache cannot be written here. Give another folder as data.cache=.")
    fallback = Path(tempfile.mkdtemp(prefix="hippoage-"))
    atexit.register(shutil.rmtree, fallback, ignore_errors=True)
    log.warning(
        f"{path} cannot be written, so volumes are cached in {fallback} for now. Set data.cache= to keep them."
    )
    return fallback


def cache_entry(path: Path, folder: Path) -> Entry:
    """The entry of the image at `path`, which is decoded only if its bytes are new to the cache."""
    with reading(path):
        digests = [file_digest(file) for file in image_files(path)]
    return _entry(folder, str(digests), lambda: read_stack(path))


def derived_entry(entry: Entry, recipe: str, make: Callable[[], Volume]) -> Entry:
    """The entry of what `make` computes from `entry`. `recipe` names all else that the result depends on."""
    stem = Path(entry.stem)
    return _entry(stem.parents[1], f"{stem.name} {recipe}", make)


def _entry(folder: Path, source: str, make: Callable[[], Volume]) -> Entry:
    key = hashlib.sha256(f"{_LAYOUT} {source}".encode()).hexdigest()[:40]
    stem, held = folder / key[:2] / key, lease(folder, key)
    try:
        return _open(stem, held)
    except (OSError, ValueError, KeyError, TypeError):
        _store(make(), stem)
        return _open(stem, held)


def _store(volume: Volume, stem: Path) -> None:
    finite = np.isfinite(volume.data)
    # Adding zero turns -0.0 into 0.0, which would hash differently.
    values = np.where(finite, volume.data, 0).astype("<f4") + np.float32(0)
    box = bounding_box(values.any(axis=0))
    write_bytes(stem.with_suffix(".f32"), values[(slice(None), *box)].tobytes())
    if not finite.all():
        write_bytes(stem.with_suffix(".bits"), np.packbits(finite.all(axis=0)).tobytes())
    known = [channel[inside] for channel, inside in zip(values, finite, strict=True)]
    header = {
        "shape": volume.grid.stored_shape,
        "affine": volume.grid.stored_affine.ravel(),
        "space_code": volume.grid.space_code,
        "box": [(side.start, side.stop) for side in box],
        "fingerprints": [hashlib.sha256(channel.tobytes()).hexdigest()[:32] for channel in values],
        "constant": [bool(channel.size == 0 or channel.min() == channel.max()) for channel in known],
        "rms": _rms(values),
        "has_missing": not finite.all(),
        "has_infinite": bool(np.isinf(volume.data).any()),
    }
    write_json(stem.with_suffix(".json"), header)


def _open(stem: Path, held: Lease) -> Entry:
    header = json.loads(stem.with_suffix(".json").read_bytes())
    x, y, z = (slice(*side) for side in header["box"])
    entry = Entry(
        stem=str(stem),
        grid=_grid(tuple(header["shape"]), tuple(header["affine"]), header["space_code"]),
        box=(x, y, z),
        fingerprints=tuple(header["fingerprints"]),
        constant=tuple(header["constant"]),
        rms=tuple(header["rms"]),
        has_missing=header["has_missing"],
        has_infinite=header["has_infinite"],
        lease=held,
    )
    if stem.with_suffix(".f32").stat().st_size != 4 * math.prod(entry.shape):
        raise ValueError("the entry is incomplete")
    if entry.has_missing and stem.with_suffix(".bits").stat().st_size != -(-math.prod(entry.grid.shape) // 8):
        raise ValueError("the entry is incomplete")
    with suppress(OSError):
        os.utime(stem.with_suffix(".json"))  # Eviction goes by the last use.
    return entry


def _rms(values: np.ndarray) -> tuple[float, ...]:
    inside = (channel[channel != 0] for channel in values)
    return tuple(math.sqrt(np.square(each, dtype=np.float64).sum() / max(1, each.size)) for each in inside)


@lru_cache(maxsize=256)
def _grid(shape: tuple[int, ...], affine: tuple[float, ...], space_code: int) -> Grid:
    return Grid.from_affine(shape, np.reshape(affine, (4, 4)), space_code)
