"""The one reader and writer of volumes."""

import math
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from isal import igzip
from numpy.typing import DTypeLike

from hippoage.errors import InputError
from hippoage.io.atomic import atomic_path
from hippoage.io.grid import Grid

MAX_VOXELS = 512**3
MAX_STACK_VALUES = 2**29


@dataclass(frozen=True, eq=False)
class Volume:
    """Voxel values in RAS order: (x, y, z), or (channels, x, y, z) for a stack."""

    data: np.ndarray
    grid: Grid


def open_image(path: Path) -> Any:
    """The nibabel image at `path`, as stored. Only its header is read and checked."""
    path = Path(path)
    with reading(path):
        if not path.is_file():
            raise InputError(f"{path}: no such file. Correct the path, or leave the row out.")
        image = nib.load(path)
    if not isinstance(image, nib.spatialimages.SpatialImage):
        raise InputError(f"{path}: this is a surface file (CIFTI or GIFTI). Give a volume, such as NIfTI.")
    if len(image.shape) < 3 or min(image.shape) < 1:
        raise InputError(f"{path}: its shape is {image.shape}, which is no volume. Give a 3D or 4D image.")
    if math.prod(map(int, image.shape[:3])) > MAX_VOXELS:
        raise InputError(
            f"{path}: its header claims {image.shape}, over the limit of 512^3 voxels. Check the file."
        )
    if not np.isfinite(image.affine).all() or np.linalg.matrix_rank(image.affine[:3, :3]) < 3:
        raise InputError(f"{path}: its affine places it nowhere in space. Repair the header.")
    return image


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn the many ways in which a damaged image fails into one `InputError`."""
    try:
        yield
    except InputError:
        raise
    except (
        OSError,
        EOFError,
        ValueError,
        zlib.error,
        nib.filebasedimages.ImageFileError,
        nib.spatialimages.HeaderDataError,
    ) as error:
        reason = " ".join(str(error).split())
        raise InputError(f"{path}: cannot be read as an image ({reason}). Copy or make it again.") from error


def image_files(path: Path) -> list[Path]:
    """Every file that an image is read from: two or three for Analyze and AFNI, else one."""
    path = Path(path)
    if path.name.lower().endswith((".nii", ".nii.gz")) and path.is_file():
        return [path]
    files = [Path(holder.filename) for holder in open_image(path).file_map.values()]
    return sorted(file for file in files if file.is_file())


def grid_of(image: Any) -> Grid:
    code = 0
    if isinstance(image.header, nib.Nifti1Header):
        code = int(image.header["sform_code"]) or int(image.header["qform_code"])
    return Grid.from_affine(image.shape, image.affine, code or 2)


def read_stack(path: Path, dtype: DTypeLike = np.float32) -> Volume:
    """A 3D or 4D image as (channels, x, y, z). NaNs are kept."""
    image = open_image(path)
    if sum(size > 1 for size in image.shape[3:]) > 1:
        raise InputError(f"{path}: its shape is {image.shape}. Give a 3D image or a 4D stack of them.")
    if math.prod(map(int, image.shape)) > MAX_STACK_VALUES:
        raise InputError(
            f"{path}: its header claims {image.shape}, over the limit of 2^29 values for a map. "
            "If it is a time series, make maps of it with `hippoage connectivity` or `hippoage glm`."
        )
    with reading(path):
        # Scaling in double precision gives the same values however the file stores them.
        data = image.get_fdata(caching="unchanged").astype(dtype)
    grid = grid_of(image)
    stack = np.moveaxis(data.reshape(*grid.stored_shape, -1), -1, 0)
    return Volume(np.ascontiguousarray(grid.from_stored(stack)), grid)


def read_volume(path: Path, dtype: DTypeLike = np.float32) -> Volume:
    """A 3D image as (x, y, z). NaNs are kept."""
    count = math.prod(map(int, open_image(path).shape[3:]))
    if count != 1:
        raise InputError(f"{path}: holds {count} volumes, where one is needed. Give a 3D image.")
    stack = read_stack(path, dtype)
    return Volume(stack.data[0], stack.grid)


def write_volume(path: Path, data: np.ndarray, grid: Grid) -> None:
    """Write RAS `data`, (x, y, z) or (channels, x, y, z), as NIfTI with the affine of the grid's own file."""
    if data.shape[-3:] != grid.shape:
        raise ValueError(f"data of shape {data.shape} is not on the grid {grid.describe()}")
    stored = np.moveaxis(grid.to_stored(data), (-3, -2, -1), (0, 1, 2))
    dtype = {"b": np.uint8, "i": np.int32, "u": np.int32}.get(data.dtype.kind, np.float32)
    image = nib.Nifti1Image(stored.astype(dtype, order="F"), grid.stored_affine)
    image.set_sform(grid.stored_affine, grid.space_code)
    image.set_qform(grid.stored_affine, grid.space_code)
    image.header.set_xyzt_units("mm")
    content = image.to_bytes()
    with atomic_path(path) as partial:
        partial.write_bytes(igzip.compress(content, 1, mtime=0) if partial.suffix == ".gz" else content)


def resample(volume: Volume, grid: Grid, order: int = 1) -> np.ndarray:
    """`volume` on `grid`: nearest neighbour for order 0, trilinear for 1; 0 outside its field of view."""
    from scipy import ndimage

    if volume.grid.matches(grid):
        return volume.data
    if volume.data.ndim == 4:
        return np.stack([resample(Volume(channel, volume.grid), grid, order) for channel in volume.data])
    mapping = np.linalg.inv(volume.grid.affine) @ grid.affine
    return ndimage.affine_transform(
        volume.data, mapping, output_shape=grid.shape, order=order, mode="grid-constant"
    )
