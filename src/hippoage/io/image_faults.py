"""What can be wrong with an image file, and what to do about each fault."""

import gzip
import math
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from isal import igzip, isal_zlib
from nibabel.spatialimages import SpatialImage

from hippoage.io.access import access_fault

MAX_VOXELS = 512**3
MAX_STACK_VALUES = 2**29
MAX_FRAMES = 10_000
BAD_GZIP: Any = (isal_zlib.error, igzip.BadGzipFile)
# More than the 0.5 mm MNI grid holds. Only beyond this does a nearly empty file cost gigabytes to read.
_MANY_VALUES = 2**26
# A brain packs under 20 to 1 and a run cut to one region about 400 to 1; zeros, 230 to 1030.
_EMPTY_MAP_RATIO, _EMPTY_RUN_RATIO = 200, 900
_MAX_HEADER_BYTES = 64 * 2**20
_NIFTI = ((348).to_bytes(4, "little"), (348).to_bytes(4, "big"))
_GZIP = b"\x1f\x8b"
# Deflate cannot do better, so a smaller file does not hold what its header claims.
_BEST_COMPRESSION = 1032
# Vertices a hemisphere in fsaverage4 to fsaverage, and in fsLR.
_SURFACE_SIZES = (2562, 10242, 40962, 163842, 32492, 59292)
_SURFACE = "this is a surface file (CIFTI, GIFTI or a FreeSurfer overlay). Give a volume, such as NIfTI."
_ANNEX = "Fetch it first, with `datalad get` or `git lfs pull`."
_PARTNERS = {".img": ".hdr", ".brik": ".HEAD"}


def absence(path: Path) -> str:
    """Why there is no file at `path`."""
    if path.is_dir():
        return "is a folder. Give an image file; a DICOM series must first be converted, as by dcm2niix."
    if path.is_symlink():
        return f"no such file: it is a link to one that is not there. {_ANNEX}"
    return "no such file. Correct the path, or leave the row out."


def unreadable(path: Path, error: Exception) -> str:
    """Why nibabel could not open a file, as far as its name and first bytes tell."""
    try:
        with path.open("rb") as file:
            start = file.read(348)
    except OSError as refusal:
        return damage(refusal)
    name = path.name.lower()
    partner = _PARTNERS.get(Path(name.removesuffix(".gz")).suffix)
    if not start:
        return "is empty (0 bytes). Copy or make it again."
    if start.startswith((b"version https://git-lfs", b"/annex/objects/")):
        return f"is a placeholder for the image. {_ANNEX}"
    if start[128:132] == b"DICM":
        return "is a DICOM file. Convert it to NIfTI, as with dcm2niix."
    if name.endswith((".gii", ".gii.gz", ".dscalar.nii", ".dtseries.nii")):
        return _SURFACE
    if name.endswith(".nii.gz") and start[344:347] == b"n+1":
        return "is not compressed, despite its name. Rename it to end in .nii."
    if name.endswith(".nii") and start.startswith(_GZIP):
        return "is compressed, despite its name. Rename it to end in .nii.gz."
    if name.endswith(".nii") and len(start) < 348 and start.startswith(_NIFTI):
        return "is truncated: it ends inside its header. Copy or make it again."
    if isinstance(error, ImportError):
        return f"its format needs the package {error.name}. Install that, or convert the image to NIfTI."
    remedy = f"Keep its {partner} file beside it" if partner else "Copy or make it again"
    return f"cannot be read as an image ({' '.join(str(error).split())[:200]}). {remedy}."


def damage(error: Exception) -> str:
    """Why reading failed part of the way, or could not begin."""
    reason = " ".join(str(error).split())
    return access_fault(error) or f"cannot be read as an image ({reason}). Copy or make it again."


def extension_fault(path: Path) -> str | None:
    """Whether a compressed NIfTI header is too long, since nibabel reads all its extensions as it opens a file."""
    if not path.name.lower().endswith(".nii.gz"):
        return None
    with suppress(OSError, EOFError, zlib.error), gzip.open(path) as file:
        start = file.read(nib.Nifti2Header.sizeof_hdr)
        for kind in (nib.Nifti1Header, nib.Nifti2Header):
            if kind.may_contain_header(start):
                size = float(kind(start[: kind.sizeof_hdr], check=False)["vox_offset"])
                if size > _MAX_HEADER_BYTES:
                    return f"its header claims to be {size:,.0f} bytes long, over the limit of 64 MB. Check the file."
    return None


