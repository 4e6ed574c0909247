"""4D runs, read a few frames at a time so that a run is never in memory whole."""

import math
from collections import deque
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from isal import igzip
from nibabel.openers import ImageOpener

from hippoage.errors import InputError
from hippoage.io.grid import Grid
from hippoage.io.image_faults import is_gzipped, run_fault
from hippoage.io.images import grid_of, open_image, reading

FILE_COLUMNS = ("bold", "segmentation", "segmentation_transform", "mask", "confounds")
_BLOCK_BYTES = 4 * 2**20
# Enough to keep inflating while the caller stops for a large matrix product.
_BYTES_AHEAD = 84 * 2**20
_SECONDS = {"sec": 1.0, "msec": 1e-3, "usec": 1e-6, "unknown": 1.0}


@dataclass(frozen=True, kw_only=True)
class RunFiles:
    """A run and the files that go with it.

    `segmentation_transform` takes the segmentation into the run's space, if it is in another. `row` is the
    run's place in a table, and `tr_s` the user's own value.
    """

    participant_id: str
    bold: Path
    session_id: str | None = None
    segmentation: Path | None = None
    segmentation_transform: Path | None = None
    mask: Path | None = None
    confounds: Path | None = None
    row: str | None = None
    tr_s: float | None = None

    @property
    def where(self) -> str:
        return f"{self.row} ({self.participant_id})" if self.row else self.participant_id

    @property
    def files(self) -> list[Path]:
        return [path for name in FILE_COLUMNS if (path := getattr(self, name))]


@dataclass(frozen=True, eq=False)
class Bold:
    """A run whose header has been read. `header_tr_s` is in seconds if `tr_has_unit`, else as stored."""

    path: Path
    grid: Grid
    n_frames: int
    header_tr_s: float
    tr_has_unit: bool
    image: Any

    def frames(self, stop: int | None = None) -> Iterator[np.ndarray]:
        """Each frame before `stop`, as a flat array in the file's own order (see `flatten`), valid until the next.

        A damaged file raises `InputError`, at the latest after its last frame.
        """
        proxy, count = self.image.dataobj, min(self.n_frames, stop or self.n_frames)
        with reading(self.path):
            if type(proxy) is not nib.arrayproxy.ArrayProxy or proxy.order != "F":
                yield from (np.ravel(proxy[:, :, :, t], order="F") for t in range(count))
                return
            for block in self._blocks(count):
                for frame in block:
                    yield frame if (proxy.slope, proxy.inter) == (1, 0) else frame * proxy.slope + proxy.inter

    def flatten(self, volume: np.ndarray) -> np.ndarray:
        """A RAS volume in the order of `frames`."""
        return self.grid.to_stored(volume).ravel(order="F")

    def unflatten(self, frame: np.ndarray) -> np.ndarray:
        """The inverse of `flatten`."""
        return self.grid.from_stored(frame.reshape(self.grid.stored_shape, order="F"))

    def _blocks(self, count: int) -> Iterator[np.ndarray]:
        """The next blocks are inflated on a second thread while the caller works on this one."""
        proxy, voxels = self.image.dataobj, math.prod(self.grid.shape)
        size = min(count, max(1, _BLOCK_BYTES // (voxels * proxy.dtype.itemsize)))
        starts = range(0, count, size)
        ahead = max(1, _BYTES_AHEAD // (size * voxels * proxy.dtype.itemsize))
        buffers = np.empty((min(1 + ahead, len(starts)), size, voxels), proxy.dtype)
        opener = igzip.open if is_gzipped(str(proxy.file_like)) else ImageOpener

        def read(index: int) -> np.ndarray:
            block = buffers[index % len(buffers), : count - starts[index]]
            if file.readinto(block.view(np.uint8).reshape(-1).data) != block.nbytes:
                raise EOFError
            return block

        try:
            with opener(proxy.file_like, "rb") as file, ThreadPoolExecutor(1) as pool:
                file.seek(proxy.offset)
                coming = deque(pool.submit(read, index) for index in range(len(buffers)))
                for index in range(len(starts)):
                    yield coming.popleft().result()
                    if index + len(buffers) < len(starts):
                        coming.append(pool.submit(read, index + len(buffers)))
                file.read(2**20)  # Only at its end does gzip check its checksum.
        except EOFError:
            raise InputError(
                f"{self.path}: is truncated: it ends before its {self.n_frames} frames do. Copy it again."
            ) from None


def open_bold(path: Path) -> Bold:
    """Check a run's header."""
    image = open_image(path)
    if fault := run_fault(image):
        raise InputError(f"{path}: {fault}")
    return Bold(Path(path), grid_of(image), int(image.shape[3]), *_header_tr(image.header), image)


def _header_tr(header: Any) -> tuple[float, bool]:
    zooms = header.get_zooms()
    step, unit = float(zooms[3]) if len(zooms) > 3 else 0.0, "unknown"
    if isinstance(header, nib.Nifti1Header):
        unit = nib.nifti1.unit_codes.label.get(int(header["xyzt_units"]) & 56, "unknown")
    elif isinstance(header, nib.freesurfer.mghformat.MGHHeader):
        unit = "msec"
    # Rounding undoes float32: 0.72, not 0.7200000286.
    return float(f"{step * _SECONDS.get(unit, 0.0):.6g}"), unit != "unknown"
