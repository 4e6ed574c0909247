"""The one reader and writer of volumes."""

import io
import logging
import math
import os
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from isal import igzip
from nibabel.filebasedimages import ImageFileError
from nibabel.spatialimages import HeaderDataError
from numpy.typing import DTypeLike

from hippoage.errors import InputError
from hippoage.io import image_faults as faults
from hippoage.io.atomic import write_bytes
from hippoage.io.grid import Grid

_CHUNK_BYTES = 2**20
_UNSTATED, _ALIGNED = 0, 2
log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Volume:
    """An image in memory.

    Attributes:
        data: The voxel values in RAS order: (x, y, z), or (channels, x, y, z) for a stack.
        grid: Where the voxels are.
    """

    data: np.ndarray
    grid: Grid


def open_image(path: Path) -> Any:
    """The nibabel image at `path`, as stored. Only its header is read and checked."""
    path = Path(path)
    with reading(path):
        if not path.is_file():
            raise InputError(f"{path}: {faults.absence(path)}")
        if fault := faults.extension_fault(path):
            raise InputError(f"{path}: {fault}")
        try:
            image = nib.load(path)
        except Exception as error:  # Each of nibabel's formats fails in its own way on a damaged header.
            raise InputError(f"{path}: {faults.unreadable(path, error)}") from error
        if fault := faults.header_fault(image):
            raise InputError(f"{path}: {fault}")
    return image


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn the many ways in which a damaged image fails into one `InputError`."""
    try:
        yield
    except InputError:
        raise
    except faults.BAD_GZIP as error:
        raise InputError(f"{path}: is corrupt ({error}). Copy or make it again.") from None
    except (OSError, EOFError, ValueError, zlib.error, ImageFileError, HeaderDataError) as error:
        raise InputError(f"{path}: {faults.damage(error)}") from error


def image_files(path: Path) -> list[Path]:
    """Every file that an image is read from: two or three for Analyze and AFNI, else one."""
    path = Path(path)
    if path.name.lower().endswith((".nii", ".nii.gz")) and os.path.isfile(path):  # noqa: PTH113 (never raises)
        return [path]
    files = [Path(holder.filename) for holder in open_image(path).file_map.values()]
    return sorted(file for file in files if file.is_file())


def grid_of(image: Any) -> Grid:
    """The grid of an image from `open_image`."""
    return Grid.from_affine(image.shape, image.affine, _space_code(image))


def read_grid(path: Path) -> Grid:
    """The grid of a map or a stack of maps, from its header alone. Every limit of `read_stack` is judged."""
    image = open_image(path)
    if fault := faults.stack_fault(image):
        raise InputError(f"{path}: {fault}")
    return grid_of(image)


def warn_of_orientation(grids: Mapping[Path, Grid]) -> None:
    """One warning for all the images whose left and right rest on an assumption."""
    if doubtful := [path for path, grid in grids.items() if grid.space_code == _UNSTATED]:
        log.warning(
            f"{len(doubtful)} of {len(grids)} images, such as {doubtful[0]}, do not say which side is left, or say "
            f"it both ways. They were read as {''.join(nib.aff2axcodes(grids[doubtful[0]].stored_affine))}. "
            "Check a known landmark before you name a hemisphere."
        )


def read_stack(path: Path, dtype: DTypeLike = np.float32) -> Volume:
    """A 3D or 4D image as (channels, x, y, z). NaNs are kept."""
    return _read(Path(path), open_image(path), dtype)


def _read(path: Path, image: Any, dtype: DTypeLike) -> Volume:
    if fault := faults.stack_fault(image):
        raise InputError(f"{path}: {fault}")
    with reading(path):
        data = _values(path, image)
    grid = grid_of(image)
    stack = np.moveaxis(data.reshape(*grid.stored_shape, -1, order="F"), -1, 0)
    # Values beyond float32 become infinite, which callers treat as missing.
    with np.errstate(over="ignore"):
        return Volume(np.array(grid.from_stored(stack), dtype=dtype, order="C"), grid)


def read_volume(path: Path, dtype: DTypeLike = np.float32) -> Volume:
    """Read a 3D image in any format that NiBabel knows, with its scaling applied.

    Args:
        path: The image file.
        dtype: The type of the values that are returned.

    Returns:
        The (x, y, z) values in RAS order, with NaNs kept, and their grid.

    Raises:
        InputError: If the file is missing, damaged, over the size limit, or holds several volumes.
    """
    image = open_image(path)
    count = math.prod(map(int, image.shape[3:]))
    if count != 1:
        raise InputError(f"{path}: holds {count} volumes, where one is needed. Give a 3D image.")
    stack = _read(Path(path), image, dtype)
    return Volume(stack.data[0], stack.grid)


def read_labels(path: Path) -> Volume:
    """A 3D image of labels or a mask, with 0 for NaN. Values are made whole if only their storage kept them from it.

    A scale factor moves each label by up to half of the factor, and may move the background off zero. A factor
    above 1 has merged neighbouring labels, which rounding cannot undo.
    """
    volume = read_volume(path)
    values = np.nan_to_num(volume.data, copy=False, posinf=0, neginf=0)
    found = np.unique(values[values != 0])
    image = open_image(path)
    step = abs(float(getattr(image.dataobj, "slope", 0))) if image.get_data_dtype().kind in "iu" else 0
    error = np.abs(found - found.round()).max(initial=0)
    # Interpolation and probabilities leave several values near one label; a scale factor leaves one.
    is_scaled = error <= max(0.51 * step * (step < 1), 0.1) and len(np.unique(found.round())) == len(found)
    if (error <= 1e-3 or is_scaled) and found.round().any():
        values = values.round()
    return Volume(values, volume.grid)


def write_volume(path: Path, data: np.ndarray, grid: Grid, description: str = "") -> None:
    """Write an image as NIfTI, whole or not at all, in the orientation of the file that `grid` came from.

    Args:
        path: The file, which is compressed if its name ends in ``.gz``.
        data: RAS values, (x, y, z) or (channels, x, y, z). Fractions are stored as float32.
        grid: Where the voxels are.
        description: For the header, which keeps 79 characters of it.

    Raises:
        ValueError: If `data` does not have the grid's shape.

    Example:
        >>> write_volume(Path("ones.nii.gz"), np.ones((2, 3, 4)), Grid.from_affine((2, 3, 4), np.eye(4)))
        >>> read_volume(Path("ones.nii.gz")).data.shape
        (2, 3, 4)
    """
    if data.shape[-3:] != grid.shape:
        raise ValueError(f"data of shape {data.shape} is not on the grid {grid.describe()}")
    stored = np.moveaxis(grid.to_stored(data), (-3, -2, -1), (0, 1, 2))
    dtype = {"b": np.uint8, "i": np.int32, "u": np.int32}.get(data.dtype.kind, np.float32)
    image = nib.Nifti1Image(stored.astype(dtype, order="F"), grid.stored_affine)
    image.set_sform(grid.stored_affine, grid.space_code or _ALIGNED)
    image.set_qform(grid.stored_affine, grid.space_code or _ALIGNED)
    image.header.set_xyzt_units("mm")
    image.header["descrip"] = description.encode("ascii", "replace")[:79]
    content = image.to_bytes()
    write_bytes(path, igzip.compress(content, 1, mtime=0) if Path(path).suffix == ".gz" else content)


def resample(volume: Volume, grid: Grid, order: int = 1) -> np.ndarray:
    """`volume` on `grid`: nearest neighbour for order 0, trilinear for 1; 0 outside its field of view."""
    if volume.grid.matches(grid):
        return volume.data

    from scipy import ndimage

    if volume.data.ndim == 4:
        return np.stack([resample(Volume(channel, volume.grid), grid, order) for channel in volume.data])
    mapping = np.linalg.inv(volume.grid.affine) @ grid.affine
    return ndimage.affine_transform(
        volume.data, mapping, output_shape=grid.shape, order=order, mode="grid-constant"
    )


def _space_code(image: Any) -> int:
    header = image.header
    if not isinstance(header, nib.Nifti1Header):
        mat = image.file_map.get("mat")
        is_bare_analyze = isinstance(header, nib.AnalyzeHeader) and not (mat and Path(mat.filename).is_file())
        return _UNSTATED if is_bare_analyze else _ALIGNED
    sform, qform = int(header["sform_code"]), int(header["qform_code"])
    # A qform is mirrored exactly when pixdim[0] is negative.
    if sform and qform and (np.linalg.det(image.affine) < 0) != (header["pixdim"][0] < 0):
        return _UNSTATED
    return sform or qform


def _values(path: Path, image: Any) -> np.ndarray:
    proxy = image.dataobj
    if isinstance(proxy, nib.arrayproxy.ArrayProxy) and faults.is_gzipped(str(proxy.file_like)):
        proxy.file_like = _unpacked(path, proxy)
    if type(proxy) is nib.arrayproxy.ArrayProxy and (proxy.slope, proxy.inter) == (1, 0):
        return proxy.get_unscaled()
    # Scaling in double precision gives the same values however the file stores them.
    return image.get_fdata(caching="unchanged")


def _unpacked(path: Path, proxy: Any) -> io.BytesIO:
    """Memory grows with what the file holds, not with what it claims, and its checksum is verified."""
    content, needed = io.BytesIO(), faults.stored_bytes(proxy)
    try:
        with igzip.open(proxy.file_like, "rb") as file:
            # Gzip checks its checksum only when it is read to the end.
            while content.tell() <= needed + _CHUNK_BYTES and (chunk := file.read(_CHUNK_BYTES)):
                content.write(chunk)
    except EOFError:
        raise InputError(f"{path}: {faults.truncation(needed)}") from None
    if content.tell() < needed:
        raise InputError(f"{path}: {faults.truncation(needed)}")
    return content
