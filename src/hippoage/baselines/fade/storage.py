"""Young references on disk: NIfTI maps and a JSON manifest, with no person's data in them."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hippoage.baselines.fade.reference import Reference
from hippoage.errors import InputError
from hippoage.io.atomic import atomic_path, safe_name, write_json
from hippoage.io.images import read_volume, write_volume
from hippoage.records import check_version, read_record

FORMAT_VERSION = 1
MANIFEST = "reference.json"
_SETS = ("positive", "negative", "two_sided")
_NUMBERS = ("n", "alpha", "extent", "t_threshold", "f_threshold")
_LISTS = ("fwhm_voxels", "resels", "digests")


def write_references(folder: Path, references: Mapping[str, Reference]) -> None:
    """Save a reference for each named contrast, each in a subfolder."""
    with atomic_path(folder) as partial:
        entries = {}
        for contrast, reference in references.items():
            for name in ("mean", "variance", "t", *_SETS):
                path = partial / safe_name(contrast) / f"{name}.nii.gz"
                write_volume(path, getattr(reference, name), reference.grid)
            entries[contrast] = {name: getattr(reference, name) for name in (*_NUMBERS, *_LISTS)}
        write_json(partial / MANIFEST, {"format_version": FORMAT_VERSION, "contrasts": entries})


def find_references(folder: Path) -> Path:
    """The folder that holds the manifest, given it or the output of the run that wrote it."""
    for candidate in (Path(folder), Path(folder) / "reference"):
        if (candidate / MANIFEST).is_file():
            return candidate
    raise InputError(f"{folder}: holds no {MANIFEST}. Give the reference folder of a `hippoage fade` run.")


def read_references(folder: Path) -> dict[str, Reference]:
    """The references that `write_references` saved, by contrast."""
    path = find_references(folder) / MANIFEST
    manifest = read_record(path)
    check_version(path, manifest, FORMAT_VERSION)
    try:
        return {c: _read(path.parent / safe_name(c), entry) for c, entry in manifest["contrasts"].items()}
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{path}: is damaged ({error!r}). Copy or make the reference again.") from error


def _read(folder: Path, entry: dict[str, Any]) -> Reference:
    volumes = {n: read_volume(folder / f"{n}.nii.gz", np.float64) for n in ("mean", "variance", *_SETS)}
    grid = volumes["mean"].grid
    if not all(volume.grid.matches(grid) for volume in volumes.values()):
        raise InputError(f"{folder}: its maps are on different grids. Copy or make the reference again.")
    fields: dict[str, Any] = {n: v.data > 0 if n in _SETS else v.data for n, v in volumes.items()}
    fields |= {name: entry[name] for name in _NUMBERS}
    fields |= {name: tuple(np.nan if x is None else x for x in entry[name]) for name in _LISTS}
    return Reference(grid=grid, **fields)