def header_fault(image: Any) -> str | None:
    """Why an image that nibabel opened is of no use, judged without reading its voxels."""
    if not isinstance(image, SpatialImage):
        return _SURFACE
    shape = tuple(map(int, image.shape))
    if len(shape) < 3 or min(shape) < 1:
        return f"its shape is {shape}, which is no volume. Give a 3D or 4D image."
    if shape[1:3] == (1, 1) and shape[0] in _SURFACE_SIZES:
        return _SURFACE
    if math.prod(shape[:3]) > MAX_VOXELS:
        return f"its header claims {shape}, over the limit of 512^3 voxels. Check the file."
    if image.get_data_dtype().kind not in "iuf":
        return "holds complex numbers or colours. Give an image with one real number a voxel."
    if not np.isfinite(image.affine).all() or np.linalg.matrix_rank(image.affine[:3, :3]) < 3:
        return "its affine places it nowhere in space. Repair the header."
    return _size_fault(image) if isinstance(image.dataobj, nib.arrayproxy.ArrayProxy) else None


def stack_fault(image: Any) -> str | None:
    """Why a sound header is not that of a map, or a stack of maps, that can be read into memory."""
    if sum(size > 1 for size in image.shape[3:]) > 1:
        return f"its shape is {image.shape}. Give a 3D image or a 4D stack of them."
    if math.prod(map(int, image.shape)) > MAX_STACK_VALUES:
        return (
            f"its header claims {image.shape}, over the limit of 2^29 values for a map. "
            "If it is a time series, make maps of it with `hippoage connectivity` or `hippoage glm`."
        )
    return _emptiness(image, _EMPTY_MAP_RATIO)


def run_fault(image: Any) -> str | None:
    """Why a sound header is not that of a time series that can be analysed."""
    shape = tuple(map(int, image.shape))
    if len(shape) < 4 or shape[3] < 2 or math.prod(shape[4:]) != 1:
        return f"its shape is {shape}, which is no time series. Give a 4D run."
    if shape[3] > MAX_FRAMES:
        return f"its header claims {shape[3]} frames, over the limit of {MAX_FRAMES}. Split the run up."
    return _emptiness(image, _EMPTY_MAP_RATIO if math.prod(shape[:3]) > _MANY_VALUES else _EMPTY_RUN_RATIO)


def _emptiness(image: Any, most_ratio: float) -> str | None:
    proxy = image.dataobj
    if not isinstance(proxy, nib.arrayproxy.ArrayProxy) or math.prod(map(int, image.shape)) <= _MANY_VALUES:
        return None
    size = Path(proxy.file_like).stat().st_size
    if stored_bytes(proxy) <= most_ratio * size:
        return None
    return (
        f"its header claims {image.shape}, which would unpack to {stored_bytes(proxy) // size} times the file's "
        f"size, so nearly all of it is empty. The limit is {most_ratio} times for over 2^26 values. "
        "Check the file, or crop it."
    )


def stored_bytes(proxy: Any) -> int:
    """How long the file of voxels must be, once unpacked."""
    return int(proxy.offset) + math.prod(map(int, proxy.shape)) * proxy.dtype.itemsize


def is_gzipped(file: str) -> bool:
    return file.lower().endswith((".gz", ".mgz"))


def truncation(needed_bytes: int) -> str:
    return (
        f"is truncated, or its header is wrong: the file ends before the {needed_bytes:,} bytes that the header "
        "claims. Copy or make it again."
    )


def _size_fault(image: Any) -> str | None:
    proxy = image.dataobj
    file = str(proxy.file_like)
    if not Path(file).is_file():
        return f"its voxels are in {Path(file).name}, which is missing. Keep the two files together."
    if isinstance(image, nib.Nifti1Image) and proxy.offset < image.header.single_vox_offset:
        return (
            "its header puts the voxels inside the header itself (vox_offset). Repair it, or make it again."
        )
    if file.lower().endswith((".bz2", ".zst")):
        return None
    room = Path(file).stat().st_size * (_BEST_COMPRESSION if is_gzipped(file) else 1)
    return truncation(stored_bytes(proxy)) if stored_bytes(proxy) > room else None
